"""Rows of several channels are not fitted as one, and the advice on them works."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from aocsi_bench import LogError, fit

ROWS = 600


def fading(seed, memory=0.95, rows=ROWS):
    noise = np.random.default_rng(seed).normal(0, 5 * np.sqrt(1 - memory**2), rows)
    return lfilter([1], [1, -memory], noise).round(1)


def mixed(users, memory=0.95, spacing=0):
    values = np.zeros(len(users))
    for user in np.unique(users):
        values[users == user] = fading(user, memory, (users == user).sum()) + spacing * user
    return values


def fitted(columns, column="snr", **options):
    return fit(pd.DataFrame(columns), column, edges=[0.05], budget=1, unit="db", **options)


def advice(columns, **options):
    """The choices that the error gives, each as arguments of `fit`."""
    with pytest.raises(LogError, match="mix several channels") as error:
        fitted(columns, **options)
    choices = map(shlex.split, re.search(r"Pass (.*)\. If", str(error.value))[1].split(", or "))
    return [
        {flag[2:].replace("-", "_"): value for flag, value in zip(w[::2], w[1::2], strict=True)}
        for w in choices
    ]


ORDERS = {
    "turns": np.arange(ROWS) % 6,
    "random": np.random.default_rng(0).integers(0, 6, ROWS),
    "bursts": np.random.default_rng(0).integers(0, 3, ROWS // 4).repeat(4),
}


@pytest.mark.parametrize("spacing", [0, 6])
@pytest.mark.parametrize("order", ORDERS)
def test_users_are_found_under_any_name(order, spacing):
    users = ORDERS[order]
    table = {"size": np.arange(ROWS) % 7, "x": users, "snr": mixed(users, spacing=spacing)}
    best, other = advice(table)
    assert best == {"user_column": "x"}
    assert len(fitted(table, **best).users) == users.max() + 1
    assert fitted(table, **other).users[0].rows == np.bincount(users).max()
    assert fitted(table, allow_mixed=True).users[0].rows == ROWS


@pytest.mark.parametrize(("names", "spacing"), [(list("abcdef"), 0), (range(6), 1)])
def test_users_without_memory_are_found_by_their_turns(names, spacing):
    users = ORDERS["turns"]
    table = {"x": np.array(names)[users], "snr": mixed(users, 0, spacing)}
    assert advice(table)[0] == {"user_column": "x"}


def test_users_whose_levels_never_meet_are_not_taken_for_bins():
    users = ORDERS["bursts"] % 2
    assert advice({"x": users, "snr": mixed(users, spacing=24)})[0] == {"user_column": "x"}


def test_users_who_join_late_are_found():
    users = np.r_[np.zeros(12_000, int), np.arange(3000) % 3]
    assert advice({"x": users, "snr": mixed(users, spacing=8)})[0] == {"user_column": "x"}


def test_advice_names_two_columns_if_one_is_not_enough():
    links = np.arange(ROWS) % 6
    table = {"x": links // 2, "y": np.array(["DL", "UL"])[links % 2], "snr": mixed(links)}
    best = advice(table)[0]
    assert best == {"user_column": "x", "where": "y=DL"}
    assert [user.rows for user in fitted(table, **best).users] == [100] * 3


def test_a_user_column_that_would_be_refused_is_not_advised():
    users = np.arange(ROWS) % 3
    table = {"x": np.array(["a", "b", ""])[users], "snr": mixed(users, spacing=8)}
    assert advice(table) == [{"where": "x=a"}]


@pytest.mark.parametrize("memory", [0, 0.5, 0.95])
def test_one_channel_raises_no_alarm(memory):
    snr, rng = fading(0, memory), np.random.default_rng(1)
    table = {
        "snr": snr,
        "cqi": (snr / 2).round(),
        "rsrp": (snr + rng.normal(-100, 2, ROWS)).round(),
        "modulation": np.array(["QPSK", "16QAM", "64QAM"])[np.digitize(snr, [-2, 2])],
        "subframe": np.arange(ROWS) % 10,
        "cell": np.arange(ROWS) // 70 % 3,
        "packet": rng.choice(["data", "ack"], ROWS),
        "event": np.where(np.arange(ROWS) % 10, "idle", "report"),
        "row": np.arange(ROWS),
    }
    assert fitted(table).notices == []


def test_other_users_columns_are_not_advised():
    table = {f"channel{k}": np.sign(fading(k) + 0.01) for k in range(16)}
    result = fitted(table, list(table)[:8])
    assert len(result.users) == 8 and "--where" not in str(result)


def test_turns_that_no_column_names_get_a_notice():
    assert "turns of 6 rows" in str(fitted({"snr": mixed(ORDERS["turns"], spacing=6)}))


def test_users_in_long_blocks_get_a_notice_by_the_name_of_their_column():
    table = {"UE id": np.arange(14_000) // 7000, "snr": fading(0, rows=14_000)}
    assert "--user-column 'UE id'" in str(fitted(table))
