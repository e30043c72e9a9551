"""The exact optimum, by dynamic programming over what is known of all users at once.

Only reachable states are listed, identical users are interchangeable, and a user's ages end where
its chain has mixed. Exactly M are served: rates are not negative, and observing never hurts.
"""

import math
from functools import lru_cache
from itertools import combinations

import numpy as np

from aocsi_agents.planning.arms import SETTLED
from aocsi_agents.planning.mixing import mixing_ages
from aocsi_agents.planning.relaxation import Relaxation
from aocsi_bench.ceilings.baseline import exact_random_value
from aocsi_bench.ceilings.lagrangian import TooLarge, markov_scenario
from aocsi_gym import Scenario
from aocsi_gym.extensions import unsupported
from aocsi_gym.model.user_classes import UserClasses, matrix_powers, user_classes_of
from aocsi_gym.primitives.jit import kernel
from aocsi_gym.scenarios import ScenarioLike

MAX_TRANSITIONS = 20_000_000
MAX_JOINT_USERS = 16
_MAX_UPDATES = 2e10  # transitions × backward steps
SUPPORTED_EXTENSIONS = ()
_MIXING_TOLERANCE = 1e-8
_MAX_MIXING_AGE = 20_000


def optimum(scenario: ScenarioLike, *, seed: int = 0, episode: int = 1) -> float:
    """Return the greatest expected throughput of any scheduler that knows the statistics.

    Args:
        scenario: A built-in name, a TOML file or a `Scenario`.
        seed: The seed whose channel statistics are used, if they are drawn at random.
        episode: The episode, from 1, whose statistics are used, if they change.

    Returns:
        The exact optimum per slot.

    Raises:
        TooLarge: Before any work, beyond 16 users or 20 million transitions between joint states,
            or if the scenario has an extension that is not supported.
        ValueError: If the scenario replays measured traces.
    """
    return _optimum(markov_scenario(scenario, seed, episode))


def random_is_optimal(scenario: Scenario) -> bool:
    """Return whether M = N and no scheduler beats serving every user, as random then does."""
    planners = Relaxation(scenario.extensions).planners
    serves_all = [planner.NAME for planner in planners if planner.SERVING_ALL_IS_OPTIMAL]
    return scenario.budget == scenario.n_users and not unsupported(scenario.extensions, serves_all)


@lru_cache(maxsize=16)
def _optimum(scenario: Scenario) -> float:
    n_users, budget, horizon = scenario.n_users, scenario.budget, scenario.horizon
    if random_is_optimal(scenario):
        if (exact := exact_random_value(scenario)) is None:
            raise TooLarge(f"{scenario.name}: serving all is best, but its value is only simulated")
        return exact
    if names := unsupported(scenario.extensions, SUPPORTED_EXTENSIONS):
        raise TooLarge(f"{scenario.name}: the exact optimum does not support {names}")
    if n_users > MAX_JOINT_USERS:
        raise _refusal(scenario, f"it has {n_users} users, and the limit is {MAX_JOINT_USERS}")
    classes = user_classes_of(scenario.users)
    ages = mixing_ages(
        classes.transition, classes.stationary, _MIXING_TOLERANCE, min(horizon, _MAX_MIXING_AGE)
    )
    if ages.max() == _MAX_MIXING_AGE < horizon:
        raise _refusal(scenario, f"a channel has not mixed by age {_MAX_MIXING_AGE}")
    ages = np.maximum(ages, 2)
    width, user_class = scenario.n_states, np.sort(classes.of_user)
    n_joint = _count_states(classes, ages, budget)
    transitions = n_joint * math.comb(n_users, budget) * width**budget
    if transitions > MAX_TRANSITIONS:
        raise _refusal(
            scenario,
            f"its {float(n_joint):.2g} joint states have {float(transitions):.2g} transitions, "
            f"and the limit is {MAX_TRANSITIONS:,}",
        )
    # Values settle in about as many steps as the slowest chain takes to mix.
    steps = min(horizon, 4 * int(ages.max()))
    if (
        transitions * steps > _MAX_UPDATES
        or math.prod((ages[user_class] * width).tolist()) >= 2**63
    ):
        raise _refusal(scenario, f"{transitions:,} transitions over {steps:,} steps are too many")
    beliefs = matrix_powers(classes.transition, ages.max()).reshape(len(ages), -1, width)
    actions = np.array(list(combinations(range(n_users), budget)))
    start, reward, target, probability = _explore(
        beliefs, classes.rates, classes.stationary, ages, user_class, actions, n_joint
    )
    values = _backward(reward, target, probability, horizon, SETTLED * classes.rates.max())
    return float(start @ values[: len(start)]) / horizon


