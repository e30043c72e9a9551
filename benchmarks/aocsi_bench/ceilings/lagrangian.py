"""The Lagrangian upper bound."""

from functools import lru_cache

import numpy as np

from aocsi_agents.planning.induction import make_arms
from aocsi_agents.planning.mixing import mixing_ages
from aocsi_agents.planning.prices import minimise_dual, start_value
from aocsi_gym import Scenario, load_scenario
from aocsi_gym.engine.kinds import kinds_of, matrix_powers
from aocsi_gym.model.checks import MAX_TABLE_ENTRIES, whole_number
from aocsi_gym.scenarios import ScenarioLike

_MIXED = 1e-10
_LONGEST_MEMORY = 10_000


class TooLarge(ValueError):
    """The scenario is beyond the stated size for this computation."""


def upper_bound(scenario: ScenarioLike, *, seed: int = 0, episode: int = 1) -> float:
    """A throughput per slot that no scheduler can exceed in expectation.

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
            "evaluate() measures it against the clairvoyant top M"
        )
    return scenario.for_seed(seed).in_episode(whole_number("episode", episode, 1))


@lru_cache(maxsize=16)
def bound_and_price(scenario: Scenario) -> tuple[float, float]:
    """The bound, and the price at which the dual reaches it."""
    if scenario.task != "throughput" or scenario.is_shared:
        raise TooLarge(f"no ceiling is known for {scenario.name}")
    kinds, horizon = kinds_of(scenario.users), scenario.horizon
    ages = mixing_ages(kinds.transition, kinds.stationary, _MIXED, min(horizon, _LONGEST_MEMORY))
    if ages.max() == _LONGEST_MEMORY < horizon:
        # Showing every channel afresh after each block can only help, so this is still a bound.
        blocks, rest = divmod(horizon, _LONGEST_MEMORY)
        bound, price = bound_and_price(scenario.resized(horizon=_LONGEST_MEMORY))
        tail = rest and rest * bound_and_price(scenario.resized(horizon=rest))[0]
        return (blocks * _LONGEST_MEMORY * bound + tail) / horizon, price
    ages = np.minimum(np.ceil(1.25 ** np.ceil(np.log(ages) / np.log(1.25))), horizon).astype(int)
    entries = int(ages.sum()) * scenario.n_states**2
    if entries > 2 * MAX_TABLE_ENTRIES:
        raise TooLarge(
            f"the bound for {scenario.name} needs {entries:,} beliefs (channels × states² × ages "
            f"until they mix); the limit is {2 * MAX_TABLE_ENTRIES:,}"
        )
    start = kinds.stationary * np.bincount(kinds.of_user)[:, None]
    batches = []  # kinds that mix at about the same age
    for age in np.unique(ages).tolist():
        own = ages == age
        beliefs = matrix_powers(kinds.transition[own], age)
        batches.append((make_arms(beliefs, kinds.rates[own], kinds.n_states[own]), start[own]))
    price, bound = minimise_dual(
        lambda price: sum(start_value(arms, users, price, horizon) for arms, users in batches),
        scenario.budget,
        kinds.rates.max(),
    )
    return bound, price
