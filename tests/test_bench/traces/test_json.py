"""JSON and JSON lines, in the shapes that loggers and pandas write."""

import json

import pandas as pd
import pytest

from aocsi_bench import LogError, fit

SNR = [-1.5, 3, 4, -2, 5.25]
COUNTS = [[0, 2], [1, 1]]
FRAME = pd.DataFrame({"time": range(5), "snr": SNR})
NESTED = [{"time": t, "up": {"rx": [{"gw": "a", "snr": snr}]}} for t, snr in enumerate(SNR)]


def lines(records):
    return "\n".join(map(json.dumps, records))


@pytest.fixture
def fitted(tmp_path):
    def run(text, column="snr", **options):
        (tmp_path / "log").write_text(text)
        return fit(tmp_path / "log", column, edges=[0], budget=1, **options)

    return run


@pytest.mark.parametrize(
    ("text", "column"),
    [
        *((FRAME.to_json(orient=form), "snr") for form in ("records", "columns", "split", "table")),
        (FRAME.to_json(orient="values"), 2),
        (FRAME.to_json(orient="records", lines=True), "SNR"),
        (json.dumps({"site": "roof", "log": FRAME.to_dict("list")}), "snr"),
        (json.dumps({"tags": [{"a": 1}, {"a": 2}], "log": NESTED}, indent=2), "snr"),
        (json.dumps(SNR), ()),
        *((lines(NESTED[::-1]), key) for key in ("snr", "rx.snr", "up.rx.snr")),
        ("\n".join(f"[10:00:0{t}] {snr}" for t, snr in enumerate(SNR)), 2),
    ],
)
def test_every_shape_gives_the_same_counts(fitted, text, column):
    assert [user.counts.tolist() for user in fitted(text, column).users] == [COUNTS]


def test_each_item_of_a_list_is_a_row(fitted):
    records = [
        {"time": t, "rx": [{"gw": "a", "snr": snr}, {"gw": "b", "snr": -snr}]}
        for t, snr in enumerate(SNR)
    ]
    result = fitted(lines([{"time": -1, "join": True}, *records]), user_column="gw")
    counts = {user.name: user.counts.tolist() for user in result.users}
    assert counts == {"a": COUNTS, "b": [[1, 1], [2, 0]]}
    assert "list 'rx' is a row" in str(result) and "no user and no value" in str(result)


def test_lists_of_several_lengths_are_users(fitted):
    users = fitted(json.dumps({"ue1": SNR, "ue2": SNR[:3]}), "ue*").users
    assert [(user.rows, user.missing) for user in users] == [(5, 0), (3, 0)]


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        (lines(NESTED)[:-5], "snr", "not valid JSON.*line 5"),
        (lines(NESTED), "sinr", "Known: time, up.rx.gw, up.rx.snr"),
        (lines(NESTED), (), "--column: time, up.rx.gw, up.rx.snr"),
        (lines([{"dl": {"snr": 1}, "ul": {"snr": 2}}] * 3), "snr", "in full: dl.snr, ul.snr"),
        (lines([{"snr": SNR}] * 3), "snr", "whole series"),
        (json.dumps({"a": [{"x": 1}] * 2, "b": [{"y": 1}] * 2}), ["x", "y"], "separate lists"),
    ],
)
def test_refusals(fitted, text, column, message):
    with pytest.raises(LogError, match=message):
        fitted(text, column)
