"""Playing a frozen policy: on the held-out episodes, and on validation episodes before that."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from aocsi_agents import Agent
from aocsi_agents.base import agent_generator
from aocsi_agents.policy import BatchAgent
from aocsi_agents.sb3.model_agent import ModelAgent
from aocsi_bench.isolation.contents import Contents
from aocsi_bench.rollout.episode_log import EpisodeLog
from aocsi_bench.rollout.phase import play_phase, problem_for
from aocsi_bench.rollout.protocol import Protocol, Row
from aocsi_gym import Scenario


def give_statistics(policy: Agent, statistics: Scenario, seed: int) -> None:
    """Start `policy` if it has not been, or if it knows other statistics than these.

    Otherwise it is left alone, since starting it again would wipe what it has learned.
    """
    problem = problem_for(policy, statistics)
    if not hasattr(policy, "problem") or (
        policy.known_statistics and tuple(policy.problem.units or ()) != statistics.units
    ):
        policy.start(problem, seed)


@contextmanager
def in_eval_mode(policy: Agent) -> Iterator[None]:
    """Put every torch module that `policy` holds in eval mode, and then back as it was."""
    sets_its_mode = isinstance(policy, ModelAgent) or "torch" not in sys.modules
    modules = [] if sets_its_mode else Contents(policy).torch_modules
    with ExitStack() as stack:
        for module in modules:
            stack.callback(setattr, module, "training", module.training)
        for module in modules:
            module.eval()
        yield


def play_the_other_way(policy: BatchAgent, log: EpisodeLog) -> list[Row]:
    """Return the rows of `log`, played by sampling if `policy` is greedy, and greedily if not."""
    policy.sample, notices = not policy.sample, policy.notices
    try:
        play_phase(policy, log)
    finally:
        policy.sample, policy.notices = not policy.sample, notices
    return log.rows


def choose_sampling(policy: BatchAgent, scenario: Scenario, seed: int, protocol: Protocol) -> int:
    """Make `policy` sample if that is clearly better on validation episodes; return their slots.

    Both ways meet the same fading. Clearly means by more than two standard errors.
    """
    greedy, sampled = (EpisodeLog(scenario, seed, protocol, "validation") for _ in range(2))
    policy.sample = False
    play_phase(policy, greedy)
    pairs = zip(play_the_other_way(policy, sampled), greedy.rows, strict=True)
    gains = np.array([one["objective"] - other["objective"] for one, other in pairs])
    policy.sample = bool(gains.mean() > 2 * gains.std(ddof=1) / np.sqrt(len(gains)))
    policy.rng = agent_generator(seed)  # it now draws as its saved model will
    return greedy.slots_played() + sampled.slots_played()
