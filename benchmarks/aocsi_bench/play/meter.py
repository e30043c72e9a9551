"""What the referee measures in each slot, from statistics that agents never see."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy import uint32

from aocsi_gym.engine.kinds import Kinds, matrix_powers
from aocsi_gym.engine.refereeing import Tables, ages_before, counts, service, slot_of
from aocsi_gym.primitives.jit import inlined_kernel, kernel, lean_kernel

_TABLED_AGES = 64
# After these sums come two for each period of the statistics: its slots, and its episodes begun.
SLOTS, THROUGHPUT, EXPECTED, AGES, DROPS, PERIODS = range(6)


class Meter(NamedTuple):
    """The tables for expected rates. Rows are the simulator's."""

    expected: np.ndarray  # [row, age - 1]: E[rate | last state, age], up to _TABLED_AGES
    leap: np.ndarray  # [row, state]: the belief after _TABLED_AGES slots
    scratch: np.ndarray  # [2, state]


class Tally(NamedTuple):
    """Running sums, in one account for all lanes or in one for each."""

    sums: np.ndarray  # [account, sum]
    earned: np.ndarray  # [account, user]


def new_meter(kinds: Kinds) -> Meter:
    """The meter for a simulator that has these channels."""
    width = kinds.rates.shape[1]
    expected, leap = _expected_rates(kinds.transition, kinds.rates)
    return Meter(expected.reshape(-1, _TABLED_AGES), leap.reshape(-1, width), np.empty((2, width)))


def new_tally(n_users: int, n_periods: int, accounts: int = 1) -> Tally:
    """A tally at zero."""
    return Tally(np.zeros((accounts, PERIODS + 2 * n_periods)), np.zeros((accounts, n_users)))


def take_reading(tally: Tally, account: int, is_replay: bool) -> dict[str, Any]:
    """An account's means per slot. It returns to zero."""
    sums, earned = tally.sums[account], tally.earned[account]
    length, *totals = sums.tolist()
    throughput, expected, ages, drops = (total / length for total in totals[: PERIODS - 1])
    played = list(zip(totals[PERIODS - 1 :: 2], totals[PERIODS::2], strict=True))
    n_users, squares = len(earned), float(np.square(earned).sum())
    fairness = float(earned.sum()) ** 2 / (n_users * squares) if squares else np.nan
    sums.fill(0)
    earned.fill(0)
    return {
        "throughput": throughput,
        "expected_throughput": np.nan if is_replay else expected,
        "fairness": fairness,
        "mean_age": ages / n_users,
        "dropped": drops,
        "length": int(length),
        "played": played,
    }


@inlined_kernel
def measure(
    meter: Meter,
    sums: np.ndarray,
    earned: np.ndarray,
    users: np.ndarray,
    clock: np.ndarray,
    n_served: int,
    tables: Tables,
) -> None:
    """Add to one account the slot that one lane has just played."""
    expected = throughput = 0.0
    for place in range(n_served):
        user, row, last, waited, earning = service(users, place, tables)
        earned[user] += earning
        throughput += earning
        if waited <= _TABLED_AGES:
            expected += meter.expected[uint32(row + last), uint32(waited - 1)]
        else:
            expected += _expected_when_old(meter, row, last, waited)
    sums[SLOTS] += 1
    sums[THROUGHPUT] += throughput
    sums[EXPECTED] += expected
    sums[AGES] += ages_before(clock)


@register_jitable
def count_slots(sums: np.ndarray, period: int, slots: int, starts: int) -> None:
    """Note under which statistics some slots were played, and how many episodes they began."""
    sums[PERIODS + 2 * period] += slots
    sums[PERIODS + 2 * period + 1] += starts


@lean_kernel
def measure_step(
    meter: Meter,
    tally: Tally,
    users: np.ndarray,
    outcome: np.ndarray,
    tables: Tables,
    clock: np.ndarray,
    horizon: int,
    periods: np.ndarray,
    first: int,
) -> int:
    """Add the last step of the lanes from `first` on, until an account has `horizon` slots.

    `periods[lane]` numbers its statistics, and is negative for a lane to leave out.
    Returns the lane to go on from, or 0 when all are done.
    """
    sums, earned = tally
    for lane in range(first, len(users)):
        if periods[lane] >= 0:
            account, (served, dropped) = lane if len(sums) > 1 else 0, counts(outcome, lane)
            own = sums[account]
            measure(meter, own, earned[account], users[lane], clock[lane], served, tables)
            own[DROPS] += dropped
            count_slots(own, periods[lane], 1, slot_of(clock[lane]) == 1)
            if own[SLOTS] >= horizon:
                return lane + 1
    return 0


@kernel
def _expected_rates(transition: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n_kinds, width = rates.shape
    expected, leap = np.zeros((n_kinds, width, _TABLED_AGES)), np.empty_like(transition)
    for kind in range(n_kinds):
        powers = matrix_powers(transition[kind : kind + 1], _TABLED_AGES)[0]
        for age, last, state in np.ndindex(powers.shape):
            expected[kind, last, age] += powers[age, last, state] * rates[kind, state]
            leap[kind, last, state] = powers[-1, last, state]
    return expected, leap


@lean_kernel
def _expected_when_old(meter: Meter, row: int, last: int, age: int) -> float:
    now, then = meter.scratch[0], meter.scratch[1]
    for state in range(len(now)):
        now[state] = meter.expected[row + state, (age - 1) % _TABLED_AGES]
    for _ in range((age - 1) // _TABLED_AGES):
        for state in range(len(now)):
            then[state] = 0
            for via in range(len(now)):
                then[state] += meter.leap[row + state, via] * now[via]
        now, then = then, now
    return now[last]
