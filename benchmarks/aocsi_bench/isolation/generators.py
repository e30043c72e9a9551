"""The generators and threads that a process shares, made a run's own for its duration."""

import importlib.util
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from typing import Any

import numpy as np

from aocsi_gym.primitives.jit import kernel


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed `random`, NumPy and torch, and put the caller's state back afterwards.

    torch also gets one thread, so that results do not depend on the jobs beside this one.
    """
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002

        def seed_torch(torch: Any) -> None:
            devices: list[int] | None = None if torch.cuda.is_initialized() else []
            stack.enter_context(torch.random.fork_rng(devices))
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.manual_seed(seed)
            torch.set_num_threads(1)

        if "torch" in sys.modules:
            seed_torch(sys.modules["torch"])
        else:
            sys.meta_path.insert(0, hook := _AfterTorch(seed_torch))
            stack.callback(sys.meta_path.remove, hook)
        yield


@kernel
def seed_numba(seed: int) -> None:
    """Seed the generator that `np.random` means inside users' own kernels."""
    np.random.seed(seed)  # noqa: NPY002


class _AfterTorch:
    """An import hook that calls a function as soon as torch has been imported."""

    def __init__(self, call: Callable[[Any], None]) -> None:
        self._call, self._searching = call, False

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name != "torch" or self._searching:
            return None
        self._searching = True
        spec: Any = importlib.util.find_spec(name)
        self._searching = False
        if spec is not None:
            execute = spec.loader.exec_module
            spec.loader.exec_module = lambda module: (execute(module), self._call(module))
        return spec
