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
        ("// by car\n" + lines(NESTED) + "\n# end", "snr"),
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


def test_a_key_may_hold_a_list_in_one_record_and_an_object_in_the_next(fitted):
    records = [{"rx": [{"snr": snr}] if t % 2 else {"snr": snr}} for t, snr in enumerate(SNR)]
    assert fitted(lines(records)).users[0].counts.tolist() == COUNTS


def test_long_ids_stay_apart_beside_a_record_without_one(fitted):
    records = [{"sim": 10**18 + k, "snr": snr} for snr in SNR for k in (0, 1)]
    users = fitted(lines([*records, {"boot": 1}]), user_column="sim").users
    assert [user.counts.tolist() for user in users] == [COUNTS] * 2


def test_a_gap_shows_in_a_nested_time_or_an_index(fitted):
    records = [
        {"a": {"time": t + 9 * (t > 1), "snr": snr}, "b": {"time": 0}} for t, snr in enumerate(SNR)
    ]
    assert fitted(lines(records)).users[0].counts.tolist() == [[0, 2], [1, 0]]
    frame = pd.DataFrame({"snr": SNR * 4}, index=[*range(10), *range(15, 25)])
    assert "--time-column index" in str(fitted(frame.to_json()))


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
