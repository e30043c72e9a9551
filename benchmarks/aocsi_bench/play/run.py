"""One run: an agent on a scenario with one seed, trained and then frozen."""

import inspect
import time
from dataclasses import dataclass, field
from typing import Any

from aocsi_agents import Agent, Problem
from aocsi_agents.learners.learner import Learner
from aocsi_agents.policy import SelfTraining
from aocsi_agents.sb3.learners import DeepLearner
from aocsi_bench.play.ledger import Ledger
from aocsi_bench.play.phase import play_phase
from aocsi_bench.play.protocol import PHASES, Protocol, Row
from aocsi_bench.play.trial import Trial
from aocsi_gym import Scenario


@dataclass
class Outcome:
    """What a run gives: a row per episode, and what it took."""

    rows: list[Row] = field(default_factory=list)
    seconds: float = 0.0
    slots_used: int = 0
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    model: tuple[str, bytes] | None = None  # file suffix and content
    not_saved: str = ""  # why a model is missing


def run(
    agent: Agent, scenario: Scenario, seed: int, protocol: Protocol, keep_model: bool = False
) -> Outcome:
    """Train and evaluate `agent`. `scenario` already has this seed's statistics."""
    began, outcome = time.perf_counter(), Outcome()
    training, held_out = (Ledger(scenario, seed, protocol, phase) for phase in PHASES)
    agent.start(Problem.of(scenario, agent.known_statistics), seed)
    if isinstance(agent, SelfTraining):
        policy = agent.train(Trial(training))
    else:
        policy = agent
        play_phase(agent, training)
    policy.freeze()
    policy.training = False
    play_phase(policy, held_out)
    outcome.rows = training.rows + held_out.rows
    outcome.seconds = time.perf_counter() - began
    learns = isinstance(agent, SelfTraining) or type(agent).observe is not Agent.observe
    outcome.slots_used = learns * protocol.episodes * scenario.horizon
    outcome.hyperparameters = _hyperparameters(agent)
    if keep_model and isinstance(policy, DeepLearner | Learner):
        try:
            outcome.model = (".npz" if isinstance(policy, Learner) else ".zip", policy.to_bytes())
        except Exception as error:  # the run is worth more than its model
            outcome.not_saved = str(error)
    return outcome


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
