"""Users' own modules: telling them from libraries, and running them afresh from held text."""

import hashlib
import importlib.util
import os
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

from aocsi_bench.isolation.digests import digest, file_digest

OURS = ("aocsi_gym", "aocsi_agents", "aocsi_bench")
# We hold on to their classes, so they are never run afresh, even from a checkout.
_LIBRARIES = {*OURS, "gymnasium", "numba", "numpy", "sb3_contrib", "stable_baselines3", "torch"}
_INSTALLED = tuple(
    os.path.join(folder, "")
    for folder in (
        sysconfig.get_path("stdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
)
SCRIPTS = ("__main__", "__mp_main__")


def is_installed(path: str) -> bool:
    """Whether a file belongs to Python or to an installed package."""
    return path.startswith(_INSTALLED) or f"{os.sep}site-packages{os.sep}" in path


def is_users_module(name: str | None) -> bool:
    """Whether a module is the user's own code, which other machines will not have."""
    if not name or name.partition(".")[0] in _LIBRARIES:
        return False
    if name in SCRIPTS or name not in sys.modules:
        return True
    place = file_of(name) or next(iter(_attribute(name, "__path__") or ()), "")
    return isinstance(place, str) and os.path.exists(place) and not is_installed(place)


def file_of(name: str) -> str:
    """The file of a loaded module, or an empty text."""
    return str(_attribute(name, "__file__") or "")


def _attribute(name: str, key: str) -> Any:
    module = sys.modules.get(name)
    return vars(module).get(key) if type(module) is types.ModuleType else None


def loaded_users_modules() -> list[str]:
    """Those that are loaded now, but for the running script."""
    return [name for name in list(sys.modules) if name not in SCRIPTS and is_users_module(name)]


class Sources:
    """The text of users' modules, each as it was when first imported, and an import hook for them.

    So a sweep runs one version of the code, never an outdated `.pyc`, and also where the files do
    not exist.

    Attributes:
        folder: Where imports look first, as they would for a script there.
        held: File and text, by module name.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self.held: dict[str, tuple[str, bytes]] = {}
        self._path = [os.path.abspath(entry) for entry in sys.path]

    def hold(self, name: str, file: str) -> None:
        """Keep a module's text, unless it is kept already."""
        if name not in self.held:
            self.held[name] = (os.path.abspath(file), Path(file).read_bytes())

    @contextmanager
    def importing(self, afresh: bool) -> Iterator[None]:
        """Import through this hook, and unload afterwards whatever of the user's was imported.

        With `afresh`, users' modules that are already loaded are hidden meanwhile.
        """
        hidden = _unload(loaded_users_modules()) if afresh else {}
        before, path = set(sys.modules), sys.path.copy()
        sys.path[:] = self._search_path()
        sys.meta_path.insert(0, self)
        importlib.invalidate_caches()
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            _unload([name for name in loaded_users_modules() if name not in before])
            sys.path[:] = path + [new for new in sys.path if new not in path and is_installed(new)]
            sys.modules.update(hidden)

    def digest_of(self, name: str) -> str:
        """Of the text that importing `name` would run."""
        if name in self.held:
            return digest(hashlib.sha256(self.held[name][1]).digest())
        spec, path = None, self._search_path()
        for end in range(1, name.count(".") + 2):
            spec = self._found(".".join(name.split(".")[:end]), path)
            # A namespace package's path looks for its parent in sys.modules.
            places = spec and spec.submodule_search_locations
            path = list(getattr(places, "_path", places) or ())
        return file_digest(file_of(name) or (spec and spec.origin) or "")

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """Claim the user's modules, and the folders that hold those whose text is held."""
        top = name.partition(".")[0]
        if top in _LIBRARIES or (top != name and not is_users_module(top)):
            return None
        spec = None if name in self.held else self._found(name, path)
        if spec and spec.origin and spec.origin.endswith(".py") and not is_installed(spec.origin):
            self.hold(name, spec.origin)
        if name in self.held:
            loader: Any = self
            return importlib.util.spec_from_file_location(name, self.held[name][0], loader=loader)
        if spec is None and any(held.startswith(f"{name}.") for held in self.held):
            return ModuleSpec(name, None, is_package=True)
        return spec

    def is_package(self, name: str) -> bool:
        return Path(self.held[name][0]).name == "__init__.py"

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        file, source = self.held[module.__name__]
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))

    def _search_path(self) -> list[str]:
        first = [str(self.folder)] if self.folder else []
        return first + sys.path + [entry for entry in self._path if entry not in sys.path]

    def _found(self, name: str, path: Any) -> ModuleSpec | None:
        for finder in sys.meta_path:
            if not isinstance(finder, Sources):
                with suppress(KeyError):
                    if spec := finder.find_spec(name, path):
                        return spec
        return None


def _unload(names: list[str]) -> dict[str, types.ModuleType]:
    """Take modules out of `sys.modules`, but for compiled ones, which cannot be loaded twice."""
    names = [name for name in names if not file_of(name) or file_of(name).endswith(".py")]
    gone = {name: sys.modules.pop(name) for name in names}
    for name, module in gone.items():
        parent, _, child = name.rpartition(".")
        if _attribute(parent, child) is module:
            delattr(sys.modules[parent], child)
    return gone
