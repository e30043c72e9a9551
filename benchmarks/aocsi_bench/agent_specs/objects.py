"""Giving each run its own copy of a function, class or instance that was handed to `evaluate`."""

import copy
import os
import sys
from contextlib import suppress
from importlib.machinery import ModuleSpec
from typing import Any

from aocsi_bench.agent_specs.trainers import is_trainer
from aocsi_bench.isolation.packing import unpack_in_run
from aocsi_bench.isolation.seeding import is_generator
from aocsi_bench.processes.child import scratch_folder

PACKED_AGENT_VARIABLE = "AOCSI_PACKED_AGENT"


def copy_in_new_process(packed: bytes) -> Any:
    """Return the packed agent, and let the workers that it spawns find its functions and classes.

    A spawned worker runs its parent's main module again. In place of the user's script, which may
    be a notebook or have no `__main__` guard, that is `worker_main`.
    """
    sys.modules["__main__"].__spec__ = ModuleSpec(f"{__package__}.worker_main", None)
    with suppress(OSError):  # on a full disk; most workers need none of it
        (file := scratch_folder() / "agent.pkl").write_bytes(packed)
        os.environ[PACKED_AGENT_VARIABLE] = str(file)
    return unpack_in_run(packed)


class CopyInCaller:
    """Makes deep copies of an instance. They share any of its attributes that cannot be copied.

    A function, a class or a trainer is used as it is.

    Attributes:
        copied_generators: The random generators in the latest copy.
    """

    def __init__(self, agent: Any) -> None:
        self._agent = agent
        self.copied_generators: list[Any] = []

    def __call__(self) -> Any:
        """Return a new copy of the agent, or the agent itself if it cannot be copied."""
        if is_trainer(self._agent):  # its arguments may be a way back to the caller
            return self._agent
        attributes = getattr(self._agent, "__dict__", {}).values()
        memo = {id(value): value for value in attributes if not _can_be_copied(value)}
        shared, agent = set(memo), self._agent
        with suppress(Exception):
            agent = copy.deepcopy(agent, memo)
        self.copied_generators = [
            value for key, value in memo.items() if key not in shared and is_generator(value)
        ]
        return agent


def _can_be_copied(value: Any) -> bool:
    try:
        copy.deepcopy(value)
    except Exception:
        return False
    return True
