"""Playing an agent through the episodes of a phase."""

import copy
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
from aocsi_gym import AoCSISchedEnv, OllaAction, Scenario
from aocsi_gym.env import simulator_of
from aocsi_gym.model.user_classes import UserClasses, user_classes_of
from aocsi_gym.wrappers.batch import EnvBatch


def play_phase(agent: Agent, log: EpisodeLog) -> None:
    """Play every episode of the episode log with `agent`, which adds a row for each."""
    if isinstance(agent, BatchAgent) and inherits(agent, "act", BatchAgent):
        _play_batched(agent, log)
        return
    previous, redraws = log.current_statistics(), log.scenario.redraws
    for env, recorder in episodes_of(log):
        player, current = agent, log.current_statistics()
        if agent.known_statistics and (redraws or current is not previous):
            _start_again(agent, env.episode_scenario, log)
        elif redraws and log.phase != "train":
            player = _copy_for_one_episode(agent)
        previous = current
        play_episode(player, env, recorder)
        row = log.rows[-1]
        estimate = agent.estimated_transitions() if current.is_markov and not redraws else None
        row["price"] = np.nan if agent.price is None else float(agent.price)
        if estimate is not None:
            tabulated = current.users is current.chains  # the simulator has their classes ready
            truth = recorder.simulator.classes if tabulated else user_classes_of(current.users)
            row["estimation_error"] = _estimation_error(estimate, truth)


def problem_for(agent: Agent, scenario: Scenario) -> Problem:
    """Return the problem on which to start an agent. Known statistics are the first episode's."""
    known = bool(agent.known_statistics)
    return Problem.of(scenario.in_episode(1) if known and scenario.redraws else scenario, known)


def _start_again(agent: Agent, statistics: Scenario, log: EpisodeLog) -> None:
    """Give an agent with known statistics new ones, and leave it frozen if it was.

    One that is started for every episode gets a seed for each, or its draws would repeat.
    """
    episode = [log.seed, log.phase == "train", len(log.rows)]
    seed = int(np.random.default_rng(episode).integers(2**31)) if log.scenario.redraws else log.seed
    agent.start(Problem.of(statistics, True), seed)
    agent.training = log.phase == "train"


def _copy_for_one_episode(agent: Agent) -> Agent:
    """Return a copy of a frozen agent, so that what it learns of new users ends with them."""
    generator = getattr(agent, "rng", None)
    try:
        return copy.deepcopy(agent, {id(generator): generator})
    except Exception as error:
        raise ValueError(
            "with new users in every episode, a copy of the frozen agent plays each, and "
            f"copy.deepcopy fails on it ({type(error).__name__}: {error}). Give it a __deepcopy__"
        ) from error


def episodes_of(log: EpisodeLog) -> Iterator[tuple[AoCSISchedEnv, EpisodeRecorder]]:
    """Yield a recorded environment and its recorder, reset to each episode of `log` in turn."""
    env = AoCSISchedEnv(log.scenario)
    recorder = EpisodeRecorder(log, simulator_of(env))
    for _ in log.statistics:
        env.reset()
        yield env, recorder


def play_episode(agent: Agent, env: AoCSISchedEnv, recorder: EpisodeRecorder) -> None:
    """Play the episode that `env` was just reset to: compiled if possible, else step by step."""
    learning = recorder.log.phase == "train" or env.scenario.redraws
    default_observe = inherits(agent, "observe", Agent, Learner)
    has_table = isinstance(agent, IndexAgent) and agent.delegate is None and default_observe
    if isinstance(agent, IndexAgent) and has_table and inherits(agent, "act", IndexAgent):
        play_compiled(agent, recorder, learning and agent.takes_evidence)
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
            agent.observe(obs, info, float(reward), next_obs)
        obs, info = next_obs, next_info


def _play_batched(agent: BatchAgent, log: EpisodeLog) -> None:
    olla = uses_olla(agent, log.scenario)
    restarts = agent.known_statistics and log.scenario.redraws
    for _, period in groupby(log.statistics, id):
        left = len(list(period))
        while count := min(left, 1 if restarts else agent.most_lanes):
            envs = EnvBatch(log.scenario, count, agent.form, agent.features, olla=olla)
            EpisodeRecorder(log, envs.simulator, by_env=True)
            envs.reset()
            if restarts:
                _start_again(agent, envs.simulator.episode_scenario(0), log)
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
        ". It is taken to choose only users. If it chooses levels too, set chooses_levels = True "
        "on its class, or use Policy(function, form=..., chooses_levels=True)"
    )
    return ValueError(f"it returned a bad action: {error}{advice * (not agent.chooses_levels)}")


def _estimation_error(estimate: np.ndarray, classes: UserClasses) -> float:
    """Return the mean total-variation distance between estimated and true transition rows."""
    truth = classes.transition[classes.of_user]
    return float(np.abs(estimate - truth).sum(axis=2)[truth.any(axis=2)].mean() / 2)
