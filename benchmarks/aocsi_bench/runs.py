"""One run: an agent on a scenario with one seed, trained and then frozen."""

import inspect
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aocsi_agents import Agent, Problem
from aocsi_agents.deep import DeepLearner, ModelAgent
from aocsi_agents.learner import Learner
from aocsi_bench.episodes import play
from aocsi_bench.meter import new_meter, take_reading
from aocsi_gym import AoCSISchedEnv, Scenario
from aocsi_gym.env import simulator_of

HELD_OUT = 2**40  # phase eval of seed s is the environment's seed s + HELD_OUT

Row = dict[str, Any]


@dataclass(frozen=True)
class Protocol:
    """How many episodes each phase has."""

    episodes: int
    eval_episodes: int

    def phase(self, name: str, scenario: Scenario, seed: int) -> tuple[int, list[Scenario]]:
        """The environment's seed, and the statistics in force in each episode of the phase."""
        if name == "train":
            return seed, [scenario.in_episode(k + 1) for k in range(self.episodes)]
        return seed + HELD_OUT, [scenario.in_episode(self.episodes)] * self.eval_episodes


PHASES = ("train", "eval")


@dataclass
class Outcome:
    """What a run gives: a row per episode, and what it took."""

    rows: list[Row] = field(default_factory=list)
    seconds: float = 0.0
    slots_used: int = 0
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    model: tuple[str, bytes] | None = None  # file suffix and content


def episodes_of(
    scenario: Scenario, seed: int, protocol: Protocol, phase: str
) -> Iterator[tuple[AoCSISchedEnv, Scenario]]:
    """An environment that has been reset to each episode of the phase, and its statistics."""
    env_seed, statistics = protocol.phase(phase, scenario, seed)
    env = AoCSISchedEnv(scenario if phase == "train" else statistics[0])
    for episode in range(len(statistics)):
        env.reset(seed=None if episode else env_seed)
        yield env, simulator_of(env).current[0]


def run(
    agent: Agent, scenario: Scenario, seed: int, protocol: Protocol, keep_model: bool = False
) -> Outcome:
    """Train and evaluate `agent`. `scenario` already has this seed's statistics."""
    began, outcome = time.perf_counter(), Outcome()
    agent.start(Problem.of(scenario, agent.known_statistics), seed)
    if isinstance(agent, ModelAgent):
        from aocsi_bench.vector_runs import run_model

        outcome.rows = run_model(agent, scenario, seed, protocol)
    else:
        outcome.rows = list(_rows(agent, scenario, seed, protocol))
    outcome.seconds = time.perf_counter() - began
    learns = isinstance(agent, DeepLearner) or type(agent).observe is not Agent.observe
    outcome.slots_used = learns * protocol.episodes * scenario.horizon
    outcome.hyperparameters = _hyperparameters(agent)
    if keep_model and isinstance(agent, DeepLearner | Learner):
        outcome.model = (".npz" if isinstance(agent, Learner) else ".zip", agent.to_bytes())
    return outcome


def _rows(agent: Agent, scenario: Scenario, seed: int, protocol: Protocol) -> Iterator[Row]:
    known = None
    for phase in PHASES:
        if phase == "eval":
            agent.freeze()
        for episode, (env, current) in enumerate(episodes_of(scenario, seed, protocol, phase), 1):
            if current is not known:
                if known is not None and agent.known_statistics:
                    agent.start(Problem.of(current, True), seed)
                known, meter, truth = current, new_meter(current), None
            play(agent, env, meter)
            row: Row = {"phase": phase, "episode": episode}
            row |= take_reading(meter, scenario.horizon, scenario.is_replay)
            row["price"] = np.nan if agent.price is None else float(agent.price)
            estimate = None if scenario.is_replay else agent.estimated_transitions()
            if estimate is not None:
                truth = _transitions(current) if truth is None else truth
                row["estimation_error"] = _estimation_error(estimate, truth)
            yield row


def _transitions(scenario: Scenario) -> np.ndarray:
    truth = np.zeros((scenario.n_users, scenario.n_states, scenario.n_states))
    for user, channel in enumerate(scenario.users):
        truth[user, : channel.n_states, : channel.n_states] = channel.transition
    return truth


def _estimation_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The mean total-variation distance between estimated and true one-step rows."""
    return float(np.abs(estimate - truth).sum(axis=2)[truth.any(axis=2)].mean() / 2)


def _hyperparameters(agent: Agent) -> dict[str, Any]:
    """The constructor's arguments that the agent keeps under their own names, as plain values."""
    found = {key: getattr(agent, key, None) for key in inspect.signature(type(agent)).parameters}
    if isinstance(agent, DeepLearner):
        found = {"form": agent.form, "n_envs": agent.n_envs, "tuned": agent.tuned} | agent.settings
    return {
        key: value if isinstance(value, bool | int | float | str) else _described(value)
        for key, value in found.items()
        if value is not None
    }


def _described(value: Any) -> str:
    return getattr(value, "__name__", None) or repr(value)[:200]
