"""What the episode recorder adds up in each slot."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy import uint32

from aocsi_agents.planning.planner import ExtraStateWeights
from aocsi_bench.rollout.forecast import TABLED_AGES, Forecast, expect, rows_to_skip
from aocsi_gym import Scenario
from aocsi_gym.engine.recording import (
    EnvState,
    Tables,
    episode_utility,
    extra_states,
    last_revealed,
    served_and_dropped,
    slot_and_age_sum,
    slot_result,
    state_of,
    true_rows,
    user_arrays,
)
from aocsi_gym.primitives.jit import inlined_kernel, lean_kernel

# After these sums come two for each period of the statistics and each octave of an episode's slots
# (1, 2 to 3, 4 to 7, ...): the slots played in it, and the episodes that reached it. Last come the
# extensions' sums.
SLOTS, THROUGHPUT, EXPECTED, LUCK, AGES, DROPS, UTILITY, PERIODS = range(8)


class RunningSums(NamedTuple):
    """The sums of the row that is being played: one for all environments, or one for each."""

    sums: np.ndarray  # [row in progress, sum]
    earned: np.ndarray  # [row in progress, user]
    # [row in progress, episode] its slots, where every episode has new users; otherwise empty. The
    # last episode stands for all beyond those planned.
    by_episode: np.ndarray


def new_running_sums(
    scenario: Scenario, n_periods: int, n_rows: int = 1, n_episodes: int = 0
) -> RunningSums:
    """Return sums at zero, for `n_rows` rows in progress at once that tell `n_episodes` apart."""
    size = PERIODS + 2 * n_periods * n_octaves(scenario.horizon)
    size += sum(len(extension.SUMS) for extension in scenario.extensions)
    return RunningSums(*(np.zeros((n_rows, n)) for n in (size, scenario.n_users, n_episodes)))


def take_reading(running: RunningSums, row: int, scenario: Scenario) -> dict[str, Any]:
    """Return the measures of a row in progress, as means per slot, and set its sums to zero."""
    sums, earned = running.sums[row].tolist(), running.earned[row]
    length, n_users, squares = sums[SLOTS], len(earned), float(np.square(earned).sum())
    names = [name for extension in scenario.extensions for name in extension.SUMS]
    named = dict(zip(names, sums[(first_named := len(sums) - len(names)) :], strict=True))
    named |= {"slots": length, "throughput": sums[THROUGHPUT], "utility": sums[UTILITY]}
    is_markov = scenario.is_markov
    reading = {
        "objective": sums[EXPECTED if is_markov else THROUGHPUT] / length,
        "throughput": sums[THROUGHPUT] / length,
        "expected_throughput": sums[EXPECTED] / length if is_markov else np.nan,
        "luck": sums[LUCK] / length,
        "fairness": float(earned.sum()) ** 2 / (n_users * squares) if squares else np.nan,
        "worst_throughput": float(earned.min()) / length,
        "mean_age": sums[AGES] / length / n_users,
        "dropped": sums[DROPS] / length,
        "length": int(length),
        "played": sums[PERIODS:first_named],
    }
    for extension in scenario.extensions:
        reading |= extension.measure_episode(named, reading["objective"])
    if (slots := running.by_episode[row]).size:
        reading["episodes"] = {int(k): int(slots[k]) for k in slots.nonzero()[0]}
        slots.fill(0)
    running.sums[row].fill(0)
    earned.fill(0)
    return reading


@inlined_kernel
def measure(
    forecast: Forecast,
    sums: np.ndarray,
    earned: np.ndarray,
    state: EnvState,
    n_served: int,
    tables: Tables,
    horizon: int,
) -> None:
    """Add the slot that one environment has just played to the sums of a row."""
    (slot, age_sum), ages, oldest = slot_and_age_sum(state), last_revealed(state, tables)[1], 0
    for service in range(n_served):
        oldest = max(oldest, ages[service])
    # With a constant False, the compiler drops the call for old ages, which slows the whole loop.
    if oldest <= TABLED_AGES:
        throughput, expected, luck = _services(forecast, earned, state, n_served, tables, False)
    else:
        throughput, expected, luck = _services(forecast, earned, state, n_served, tables, True)
    if slot == 1:
        sums[LUCK] += _luck_of_start(forecast.start, state, n_served)
    luck += _luck_of_extra_states(forecast.extra, state)
    left = uint32(min(max(horizon - slot, 0), len(forecast.taper) - 1))
    sums[SLOTS] += 1
    sums[THROUGHPUT] += throughput
    sums[EXPECTED] += expected
    sums[LUCK] += luck * forecast.taper[left]
    sums[AGES] += age_sum
    for position in range(len(state.sums)):
        sums[len(sums) - len(state.sums) + position] += state.sums[position]


@inlined_kernel
def _services(
    forecast: Forecast,
    earned: np.ndarray,
    state: EnvState,
    n_served: int,
    tables: Tables,
    any_old: bool,
) -> tuple[float, float, float]:
    """Add the slot's earnings to `earned`, and return their sum, its expectation and their luck."""
    result, first_rows = slot_result(state, n_served), true_rows(state)[0]
    last_states, ages = last_revealed(state, tables)
    expected = throughput = luck = 0.0
    for service in range(n_served):
        user, earning = uint32(result.served[service]), result.earned[service]
        skip = rows_to_skip(forecast.extra, forecast, result.extra_states[service])
        mean_earning, mean_weight = expect(
            forecast, first_rows[user], skip, last_states[service], ages[service], any_old
        )
        earned[user] += earning
        throughput += earning
        expected += mean_earning
        luck += forecast.found[uint32(skip + result.found_rows[service])] - mean_weight
    return throughput, expected, luck


