"""The state in which a function, class or instance was handed over.

Its own attributes are only part of it: class attributes, globals, closures and default arguments
carry learning too. A run gets deep copies in all those places, and the originals go back after it.
"""

import copy
import copyreg
import enum
import hashlib
import inspect
import io
import pickle
import sys
import threading
import types
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from aocsi_agents import Agent
from aocsi_bench.isolation.digests import digest
from aocsi_bench.isolation.packing import (
    CACHED,
    GENERATORS,
    global_generator,
    pack,
    shared_views,
    travels,
    view_of,
)
from aocsi_bench.isolation.sources import OURS, SCRIPTS, is_users_module

_Place = tuple[Any, str]  # an object and an attribute, or a dict of globals and a name
_CODE = (types.ModuleType, type, types.FunctionType)
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_PLUMBING = (*_LOCKS, types.MemberDescriptorType, types.GetSetDescriptorType)
_PLAIN = (type(None), bool, int, float, complex, str, bytes, tuple, list, dict, np.ndarray)
_MISSING = object()


class Handover(pickle.Pickler):
    """Pickles an agent into a digest, and so comes upon all the user's code and data it reaches.

    Attributes:
        fingerprint: Changes when that code or data does.
        shared: The types of the objects that cannot be copied or compared.
    """

    def __init__(self, thing: Any) -> None:
        self._hash = hashlib.sha256()
        super().__init__(types.SimpleNamespace(write=self._hash.update), 4)
        self._thing = thing
        self._kept: dict[int, Any] = {}  # what is not copied, by id
        self._places: list[_Place] = []
        self._owners: list[Any] = []
        self._arrays: dict[int, Any] = {}
        self._methods: list[Any] = []  # such as `history.clear`, which deepcopy leaves as they are
        self.shared: set[str] = set()
        # The module that defines the agent counts as the user's, even if it is installed.
        home = getattr(thing, "__module__", None) or ""
        mine = isinstance(thing, Agent | type | types.FunctionType)
        self._home = home if mine and home.partition(".")[0] not in OURS else None
        self.dump(thing)
        for place in self._places:  # it grows meanwhile
            if (value := _get(place)) is not _MISSING:
                self.dump((place[1], value))
        self.fingerprint = digest(self._hash.digest())
        self._keep_what_torch_and_numpy_share()

    @contextmanager
    def copied(self) -> Iterator[Any]:
        """A copy of the agent, while every place that it reaches holds a copy too."""
        memo = dict(self._kept)
        for view, (whole, *within) in shared_views(self._arrays.values()).items():
            memo[view] = view_of(copy.deepcopy(whole, memo), *within)
        for method in self._methods:
            memo[id(method)] = getattr(copy.deepcopy(method.__self__, memo), method.__name__)
        owners = [(owner, dict(_names_of(owner))) for owner in self._owners]
        originals = [(place, _get(place)) for place in self._places]
        copies = [
            value if value is _MISSING else copy.deepcopy(value, memo) for _, value in originals
        ]
        try:
            self._clear_caches()
            for (place, _), value in zip(originals, copies, strict=True):
                _put(place, value)
            yield copy.deepcopy(self._thing, memo)
        finally:
            self._clear_caches()
            for owner, names in owners:
                for name in _names_of(owner).keys() - names.keys():
                    _put((owner, name), _MISSING)
            for place, value in originals:
                _put(place, value)

    def packed(self) -> bytes:
        """For `unpacked` in another process, which will import the user's modules anew."""
        moved = []
        for owner, name in self._places:
            if isinstance(owner, dict):
                module = sys.modules.get(owner.get("__name__", ""))
                owner = module if getattr(module, "__dict__", None) is owner else None
            home = getattr(owner, "__module__", getattr(owner, "__name__", None))
            if home in sys.modules and home not in SCRIPTS:
                value = _get((owner, name))
                if value is not _MISSING and travels((owner, value)):
                    moved.append((owner, name, value))
        return pack((self._thing, moved), shared_views(self._arrays.values()))

    def persistent_id(self, thing: Any) -> Any:
        """What stands for `thing` in the digest, if it is not to be pickled as it is."""
        if type(thing) is np.ndarray or _is_tensor(thing):
            self._arrays[id(thing)] = thing
        if type(thing) in _PLAIN:
            return None
        if isinstance(thing, set | frozenset):
            return sorted(thing, key=repr)
        if isinstance(thing, types.CodeType):
            return thing.co_code, thing.co_names, thing.co_consts
        if _is_tensor(thing):
            if thing.grad_fn is not None:  # a result, which deepcopy refuses
                self._kept[id(thing)] = thing
            return tuple(thing.shape), digest(
                thing.detach().cpu().to_dense().cdouble().numpy().tobytes()
            )
        if (parts := _wrapped_code(thing)) is not None:
            self._kept[id(thing)] = thing
            return parts
        if isinstance(thing, _CODE):
            return self._enter(thing)
        if type(thing) is object or _is_shared_by_design(thing):
            self._kept[id(thing)] = thing
            return type(thing).__name__
        if not _Probe.passes(thing, deep=not self._is_own(type(thing).__module__)):
            self._kept[id(thing)] = thing
            self.shared.add(type(thing).__name__)
            return type(thing).__name__
        if isinstance(thing, types.BuiltinMethodType):
            owner = thing.__self__
            self._methods += [thing] * (owner is not None and not isinstance(owner, _CODE))
        return None

    def _keep_what_torch_and_numpy_share(self) -> None:
        arrays = [own for own in self._arrays.values() if not _is_tensor(own)]
        for tensor in filter(_is_tensor, self._arrays.values()):
            start = 0 if tensor.is_sparse else tensor.data_ptr()
            for array in arrays:
                if 0 <= start - array.ctypes.data < array.nbytes:
                    self._kept |= {id(tensor): tensor, id(array): array}
                    self.shared.add("a tensor and an array in the same memory")

    def _is_own(self, module: str | None) -> bool:
        return module is not None and (module == self._home or is_users_module(module))

    def _enter(self, code: Any) -> Any:
        """Note the places that a module, class or function has."""
        is_module = isinstance(code, types.ModuleType)
        home = code.__name__ if is_module else code.__module__
        if isinstance(code, types.FunctionType):  # a decorator may have lent it another's name
            home = code.__globals__.get("__name__", "__main__")
        label = code.__name__ if is_module else code.__qualname__
        if id(code) in self._kept:
            return label
        self._kept[id(code)] = code
        if isinstance(code, types.FunctionType):
            self._places += [(cell, "cell_contents") for cell in code.__closure__ or ()] * (
                self._is_own(home) or "<locals>" in code.__code__.co_qualname
            )
        if not self._is_own(home):
            return home, label
        if isinstance(code, enum.EnumMeta):
            return [(name, member.value) for name, member in code.__members__.items()]  # type: ignore[var-annotated]
        self._owners.append(code)
        self._places += [
            (code, name)
            for name, value in vars(code).items()
            if name != "_abc_impl" and (not name.startswith("__") or inspect.isfunction(value))
        ]
        if not isinstance(code, types.FunctionType):
            return label if is_module else code.__bases__
        names = _names_in(code.__code__)
        self._places += [(code, "__defaults__"), (code, "__kwdefaults__")]
        self._places += [(code.__globals__, name) for name in names if not name.startswith("__")]
        package = code.__globals__.get("__package__")
        imported = [*names, *(f"{package}.{name}" for name in names), package]
        modules = [sys.modules[n] for n in imported if n in sys.modules and n not in SCRIPTS]
        return code.__code__, [own for own in modules if is_users_module(own.__name__)]

    def _clear_caches(self) -> None:
        for thing in self._kept.values():
            if type(thing) is CACHED and self._is_own(thing.__module__):
                thing.cache_clear()


