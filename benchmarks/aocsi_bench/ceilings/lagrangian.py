"""The Lagrangian upper bound."""

from functools import lru_cache

import numpy as np

from aocsi_agents.planning.backlogs import arm_queues, split_by_queue
from aocsi_agents.planning.groups import Groups, distinct_groups
from aocsi_agents.planning.induction import make_arms
from aocsi_agents.planning.mixing import mixing_ages
from aocsi_agents.planning.prices import Batch, Users, solve_dual
from aocsi_gym import Channel, Scenario, load_scenario
from aocsi_gym.engine.kinds import Kinds, kinds_of, matrix_powers
from aocsi_gym.model.checks import MAX_TABLE_ENTRIES, whole_number
from aocsi_gym.model.queues import poisson_law
from aocsi_gym.scenarios import ScenarioLike

_MIXED = 1e-10
_LONGEST_MEMORY = 10_000
_MOST_QUEUE_WORK = 2 * 10**10


class TooLarge(ValueError):
    """The scenario is beyond the stated size for this computation."""


class Unproven(TooLarge):
    """No bound is known for this kind of scenario, at any size."""


def upper_bound(scenario: ScenarioLike, *, seed: int = 0, episode: int = 1) -> float:
    """A value of the scenario's objective that no scheduler can exceed in expectation.

    It relaxes "M users in every slot" to "M on average" and minimises over one price. `max_age`
    plays no part. `seed` and `episode` pick the statistics where those are drawn or change.
    """
    return bound_and_price(markov_scenario(scenario, seed, episode))[0]


def markov_scenario(scenario: ScenarioLike, seed: int, episode: int) -> Scenario:
    """The unchanging Markov scenario in force, or a `ValueError` for a replayed one."""
    scenario = load_scenario(scenario)
    if scenario.is_replay:
        raise ValueError(
            f"{scenario.name} replays recordings, so no Markov ceiling holds for it; "
            "for throughput, evaluate() measures it against the clairvoyant top M"
        )
    return scenario.for_seed(seed).in_episode(whole_number("episode", episode, 1))


@lru_cache(maxsize=16)
def bound_and_price(scenario: Scenario) -> tuple[float, float]:
    """The bound, and the price at which the dual reaches it."""
    if scenario.is_shared and scenario.queues:
        raise Unproven(
            f"no ceiling is proven for {scenario.name}: it would have to follow all the backlogs "
            "of a group at once"
        )
    horizon, alone = scenario.horizon, [own for own in scenario.units if isinstance(own, Channel)]
    long = alone and horizon > _LONGEST_MEMORY
    if long and _memories(kinds_of(alone), horizon).max() == _LONGEST_MEMORY:
        if scenario.task != "throughput":
            raise TooLarge(
                f"a channel of {scenario.name} has not mixed by age {_LONGEST_MEMORY:,}, so with "
                "fairness or queues that is the longest horizon that has a bound"
            )
        # Showing every channel afresh after each block can only help, so this is still a bound.
        blocks, rest = divmod(horizon, _LONGEST_MEMORY)
        bound, price = bound_and_price(scenario.resized(horizon=_LONGEST_MEMORY))
        tail = rest and rest * bound_and_price(scenario.resized(horizon=rest))[0]
        return (blocks * _LONGEST_MEMORY * bound + tail) / horizon, price
    batches = _independent_users(scenario, alone) if alone else []
    for group, copies in distinct_groups(scenario.units).items():
        batches.append(Groups(group, copies, scenario.budget, horizon, _MIXED))
    return solve_dual(batches, scenario.budget, scenario.objective)[:2]


def _memories(kinds: Kinds, horizon: int) -> np.ndarray:
    return mixing_ages(kinds.transition, kinds.stationary, _MIXED, min(horizon, _LONGEST_MEMORY))


def _independent_users(scenario: Scenario, users: list[Channel]) -> list[Batch]:
    """A batch for the kinds that mix at about the same age."""
    kinds, horizon, queues = kinds_of(users), scenario.horizon, scenario.queues
    if queues:
        kinds, arrivals, buffer = split_by_queue(kinds, queues.arrivals, queues.buffer)
    ages = _memories(kinds, horizon)
    ages = np.minimum(np.ceil(1.25 ** np.ceil(np.log(ages) / np.log(1.25))), horizon).astype(int)
    entries = int(ages.sum()) * scenario.n_states**2
    if entries > 2 * MAX_TABLE_ENTRIES:
        raise TooLarge(
            f"the bound for {scenario.name} needs {entries:,} beliefs (channels × states² × ages "
            f"until they mix); the limit is {2 * MAX_TABLE_ENTRIES:,}"
        )
    if queues:
        levels, width = max(queues.buffer) + 1, scenario.n_states
        counts = min(levels, len(poisson_law(max(queues.arrivals))))
        work = int(ages.sum()) * width * levels * (width + counts) * min(horizon, _LONGEST_MEMORY)
        if work > _MOST_QUEUE_WORK:
            raise TooLarge(
                f"the bound for {scenario.name} needs {work:,} steps (kinds of user × states × "
                "ages until they mix × backlogs × outcomes of a slot × slots); the limit is "
                f"{_MOST_QUEUE_WORK:,}"
            )
    start = kinds.stationary * np.bincount(kinds.of_user)[:, None]
    batches: list[Batch] = []
    for age in np.unique(ages).tolist():
        own = ages == age
        beliefs = matrix_powers(kinds.transition[own], age)
        queued = arm_queues(arrivals[own], buffer[own], queues.delay_cost) if queues else None
        arms = make_arms(beliefs, kinds.rates[own], kinds.n_states[own], queues=queued)
        batches.append(Users(arms, start[own], horizon))
    return batches