@inlined_kernel
def _luck_of_start(weights: np.ndarray, state: EnvState, n_served: int) -> float:
    """Return, after an episode's first slot, the weights of the states shown at its start."""
    first_rows, csi, result = (
        true_rows(state)[0],
        user_arrays(state)[0],
        slot_result(state, n_served),
    )
    total = 0.0
    for user in range(len(csi)):
        total += weights[first_rows[user] + csi[user]]
    for service in range(n_served):
        user = result.served[service]
        row = first_rows[user]
        total += weights[row + result.last_states[service]] - weights[row + csi[user]]
    return total


@inlined_kernel
def _luck_of_extra_states(weights: ExtraStateWeights | None, state: EnvState) -> float:
    if weights is None:
        return 0.0
    (now, left), values, luck = extra_states(state), weights.values, 0.0
    for user in range(len(weights.first)):
        first = weights.first[user]
        luck += values[0, uint32(first + now[user])] - values[1, uint32(first + left[user])]
    return luck


@register_jitable
def n_octaves(horizon: int) -> int:
    """Return how many octaves of slots (1, 2 to 3, 4 to 7, ...) an episode has.

    The last octave also takes any slots beyond the horizon.
    """
    return math.frexp(horizon)[1]


@register_jitable
def count_slots(sums: np.ndarray, period: int, horizon: int, first: int, slots: int) -> None:
    """Add `slots` slots, from slot `first` on, to the counts of their octave and `period`."""
    octave = n_octaves(min(first, horizon)) - 1
    at = PERIODS + 2 * (period * n_octaves(horizon) + octave)
    sums[at] += slots
    sums[at + 1] += first == 1 << octave


@inlined_kernel
def close_episode(
    sums: np.ndarray, state: EnvState, tables: Tables, period: int, horizon: int
) -> None:
    """Add what `measure_step` adds slot by slot, at once for a whole episode."""
    sums[UTILITY] += episode_utility(state, tables)
    for octave in range(n_octaves(horizon)):
        first = 1 << octave
        count_slots(sums, period, horizon, first, min(first, horizon + 1 - first))


@lean_kernel
def measure_step(
    forecast: Forecast,
    running: RunningSums,
    every_env: EnvState,
    outcome: np.ndarray,
    tables: Tables,
    utilities: np.ndarray,
    episodes: np.ndarray,
    horizon: int,
    periods: np.ndarray,
    first: int,
) -> int:
    """Add the last step of the environments from `first` on, until a row has `horizon` slots.

    Args:
        utilities: Each environment's `episode_utility` before this step. It is updated.
        episodes: The position of each one's episode in `running.by_episode`.
        periods: The number of each one's statistics, or a negative number to leave it out.

    Returns:
        The environment to go on from once the full row is closed, or 0 when all are done.
    """
    for env in range(first, len(periods)):
        if periods[env] >= 0:
            state, row = state_of(every_env, env), env if len(running.sums) > 1 else 0
            n_served, dropped = served_and_dropped(outcome, env)
            sums, slot = running.sums[row], slot_and_age_sum(state)[0]
            measure(forecast, sums, running.earned[row], state, n_served, tables, horizon)
            utility = episode_utility(state, tables)
            sums[UTILITY] += utility - utilities[env] * (slot > 1)
            sums[DROPS] += dropped
            utilities[env] = utility
            count_slots(sums, periods[env], horizon, slot, 1)
            if running.by_episode.size:
                running.by_episode[row, episodes[env]] += 1
            if sums[SLOTS] >= horizon:
                return env + 1
    return 0
