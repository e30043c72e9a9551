"""Small made-up logs in the shapes that public tools write, each with its right result."""

import numpy as np
import pytest

from aocsi_bench import LogError, fit
from aocsi_gym import load_scenario
from conftest import SAMPLES

LOGS = SAMPLES / "logs"
SHORT = [[5, 5], [4, 5]]
SINR = {"column": "SINR(dB)", "user_column": "rnti"}


def case(*names, **options):
    options = {"column": "SNR", "edges": [0], "budget": 1} | options
    return fit([LOGS / name for name in names], **options)


@pytest.mark.parametrize(
    ("name", "options", "counts", "said"),
    [
        ("duplicate-rows.txt", SINR, [[0, 20], [19, 0]], "merged: 40"),
        ("gaps.csv", {}, [[10, 10], [0, 10]], "Gaps: 9"),
        ("gaps.csv", {"time_column": "none"}, [[10, 10], [9, 10]], "consecutive slots"),
        ("unsorted.csv", {}, [[16, 4], [3, 16]], "sorted"),
        ("dl-ul.txt", SINR | {"where": {"DL/UL": "DL"}}, [[18, 2], [1, 18]], "1 ms"),
        ("eof.csv", {"column": "dl_snr"}, SHORT, "Slot: 1000"),
        ("mean-cqi.csv", {"column": "dl_cqi", "unit": "state", "edges": [7]}, SHORT, "12.875"),
        ("mean-cqi.csv", {"column": "dl_cqi", "edges": [7]}, SHORT, "5.875 12.875"),
        ("no-header.txt", {"column": 2, "unit": "linear", "edges": [3]}, SHORT, "column '1'"),
        ("spaces.txt", {"column": "snr"}, SHORT, "column 'time'"),
        ("stray-user.csv", {"user_column": "rnti"}, SHORT, "71 has 1 value"),
        ("log.csv.gz", {}, SHORT, "column 't'"),
    ],
)
def test_counts(name, options, counts, said):
    fitted = case(name, **options)
    assert [user.counts.tolist() for user in fitted.users] == [counts]
    assert said in str(fitted)


def test_no_coverage_is_no_state():
    (user,) = case("zero-sentinel.csv", column="nr_rsrp", noise=-110).users
    assert (user.rows, user.missing) == (60, 20)
    assert user.channel.rates == pytest.approx(np.log2(1 + 10 ** np.array([-0.5, 1.5])))


def test_a_linear_sinr_is_known_by_its_name(cli):
    command = ["fit", LOGS / "linear-sinr.txt", "--column", "sinrLinear", "--user-column", "IMSI"]
    command += ["--states", 2, "--budget", 1, "--out", "x.toml", "--force"]
    assert "--unit linear" in cli(*command)[1]
    assert load_scenario("x.toml").users[0].rates == pytest.approx([2, 6])
    assert "though its name says linear" in cli(*command, "--unit", "db")[1]
    assert load_scenario("x.toml").users[0].rates == pytest.approx([1.58, 20.9], abs=0.05)


def test_downlink_and_uplink_in_one_chain_are_refused():
    with pytest.raises(LogError, match="--where DL/UL=DL"):
        case("dl-ul.txt", **SINR)


def test_one_phone_in_two_files():
    apart = case("part-a.csv", "part-b.csv", user_column="IMSI")
    assert len(apart.users) == 2 and "--join" in str(apart)
    (user,) = case("part-b.csv", "part-a.csv", user_column="IMSI", join=True).users
    assert (user.name, user.rows, user.counts.tolist()) == ("7", 40, [[16, 4], [3, 16]])


def test_without_a_column_the_likely_ones_are_listed(cli):
    code, _, err = cli("fit", LOGS / "dl-ul.txt")
    assert code == 1 and "Likely: 'SINR(dB)' (-5, 15)" in err and "--user-column: rnti" in err