def _refusal(scenario: Scenario, reason: str) -> TooLarge:
    return TooLarge(
        f"{scenario.name} is too large for the exact optimum: {reason}. Use upper_bound"
    )


def _count_states(classes: UserClasses, ages: np.ndarray, budget: int) -> int:
    """Return an upper bound on the joint states: those with M users at age 1, or with all."""
    by_fresh = np.array([1], object)
    for count, size, age in zip(
        np.bincount(classes.of_user).tolist(), classes.n_states.tolist(), ages.tolist(), strict=True
    ):
        stale = size * (age - 1)
        ways = [
            math.comb(size + fresh - 1, fresh) * math.comb(stale + count - fresh - 1, count - fresh)
            for fresh in range(count + 1)
        ]
        by_fresh = np.convolve(by_fresh, np.array(ways, object))
    return int(by_fresh[budget] + by_fresh[-1])


@kernel
def _state_id(
    cells: np.ndarray, user_class: np.ndarray, radix: np.ndarray, known: dict, listed: np.ndarray
) -> int:
    """Return the id of a joint state, listing it if it is new. `cells` is sorted in each class."""
    for first in range(1, len(cells)):
        at = first
        while at and user_class[at] == user_class[at - 1] and cells[at] < cells[at - 1]:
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
    user_class: np.ndarray,
    actions: np.ndarray,
    max_states: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """List the reachable joint states, and return their MDP.

    That is the start distribution, `reward[state, action]`, and the next states and their
    probabilities, both as `[state, action, outcome]`.
    """
    n_users, width, budget = len(user_class), rates.shape[1], actions.shape[1]
    radix, cells = ages[user_class] * width, np.zeros(n_users, np.int64)
    known, listed = {-1: -1}, np.empty((max_states, n_users), np.int64)
    known.clear()
    start = np.zeros(max_states)
    _state_id(cells, user_class, radix, known, listed)
    start[0] = 1.0
    for user in range(n_users - 1, -1, -1):  # draw one user's first state at a time
        before, start = start[: len(known)], np.zeros(max_states)
        for drawn in np.flatnonzero(before):
            for seen in np.flatnonzero(stationary[user_class[user]]):
                cells[:] = listed[drawn]
                # Users who are not drawn yet hold 0, and so sort first in their class.
                cells[np.searchsorted(user_class, user_class[user])] = seen
                weight = before[drawn] * stationary[user_class[user], seen]
                start[_state_id(cells, user_class, radix, known, listed)] += weight
    start = start[: len(known)]
    reward = np.zeros((max_states, len(actions)))
    target = np.zeros((max_states, len(actions), width**budget), np.int32)
    probability = np.zeros(target.shape)
    state = 0
    while state < len(known):
        for action in range(len(actions)):
            for outcome in range(width**budget):
                for user in range(n_users):
                    older = listed[state, user] + width
                    cells[user] = older if older < radix[user] else older - width
                weight, earned, digits = 1.0, 0.0, outcome
                for user in actions[action]:
                    digits, found = divmod(digits, width)
                    weight *= beliefs[user_class[user], listed[state, user], found]
                    earned += rates[user_class[user], found]
                    cells[user] = found
                if weight > 0:
                    reward[state, action] += weight * earned
                    probability[state, action, outcome] = weight
                    target[state, action, outcome] = _state_id(
                        cells, user_class, radix, known, listed
                    )
        state += 1
    return start, reward[:state], target[:state], probability[:state]


@kernel
def _backward(
    reward: np.ndarray, target: np.ndarray, probability: np.ndarray, horizon: int, tolerance: float
) -> np.ndarray:
    """Return each state's best total over `horizon` slots, extrapolated once all grow alike."""
    values = np.zeros(len(reward))
    for step in range(1, horizon + 1):
        earlier = np.zeros(len(reward))
        for state in range(len(reward)):
            for action in range(reward.shape[1]):
                total = reward[state, action]
                for outcome in range(target.shape[2]):
                    total += (
                        probability[state, action, outcome] * values[target[state, action, outcome]]
                    )
                earlier[state] = max(earlier[state], total)
        growth, values = earlier - values, earlier
        if growth.max() - growth.min() <= tolerance:
            return values + (horizon - step) * growth.min()
    return values
