"""Functions, classes and instances as `Agent`s."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from aocsi_agents import Agent, CannotRun, Problem
from aocsi_agents import Policy as Policy
from aocsi_agents.learners.learner import Learner
from aocsi_agents.sb3.learners import DeepLearner
from aocsi_bench.entrants.trainers import Trainer, is_trainer, lacks_the_mark


def is_model(thing: Any) -> bool:
    """Whether `thing` is a live SB3 model."""
    methods = ("predict", "policy", "get_env")
    return not isinstance(thing, type) and all(hasattr(thing, name) for name in methods)


def check_usable(agent: Any, name: str) -> None:
    """Raise a `ValueError` for what could not act, or would never be taught."""
    if not callable(agent) and not hasattr(agent, "act") and not is_model(agent):
        raise ValueError(
            f"{name} is not an agent: give a name, an Agent, a function obs -> mask, a Policy "
            "or an SB3 model"
        )
    if lacks_the_mark(agent):
        raise ValueError(f"{name} takes a trial: put @trainer, from aocsi_bench, above it")
    is_agent = issubclass(agent if isinstance(agent, type) else type(agent), Agent)
    if hasattr(agent, "observe") and not is_agent:
        raise ValueError(f"{name} has an observe method; only a subclass of Agent is taught")


def as_agent(thing: Any, options: dict[str, Any]) -> Agent:
    """`thing`, which the run may change, as an agent that has not been started."""
    if is_trainer(thing):
        return Trainer(thing, options)
    if isinstance(thing, type):
        thing, options = thing(**options), {}
    if isinstance(thing, Learner) and _has_learned(thing):
        return Frozen(thing)
    if options and (isinstance(thing, Agent) or is_model(thing)):
        raise ValueError("options apply to a class or a function, not to an instance")
    if isinstance(thing, DeepLearner) and thing.model is not None:
        if not thing.acts_as_its_model:
            return Frozen(thing)
        from aocsi_agents.sb3.trained import TrainedModel

        return TrainedModel(thing.model, vars(thing.model), thing.notes)
    if is_model(thing):
        from aocsi_agents.sb3.trained import TrainedModel

        return TrainedModel.live(thing)
    if isinstance(thing, Agent):
        return thing
    return _Function(getattr(thing, "act", thing), options)


def _has_learned(learner: Learner) -> bool:
    return hasattr(learner, "problem") and learner.has_evidence()


class _Function(Agent):
    """A function of `obs`. It also gets `info` if it names it, or needs a second argument."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function = partial(function, **options)
        signature = inspect.signature(partial(getattr(function, "forward", function), **options))
        names, info = list(signature.parameters), signature.parameters.get("info")
        self._by_name = (info is not None and info.kind == info.KEYWORD_ONLY) or "info" in names[2:]
        try:
            signature.bind(None)
            self._second = "info" in names[1:2]
        except TypeError:
            self._second = True

    def act(self, obs: np.ndarray, info: dict[str, Any]) -> Any:
        if self._by_name:
            return self._function(obs, info=info)
        return self._function(obs, info) if self._second else self._function(obs)


class Frozen(Agent):
    """A learner that comes already trained. Starting it would wipe what it knows."""

    pretrained = True

    def __init__(self, learner: Agent) -> None:
        self.learner = learner
        learner.freeze()
        learner.training = False

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        own = self.learner.problem
        sizes = [
            (p.budget, p.horizon, p.max_age, p.rate_table.tolist(), p.task) for p in (own, problem)
        ]
        if sizes[0] != sizes[1]:
            raise CannotRun(
                "it was trained with other rates, queues, objective, N, M, H or max_age"
            )

    def act(self, obs: np.ndarray, info: dict[str, Any]) -> Any:
        return self.learner.act(obs, info)

    def end_episode(self) -> None:
        self.learner.end_episode()
