"""`@trainer`: a function that is handed the training budget, and returns a policy."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from aocsi_agents.policy import SelfTraining


def trainer(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark `function(trial)` as an agent that trains however it likes.

    It spends `trial.slots` slots in environments from `trial.make`, `make_vec` or `make_sb3`, and
    returns what is to be evaluated: an SB3 model, a `Policy`, an `Agent` or a function of `obs`.
    """
    if not callable(function) or isinstance(function, type):
        raise TypeError(f"@trainer goes on a function of a trial, not on {function!r}")
    marked: Any = function if inspect.isfunction(function) else functools.partial(function)
    marked.aocsi_trainer = True
    return marked


def is_trainer(thing: Any) -> bool:
    """Whether `thing` is marked, or is a `functools.partial` of what is."""
    inside = isinstance(thing, functools.partial) and is_trainer(thing.func)
    return inside or getattr(thing, "aocsi_trainer", False) is True


def trains_itself(thing: Any) -> bool:
    """Return whether `thing` is handed a trial: a marked function, or a deep learner."""
    return is_trainer(thing) or issubclass(
        thing if isinstance(thing, type) else type(thing), SelfTraining
    )


def lacks_the_mark(thing: Any) -> bool:
    """Whether `thing` is a plain function that expects a trial."""
    names = inspect.isfunction(thing) and list(inspect.signature(thing).parameters)
    return bool(names) and names[0] == "trial" and not is_trainer(thing)  # type: ignore[index]


class Trainer(SelfTraining):
    """A marked function as an agent."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function = functools.partial(function, **options)

    def train(self, trial: Any) -> Any:
        return self._function(trial)

    def shown_settings(self) -> dict[str, Any]:
        parameters = inspect.signature(self._function).parameters.values()
        return {own.name: own.default for own in parameters if own.default is not own.empty}
