"""The extensions of the paper's model. Other code loops over what they declare."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from aocsi_gym.extensions.acks import Acks
from aocsi_gym.extensions.base import Extension, Key
from aocsi_gym.extensions.fairness import Fairness
from aocsi_gym.extensions.feedback_delay import FeedbackDelay
from aocsi_gym.extensions.queues import Queues
from aocsi_gym.extensions.rate_choice import RateChoice
from aocsi_gym.extensions.redraw import Redraw
from aocsi_gym.extensions.replay import Replay
from aocsi_gym.extensions.shared_fading import SharedFading

# Add to the end: the order is that of observation blocks, and of stored fingerprints.
EXTENSIONS: tuple[type[Extension], ...] = (
    Replay,
    SharedFading,
    Queues,
    Fairness,
    RateChoice,
    Acks,
    FeedbackDelay,
    Redraw,
)

KEYS = {name: key for extension in EXTENSIONS for name, key in extension.KEYS.items()}
MEASURES = [measure for extension in EXTENSIONS for measure in extension.MEASURES]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def can_combine(one: Any, other: Any) -> bool:
    """Return whether either of two declarations lists the other's name in its `COMBINES_WITH`."""
    return one.NAME in other.COMBINES_WITH or other.NAME in one.COMBINES_WITH


def unsupported(extensions: Iterable[Extension], supported: Iterable[str]) -> str:
    """Return the titles of those `extensions` whose names are not `supported`; empty if none."""
    return " and ".join(each.TITLE for each in extensions if each.NAME not in supported)


def extensions_of_task(task: str) -> list[type[Extension]]:
    """Return the extensions that give a scenario this `Scenario.task`."""
    return [extension for extension in EXTENSIONS if extension.TASK in task.split("+")]


def with_defaults(given: Mapping[str, Any], keys: Mapping[str, Key]) -> dict[str, Any]:
    """Return a value for each of `keys`, or raise a `TypeError` if another is `given`."""
    for name in given.keys() - keys.keys():
        raise TypeError(f"got an unexpected keyword argument {name!r}")
    return {name: given.get(name, key.default) for name, key in keys.items()}


def listing(keys: Mapping[str, Key]) -> Callable[[_Function], _Function]:
    """Return a decorator that shows `keys` in a function's signature, in place of its `**`."""

    def decorate(function: Any) -> Any:
        signature, only = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        listed = [inspect.Parameter(name, only, default=key.default) for name, key in keys.items()]
        named = list(signature.parameters.values())[:-1]
        function.__signature__ = signature.replace(parameters=named + listed)
        return function

    return decorate
