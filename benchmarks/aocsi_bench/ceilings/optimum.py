"""The exact optimum, by dynamic programming over what is known of all users at once.

Only reachable states are listed, identical users are interchangeable, and a user's ages end where
its chain has mixed. Exactly M are served: rates are not negative, and looking never hurts.
"""

import math
from functools import lru_cache
from itertools import combinations

import numpy as np

from aocsi_agents.planning.induction import SETTLED
from aocsi_agents.planning.mixing import mixing_ages
from aocsi_bench.ceilings.baseline import random_value
from aocsi_bench.ceilings.lagrangian import TooLarge, markov_scenario
from aocsi_gym import Scenario
from aocsi_gym.engine.kinds import Kinds, kinds_of, matrix_powers
from aocsi_gym.primitives.jit import kernel
from aocsi_gym.scenarios import ScenarioLike

MAX_TRANSITIONS = 20_000_000
MAX_JOINT_USERS = 16
_MAX_UPDATES = 2e10  # transitions × backward steps
_MIXED = 1e-8
_OLDEST = 20_000


def optimum(scenario: ScenarioLike, *, seed: int = 0, episode: int = 1) -> float:
    """The greatest expected throughput per slot of any scheduler that knows the statistics.

    Raises `TooLarge`, before any work, beyond 16 users or 20 million transitions between joint
    states. `seed` and `episode` are as for `upper_bound`.
    """
    return _optimum(markov_scenario(scenario, seed, episode))


@lru_cache(maxsize=16)
def _optimum(scenario: Scenario) -> float:
    n_users, budget, horizon = scenario.n_users, scenario.budget, scenario.horizon
    if budget == n_users:
        return random_value(scenario)
    if scenario.task != "throughput":
        raise _refusal(scenario, "it would have to follow every user's backlog or total too")
    if scenario.is_shared:
        raise _refusal(scenario, "it would have to follow beliefs about a shared chain")
    if n_users > MAX_JOINT_USERS:
        raise _refusal(scenario, f"it has {n_users} users, and the limit is {MAX_JOINT_USERS}")
    kinds = kinds_of(scenario.users)
    ages = mixing_ages(kinds.transition, kinds.stationary, _MIXED, min(horizon, _OLDEST))
    if ages.max() == _OLDEST < horizon:
        raise _refusal(scenario, f"a channel has not mixed by age {_OLDEST}")
    ages = np.maximum(ages, 2)
    width, kind = scenario.n_states, np.sort(kinds.of_user)
    n_joint = _count_states(kinds, ages, budget)
    transitions = n_joint * math.comb(n_users, budget) * width**budget
    if transitions > MAX_TRANSITIONS:
        raise _refusal(
            scenario,
            f"its {float(n_joint):.2g} joint states have {float(transitions):.2g} transitions, "
            f"and the limit is {MAX_TRANSITIONS:,}",
        )
    # Values settle in about as many steps as the slowest chain takes to mix.
    steps = min(horizon, 4 * int(ages.max()))
    if transitions * steps > _MAX_UPDATES or math.prod((ages[kind] * width).tolist()) >= 2**63:
        raise _refusal(scenario, f"{transitions:,} transitions over {steps:,} steps are too many")
    beliefs = matrix_powers(kinds.transition, ages.max()).reshape(len(ages), -1, width)
    actions = np.array(list(combinations(range(n_users), budget)))
    start, reward, target, chance = _explore(
        beliefs, kinds.rates, kinds.stationary, ages, kind, actions, n_joint
    )
    values = _backward(reward, target, chance, horizon, SETTLED * kinds.rates.max())
    return float(start @ values[: len(start)]) / horizon


def _refusal(scenario: Scenario, reason: str) -> TooLarge:
    return TooLarge(
        f"{scenario.name} is too large for the exact optimum: {reason}. Use upper_bound"
    )


