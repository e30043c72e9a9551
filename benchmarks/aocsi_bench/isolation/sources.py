"""Users' modules: telling them from libraries, and importing them from a snapshot of their text."""

import importlib.util
import sys
import sysconfig
import types
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

from aocsi_bench.isolation.digests import content_digest

OURS = ("aocsi_gym", "aocsi_agents", "aocsi_bench")
SCRIPTS = ("__main__", "__mp_main__")
# These are libraries even when they are run from a checkout.
_LIBRARIES = {*OURS, "gymnasium", "jax", "numba", "sb3_contrib", "stable_baselines3", "torch"}
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


def is_users_file(module_name: str, file: object) -> bool:
    """Return whether a module is Python source that was not installed, as by pip or conda."""
    if not isinstance(file, str) or not file.endswith(".py"):
        return False
    if file.startswith(_STANDARD_LIBRARY) or "site-packages" in file or "dist-packages" in file:
        return False
    if module_name in SCRIPTS or module_name.partition(".")[0] in _LIBRARIES:
        return False
    depth = module_name.count(".") + file.endswith("__init__.py")
    return not any(any(root.glob("*.dist-info")) for root in Path(file).parents[depth : depth + 1])


def users_modules() -> dict[str, types.ModuleType]:
    """Return the user's own modules that are loaded now, by name. The script is not among them."""
    return {
        name: module
        for name, module in sys.modules.copy().items()
        if type(module) is types.ModuleType
        and vars(module).get("__name__") == name
        and is_users_file(name, vars(module).get("__file__"))
    }


class Sources:
    """An import hook that holds the text of a user's modules, as each was when first imported.

    So a sweep plays one version of an agent file, also on machines that do not have the file.

    Attributes:
        held: Each module's file and text, by its name.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._folders = [str(folder)] if folder else []  # searched first, as for a script there
        self.held: dict[str, tuple[str, bytes]] = {}

    @contextmanager
    def importing(self) -> Iterator[None]:
        """Import the user's modules through this hook, and unload those modules afterwards."""
        hidden = {name: sys.modules.pop(name) for name in self.held.keys() & sys.modules.keys()}
        sys.path[:0] = self._folders
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            for folder in set(self._folders) & set(sys.path):
                sys.path.remove(folder)
            for name in self.held:
                sys.modules.pop(name, None)
            sys.modules.update(hidden)

    def digest_of(self, name: str) -> str | None:
        """Return the digest of the text that importing `name` would run, if there is any."""
        if name in self.held:
            return content_digest(self.held[name][1])
        for folder in self._folders + sys.path:
            stem = Path(folder, *name.split("."))
            for file in filter(Path.is_file, (stem / "__init__.py", stem.with_suffix(".py"))):
                return content_digest(file.read_bytes())
        return None

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """Return the import spec of a module, and keep its text if it is the user's."""
        spec = None if name in self.held else PathFinder.find_spec(name, path)
        if spec and spec.origin and is_users_file(name, spec.origin):
            self.held[name] = spec.origin, Path(spec.origin).read_bytes()
        if name in self.held:
            loader: Any = self
            return importlib.util.spec_from_file_location(name, self.held[name][0], loader=loader)
        if spec is None and any(held.startswith(f"{name}.") for held in self.held):
            return ModuleSpec(name, None, is_package=True)  # a folder without an __init__.py
        return spec

    def is_package(self, name: str) -> bool:
        """Return whether a held module is a package."""
        return self.held[name][0].endswith("__init__.py")

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python create the module in its default way."""

    def exec_module(self, module: types.ModuleType) -> None:
        """Run the module's held text."""
        file, source = self.held[module.__name__]
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
