"""The Lagrangian upper bound."""

import math
from functools import lru_cache

import numpy as np

from aocsi_agents.planning.arms import SETTLED, Batch
from aocsi_agents.planning.mixing import mixing_ages
from aocsi_agents.planning.prices import IndependentUsers
from aocsi_agents.planning.relaxation import Relaxation
from aocsi_gym import Channel, Scenario, load_scenario
from aocsi_gym.model.checks import MAX_TABLE_ENTRIES, whole_number
from aocsi_gym.model.user_classes import UserClasses, user_classes_of
from aocsi_gym.scenarios import ScenarioLike

ROUGH = 3e-4  # the tolerance where every episode has new users, and so needs a bound
_ROUGH_FALL = 3e-3  # at that tolerance, a smaller fall of the dual is not worth a new search
_MIXING_TOLERANCE = 1e-10
_MAX_MIXING_AGE = 10_000
_FIRST_AGES, _TIGHT, _MAX_WORK = 32, 1e-6, 5 * 10**10  # for `_bound_over_growing_ages`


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
        episode: The episode, from 1, whose statistics are used, if they change or are redrawn.

    Returns:
        The bound, in the units of the scenario's objective, such as throughput per slot.

    Raises:
        TooLarge: If the scenario is beyond the size limits, or no bound is proven for its
            extensions.
        ValueError: If the scenario replays measured traces.
    """
    statistics = markov_scenario(scenario := load_scenario(scenario), seed, episode)
    return (
        bound_and_price(statistics, ROUGH) if scenario.redraws else bound_and_price(statistics)
    )[0]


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
def bound_and_price(scenario: Scenario, tolerance: float = 1e-9) -> tuple[float, float]:
    """Return the Lagrangian bound, and the price at which the dual reaches it.

    `tolerance` is that of the search for the price. Any price gives a bound.
    """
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
    if any(planner.BOUND_AT_ANY_AGE for planner in relaxation.planners):
        return _bound_over_growing_ages(scenario, relaxation, max(tolerance, _TIGHT))
    batches = _independent_users(scenario, independent, relaxation) if independent else []
    for planner in relaxation.planners:
        batches += planner.group_batches(scenario, _MIXING_TOLERANCE)
    return relaxation.solve(batches, scenario.budget, tolerance)[:2]


def _bound_over_growing_ages(
    scenario: Scenario, relaxation: Relaxation, tolerance: float
) -> tuple[float, float]:
    """Return the bound and its price, for arms that are a bound however few ages they follow.

    The multipliers are found with few ages, and evaluated with four times as many. If that lowers
    the dual by more than `tolerance` allows, they are found again with those. It ends when all
    channels have mixed, or at the limit on work.
    """
    classes, horizon = relaxation.user_classes(scenario.users), scenario.horizon
    mixed = _mixing_ages(classes, horizon).clip(_FIRST_AGES)
    work = scenario.n_states**2 * relaxation.n_extra_states * min(horizon, _MAX_MIXING_AGE)
    scale = math.prod(planner.objective_scale(scenario.n_users) for planner in relaxation.planners)

    def batches(max_age: int) -> list[IndependentUsers]:
        """Return a batch for each class, with no more ages than it needs or than `max_age`."""
        ages = enumerate(np.minimum(mixed, max_age).tolist())
        users = [relaxation.users(classes, age, horizon, np.s_[k : k + 1]) for k, age in ages]
        settled = max(SETTLED, tolerance / 100)
        return [each._replace(arms=each.arms._replace(settled=settled)) for each in users]

    def total(users: list[IndependentUsers], price: float, weights: np.ndarray | None) -> float:
        """Return the users' part of the dual, in units of the objective."""
        by_class = [None] * len(users) if weights is None else weights[:, None]
        pairs = zip(users, by_class, strict=True)
        return scale * sum(float(each.values(price, weight)[0]) for each, weight in pairs)

    def fits(max_age: int) -> bool:
        return work * np.minimum(mixed, max_age).sum() <= _MAX_WORK

    if not fits(max_age := _FIRST_AGES):
        raise TooLarge(
            f"the bound for {scenario.name} needs {work * max_age * len(mixed):,} steps (classes "
            f"of user × states² × ages × patterns in flight × slots); the limit is {_MAX_WORK:,}"
        )
    while True:
        coarse = batches(max_age)
        bound, price, weights, _ = relaxation.solve(coarse, scenario.budget, tolerance)
        if max_age >= mixed.max() or not fits(max_age := 4 * max_age):
            return bound, price
        fine = batches(max_age)
        falls = [
            total(coarse, each, weights) - total(fine, each, weights)
            for each in (price, 0.97 * price)  # near the top rate, all values are close to 0
        ]
        if max(falls) <= (_ROUGH_FALL if tolerance >= ROUGH else tolerance) * bound:
            return bound - falls[0], price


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
