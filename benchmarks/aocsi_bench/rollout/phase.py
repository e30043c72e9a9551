"""Playing an agent through the episodes of a phase."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from aocsi_agents import Agent, Problem, TableAgent
from aocsi_agents.base import inherits, uses_olla
from aocsi_agents.index.agent import IndexAgent
from aocsi_agents.learners.learner import Learner
from aocsi_agents.policy import BatchAgent, Policy
from aocsi_bench.rollout.compiled import play_compiled
from aocsi_bench.rollout.episode_log import EpisodeLog
from aocsi_bench.rollout.recorder import EpisodeRecorder
from aocsi_gym import AoCSISchedEnv, OllaAction
from aocsi_gym.env import simulator_of
from aocsi_gym.model.user_classes import UserClasses, user_classes_of
from aocsi_gym.wrappers.batch import EnvBatch


def play_phase(agent: Agent, log: EpisodeLog) -> None:
    """Play every episode of the episode log with `agent`, which adds a row for each."""
    if isinstance(agent, BatchAgent) and inherits(agent, "act", BatchAgent):
        _play_batched(agent, log)
        return
    previous = log.current_statistics()
    for env, recorder in episodes_of(log):
        current = log.current_statistics()
        if agent.known_statistics and current is not previous:
            agent.start(Problem.of(current, True), log.seed)
        previous = current
        play_episode(agent, env, recorder)
        row = log.rows[-1]
        estimate = agent.estimated_transitions() if current.is_markov else None
        row["price"] = np.nan if agent.price is None else float(agent.price)
        if estimate is not None:
            tabulated = current.users is current.chains  # the simulator has their classes ready
            truth = recorder.simulator.classes if tabulated else user_classes_of(current.users)
            row["estimation_error"] = _estimation_error(estimate, truth)


def episodes_of(log: EpisodeLog) -> Iterator[tuple[AoCSISchedEnv, EpisodeRecorder]]:
    """Yield a recorded environment and its recorder, reset to each episode of `log` in turn."""
    env = AoCSISchedEnv(log.scenario)
    recorder = EpisodeRecorder(log, simulator_of(env))
    for _ in log.statistics:
        env.reset()
        yield env, recorder


def play_episode(agent: Agent, env: AoCSISchedEnv, recorder: EpisodeRecorder) -> None:
    """Play the episode that `env` was just reset to: compiled if possible, else step by step."""
    learning = recorder.log.phase == "train"
    default_observe = inherits(agent, "observe", Agent, Learner)
    has_table = isinstance(agent, IndexAgent) and agent.delegate is None and default_observe
    if isinstance(agent, IndexAgent) and has_table and inherits(agent, "act", IndexAgent):
        play_compiled(agent, recorder, learning and agent.training)
    elif isinstance(agent, TableAgent) and (player := agent._compiled()):
        play_compiled(player, recorder, learning and agent.training)
    else:
        play_stepwise(agent, env, learning)
    agent.end_episode()


def play_stepwise(agent: Agent, env: AoCSISchedEnv, learning: bool) -> None:
    """Play one episode in the plain Gymnasium loop. If `learning`, call `agent.observe` too."""
    simulator = simulator_of(env)
    obs, info = simulator.observations[0].copy(), simulator.info_between_slots()
    step = OllaAction(env).step if uses_olla(agent, env.scenario) else env.step
    for _ in range(env.scenario.horizon):
        action = agent.act(obs, info)
        try:
            next_obs, reward, _, _, next_info = step(action)
        except ValueError as error:
            if env.scenario.rate_choice:
                raise _bad_action(agent, error) from None
            raise ValueError(
                f"it returned a bad mask: {error}. For scores, a subset's number or single picks, "
                'use Policy(function, form="scores"), "subset" or "sequential"'
            ) from None
        if learning:
            agent.observe(obs, info, reward, next_obs)
        obs, info = next_obs, next_info


def _play_batched(agent: BatchAgent, log: EpisodeLog) -> None:
    olla = uses_olla(agent, log.scenario)
    for _, period in groupby(log.statistics, id):
        left = len(list(period))
        while count := min(left, agent.most_lanes):
            envs = EnvBatch(log.scenario, count, agent.form, agent.features, olla=olla)
            EpisodeRecorder(log, envs.simulator, by_env=True)
            envs.reset()
            agent.forget()
            while not envs.truncated().any():
                try:
                    envs.step(agent.predict(envs.observations(), envs))
                except ValueError as error:
                    if olla and isinstance(agent, Policy):
                        raise _bad_action(agent, error) from error
                    raise
            left -= count


def _bad_action(agent: Agent, error: ValueError) -> ValueError:
    """Return the error for an action that is not valid under rate choice."""
    advice = (
        ". It is taken to choose only users. If it chooses levels too, set chooses_levels = True on "
        "its class, or use Policy(function, form=..., chooses_levels=True)"
    )
    return ValueError(f"it returned a bad action: {error}{advice * (not agent.chooses_levels)}")


def _estimation_error(estimate: np.ndarray, classes: UserClasses) -> float:
    """Return the mean total-variation distance between estimated and true transition rows."""
    truth = classes.transition[classes.of_user]
    return float(np.abs(estimate - truth).sum(axis=2)[truth.any(axis=2)].mean() / 2)
