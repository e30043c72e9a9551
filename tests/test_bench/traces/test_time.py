"""Time columns, and users that were recorded together."""

import time

import numpy as np
import pandas as pd
import pytest

from aocsi_bench import LogError, fit
from aocsi_gym import load_scenario

SNR = np.random.default_rng(0).normal(3, 6, 400).round(1)


def pairs(*runs):
    """Transitions about 0 dB, counted one by one."""
    counts = [[0, 0], [0, 0]]
    for run in runs:
        for k in range(1, len(run)):
            counts[int(run[k - 1] >= 0)][int(run[k] >= 0)] += 1
    return counts


def fitted(columns, **options):
    return fit(pd.DataFrame(columns), **{"column": "SNR", "edges": [0], "budget": 1} | options)


def counts(columns, **options):
    return fitted(columns, **options).users[0].counts.tolist()


SECONDS = np.arange(400) + 3600 * (np.arange(400) >= 300)
STAMPS = pd.Timestamp("2021-03-01 23:58:00") + pd.to_timedelta(SECONDS, "s")
EPOCH = 1614643080 + SECONDS


@pytest.mark.parametrize(
    "times",
    [
        *(
            {"Timestamp": STAMPS.strftime(form)}
            for form in [
                *["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f+02:00", "%Y.%m.%d_%H.%M.%S"],
                *["%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M:%S,%f", "%H:%M:%S"],
                *["%Y%m%d%H%M%S", "%Y%m%d_%H%M%S", "%d-%b-%Y %H:%M:%S", "%a %b %d %H:%M:%S %Y"],
                *["%m-%d %H:%M:%S.%f", "%Y-%m-%d-%H-%M-%S", "%Y/%m/%d %H:%M:%S UTC", "[%H:%M:%S]"],
            ]
        ),
        {"Date": STAMPS.strftime("%d/%m/%Y"), "Time": STAMPS.strftime("%H:%M:%S")},
        {"when": STAMPS.strftime("%Y-%m-%d %H:%M:%S")},
        *({"time": EPOCH * 10**digits} for digits in (0, 3, 6, 9)),
        *({name: SECONDS * 1000} for name in ("time_ms", "Time [ms]", "elapsedMillis")),
        {"Time (µs)": SECONDS * 10**6},
        {"simTime": [f"+{second * 1e9:e}ns" for second in SECONDS]},
        {"time [ms]": [f"{second * 1000 + 0.5:,}" for second in SECONDS]},
        {
            "time [s]": [
                f"{second:,},25".replace(",", ".", second > 999) for second in SECONDS.tolist()
            ]
        },
        {"time": 25569 + EPOCH / 86400},
    ],
    ids=lambda times: str([(name, own[0]) for name, own in times.items()]),
)
def test_spellings_and_units(tmp_path, times):
    pd.DataFrame(times | {"SNR": SNR}).sample(frac=1, random_state=0).to_csv(tmp_path / "log.csv")
    result = fit(tmp_path / "log.csv", "SNR", edges=[0], budget=1)
    assert result.users[0].counts.tolist() == pairs(SNR[:300], SNR[300:])
    assert result.slot_s == pytest.approx(1, rel=1e-4) and "Slot: 1 s" in str(result)


@pytest.mark.parametrize(
    ("period", "jitter"), [(1, 0.3), (1.05, 0.3), (0.95, 0), (1.1, 0), (1.4, 0)]
)
def test_a_rounded_clock_changes_nothing_but_its_real_gap_counts(period, jitter):
    late = np.random.default_rng(1).uniform(-jitter, jitter, 400)
    times = np.round(0.4 + period * np.arange(400) + late + 60 * (np.arange(400) >= 300))
    assert (np.diff(times) != 1).sum() > 10
    assert counts({"time": times, "SNR": SNR}) == pairs(SNR[:300], SNR[300:])


@pytest.mark.parametrize("step", [1, 0.001, 250])
def test_duplicate_rows_are_merged(step):
    rows = np.repeat(np.arange(400), np.random.default_rng(1).choice([1, 2], 400, p=[0.8, 0.2]))
    assert counts({"time": rows * step, "SNR": SNR[rows]}) == pairs(SNR)


def test_one_lacking_row_of_an_exact_clock_is_a_gap_and_jitter_is_not():
    times = 0.25 * np.arange(400) + np.random.default_rng(1).uniform(-0.04, 0.04, 400)
    for own in (times, np.arange(400) / 1000):
        table = {"time": np.delete(own, 70), "SNR": np.delete(SNR, 70)}
        assert counts(table) == pairs(SNR[:70], SNR[71:])


def test_runs_that_each_start_at_zero_are_not_shuffled_together():
    assert counts({"time": np.arange(400) % 100, "SNR": SNR}) == pairs(*SNR.reshape(4, 100))


def test_rows_sorted_by_value_or_newest_first():
    for values in (SNR, np.sign(SNR + 0.05)):
        table = pd.DataFrame({"t": np.arange(400), "SNR": values})
        assert counts(table.sort_values("SNR", kind="stable")) == counts(table[::-1]) == pairs(SNR)


