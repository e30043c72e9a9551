"""`@trainer`: a function that is handed the training budget, and returns a policy."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from aocsi_agents.policy import SelfTraining


def trainer(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark `function(trial)` as an agent that trains itself, with any library.

    Args:
        function: It takes a `Trial`, and spends `trial.slots` slots in environments from
            `trial.make`, `make_vec` or `make_sb3`. It returns what is to be evaluated: an SB3
            model, a `Policy`, an `Agent` or a function of `obs`.

    Returns:
        The marked function, which `evaluate` accepts as an agent.

    Raises:
        TypeError: If `function` is a class, or is not callable.

    Example:
        >>> import numpy as np
        >>> from aocsi_bench import evaluate, trainer
        >>> @trainer
        ... def first_users(trial):
        ...     env, problem = trial.make(), trial.problem
        ...     mask = np.arange(problem.n_users) < problem.budget
        ...     for slot in range(trial.slots):
        ...         if slot % problem.horizon == 0:
        ...             env.reset()
        ...         env.step(mask)  # a real trainer learns from what this returns
        ...     return lambda obs: mask
        >>> results = evaluate(first_users, "trap", episodes=1, seeds=1, horizon=10)
    """
    if not callable(function) or isinstance(function, type):
        raise TypeError(f"@trainer goes on a function of a trial, not on {function!r}")
    marked: Any = function if inspect.isfunction(function) else functools.partial(function)
    marked.aocsi_trainer = True
    return marked


def is_trainer(agent: Any) -> bool:
    """Return whether `agent` is marked with `@trainer`, or is a `partial` of what is."""
    inside = isinstance(agent, functools.partial) and is_trainer(agent.func)
    return inside or getattr(agent, "aocsi_trainer", False) is True


def trains_itself(agent: Any) -> bool:
    """Return whether `agent` is handed a trial: a `@trainer` function, or a deep learner."""
    return is_trainer(agent) or issubclass(
        agent if isinstance(agent, type) else type(agent), SelfTraining
    )


def lacks_decorator(agent: Any) -> bool:
    """Return whether `agent` is a function that expects a trial but has no `@trainer`."""
    names = list(inspect.signature(agent).parameters) if inspect.isfunction(agent) else []
    return names[:1] == ["trial"] and not is_trainer(agent)


class Trainer(SelfTraining):
    """Wraps a `@trainer` function as an agent."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function = functools.partial(function, **options)

    def train(self, trial: Any) -> Any:
        return self._function(trial)

    def shown_settings(self) -> dict[str, Any]:
        parameters = inspect.signature(self._function).parameters.values()
        return {each.name: each.default for each in parameters if each.default is not each.empty}
