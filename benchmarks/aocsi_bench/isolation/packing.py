"""Pickling users' objects so that they behave in another process as they do here."""

import functools
import io
import random
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import cloudpickle
import numpy as np

from aocsi_bench.isolation.sources import SCRIPTS

GENERATORS = ("random", "numpy")
CACHED: Any = type(functools.cache(len))


def global_generator(name: str) -> Any:
    """The generator behind the functions of `random`, or of `numpy.random`."""
    return {"random": random.random, "numpy": np.random.random}[name].__self__  # type: ignore[attr-defined]


def shared_views(things: Iterable[Any]) -> dict[int, tuple]:
    """The arguments of `view_of`, by id, for arrays whose memory others among `things` share."""
    arrays = [own for own in things if type(own) is np.ndarray]
    wholes = [own.base if type(own.base) is np.ndarray else own for own in arrays]
    users = Counter(map(id, wholes))
    return {
        id(own): (whole, own.shape, own.dtype, own.ctypes.data - whole.ctypes.data, own.strides)
        for own, whole in zip(arrays, wholes, strict=True)
        if own is not whole and users[id(whole)] > 1 and whole.flags.forc and own.size
    }


def view_of(whole: np.ndarray, shape: tuple, dtype: Any, offset: int, strides: tuple) -> np.ndarray:
    """An array in the memory of another."""
    return np.ndarray(shape, dtype, whole.ravel("K"), offset, strides)


def pack(thing: Any, views: Mapping[int, tuple] | None = None) -> bytes:
    """`thing` pickled. The global generators stay those of the process, and `views` stay views."""

    class Packer(cloudpickle.Pickler):
        def reducer_override(self, own: Any) -> Any:
            for name in GENERATORS:
                if own is global_generator(name):
                    return global_generator, (name,)
            if views and id(own) in views:
                return view_of, views[id(own)]
            if type(own) is CACHED and (own.__module__ in SCRIPTS or "<" in own.__qualname__):
                return _cached, (own.__wrapped__, own.cache_parameters())
            return super().reducer_override(own)

    file = io.BytesIO()
    Packer(file).dump(thing)
    return file.getvalue()


def travels(thing: Any) -> bool:
    """Whether `thing` can be packed."""
    try:
        pack(thing)
    except Exception:
        return False
    return True


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