def _count_states(kinds: Kinds, ages: np.ndarray, budget: int) -> int:
    """At least the number of joint states: those with M users at age 1, and those with all."""
    by_fresh = np.array([1], object)
    for count, size, age in zip(
        np.bincount(kinds.of_user).tolist(), kinds.n_states.tolist(), ages.tolist(), strict=True
    ):
        stale = size * (age - 1)
        ways = [
            math.comb(size + fresh - 1, fresh) * math.comb(stale + count - fresh - 1, count - fresh)
            for fresh in range(count + 1)
        ]
        by_fresh = np.convolve(by_fresh, np.array(ways, object))
    return int(by_fresh[budget] + by_fresh[-1])


@kernel
def _number(
    cells: np.ndarray, kind: np.ndarray, radix: np.ndarray, known: dict, listed: np.ndarray
) -> int:
    """The number of a joint state, listing it if it is new. Sorts `cells` within each kind."""
    for first in range(1, len(cells)):
        at = first
        while at and kind[at] == kind[at - 1] and cells[at] < cells[at - 1]:
            cells[at], cells[at - 1] = cells[at - 1], cells[at]
            at -= 1
    code = 0
    for user in range(len(cells)):
        code = code * radix[user] + cells[user]
    if code not in known:
        listed[len(known)] = cells
        known[code] = len(known)
    return known[code]


@kernel
def _explore(
    beliefs: np.ndarray,
    rates: np.ndarray,
    stationary: np.ndarray,
    ages: np.ndarray,
    kind: np.ndarray,
    actions: np.ndarray,
    room: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The start law, `reward[state, action]`, and `target` and `chance[state, action, outcome]`."""
    n_users, width, budget = len(kind), rates.shape[1], actions.shape[1]
    radix, cells = ages[kind] * width, np.zeros(n_users, np.int64)
    known, listed = {-1: -1}, np.empty((room, n_users), np.int64)
    known.clear()
    start = np.zeros(room)
    _number(cells, kind, radix, known, listed)
    start[0] = 1.0
    for user in range(n_users - 1, -1, -1):  # draw one user's first state at a time
        before, start = start[: len(known)], np.zeros(room)
        for drawn in np.flatnonzero(before):
            for seen in np.flatnonzero(stationary[kind[user]]):
                cells[:] = listed[drawn]
                cells[np.searchsorted(kind, kind[user])] = seen  # undrawn ones sort first, as 0
                share = before[drawn] * stationary[kind[user], seen]
                start[_number(cells, kind, radix, known, listed)] += share
    start = start[: len(known)]
    reward = np.zeros((room, len(actions)))
    target = np.zeros((room, len(actions), width**budget), np.int32)
    chance = np.zeros(target.shape)
    state = 0
    while state < len(known):
        for action in range(len(actions)):
            for outcome in range(width**budget):
                for user in range(n_users):
                    older = listed[state, user] + width
                    cells[user] = older if older < radix[user] else older - width
                share, earned, digits = 1.0, 0.0, outcome
                for user in actions[action]:
                    digits, found = divmod(digits, width)
                    share *= beliefs[kind[user], listed[state, user], found]
                    earned += rates[kind[user], found]
                    cells[user] = found
                if share > 0:
                    reward[state, action] += share * earned
                    chance[state, action, outcome] = share
                    target[state, action, outcome] = _number(cells, kind, radix, known, listed)
        state += 1
    return start, reward[:state], target[:state], chance[:state]


@kernel
def _backward(
    reward: np.ndarray, target: np.ndarray, chance: np.ndarray, horizon: int, tolerance: float
) -> np.ndarray:
    """Each state's best total over `horizon` slots, extrapolated once all grow alike."""
    values = np.zeros(len(reward))
    for step in range(1, horizon + 1):
        earlier = np.zeros(len(reward))
        for state in range(len(reward)):
            for action in range(reward.shape[1]):
                total = reward[state, action]
                for outcome in range(target.shape[2]):
                    total += chance[state, action, outcome] * values[target[state, action, outcome]]
                earlier[state] = max(earlier[state], total)
        growth, values = earlier - values, earlier
        if growth.max() - growth.min() <= tolerance:
            return values + (horizon - step) * growth.min()
    return values
