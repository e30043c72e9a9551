"""Pickling a user's objects by value, so that they behave elsewhere as they do here.

Saved agents name `global_generator` and `_cached` by this module's path.
"""

import dis
import functools
import importlib
import io
import marshal
import random
import sys
import threading
import types
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import cloudpickle
import numpy as np

from aocsi_bench.isolation.sources import SCRIPTS, users_modules

_Modules = dict[str, types.ModuleType]
_CACHED_FUNCTION: Any = type(functools.cache(len))
_REGISTRY_LOCK = threading.RLock()


@contextmanager
def users_code_by_value() -> Iterator[_Modules]:
    """Make cloudpickle store the user's classes and functions themselves, and not their names.

    Yields:
        The user's modules by name, with the script's.
    """
    with _REGISTRY_LOCK, ExitStack() as stack:
        for name, module in (modules := users_modules()).items():
            if name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield modules | {name: sys.modules[name] for name in SCRIPTS if name in sys.modules}


def global_generator(name: str) -> Any:
    """Return the generator behind the functions of `random`, `numpy` or `torch`."""
    if name == "torch":
        return importlib.import_module(name).default_generator
    return {"random": random.random, "numpy": np.random.random}[name].__self__  # type: ignore[attr-defined]


class Packer(cloudpickle.Pickler):
    """A pickler under which the global generators stay those of the process that loads."""

    warns = True

    def __init__(self, file: Any, modules: _Modules) -> None:
        super().__init__(file)
        self.modules = modules
        loaded = {"random", "numpy", "torch"} & sys.modules.keys()
        self.global_generators = {id(global_generator(name)): name for name in loaded}

    def reducer_override(self, obj: Any) -> Any:
        """Pickle global generators by name, and the user's cached functions without caches."""
        if id(obj) in self.global_generators:
            return global_generator, (self.global_generators[id(obj)],)
        if type(obj) is _CACHED_FUNCTION and (
            obj.__module__ in self.modules or "<" in obj.__qualname__
        ):
            if self.warns and obj.cache_info().currsize:
                warnings.warn(
                    f"what {obj.__qualname__} has cached cannot be pickled, so it will be called "
                    "again. If a cached object was changed afterwards, keep that in a variable",
                    stacklevel=2,
                )
            return _cached, (obj.__wrapped__, obj.cache_parameters())
        return super().reducer_override(obj)


class _SavingPacker(Packer):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, types.FunctionType) and obj.__module__ in self.modules:
            for name in _modules_used(obj.__code__, obj.__globals__) & self.modules.keys():
                warnings.warn(
                    f"{obj.__qualname__} looks up the module {name} as it runs, so the saved "
                    "agent will read that from its file, without what training has changed in it",
                    stacklevel=2,
                )
        return super().reducer_override(obj)


class RunPacker(Packer):
    """A pickler for a run's process, where the user's code goes back into its modules.

    With cloudpickle alone, a module and its functions would have different globals, and plain
    pickle, as in `torch.save` or `multiprocessing`, would not find the user's classes.

    Attributes:
        definitions: The module-level functions and classes so far, with their module and name.
            With them come the modules that functions use in ways that cloudpickle cannot see.
    """

    def __init__(self, file: Any, modules: _Modules) -> None:
        super().__init__(file, modules)
        self.globals_ref |= {id(vars(each)): _Globals(each) for each in self.modules.values()}
        self.definitions: list[tuple[_Globals, str, Any]] = []

    def reducer_override(self, obj: Any) -> Any:
        """Pickle the user's modules by value and array views as views, and collect definitions."""
        if isinstance(obj, types.ModuleType) and obj in self.modules.values():
            variables = {key: value for key, value in vars(obj).items() if key[:2] != "__"}
            return _module, _Globals(obj).identity, variables
        if isinstance(obj, type | types.FunctionType) and obj.__module__ in self.modules:
            home, name = self.modules[obj.__module__], obj.__qualname__
            if vars(home).get(name) is obj:
                self.definitions.append((_Globals(home), name, obj))
        if isinstance(obj, types.FunctionType) and obj.__module__ in self.modules:
            for name in sorted(_modules_used(obj.__code__, obj.__globals__) & self.modules.keys()):
                self.definitions.append((_Globals(self.modules[name]), "", self.modules[name]))
        if isinstance(obj, types.CodeType):  # cloudpickle would drop its file from tracebacks
            return marshal.loads, (marshal.dumps(obj),)
        base = obj.base if type(obj) is np.ndarray else None
        if type(base) is np.ndarray and base.flags.forc and obj.size and base.dtype != object:
            offset = obj.ctypes.data - base.ctypes.data
            return _view, (base, obj.shape, obj.dtype, offset, obj.strides)
        return super().reducer_override(obj)


def pack(obj: Any) -> bytes:
    """Return `obj` as a pickle that loads without the user's files."""
    with users_code_by_value() as modules:
        _SavingPacker(file := io.BytesIO(), modules).dump(obj)
    return file.getvalue()


def pack_for_run(obj: Any) -> bytes:
    """Return `obj` as a pickle for `unpack_in_run`."""
    with users_code_by_value() as modules:
        packer = RunPacker(file := io.BytesIO(), modules)
        packer.dump((obj, packer.definitions))  # the list is full by the time that it is reached
    return file.getvalue()


def unpack_in_run(packed: bytes) -> Any:
    """Load what `pack_for_run` made. This changes the user's modules, and `__main__`."""
    obj, definitions = cloudpickle.loads(packed)
    for variables, name, definition in definitions:
        if name:
            variables[name] = definition
    return obj


def _modules_used(code: types.CodeType, variables: dict[str, Any]) -> set[str]:
    """Return the top-level packages that code imports, and its module if it reads it by name."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    used = {
        (variables.get("__package__") or "" if level.argval else step.argval).partition(".")[0]
        for level, step in zip(steps, steps[2:], strict=False)
        if step.opname == "IMPORT_NAME"
    }
    if any(step.opname == "LOAD_GLOBAL" and step.argval in ("globals", "eval") for step in steps):
        used.add(variables.get("__name__"))
    nested = [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return used.union(*(_modules_used(inner, variables) for inner in nested))


class _Globals:
    """Stands in a pickle for the globals of a module."""

    def __init__(self, module: types.ModuleType) -> None:
        location = {key: vars(module).get(key) for key in ("__file__", "__package__")}
        self.identity = module.__name__, {key: value for key, value in location.items() if value}

    def __reduce__(self) -> tuple:
        return _globals_of, self.identity


def _module(name: str, location: dict[str, str]) -> types.ModuleType:
    if name not in SCRIPTS:
        with suppress(Exception, SystemExit):  # all that the agent uses is in the pickle anyway
            return importlib.import_module(name)
    module = sys.modules.setdefault(name, types.ModuleType(name))
    vars(module).update(location)
    return module


def _globals_of(name: str, location: dict[str, str]) -> dict[str, Any]:
    return vars(_module(name, location))


def _view(base: np.ndarray, shape: tuple, dtype: Any, offset: int, strides: tuple) -> np.ndarray:
    return np.ndarray(shape, dtype, base.ravel("K"), offset, strides)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
