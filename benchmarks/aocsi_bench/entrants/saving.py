"""A trained agent as a file that `--agent` takes."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import cloudpickle

from aocsi_agents import Agent
from aocsi_agents.learners.learner import Learner
from aocsi_agents.sb3.model_agent import ModelAgent
from aocsi_bench.entrants.adapters import Frozen
from aocsi_bench.isolation.packing import pack
from aocsi_bench.isolation.sources import loaded_users_modules


def saved(agent: Agent, anything: bool = False) -> tuple[str, bytes] | None:
    """The file's suffix and content, or None for an agent with nothing to save.

    Args:
        anything: Pickle an agent that has no format of its own, with the user's code in it.

    Raises:
        ValueError: If it cannot be saved faithfully.
    """
    own = agent.learner if isinstance(agent, Frozen) else agent
    try:
        with _users_code_by_value():
            if isinstance(own, Learner | ModelAgent) and hasattr(own, "to_bytes"):
                try:
                    return ".npz" if isinstance(own, Learner) else ".zip", own.to_bytes()
                except ValueError:
                    if not anything:
                        raise
            return (".pkl", pack(agent)) if anything else None
    except ValueError:
        raise
    except Exception as error:
        raise ValueError(f"it cannot be pickled ({type(error).__name__}: {error})") from error


@contextmanager
def _users_code_by_value() -> Iterator[None]:
    """Pickles hold the user's classes and functions themselves, and so load without their files."""
    with ExitStack() as stack:
        for name in set(loaded_users_modules()) - cloudpickle.list_registry_pickle_by_value():
            if getattr(module := sys.modules[name], "__name__", None) == name:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
