"""Made-up logs that are easy to misread give their right counts, or are refused by their name."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from aocsi_bench import LogError, fit

LOGS = Path(__file__).parent / "logs"


def summed(fitted):
    return sum(user.counts for user in fitted.users).tolist()


@pytest.mark.parametrize(
    ("name", "column", "edges", "options", "counts", "said"),
    [
        ("bare_turns.txt", 4, [5, 12], {"user_column": 3},
         [[32, 3, 0], [2, 28, 7], [0, 7, 39]], "2 ms"),
        ("bare_labels.txt", 3, [25, 37], {"user_column": 2, "noise": -90},
         [[59, 0, 0], [0, 53, 2], [0, 2, 61]], "consecutive slots"),
        ("bare_hex_ids.csv", 4, [25, 31], {"user_column": 2, "noise": -100},
         [[48, 6, 0], [6, 28, 9], [0, 9, 71]], "500 ms"),
        ("unequal.mat", "ue*", [8], {}, [[61, 23], [23, 91]], "ue3"),
        ("unequal.mat", ["ue1", "ue2"], [8], {}, [[40, 15], [15, 62]], "ue2"),
        ("lost_packets.csv", "snr", [6], {}, [[27, 14], [14, 69]], "pass --time-column id"),
        ("lost_packets.csv", "snr", [6], {"time_column": "id"}, [[23, 9], [9, 58]], "Gaps: 25"),
        ("unpadded_clock.csv", "snr", [8], {}, [[17, 7], [7, 27]], "Gaps: 1."),
        ("uplinks.txt", "snr", [2], {}, [[15, 1], [1, 22]], "consecutive slots"),
        ("jittered_clock.csv", "snr", [9], {}, [[95, 42], [42, 120]], "unevenly spaced"),
        ("symbol_advice.txt", "SINR(dB)", [15], {"where": "DL/UL=DL"},
         [[62, 17], [18, 52]], "10 ms"),
    ],
)  # fmt: skip
def test_counts(name, column, edges, options, counts, said):
    fitted = fit(LOGS / name, column, edges=edges, budget=1, **options)
    assert summed(fitted) == counts
    assert said in str(fitted) and "1stSym" not in str(fitted)


@pytest.mark.parametrize(
    ("name", "column", "message"),
    [
        ("bare_turns.txt", 4, "Pass --user-column 3"),
        ("bare_labels.txt", 3, "Pass --user-column 2"),
        ("symbol_advice.txt", "SINR(dB)", r"Pass --where DL/UL=DL\. "),
        ("unequal.mat", (), "Numbers: ue1 .* ue2 .* ue3"),
        ("scavetool.csv", "vecvalue", "whole series.*DataFrame"),
        ("srs_ue_console.txt", "snr", "no plain table.*DataFrame"),
        ("srs_gnb_console.txt", "pusch", "no plain table.*DataFrame"),
    ],
)
def test_refusals(name, column, message):
    with pytest.raises(LogError, match=message) as error:
        fit(LOGS / name, column, states=2, budget=1)
    assert not re.search("decimal|--missing", str(error.value))


def test_the_recipe_for_an_omnet_file_works():
    with pytest.raises(LogError, match="OMNeT") as error:
        fit(LOGS / "omnet.vec", 4, edges=[22], budget=1)
    recipe = re.search(r"pandas\.read_csv.*dropna\(\)", str(error.value))[0]
    frame = eval(recipe, {"pandas": pd, "path": LOGS / "omnet.vec"})
    fitted = fit(frame, "value", user_column="vector", edges=[22], budget=1)
    assert summed(fitted) == [[29, 2], [3, 44]]


def test_placeholder_rows_are_no_users():
    fitted = fit(LOGS / "placeholder_rows.txt", "Level", noise=-110, edges=[40], budget=1)
    assert [user.rows for user in fitted.users] == [120] and "Node" not in str(fitted)


def test_variables_of_several_lengths_keep_their_rows_and_share_no_clock(tmp_path):
    users = fit(LOGS / "unequal.mat", "ue*", edges=[8], budget=1).users
    assert [(user.rows, user.missing) for user in users] == [(50, 0), (84, 0), (67, 0)]
    savemat(tmp_path / "x.mat", {"t": np.arange(9), "a": np.ones(9), "b": np.ones(5)})
    with pytest.raises(LogError, match="differ in length"):
        fit(tmp_path / "x.mat", ["a", "b"], edges=[0], budget=1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version https://git-lfs.github.com/spec/v1\noid sha256:ab\nsize 1\n", "git lfs pull"),
        ("<!DOCTYPE html>\n<title>snr</title>", "web page.*DataFrame"),
        ("[INFO] t=0 snr=1\n[INFO] t=1 snr=2\n", "no plain table.*DataFrame"),
        ("t,snr\n0,1\n1,2,5\n2,3\n", "decimal comma"),
        ("t,snr\n0,1.5\n1,2.5,x\n2,3\n", r"doubt\. This row or the first is cut short.*DataFrame"),
        ("t;snr\n0;1\n1;2;5\n2;3\n", r"doubt\. This row or the first is cut short"),
        ('t,snr\n0,"' + "1.5 " * 40_000 + '"\n', "whole series"),
    ],
    ids=range(7),
)
def test_a_refusal_names_its_cause(tmp_path, text, message):
    (tmp_path / "log").write_text(text)
    with pytest.raises(LogError, match=message):
        fit(tmp_path / "log", "snr", edges=[0], budget=1)


def frame_fit(**columns):
    table = pd.DataFrame(columns).assign(snr=lambda rows: np.sin(rows.index / 3))
    return fit(table, "snr", edges=[0], budget=1)


def test_a_counter_that_skips_single_packets_is_no_rounded_clock():
    packets = np.flatnonzero(np.arange(200) % 10)
    assert "'n' counts up and skips" in str(frame_fit(n=packets, time=packets + 1_700_000_000))
    assert "skips" not in str(frame_fit(n=packets, time=packets / 4))
    table = pd.DataFrame({"n": packets, "snr": np.sin(packets)})
    assert fit(table, "snr", time_column="n", edges=[0], budget=1).users[0].counts.sum() == 160


def test_a_late_row_is_no_gap():
    times = np.arange(100) + 0.7 * (np.arange(100) % 20 == 5)
    assert frame_fit(time=times).users[0].counts.sum() == 99


def test_the_cell_that_is_no_time_is_the_one_named():
    times = [f"13:24:{second}.634" for second in range(30)]
    times[20] = "2021-03-01 13:24:20.634"
    assert re.search("row 21, .* is not a time.*: 1 in all", str(frame_fit(time=times)))


def test_a_label_among_numbers_makes_no_header(tmp_path):
    rows = [f"{user},{snr}" for snr in (1, -1, 2, 3) for user in ("gateway", 7)]
    (tmp_path / "log").write_text("\n".join(rows))
    users = fit(tmp_path / "log", 2, user_column=1, edges=[0], budget=1).users
    assert [user.rows for user in users] == [4, 4]
