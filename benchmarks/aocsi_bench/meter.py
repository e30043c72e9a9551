"""What the referee measures in each slot, from states that agents never see."""

from typing import NamedTuple

import numpy as np
from numpy import uint32

from aocsi_gym import Scenario
from aocsi_gym.dynamics import AGE, CHOSEN, CSI, DROPPED, ROW, SERVED
from aocsi_gym.jit import kernel, lean_kernel
from aocsi_gym.tables import kinds_of, matrix_powers

_TABLED_AGES = 64
THROUGHPUT, EXPECTED, AGES, DROPS = range(4)


class Meter(NamedTuple):
    """Running sums, and the tables for expected rates. Rows are the simulator's."""

    expected: np.ndarray  # [row, age - 1]: E[rate | last state, age], up to _TABLED_AGES
    leap: np.ndarray  # [row, state]: the belief after _TABLED_AGES slots
    scratch: np.ndarray  # [2, state]
    sums: np.ndarray  # THROUGHPUT, EXPECTED, AGES, DROPS
    earned: np.ndarray  # [user]


def new_meter(scenario: Scenario) -> Meter:
    """A meter at zero, for a simulator whose lanes all run this unchanging scenario."""
    kinds = kinds_of(scenario.users)
    width = kinds.rates.shape[1]
    expected, leap = _expected_rates(kinds.transition, kinds.rates)
    return Meter(
        expected.reshape(-1, _TABLED_AGES),
        leap.reshape(-1, width),
        np.empty((2, width)),
        np.zeros(4),
        np.zeros(scenario.n_users),
    )


def take_reading(meter: Meter, slots: int, is_replay: bool) -> dict[str, float]:
    """The per-slot means over the last `slots` slots. The meter returns to zero."""
    throughput, expected, ages, drops = (meter.sums / slots).tolist()
    n_users, squares = len(meter.earned), float(np.square(meter.earned).sum())
    fairness = float(meter.earned.sum()) ** 2 / (n_users * squares) if squares else np.nan
    meter.sums[:] = meter.earned[:] = 0
    return {
        "throughput": throughput,
        "expected_throughput": np.nan if is_replay else expected,
        "fairness": fairness,
        "mean_age": ages / n_users,
        "dropped": drops,
    }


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
def measure(
    meter: Meter,
    row: np.ndarray,
    served: np.ndarray,
    csi: np.ndarray,
    age: np.ndarray,
    found: np.ndarray,
    rates: np.ndarray,
) -> None:
    """Add one slot. `csi` and `age` are from before it, and `found` holds the new states."""
    ages, expected, throughput = 0, 0.0, 0.0
    for user in range(len(age)):
        ages += age[user]
    table, earned = meter.expected, meter.earned
    for place in range(len(served)):
        at = uint32(served[place])
        rate = rates[uint32(row[at] + found[at])]
        earned[at] += rate
        throughput += rate
        if age[at] <= _TABLED_AGES:
            expected += table[uint32(row[at] + csi[at]), uint32(age[at] - 1)]
        else:
            expected += _expected_when_old(meter, row[at], csi[at], age[at])
    meter.sums[THROUGHPUT] += throughput
    meter.sums[EXPECTED] += expected
    meter.sums[AGES] += ages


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


@lean_kernel
def measure_step(
    meter: Meter, before: np.ndarray, users: np.ndarray, outcome: np.ndarray, rates: np.ndarray
) -> None:
    """Add the slot that took these lanes from the `users` array `before` to `users`."""
    for lane in range(len(users)):
        old, new = before[lane], users[lane]
        served = new[CHOSEN, : int(outcome[lane, SERVED])]
        measure(meter, new[ROW], served, old[CSI], old[AGE], new[CSI], rates)
        meter.sums[DROPS] += outcome[lane, DROPPED]
