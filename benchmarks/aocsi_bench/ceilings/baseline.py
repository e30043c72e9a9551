"""The value of random scheduling, which is score 0."""

import math
from functools import lru_cache

import numpy as np

from aocsi_agents import make_agent
from aocsi_agents.planning.relaxation import Relaxation
from aocsi_bench.rollout.episode_log import EpisodeLog
from aocsi_bench.rollout.measures import RunningSums
from aocsi_bench.rollout.phase import play_phase
from aocsi_bench.rollout.protocol import HELD_OUT, Protocol, Row
from aocsi_gym import Scenario

_SIMULATED_USER_SLOTS = 10**7
_SIMULATED_SEED = 2 * HELD_OUT  # no run has it


@lru_cache(maxsize=16)
def random_value(scenario: Scenario, episode: int = 0) -> float:
    """Return the mean objective of serving M users at random, in an unchanging Markov scenario.

    It is simulated where there is no `exact_random_value`, as under fairness. If these are the
    users of one `episode` of many, each with its own simulation, a tenth of the slots will do.
    """
    if (exact := exact_random_value(scenario)) is not None:
        return exact
    user_slots = _SIMULATED_USER_SLOTS // (10 if episode else 1)
    episodes = int(np.clip(user_slots // (scenario.n_users * scenario.horizon), 2, 4000))
    log = _LogWithThroughputs(
        scenario, _SIMULATED_SEED + 2 * episode, Protocol(episodes, 1), "train"
    )
    value = np.mean(played_at_random(log))
    throughputs = np.array([row["throughputs"] for row in log.rows])
    planners = Relaxation(scenario.extensions).planners
    means = _random_rates(scenario) * scenario.budget / scenario.n_users
    noise = sum(each.noise_of_random(scenario, throughputs, means).mean() for each in planners)
    return float(value * (1 - noise))


class _LogWithThroughputs(EpisodeLog):
    """An episode log whose rows also hold each user's throughput."""

    def _row(self, running: RunningSums, index: int) -> Row:
        throughputs = running.earned[index] / self.scenario.horizon
        return {"throughputs": throughputs} | super()._row(running, index)


def exact_random_value(scenario: Scenario) -> float | None:
    """Return `random_value` if a formula gives it, and otherwise None."""
    if scenario.task == "throughput":
        return scenario.budget * math.fsum(_random_rates(scenario)) / scenario.n_users
    for planner in Relaxation(scenario.extensions).planners:
        if scenario.task == planner.extension.TASK:
            return planner.random_value(scenario)
    return None


def _random_rates(scenario: Scenario) -> np.ndarray:
    """Return what a service of each user earns on average under random scheduling."""
    by_state = Relaxation(scenario.extensions).random_rates
    means = {user: user.stationary @ by_state(user.rates) for user in set(scenario.users)}
    return np.array([means[user] for user in scenario.users])


def played_at_random(log: EpisodeLog) -> list[float]:
    """Play the agent `random` in each episode of `log`, and return its objectives."""
    play_phase(make_agent("random", log.scenario, seed=log.seed + 1), log)
    return [row["objective"] for row in log.rows]
