"""Loading a user's agent file, and carrying a user's code to other processes and machines."""

import importlib.util
import sys
import types
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

import cloudpickle

from aocsi_bench.entrants.fingerprints import is_users_module
from aocsi_gym.model.checks import unknown

_MAIN = "aocsi_users_agent"


class AgentFile:
    """The text of an agent file, and of the modules beside it that it imports as it loads.

    It is also an import hook for them, so it runs where the files do not exist.
    """

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise ValueError(f"there is no agent file {path}")
        self.folder = path.resolve().parent
        self.sources = {_MAIN: (str(path.resolve()), path.read_bytes())}
        self._complete = False

    def load(self, attribute: str) -> Any:
        """Run the file afresh, so that no run sees another's globals, and return `attribute`."""
        hidden = {name: sys.modules.pop(name) for name in self._modules()}
        sys.meta_path.insert(0, self)
        try:
            with importable(str(self.folder)):
                module = importlib.import_module(_MAIN)
            for name in sorted(set(self._modules()) - set(self.sources)) * (not self._complete):
                self.sources[name] = (_file_of(name), Path(_file_of(name)).read_bytes())
            self._complete = True
        finally:
            sys.meta_path.remove(self)
            for name in self._modules():
                del sys.modules[name]
            sys.modules.update(hidden)
        if not hasattr(module, attribute):
            names = [name for name, value in vars(module).items() if callable(value)]
            raise LookupError(unknown("name", attribute, names))
        return getattr(module, attribute)

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        """Claim the modules whose text is held, and the folders that hold them."""
        if name in self.sources:
            return importlib.util.spec_from_file_location(
                name,
                self.sources[name][0],
                loader=self,  # type: ignore[arg-type]
            )
        if any(held.startswith(f"{name}.") for held in self.sources):
            spec = ModuleSpec(name, None, is_package=True)
            spec.submodule_search_locations = [str(self.folder.joinpath(*name.split(".")))]
            return spec
        return None

    def is_package(self, name: str) -> bool:
        return Path(self.sources[name][0]).name == "__init__.py"

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        file, source = self.sources[module.__name__]
        exec(compile(source, file, "exec"), vars(module))

    def _modules(self) -> list[str]:
        return [
            name
            for name in list(sys.modules)
            if name in self.sources
            or (
                name not in ("__main__", "__mp_main__")
                and _file_of(name).startswith(str(self.folder))
                and _has_source(name)
                and Path(_file_of(name)).is_relative_to(self.folder)
            )
        ]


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
