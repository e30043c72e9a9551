"""What a run rested on, so that its result is reused only while all of that is unchanged.

The rule is plain: our own source, each of the user's modules that was loaded when the run ended,
and each path outside installed packages that it read, listed or looked for.
"""

import importlib.util
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import aocsi_agents
import aocsi_gym
from aocsi_bench.isolation.digests import ABSENT, digest, file_digest
from aocsi_bench.isolation.sources import Sources, file_of, is_installed, loaded_users_modules

Provenance = dict[
    str, str
]  # digests, by "aocsi-gym", "module NAME", or a kind of `_LOOKS` and a path
UNKNOWN = "unknown"  # the digest of what cannot be checked

_BENCH = Path(__file__).parents[1]
_OUR_FOLDERS = [Path(aocsi_gym.__file__).parent, Path(aocsi_agents.__file__).parent]
_NOT_INPUTS = ("/proc/", "/sys/", "/dev/", *(f"{own}{os.sep}" for own in [*_OUR_FOLDERS, _BENCH]))
OUR_DIGEST = digest(
    *(
        file.read_bytes().replace(b"\r", b"")
        for folder in [
            *_OUR_FOLDERS,
            *(_BENCH / own for own in ("isolation", "entrants", "play", "ceilings")),
        ]
        for file in sorted(folder.rglob("*.py"))
    )
)
SCRATCH = "aocsi-scratch-"  # how the names of our own temporary folders begin
UNWATCHED = "aocsi-unwatched"  # the name of a thread that is no part of the run
_watching: list[dict[tuple[str, str], str | None]] = []  # by kind and path; None if it was written
_stat = os.stat


def _folder_digest(path: str) -> str:
    try:
        return digest(sorted(set(os.listdir(path)) - {"__pycache__"}))
    except OSError:
        return ABSENT


_LOOKS: dict[str, Callable[[str], str]] = {
    "file": file_digest,
    "folder": _folder_digest,
    "path": lambda path: "present" if os.access(path, os.F_OK) else ABSENT,
}


@contextmanager
def recording(sources: Sources, provenance: Provenance) -> Iterator[None]:
    """Add to `provenance` the user's modules and files that the block comes to use."""
    _listen()
    _watching.append({})
    before, os.stat = os.stat, _watched_stat  # looking for a file raises no audit event
    try:
        yield
    finally:
        os.stat = before
        seen = _watching.pop()
    modules = {name: file for name in loaded_users_modules() if (file := file_of(name))}
    for name in modules:
        provenance.setdefault(f"module {name}", sources.digest_of(name))
    covered = {os.path.abspath(file) for file in modules.values()}
    for (kind, path), found in seen.items():
        temporary = found != ABSENT and not os.path.exists(path)
        if found is not None and not temporary and os.path.abspath(path) not in covered:
            provenance[f"{kind} {path}"] = found


def still_holds(provenance: Provenance, sources: Sources, given: Provenance) -> bool:
    """Whether a run now would rest on the same. `given` is what is known before it starts."""

    def now(key: str) -> str:
        kind, _, name = key.partition(" ")
        return _LOOKS[kind](name) if kind in _LOOKS else sources.digest_of(name)

    return (
        UNKNOWN not in provenance.values()
        and all(provenance.get(key) == given[key] for key in given.keys() & {"aocsi-gym", "state"})
        and all(then == (given.get(key) or now(key)) for key, then in provenance.items())
    )


def conflicts(one: Provenance, other: Provenance) -> list[str]:
    """What two runs are known to have had different versions of.

    A script that calls `evaluate` does not count: its part of an agent is in the fingerprint.
    Nor do folders and paths, in which one seed's logs are a change for the next.
    """
    both = one.keys() & other.keys() - {"module __main__", "state"}
    return sorted(
        key for key in both if one[key] != other[key] and not key.startswith(("folder", "path"))
    )


@cache
def _listen() -> None:
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple) -> None:
    if not _watching:
        return
    if event == "open":
        _note("file", arguments[0], bool(arguments[2] & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL)))
    elif event in ("os.listdir", "os.scandir"):
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if "importlib" not in caller:  # modules are tracked by name
            _note("folder", "." if arguments[0] is None else arguments[0])


def _watched_stat(path: Any, **options: Any) -> os.stat_result:
    if _watching and options.get("dir_fd") is None:
        _note("path", path)
    return _stat(path, **options)


def _note(kind: str, place: Any, writes: bool = False) -> None:
    if not isinstance(place, str | bytes | os.PathLike):
        return
    path, seen = os.fsdecode(place), _watching[-1]
    if path.endswith(".pyc"):
        with suppress(ValueError):
            path = importlib.util.source_from_cache(path)
    whole = os.path.join(os.path.abspath(path), "")
    if (kind, path) in seen or is_installed(whole) or whole.startswith(_NOT_INPUTS):
        return
    if threading.current_thread().name == UNWATCHED or "__pycache__" in path or SCRATCH in path:
        return
    seen[kind, path] = None  # first, as looking at it for the digest comes here too
    seen.setdefault((kind, whole[:-1]), None)
    if writes:
        seen.setdefault(("path", path), None)
    elif kind != "file" or os.path.isfile(path) or not os.path.exists(path):
        seen[kind, path] = None if path.endswith((".nbi", ".nbc")) else _LOOKS[kind](path)
