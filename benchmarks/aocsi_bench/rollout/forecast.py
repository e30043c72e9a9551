"""What a service could be expected to bring, from statistics that agents never see."""

from typing import NamedTuple

import numpy as np
from numpy import uint32

from aocsi_agents.planning.planner import ExtraStateWeights
from aocsi_agents.planning.relaxation import Relaxation
from aocsi_bench.rollout.control_variate import NO_EXTRA_WEIGHTS, control_weights_of
from aocsi_gym import Scenario
from aocsi_gym.model.user_classes import UserClasses
from aocsi_gym.primitives.jit import inlined_kernel, lean_kernel

TABLED_AGES = 64


class Forecast(NamedTuple):
    """Tables by the simulator's rows. `expected` and `found` repeat those for each extra state.

    The last four members are those of `ControlWeights`.
    """

    expected: np.ndarray  # [row, age - 1, earning or weight], given that last state
    leap: np.ndarray  # [row, state] the belief after TABLED_AGES slots
    scratch: np.ndarray  # [2, state]
    found: np.ndarray  # [row]
    start: np.ndarray
    taper: np.ndarray
    extra: ExtraStateWeights | None


def new_forecast(classes: UserClasses, scenario: Scenario) -> Forecast:
    """Return the tables for a simulator with these channels, whose first env plays `scenario`."""
    weights, width = control_weights_of(scenario), classes.rates.shape[1]
    earnings = Relaxation(scenario.extensions).earnings(classes.rates, len(weights.found))
    found, start = np.zeros(earnings.shape), np.zeros(classes.rates.shape)
    first_envs = tuple(map(slice, weights.start.shape))  # other envs may have further classes
    found[:, *first_envs], start[first_envs] = weights.found, weights.start
    means = np.stack([earnings, found], axis=-1)
    expected = np.empty((*found.shape, TABLED_AGES, 2))
    for age in range(TABLED_AGES):
        expected[..., age, :] = means = classes.transition @ means
    return Forecast(
        expected.reshape(-1, TABLED_AGES, 2),
        np.linalg.matrix_power(classes.transition, TABLED_AGES).reshape(-1, width),
        np.empty((2, width)),
        found.ravel(),
        start.ravel(),
        weights.taper,
        weights.extra or (NO_EXTRA_WEIGHTS if len(earnings) > 1 else None),
    )


@inlined_kernel
def rows_to_skip(extra: ExtraStateWeights | None, forecast: Forecast, extra_state: int) -> int:
    """Return how many rows of `expected` and `found` come before those of an extra state."""
    if extra is None:
        return 0
    return min(extra_state * len(forecast.leap), len(forecast.found) - len(forecast.leap))


@inlined_kernel
def expect(
    forecast: Forecast, row: int, skip: int, last: int, age: int, any_old: bool
) -> tuple[float, float]:
    """Return a service's expected earning and weight, for the chain whose rows start at `row`.

    `any_old` is False if no service of this slot has an age beyond `TABLED_AGES`.
    """
    if any_old and age > TABLED_AGES:
        return _expect_when_old(
            forecast.expected, forecast.leap, forecast.scratch, row, skip, last, age
        )
    last_row, waited = uint32(skip + row + last), uint32(age - 1)
    return forecast.expected[last_row, waited, 0], forecast.expected[last_row, waited, 1]


@lean_kernel
def _expect_when_old(
    expected: np.ndarray,
    leap: np.ndarray,
    scratch: np.ndarray,
    row: int,
    skip: int,
    last: int,
    age: int,
) -> tuple[float, float]:
    width, leaps = leap.shape[1], (age - 1) // TABLED_AGES
    for state in range(width):
        scratch[1, state] = leap[row + last, state]
    for done in range(1, leaps):
        for state in range(width):
            chance = 0.0
            for via in range(width):
                chance += scratch[done & 1, via] * leap[row + via, state]
            scratch[~done & 1, state] = chance
    earning, weight, rest = 0.0, 0.0, (age - 1) % TABLED_AGES
    for state in range(width):
        earning += scratch[leaps & 1, state] * expected[skip + row + state, rest, 0]
        weight += scratch[leaps & 1, state] * expected[skip + row + state, rest, 1]
    return earning, weight
