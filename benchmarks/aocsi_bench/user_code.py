"""Loading a user's agent file, and carrying a user's code to other processes and machines."""

import sys
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle

from aocsi_bench.fingerprints import is_users_module
from aocsi_gym.checks import unknown


def load_from_file(path: Path, attribute: str) -> tuple[Callable[[], Any], list[bytes]]:
    """A function that gives a fresh copy of `attribute`, and the sources that it rests on.

    Those are the file and the user's modules that it imports when it is loaded.
    """
    if not path.is_file():
        raise ValueError(f"there is no agent file {path}")
    source, module = path.read_bytes(), types.ModuleType("aocsi_users_agent")
    module.__file__ = str(path.resolve())
    before = set(sys.modules)
    sys.modules[module.__name__] = module
    try:
        with importable(str(path.resolve().parent)):
            exec(compile(source, module.__file__, "exec"), vars(module))
        own = [sys.modules[name] for name in sorted(set(sys.modules) - before) if _has_source(name)]
        if not hasattr(module, attribute):
            names = [name for name, value in vars(module).items() if callable(value)]
            raise LookupError(unknown("name", attribute, names))
        thing = getattr(module, attribute)
        try:
            load = partial(cloudpickle.loads, portable(thing))
        except Exception:  # it can still run in this process
            load = partial(getattr, module, attribute)
    except (Exception, SystemExit) as error:
        raise ValueError(f"cannot load {path}:{attribute}: {type(error).__name__}: {error}") from error
    finally:  # the next load reads the files again
        for name in [name for name in set(sys.modules) - before if _is_beside(name, path)]:
            del sys.modules[name]
    return load, [source, *(Path(str(m.__file__)).read_bytes() for m in own if m is not module)]


def portable(thing: Any) -> bytes:
    """A pickle that holds the user's code itself, not just its names."""
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[n] for n in list(sys.modules) if n not in already and _has_source(n)]
    modules = list({m.__name__: m for m in modules if m.__name__ in sys.modules}.values())
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(thing)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


@contextmanager
def importable(folder: str | None) -> Iterator[None]:
    """Let imports find modules in `folder`, as they would for a script there."""
    if folder is None:
        yield
        return
    sys.path.insert(0, folder)
    try:
        yield
    finally:
        with suppress(ValueError):
            sys.path.remove(folder)


def _file_of(name: str) -> str:
    return str(getattr(sys.modules.get(name), "__dict__", {}).get("__file__") or "")


def _has_source(name: str) -> bool:
    file = _file_of(name)
    return file.endswith(".py") and is_users_module(name) and Path(file).is_absolute()


def _is_beside(name: str, path: Path) -> bool:
    return _has_source(name) and Path(_file_of(name)).is_relative_to(path.resolve().parent)
