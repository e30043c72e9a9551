"""Seeding every random generator that an agent can draw from with the seed of its run."""

import importlib.util
import pickle
import random
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from typing import Any

import numpy as np

from aocsi_gym.primitives.jit import kernel

_NUMPY_GENERATORS = (
    np.random.Generator,
    np.random.BitGenerator,
    np.random.RandomState,
    np.random.SeedSequence,
)
_SPAWN_KEY = 2  # for the generators that an agent holds; 1 is that of `Agent.rng`


def is_generator(obj: Any) -> bool:
    """Return whether `obj` is a random generator of Python, NumPy or torch."""
    of_torch = getattr(sys.modules.get("torch"), "Generator", ())
    return isinstance(obj, (random.Random, *_NUMPY_GENERATORS)) or type(obj) is of_torch


def reseed(generators: Iterable[Any], seed: int) -> None:
    """Give each generator a stream that depends only on `seed` and on its position in the list.

    Generators that are in the same state, as for common random numbers, get the same stream.
    """
    inner = [getattr(each, "bit_generator", each) for each in generators]
    states = [_state_of(generator) for generator in inner]
    numbers = {state: number for number, state in enumerate(dict.fromkeys(states))}
    for generator, state in zip(inner, states, strict=True):
        stream = np.random.SeedSequence(seed, spawn_key=(_SPAWN_KEY, numbers[state]))
        if isinstance(generator, np.random.SeedSequence):
            type(generator).__init__(generator, seed, spawn_key=stream.spawn_key)
        elif isinstance(generator, np.random.BitGenerator):
            type(generator).__init__(generator, stream)  # so that `spawn` follows it too
        else:
            getattr(generator, "manual_seed", generator.seed)(int(stream.generate_state(1)[0]))


def _state_of(generator: Any) -> bytes:
    if hasattr(generator, "manual_seed"):
        return generator.get_state().numpy().tobytes()
    return b"" if isinstance(generator, random.SystemRandom) else pickle.dumps(generator)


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
        """Return torch's module spec with the call added to its loader, or None for any other."""
        if name != "torch" or self._searching:
            return None
        self._searching = True
        spec: Any = importlib.util.find_spec(name)
        self._searching = False
        if spec is not None:
            execute = spec.loader.exec_module
            spec.loader.exec_module = lambda module: (execute(module), self._call(module))
        return spec
