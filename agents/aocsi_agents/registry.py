"""The built-in agents, and the functions that make one by name or load one from a file."""

import ast
import inspect
import os
from typing import Any

from aocsi_agents.base import Agent, Problem
from aocsi_agents.index.baselines import (
    LongestQueue,
    MaxAgeFirst,
    MaxWeight,
    Myopic,
    ProportionalFair,
    Random,
    Static,
)
from aocsi_agents.index.joint import JointMyopic
from aocsi_agents.index.mgf import MGF
from aocsi_agents.index.olla import OllaScheduler
from aocsi_agents.index.whittle import Whittle
from aocsi_agents.learners.learner import Learner, read_learner
from aocsi_agents.learners.online import OnlineMGF, OnlineWhittle
from aocsi_agents.learners.pooled import PooledMGF
from aocsi_agents.learners.wiql import WIQL
from aocsi_agents.sb3.learners import (
    A2C,
    DQN,
    PPO,
    AttentionPPO,
    IndexPPO,
    MaskablePPO,
    MemoryPPO,
    RecurrentPPO,
)
from aocsi_gym.model.checks import unknown
from aocsi_gym.scenarios import ScenarioLike, load_scenario

AGENTS: dict[str, type[Agent]] = {
    "random": Random,
    "maf": MaxAgeFirst,
    "static": Static,
    "myopic": Myopic,
    "joint-myopic": JointMyopic,
    "pf": ProportionalFair,
    "longest-queue": LongestQueue,
    "max-weight": MaxWeight,
    "olla": OllaScheduler,
    "whittle": Whittle,
    "mgf": MGF,
    "online-mgf": OnlineMGF,
    "online-whittle": OnlineWhittle,
    "pooled-mgf": PooledMGF,
    "wiql": WIQL,
    "ppo": PPO,
    "a2c": A2C,
    "dqn": DQN,
    "maskable-ppo": MaskablePPO,
    "recurrent-ppo": RecurrentPPO,
    "index-ppo": IndexPPO,
    "attention-ppo": AttentionPPO,
    "memory-ppo": MemoryPPO,
}


def agent_names() -> list[str]:
    """Return the names of the built-in agents, as `make_agent` accepts them."""
    return list(AGENTS)


def make_agent(
    name: str, scenario: ScenarioLike | Problem | None = None, *, seed: int = 0, **options: Any
) -> Agent:
    """Return a new built-in agent.

    Args:
        name: One of `agent_names()`, such as `"mgf"`. It may carry options, as in
            `"online-mgf(radius_scale=0.1)"`.
        scenario: A `Problem`, or anything that `load_scenario` accepts. If given, the agent is
            started on it and is ready to act. Otherwise call the agent's `start` first.
        seed: Seeds the agent when it is started, and picks the statistics of a scenario that
            draws them.
        **options: Arguments of the agent's class. They override those in `name`.

    Raises:
        ValueError: If the name, an option or the scenario is unknown or invalid.
        CannotRun: If the agent does not apply to the scenario.
        ImportError: If the agent needs the `sb3` extra, and it is not installed.

    Example:
        >>> from aocsi_agents import Problem, make_agent
        >>> agent = make_agent("maf", Problem(rates=[[0, 1]] * 3, budget=1))
        >>> agent.schedule(csi=[1, 0, 1], aocsi=[1, 5, 2]).tolist()
        [0, 1, 0]
    """
    name, inline_options = split_options(name)
    if name not in AGENTS:
        raise ValueError(unknown("agent", name, AGENTS))
    options = inline_options | options
    accepted = inspect.signature(AGENTS[name]).parameters
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in accepted.values()):
        for option in options:
            if option not in accepted:
                raise ValueError(f"{name}: {unknown('option', option, accepted)}")
    agent = AGENTS[name](**options)
    if isinstance(scenario, Problem):
        agent.start(scenario, seed)
    elif scenario is not None:
        agent.start(
            Problem.of(load_scenario(scenario).for_seed(seed), agent.known_statistics), seed
        )
    return agent


def load_agent(path: str | os.PathLike[str]) -> Learner:
    """Load a learner that was written with its `save` method. Nothing is unpickled.

    Args:
        path: The `.npz` file.

    Returns:
        The learner, ready to continue exactly where it was saved, even in mid-episode.

    Raises:
        ValueError: If the file is not a saved learner, is damaged, or has a newer format.
        OSError: If the file cannot be opened.
    """
    return read_learner(path, make_agent)


def split_options(text: str) -> tuple[str, dict[str, Any]]:
    """Split `"name(key=value)"` into the name and its options. Values are Python literals."""
    name, bracket, rest = text.strip().partition("(")
    if not bracket:
        return name, {}
    try:
        call = ast.parse(f"call({rest}", mode="eval").body
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and not call.args:
            options = {word.arg: ast.literal_eval(word.value) for word in call.keywords if word.arg}
            if len(options) == len(call.keywords):
                return name.strip(), options
    except (SyntaxError, ValueError):
        pass
    raise ValueError(
        f"cannot read the options in {text!r}: write name(key=value, ...), with texts in quotes"
    )
