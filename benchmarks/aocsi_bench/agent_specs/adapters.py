"""Adapters that turn functions, classes and instances into `Agent`s."""

import inspect
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from aocsi_agents import Agent, CannotRun, Problem
from aocsi_agents import Policy as Policy  # `aocsi_bench.Policy` is looked up here
from aocsi_agents.learners.learner import Learner
from aocsi_agents.policy import can_be_called, is_model, policy_to_write
from aocsi_agents.sb3.learners import DeepLearner
from aocsi_bench.agent_specs.trainers import Trainer, is_trainer, lacks_decorator


def holds_model(candidate: Any) -> bool:
    """Return whether `candidate` is an SB3 model or policy in memory, or a `Policy` of one."""
    return is_model(candidate.function if isinstance(candidate, Policy) else candidate)


def check_usable(agent: Any, name: str) -> None:
    """Raise a `ValueError` if `agent` could not act, or its `observe` would never be called."""
    if not can_be_called(agent) and not hasattr(agent, "act") and not is_model(agent):
        raise ValueError(
            f"{name} is not an agent: give a name, an Agent, a function obs -> mask, a Policy "
            f"or an SB3 model. For anything else, write {policy_to_write(agent)}"
        )
    if lacks_decorator(agent):
        raise ValueError(f"{name} takes a trial: put @trainer, from aocsi_bench, above it")
    is_agent = issubclass(agent if isinstance(agent, type) else type(agent), Agent)
    if hasattr(agent, "observe") and not is_agent:
        raise ValueError(f"{name} has an observe method; it is called only on a subclass of Agent")


def as_agent(given: Any, options: dict[str, Any]) -> Agent:
    """Return a function, class, instance or SB3 model as an agent. The run may change `given`.

    Raises:
        ValueError: If there are `options` for an instance.
    """
    if is_trainer(given):
        return Trainer(given, options)
    if isinstance(given, type):
        given, options = given(**options), {}
    if isinstance(given, Learner) and _has_learned(given):
        return Frozen(given)
    if options and (isinstance(given, Agent) or is_model(given)):
        raise ValueError("options apply to a class or a function, not to an instance")
    if isinstance(given, DeepLearner) and given.model is not None:
        if not given.acts_as_its_model:
            return Frozen(given)
        from aocsi_agents.sb3.trained import TrainedModel

        return TrainedModel(given.model, vars(given.model), given.notes)
    if holds_model(given):
        from aocsi_agents.sb3.trained import TrainedModel

        if isinstance(given, Policy):
            return TrainedModel.live(given.function, given.sample)
        return TrainedModel.live(given)
    if isinstance(given, Agent):
        return given
    return _Function(getattr(given, "act", given), options)


def _has_learned(learner: Learner) -> bool:
    return hasattr(learner, "problem") and learner.has_evidence()


class _Function(Agent):
    """Wraps a function of `obs`, which also gets `info` if it names it or needs two arguments."""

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
        try:
            if self._by_name:
                return self._function(obs, info=info)
            return self._function(obs, info) if self._second else self._function(obs)
        except (TypeError, AttributeError) as error:
            torch = sys.modules.get("torch")
            if torch is None or not isinstance(self._function.func, torch.nn.Module):
                raise
            raise ValueError(
                f"the torch module failed on a NumPy observation ({error}). To give it tensors, "
                'write Policy(module, form=...), with "mask", "scores", "subset" or "sequential"'
            ) from error


class Frozen(Agent):
    """Wraps a trained learner, and never starts it again, which would erase what it has learned."""

    pretrained = True

    def __init__(self, learner: Agent) -> None:
        self.learner, self.chooses_levels = learner, learner.chooses_levels
        learner.freeze()
        learner.training = False

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        trained_on = self.learner.problem
        sizes = [
            (p.budget, p.horizon, p.max_age, p.rate_table.tolist(), p.task)
            for p in (trained_on, problem)
        ]
        if sizes[0] != sizes[1]:
            raise CannotRun(
                "it was trained with other rates, queues, objective, feedback, N, M, H or max_age"
            )

    def act(self, obs: np.ndarray, info: dict[str, Any]) -> Any:
        return self.learner.act(obs, info)

    def observe(
        self, obs: np.ndarray, info: dict[str, Any], reward: float, next_obs: np.ndarray
    ) -> None:
        self.learner.observe(obs, info, reward, next_obs)

    def end_episode(self) -> None:
        self.learner.end_episode()