def unpacked(packed: bytes) -> Any:
    """The agent of `Handover.packed`, with its modules and classes put in the state they had."""
    thing, moved = pickle.loads(packed)
    for owner, name, value in moved:
        _put((owner, name), value)
    return thing


def _wrapped_code(thing: Any) -> list[Any] | None:
    """The functions inside a property, a cached function or a kernel."""
    if isinstance(thing, property):
        return [thing.fget, thing.fset]
    if isinstance(thing, staticmethod | classmethod | CACHED):
        return [thing.__wrapped__]
    if isinstance(thing, cached_property):
        return [thing.func]
    if type(thing).__module__.startswith("numba."):
        inner = getattr(thing, "_dispatcher", thing)
        return [inner.py_func] if hasattr(inner, "py_func") else None
    return None


def _is_tensor(thing: Any) -> bool:
    return isinstance(thing, getattr(sys.modules.get("torch"), "Tensor", ()))


def _is_shared_by_design(thing: Any) -> bool:
    """Locks, streams to write to, and the global generators, which each run seeds."""
    writes = isinstance(thing, io.IOBase) and not thing.closed and thing.writable()
    generators = map(global_generator, GENERATORS)
    return writes or isinstance(thing, _PLUMBING) or any(thing is own for own in generators)


class _Probe(pickle.Pickler):
    """Finds out whether an object can be copied. A library's is copied whole or not at all."""

    @classmethod
    def passes(cls, thing: Any, deep: bool) -> bool:
        try:
            if deep and not isinstance(thing, types.MethodType | partial):
                cls(types.SimpleNamespace(write=len), 4).dump(thing)
            elif type(thing) not in copyreg.dispatch_table:
                thing.__reduce_ex__(4)
        except Exception:
            return False
        return True

    def persistent_id(self, thing: Any) -> Any:
        plain = type(thing) in _PLAIN
        kept = not plain and (isinstance(thing, _CODE) or _is_tensor(thing) or _wrapped_code(thing))
        return 0 if kept else None


def _names_in(code: types.CodeType) -> list[str]:
    """The globals, attributes and modules that code may name, in texts too."""
    names = [*code.co_names, *(own for own in code.co_consts if isinstance(own, str))]
    nested = [own for own in code.co_consts if isinstance(own, types.CodeType)]
    return sorted({*names, *(name for inner in nested for name in _names_in(inner))})


def _names_of(owner: Any) -> Mapping[str, Any]:
    return owner if isinstance(owner, dict) else vars(owner)


def _get(place: _Place) -> Any:
    owner, name = place
    if name not in ("cell_contents", "__defaults__", "__kwdefaults__") or isinstance(owner, dict):
        return _names_of(owner).get(name, _MISSING)
    try:
        return getattr(owner, name)
    except ValueError:  # an empty cell
        return _MISSING


def _put(place: _Place, value: Any) -> None:
    owner, name = place
    if _get(place) is value:
        return
    if isinstance(owner, dict):
        owner.pop(name) if value is _MISSING else owner.update({name: value})
    else:
        delattr(owner, name) if value is _MISSING else setattr(owner, name, value)
