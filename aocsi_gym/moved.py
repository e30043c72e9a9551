"""Support for earlier releases' module paths, which saved agents and `EnvSpec`s hold."""

import importlib
import sys
import types
from collections.abc import Mapping
from typing import Any, ClassVar


def keep_old_modules(package: str, moves: Mapping[str, Mapping[str, str]]) -> None:
    """Make old modules of `package` importable.

    Args:
        package: The package that the paths are in.
        moves: For each old module, where each of its names is now, as `"module:name"`, or as
            `"module"` if the name is the same. The name `"*"` stands for all others.
    """
    for old, locations in moves.items():

        def find(name: str, locations: Mapping[str, str] = locations) -> Any:
            location = locations.get(name) or (not name.startswith("__") and locations.get("*"))
            if not location:
                raise AttributeError(name)
            module, _, new_name = location.partition(":")
            return getattr(importlib.import_module(module), new_name or name)

        sys.modules[f"{package}.{old}"] = module = types.ModuleType(f"{package}.{old}")
        vars(module)["__getattr__"] = find
        if "." not in old:
            setattr(sys.modules[package], old, module)


class Discarded:
    """A placeholder for a NamedTuple in an old pickle, whose owner no longer reads it."""

    def __new__(cls, *fields: Any) -> "Discarded":
        return super().__new__(cls)


class RenamedAttributes:
    """A base for classes whose pickles from earlier releases have other names for attributes."""

    _OLD_NAMES: ClassVar[dict[str, str]] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({self._OLD_NAMES.get(name, name): value for name, value in state.items()})
