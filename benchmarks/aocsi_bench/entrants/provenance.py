"""What a run rested on, so that its result is reused only while all of that is unchanged.

The rule is plain: our own source, each of the user's modules that was loaded when the run ended,
and each file outside installed packages that it opened for reading.
"""

import importlib.util
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import aocsi_agents
import aocsi_gym
from aocsi_bench.entrants.digests import ABSENT, digest, file_digest
from aocsi_bench.entrants.sources import Sources, file_of, is_installed, loaded_users_modules

Provenance = dict[str, str]  # digests, by "aocsi-gym", "module NAME" or "file PATH"
UNKNOWN = "unknown"  # the digest of what cannot be checked

_BENCH = Path(__file__).parents[1]
_OUR_FOLDERS = [Path(aocsi_gym.__file__).parent, Path(aocsi_agents.__file__).parent]
_NOT_INPUTS = ("/proc/", "/sys/", "/dev/", *(f"{own}{os.sep}" for own in [*_OUR_FOLDERS, _BENCH]))
OUR_DIGEST = digest(
    *(
        file.read_bytes().replace(b"\r", b"")
        for folder in [*_OUR_FOLDERS, *(_BENCH / own for own in ("entrants", "play", "ceilings"))]
        for file in sorted(folder.rglob("*.py"))
    )
)
_watching: list[dict[str, str | None]] = []  # digests by path; None for what the run wrote


@contextmanager
def recording(sources: Sources, provenance: Provenance) -> Iterator[None]:
    """Add to `provenance` the user's modules and files that the block comes to use."""
    _listen()
    opened: dict[str, str | None] = {}
    _watching.append(opened)
    try:
        yield
    finally:
        _watching.pop()
    modules = {name: file for name in loaded_users_modules() if (file := file_of(name))}
    for name in modules:
        provenance.setdefault(f"module {name}", sources.digest_of(name))
    covered = {os.path.abspath(file) for file in modules.values()}
    for path, read in opened.items():
        temporary = read != ABSENT and not os.path.exists(path)
        if read is not None and not temporary and os.path.abspath(path) not in covered:
            provenance[f"file {path}"] = read


def still_holds(provenance: Provenance, sources: Sources, given: Provenance) -> bool:
    """Whether a run now would rest on the same. `given` is what is known before it starts."""

    def now(key: str) -> str:
        kind, _, name = key.partition(" ")
        return file_digest(name) if kind == "file" else sources.digest_of(name)

    return (
        UNKNOWN not in provenance.values()
        and all(provenance.get(key) == given[key] for key in given.keys() & {"aocsi-gym", "state"})
        and all(then == (given.get(key) or now(key)) for key, then in provenance.items())
    )


def conflicts(one: Provenance, other: Provenance) -> list[str]:
    """What two runs are known to have had different versions of.

    A script that calls `evaluate` does not count: its part of an agent is in the fingerprint.
    """
    both = one.keys() & other.keys() - {"module __main__", "state"}
    return sorted(key for key in both if one[key] != other[key])


@cache
def _listen() -> None:
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple) -> None:
    if event != "open" or not _watching or not isinstance(arguments[0], str | bytes | os.PathLike):
        return
    path, opened, flags = os.fsdecode(arguments[0]), _watching[-1], arguments[2]
    if path.endswith(".pyc"):
        with suppress(ValueError):
            path = importlib.util.source_from_cache(path)
    whole = os.path.abspath(path)
    if path in opened or is_installed(whole) or whole.startswith(_NOT_INPUTS):
        return
    opened[path] = None  # first, as reading it for the digest comes here too
    opened.setdefault(whole, None)
    reads = not flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL) and not path.endswith(
        (".nbi", ".nbc")
    )
    if reads and (os.path.isfile(path) or not os.path.exists(path)):
        opened[path] = file_digest(path)
