"""Logs that could pass for something else are refused, or get a notice."""

import numpy as np
import pytest

from aocsi_bench import LogError, fit

SNR = np.random.default_rng(0).normal(3, 6, 400).round(1)


@pytest.fixture
def fitted(tmp_path):
    def run(header, rows, column="snr", **options):
        (tmp_path / "log.csv").write_text("\n".join([header, *rows]))
        return fit(tmp_path / "log.csv", column, edges=[0], budget=1, **options)

    return run


def test_a_second_header_with_other_columns_is_refused(fitted):
    rows = [f"{k},1,{snr}" for k, snr in enumerate(SNR)]
    with pytest.raises(LogError, match="second header"):
        fitted("time,a,snr", [*rows[:200], "time,snr,a", *rows[200:]])


def test_names_that_are_equal_as_numbers_stay_apart(fitted):
    rows = [f"{name},{snr}" for snr in SNR for name in ("4e02", "0400")]
    assert fitted("ue,snr", rows, where={"ue": "4e02"}).users[0].rows == 400


def test_duplicates_and_losses_are_not_a_rounded_clock(fitted):
    seconds = sorted([k for k in range(400) if k % 10] + list(range(5, 400, 10)))
    counts = fitted("time,snr", [f"{1_700_000_000 + k},{SNR[k]}" for k in seconds]).users[0].counts
    assert counts.sum() == 40 * 8


@pytest.mark.parametrize(
    ("header", "rows", "options", "advice"),
    [
        ("slot,snr", [f"{k},{SNR[k]}" for k in range(400) if k % 7], {}, "--time-column slot"),
        ("snr", list(map(str, SNR.repeat(5))), {}, "for 5 rows"),
        ("snr", list(map(str, SNR)), {"noise": -100}, "check --noise"),
        ("rsrq", list(map(str, SNR)), {"column": "rsrq"}, "is no SNR"),
        (
            "tech,snr",
            [f"{k // 50 % 2},{SNR[k]}" for k in range(400)],
            {"where": {"tech": "1"}},
            "stretches",
        ),
    ],
)
def test_notices(fitted, header, rows, options, advice):
    assert advice in str(fitted(header, rows, **options))
    assert advice not in str(fitted("slot,snr", [f"{k},{snr}" for k, snr in enumerate(SNR)]))
