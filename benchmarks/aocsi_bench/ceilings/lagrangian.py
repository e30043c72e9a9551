"""The Lagrangian upper bound."""

from functools import lru_cache

import numpy as np

from aocsi_agents.planning.arms import Batch
from aocsi_agents.planning.mixing import mixing_ages
from aocsi_agents.planning.relaxation import Relaxation
from aocsi_gym import Channel, Scenario, load_scenario
from aocsi_gym.model.checks import MAX_TABLE_ENTRIES, whole_number
from aocsi_gym.model.user_classes import UserClasses, user_classes_of
from aocsi_gym.scenarios import ScenarioLike

_MIXING_TOLERANCE = 1e-10
_MAX_MIXING_AGE = 10_000


class TooLarge(ValueError):
    """Raised when a scenario is beyond a ceiling's size limits. The message gives the reason."""


class Unproven(TooLarge):
    """Raised when no bound is known for a scenario with these extensions, at any size."""


def upper_bound(scenario: ScenarioLike, *, seed: int = 0, episode: int = 1) -> float:
    """Return the Lagrangian bound, which no scheduler's objective exceeds in expectation.

    It relaxes "M users in every slot" to "M on average" and minimises over one price. `max_age`
    plays no part.

    Args:
        scenario: A built-in name, a TOML file or a `Scenario`.
        seed: The seed whose channel statistics are used, if they are drawn at random.
        episode: The episode, from 1, whose statistics are used, if they change.

    Returns:
        The bound, in the units of the scenario's objective, such as throughput per slot.

    Raises:
        TooLarge: If the scenario is beyond the size limits, or no bound is proven for its
            extensions.
        ValueError: If the scenario replays measured traces.
    """
    return bound_and_price(markov_scenario(scenario, seed, episode))[0]


def markov_scenario(scenario: ScenarioLike, seed: int, episode: int) -> Scenario:
    """Return the unchanging Markov scenario that holds for this seed and episode.

    Raises:
        ValueError: If the scenario replays measured traces.
    """
    scenario = load_scenario(scenario)
    if not scenario.is_markov:
        raise ValueError(
            f"{scenario.name} replays recordings, so no Markov ceiling holds for it; "
            "for throughput, evaluate() measures it against the clairvoyant top M"
        )
    return scenario.for_seed(seed).in_episode(whole_number("episode", episode, 1))


@lru_cache(maxsize=16)
def bound_and_price(scenario: Scenario) -> tuple[float, float]:
    """Return the Lagrangian bound, and the price at which the dual reaches it."""
    relaxation = proven_relaxation(scenario)
    horizon = scenario.horizon
    independent = [unit for unit in scenario.units if isinstance(unit, Channel)]
    is_long = independent and horizon > _MAX_MIXING_AGE
    if is_long and _mixing_ages(user_classes_of(independent), horizon).max() == _MAX_MIXING_AGE:
        if scenario.task != "throughput":
            raise TooLarge(
                f"a channel of {scenario.name} has not mixed by age {_MAX_MIXING_AGE:,}, so with "
                "this objective that is the longest horizon that has a bound"
            )
        # Showing every channel afresh after each block can only help, so this is still a bound.
        blocks, rest = divmod(horizon, _MAX_MIXING_AGE)
        bound, price = bound_and_price(scenario.resized(horizon=_MAX_MIXING_AGE))
        tail = rest and rest * bound_and_price(scenario.resized(horizon=rest))[0]
        return (blocks * _MAX_MIXING_AGE * bound + tail) / horizon, price
    batches = _independent_users(scenario, independent, relaxation) if independent else []
    for planner in relaxation.planners:
        batches += planner.group_batches(scenario, _MIXING_TOLERANCE)
    return relaxation.solve(batches, scenario.budget)[:2]


def proven_relaxation(scenario: Scenario) -> Relaxation:
    """Return the scenario's relaxation, or raise `Unproven` if that is no bound for it."""
    relaxation = Relaxation(scenario.extensions)
    if names := relaxation.not_a_bound_for():
        raise Unproven(f"no ceiling is proven for {scenario.name}, which has {names}")
    return relaxation


def _mixing_ages(classes: UserClasses, horizon: int) -> np.ndarray:
    return mixing_ages(
        classes.transition, classes.stationary, _MIXING_TOLERANCE, min(horizon, _MAX_MIXING_AGE)
    )


def _independent_users(
    scenario: Scenario, users: list[Channel], relaxation: Relaxation
) -> list[Batch]:
    """Return a batch for each set of classes that mix at about the same age."""
    classes, horizon = relaxation.user_classes(users), scenario.horizon
    ages = _mixing_ages(classes, horizon)
    ages = np.minimum(np.ceil(1.25 ** np.ceil(np.log(ages) / np.log(1.25))), horizon).astype(int)
    entries = int(ages.sum()) * scenario.n_states**2
    if entries > 2 * MAX_TABLE_ENTRIES:
        raise TooLarge(
            f"the bound for {scenario.name} needs {entries:,} beliefs (channels × states² × ages "
            f"until they mix); the limit is {2 * MAX_TABLE_ENTRIES:,}"
        )
    n_beliefs, n_slots = int(ages.sum()) * scenario.n_states, min(horizon, _MAX_MIXING_AGE)
    for planner in relaxation.planners:
        if needed := planner.bound_refusal(scenario, n_beliefs, n_slots):
            raise TooLarge(f"the bound for {scenario.name} needs {needed}")
    return [
        relaxation.users(classes, age, horizon, ages == age) for age in np.unique(ages).tolist()
    ]