def test_resampling():
    table = {"time": np.arange(400) / 1000 + 0.0002143, "SNR": SNR}
    assert counts(table, slot="10ms") == counts(table, slot=0.01) == pairs(SNR[::10])
    assert fitted(table, slot="10 ms").slot_s == 0.01
    for options, message in (
        ({"slot": "100us"}, "longer --slot"),
        ({"slot": "soon"}, "as in 10ms"),
        ({"slot": "10ms", "time_column": "none"}, "needs times"),
    ):
        with pytest.raises(LogError, match=message):
            fitted(table, **options)
    with pytest.raises(LogError, match="unknown unit"):
        fitted({"time": 250 * np.arange(400), "SNR": SNR}, slot="1s")


@pytest.mark.parametrize("blocks", [False, True])
@pytest.mark.parametrize(
    ("name", "cells", "advice"),
    [("IMSI", [7, 8], "--user-column IMSI"), ("dir", ["DL", "UL"], "--where dir=DL")],
)
def test_several_values_at_one_instant_name_the_column(name, cells, advice, blocks):
    table = pd.DataFrame({"t": np.arange(400) // 2, "size": 2 * SNR, name: cells * 200, "SNR": SNR})
    table = table.sort_values([name, "t"]) if blocks else table
    with pytest.raises(LogError, match=advice):
        fitted(table)
    assert counts(table, where=f"{name}={cells[1]}") == pairs(SNR[1::2])


def test_a_column_that_is_only_called_time():
    assert "consecutive slots" in str(fitted({"time": ["noon"] * 400, "SNR": SNR}))
    with pytest.raises(LogError, match="row 1, column 'time': 'noon' is not a time"):
        fitted({"time": ["noon"] * 400, "SNR": SNR}, time_column="time")
    with pytest.raises(LogError, match="--time-column"):
        fitted({"time": np.random.default_rng(1).exponential(20, 400), "SNR": SNR})


def test_aligned_users_play_the_same_instants(cli, tmp_path):
    for name, rows, lag in (("a", np.arange(380), 0), ("b", np.r_[20:100, 120:400], 0.002)):
        pd.DataFrame({"time": rows / 100 + lag, "SNR": SNR[rows]}).to_csv(tmp_path / f"{name}.csv")
    command = ["fit", "a.csv", "b.csv", "--column", "SNR", "--edges", 0, "--budget", 1, "--replay"]
    out = cli(*command)[1]
    assert "same slot: 1.00" in out and "--aligned" in out
    assert "340 slots" in cli(*command, "--aligned", "--out", "x.toml")[1]
    scenario, common = load_scenario("x.toml"), (SNR[np.r_[20:100, 120:380]] >= 0).tolist()
    assert scenario.aligned
    assert [own.tolist() for own in scenario.recordings] == [common[:170]] * 2
    assert [own.tolist() for own in scenario.held_out] == [common[170:]] * 2


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([{"t": np.arange(400) + start, "SNR": SNR} for start in (0, 900)], "0 slots in common"),
        ([{"t": np.arange(400) * step, "SNR": SNR} for step in (1, 5)], "--slot"),
        ([{"SNR": SNR}, {"SNR": SNR[:300]}], "300 and 400 rows"),
    ],
)
def test_users_that_cannot_be_aligned(tables, message):
    with pytest.raises(LogError, match=message):
        fit(map(pd.DataFrame, tables), "SNR", edges=[0], budget=1, replay=True, aligned=True)


def test_correlation_is_measured_and_slow_independent_users_are_not_called_correlated():
    rng, suggested = np.random.default_rng(0), 0
    normal = rng.normal(size=(20_000, 1)) + rng.normal(size=(20_000, 3))  # correlation 1/2
    result = fit(normal, edges=[0], budget=1)
    assert result.correlation == pytest.approx(2 / np.pi * np.arcsin(0.5), abs=0.02)
    for _ in range(20):
        slow = (rng.random((1000, 4)) < 0.02).cumsum(axis=0) % 2 * 10 - 5
        suggested += "--aligned" in str(fit(slow, edges=[0], budget=1))
    assert suggested <= 1 and "--aligned" in str(result)


@pytest.mark.parametrize(
    ("name", "stamp"),
    [
        ("Time", lambda slot: time.strftime("%H%M%S", time.gmtime(86_340 + slot))),
        ("Time", lambda slot: 120_000 + slot),
        ("tti", lambda slot: (10_200 + slot) % 10_240),
    ],
)
def test_clocks_and_counters_that_roll_over(tmp_path, name, stamp):
    rows = [f"{stamp(slot)},{-5 if slot < 150 else 5}" for slot in [*range(90), *range(100, 200)]]
    (tmp_path / "log.csv").write_text("\n".join([f"{name},SNR", *rows]))
    counts = fit(tmp_path / "log.csv", "SNR", edges=[0], budget=1).users[0].counts
    assert counts.tolist() == [[138, 1], [0, 49]]
