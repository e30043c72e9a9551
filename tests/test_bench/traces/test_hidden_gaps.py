"""Clocks and counters that a log has, but does not name, and stamps written as digits."""

import json

import numpy as np
import pandas as pd
import pytest

from aocsi_bench import LogError, fit

SNR = (10 + np.random.default_rng(0).normal(size=300).cumsum() / 2).round(2)
GAP = np.arange(300) + 60 * (np.arange(300) >= 150)


@pytest.fixture
def fitted(tmp_path):
    """Fits a log; gives each user's number of transitions, and the notices."""

    def run(columns, column="snr", header=True, **options):
        path = tmp_path / "log.txt"
        if isinstance(columns, list):
            path.write_text("\n".join(map(json.dumps, columns)))
        else:
            pd.DataFrame(columns).to_csv(path, index=False, header=header)
        result = fit(path, column, edges=[10], budget=1, **options)
        return [int(user.counts.sum()) for user in result.users], " ".join(result.notices)

    return run


def test_users_in_blocks_that_share_times_or_restart_a_counter_are_noticed(fitted):
    blocks = {"seq": np.tile(range(100), 3), "node": np.repeat(["a", "b", "c"], 100), "snr": SNR}
    assert "'seq' starts again wherever 'node' changes" in fitted(blocks)[1]
    assert fitted(blocks, user_column="node")[0] == [99] * 3
    with pytest.raises(LogError, match="--user-column 2"):
        fitted(blocks, "3", header=False)


def test_an_unnamed_clock_that_jumps_is_noticed(fitted):
    bare = {"node": 1, "time": 1_700_000_000 + GAP / 10, "snr": SNR}
    assert "pass --time-column 2" in fitted(bare, "3", header=False)[1]
    assert fitted(bare, "3", header=False, time_column="2")[0] == [298]
    _, notices = fitted({"sfn": GAP // 10, "subframe": GAP % 10, "snr": SNR})
    assert "'sfn' counts up and skips" in notices and "--time-column" not in notices
    assert not fitted({"sfn": np.arange(300) // 10, "subframe": GAP % 10, "snr": SNR})[1]


def test_single_skips_of_a_clock_in_seconds_get_a_notice_whose_advice_works(fitted):
    times = 1_700_000_000 + np.delete(np.arange(303), [20, 99, 170])
    counts, notices = fitted({"time": times, "snr": SNR})
    assert counts == [299] and "(3 in all)" in notices and "--slot 1s" in notices
    assert fitted({"time": times, "snr": SNR}, slot="1s") == ([296], "")


@pytest.mark.parametrize("layout", ["%y%m%d%H%M%S", "%Y%m%d%H%M%S000", "%H%M%S000", "%Y%m%d%H%M"])
def test_stamps_written_as_digits_have_no_gap_at_each_minute(fitted, layout):
    stamps = pd.date_range("2023-06-03 10:58", periods=300, freq="s" if "%S" in layout else "min")
    assert fitted({"time": stamps.strftime(layout), "snr": SNR}) == ([299], "")


@pytest.mark.parametrize("every", [3, 20])
def test_other_messages_between_readings_break_no_chain_and_a_missing_reading_does(fitted, every):
    records = [{"t": t, "snr": None if t == 50 else snr} for t, snr in enumerate(SNR)]
    records += [{"t": t + 0.5, "event": "alive"} for t in range(0, 299, every)]
    assert fitted(sorted(records, key=lambda record: record["t"]))[0] == [297]


@pytest.mark.parametrize("other", [{"SNR": 3}, {"rx": {"snr": 3}}])
def test_a_key_like_the_one_that_is_read_is_named(fitted, other):
    records = [{"t": t, "snr": snr} for t, snr in enumerate(SNR)] + [{"t": 300, **other}]
    assert "'snr' is read, and" in fitted(records)[1]
