"""Units, and marks for no reading."""

import numpy as np
import pandas as pd
import pytest

from aocsi_bench import LogError, fit

RNG = np.random.default_rng(0)
SNR = RNG.normal(8, 6, 300).round()
CQI = RNG.integers(0, 16, 300)


def fitted(name, values, **options):
    return fit(pd.DataFrame({name: values}), name, states=2, budget=1, **options)


@pytest.mark.parametrize(
    ("values", "options", "marks"),
    [
        (SNR, {}, [99, 127, 255, -128, -200, -999, 32767, -32768, 2147483647, -2147483648]),
        (SNR - 105, {"noise": -110}, [0, 99, 255, -200, 2147483647]),
        (10 ** (SNR / 10), {"unit": "linear"}, [-1, 65535, 2147483647]),
        (CQI, {"unit": "state"}, [-1, 99, 255, 2147483647]),
    ],
)
def test_marks_are_missing_values_even_if_most_rows_have_them(values, options, marks):
    absent = np.arange(300) % 50 > 9
    expected = fitted("x", np.where(absent, np.nan, values), **options)
    for mark in marks:
        result = fitted("x", np.where(absent, mark, values), **options)
        assert result.scenario == expected.scenario and result.users[0].missing == 240
        assert f"240 of 300 values are {mark}" in str(result)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (SNR, {}),
        ([0, -1, 0, 15], {}),
        ([-99, -60, -127, -128, -60], {"noise": -110}),
        ([0, 99, 255, 127, 80, 3], {"unit": "linear"}),
        (np.arange(300) % 128, {"unit": "state"}),
    ],
)
def test_readings_that_equal_a_mark_are_kept(values, options):
    assert fitted("x", values, **options).users[0].missing == 0


@pytest.mark.parametrize(
    ("name", "values", "option"),
    [
        ("RSRP", SNR - 105, "--noise"),
        ("level (dBm)", SNR - 105, "--noise"),
        ("rate [Mbps]", CQI, "--unit state"),
        ("SNR (0.1 dB)", SNR, "--unit"),
        ("sinr", np.linspace(151, 108, 300), "--unit linear"),
        ("sinr", RNG.exponential(5, 300), "--unit linear"),
        ("x", 1e-13 * RNG.random(300), "--unit linear"),
        ("SNR", np.where(CQI < 3, -77, SNR), "--missing=-77"),
        ("SNR", np.where(CQI < 8, 0, SNR + 10), "--missing 0"),
    ],
)
def test_doubtful_values_stop_with_the_option_unless_the_unit_is_stated(name, values, option):
    with pytest.raises(LogError, match=option):
        fitted(name, values)
    assert fitted(name, values, unit="db").users[0].rows == 300


def test_a_unit_below_the_header(tmp_path):
    (tmp_path / "log.csv").write_text("t,x\nms,linear\n0,3\n5,63\n10,3\n")
    result = fit(tmp_path / "log.csv", "x", edges=[10], budget=1)
    assert result.slot_s == 0.005 and result.users[0].channel.rates == pytest.approx([2, 6])
    with pytest.raises(LogError, match="so are the edges"):
        fit(tmp_path / "log.csv", "x", edges=[0, 10], budget=1)
