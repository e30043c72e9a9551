"""Digests that tell whether an agent is still the one that a folder holds."""

import hashlib
import inspect
import os
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

_OURS = ("aocsi_gym", "aocsi_agents", "aocsi_bench")
_INSTALLED = tuple(sysconfig.get_path(key) + os.sep for key in ("stdlib", "purelib", "platlib"))


def digest(*parts: object) -> str:
    """A short digest of bytes, and of the text of anything else."""
    state = hashlib.sha256()
    for part in parts:
        state.update(
            hashlib.sha256(part if isinstance(part, bytes) else ascii(part).encode()).digest()
        )
    return state.hexdigest()[:16]


def is_users_module(name: str | None) -> bool:
    """Whether a module is the user's own code, which other machines will not have."""
    if not name or name.partition(".")[0] in _OURS:
        return False
    file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
    if file is None:
        return name == "__main__" or name not in sys.modules
    return "site-packages" not in file and not file.startswith(_INSTALLED)


def object_fingerprint(thing: object) -> str:
    """Of a function, class or instance: its code, its data, and the user's code that it names.

    What cannot be read gets a new digest each time, so it is never mistaken for an earlier one.
    """
    try:
        return digest(*_parts(thing, {}))
    except Exception:
        return uuid.uuid4().hex[:16]


def _parts(thing: Any, seen: dict[int, Any]) -> Iterator[object]:
    if isinstance(thing, None | bool | int | float | complex | str | bytes | types.EllipsisType):
        yield thing
        return
    if id(thing) in seen:
        return
    seen[id(thing)] = thing
    inner: list[Any]
    if isinstance(thing, np.ndarray | np.generic):
        inner = [str(thing.dtype), thing.shape, thing.tobytes()]
    elif hasattr(thing, "detach") and not isinstance(thing, type):  # a torch tensor
        inner = [thing.detach().cpu().numpy()]
    elif isinstance(thing, list | tuple | set | frozenset):
        inner = sorted(thing, key=repr) if isinstance(thing, set | frozenset) else list(thing)
    elif isinstance(thing, dict):
        inner = [item for pair in thing.items() for item in pair]
    elif isinstance(thing, types.ModuleType):
        inner = [inspect.getsource(thing) if is_users_module(thing.__name__) else thing.__name__]
    elif isinstance(thing, types.CodeType):
        inner = [thing.co_code, thing.co_names, thing.co_consts]
    elif isinstance(thing, type | types.FunctionType) and not is_users_module(thing.__module__):
        inner = [thing.__module__, thing.__qualname__]
    elif isinstance(thing, types.FunctionType):
        named = [thing.__globals__.get(name) for name in _names(thing.__code__)]
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        inner = [thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, named]
    elif isinstance(thing, type):
        own = vars(thing).items()
        inner = [thing.__bases__, {k: v for k, v in own if callable(v) or not k.startswith("__")}]
    elif isinstance(thing, partial):
        inner = [thing.func, thing.args, thing.keywords]
    elif isinstance(thing, types.MethodType):
        inner = [thing.__func__, thing.__self__]
    elif isinstance(thing, property | staticmethod | classmethod):
        inner = [thing.fget if isinstance(thing, property) else thing.__func__]
    elif inspect.isbuiltin(thing) or isinstance(thing, np.ufunc):
        inner = [thing.__name__]
    else:
        inner = [type(thing), thing.__reduce_ex__(2)[1:3]]
    yield len(inner)
    for part in inner:
        yield from _parts(part, seen)


def _names(code: types.CodeType) -> list[str]:
    nested = [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return [*code.co_names, *(name for inner in nested for name in _names(inner))]
