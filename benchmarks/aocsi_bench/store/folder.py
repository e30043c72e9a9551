"""Run folders. `docs/formats.md` describes the layout.

A finished run is committed by one atomic write into `pending/`. When a sweep ends, however it
ends, pending runs are merged into `episodes.csv` and `run.json`; after a kill, the next one does.
"""

import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from aocsi_bench.isolation.digests import Provenance, digest
from aocsi_bench.store.episode_table import FORMAT_VERSION, RUN, concat_runs, runs_from_csv, to_csv
from aocsi_bench.traces.tables.table import LogError
from aocsi_gym.io.files import PARTIAL_SUFFIX, write_atomically
from aocsi_gym.io.text import decode

CEILING = "ceiling"
ANY_SEED = -1  # of a skip or failure in version 1, which did not say
_RESERVED_NAMES = (
    "episodes.csv",
    "tb",
    "models",
    "pending",
    "report.html",
    "figures",
    "table.md",
    "superseded",
)
_PLAIN = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)$)[a-z0-9][a-z0-9_-]{0,59}")

Key = tuple[str, str, int]


class FolderError(ValueError):
    """A run folder cannot be read, or cannot take new runs, as when their settings differ."""


class FolderBusy(FolderError):
    """Another process is writing to the folder."""


def slug(name: str) -> str:
    """Return a safe file name that no other name maps to, even if letter case is ignored."""
    if _PLAIN.fullmatch(name) and name != CEILING:
        return name
    return f"{re.sub('[^A-Za-z0-9]+', '-', name).strip('-')[:50] or 'name'}~{digest(name)[:8]}"


def stem_of(key: Key) -> str:
    """Return the path of a run's files within `tb/` and `models/`, without a suffix."""
    return f"{slug(key[0])}/{slug(key[1])}/seed-{key[2]}"


def key_of(run: dict[str, Any]) -> Key:
    """Return a run's key: its scenario, agent and seed."""
    return run["scenario"], run["agent"], run["seed"]


class RunFolder:
    """A run folder's settings and finished runs.

    Attributes:
        path: The folder, or None if it lives in memory only.
        settings: The settings of its scenarios and agents, and the package versions that wrote it.
        alike: Triples of an agent and two digests of aocsi-gym's source that gave it equal results.
        runs: Each run's entry in `run.json`, by key.
        frames: Each run's episodes, by key.
        absent: Under "skipped" and "failed", the reason for each such run.
        provenance: The records of which source played a run, by digest, the latest last.
        superseded: The folder into which this sweep has moved outdated runs, if any.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.settings: dict[str, Any] = {"scenarios": {}, "agents": {}, "versions": []}
        self.alike: list[list[str]] = []
        self.runs: dict[Key, dict[str, Any]] = {}
        self.frames: dict[Key, pd.DataFrame] = {}
        self.absent: dict[str, dict[Key, str]] = {"skipped": {}, "failed": {}}
        self.provenance: dict[str, Provenance] = {}
        self.superseded: RunFolder | None = None
        self._outdated = False  # whether its files are of an earlier version

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "RunFolder":
        """Open a folder, taking in any runs that an interrupted sweep left pending."""
        folder, path = cls(Path(path)), Path(path)
        if not (path / "run.json").is_file():
            raise FolderError(f"{path} is not a run folder: it has no run.json")
        with _reading(path / "run.json") as text:
            content = json.loads(text)
            if content["format_version"] not in range(1, FORMAT_VERSION + 1):
                raise ValueError(
                    f"its format version is {content['format_version']} and this release reads "
                    f"up to {FORMAT_VERSION}; upgrade aocsi-gym"
                )
            folder.settings = {key: content[key] for key in folder.settings}
            folder.alike = content.get("alike", [])
            folder.runs = {key_of(run): run for run in content["runs"]}
            for state, reasons in folder.absent.items():
                reasons |= {
                    key_of({"seed": ANY_SEED} | entry): entry["reason"] for entry in content[state]
                }
            folder.provenance = content.get("provenance", {})
            folder._outdated = content["format_version"] < FORMAT_VERSION
        if folder.runs:
            with _reading(path / "episodes.csv") as text:
                version = content["format_version"]
                folder.frames = runs_from_csv(text, path / "episodes.csv", folder.runs, version)
        for file in sorted(path.glob("pending/*.json")):
            with _reading(file) as text:
                run = json.loads(text)
                version = run.pop("format_version", 2 if "rests_on" in run else 1)
                folder.frames |= runs_from_csv(run.pop("episodes"), file, [key_of(run)], version)
                folder.runs[key_of(run)] = folder.with_provenance(run, run.pop("rests_on", None))
        for key in folder.runs:
            folder._check_rows(key, path / "episodes.csv")
        return folder

    def add(
        self,
        run: dict[str, Any],
        frame: pd.DataFrame,
        files: dict[str, bytes],
        provenance: Provenance | None = None,
    ) -> None:
        """Commit a finished run, after the `files` that go with it."""
        if self.path is not None:
            for name, content in files.items():
                write_atomically(self.path / name, content)
            more = {"format_version": FORMAT_VERSION, "episodes": to_csv(frame)}
            entry = json.dumps(run | more | {"rests_on": provenance})
            write_atomically(self.path / "pending" / f"{digest(key_of(run))}.json", entry)
        self.runs[key_of(run)] = self.with_provenance(run, provenance)
        self.frames[key_of(run)] = frame

    def provenance_of(self, run: dict[str, Any]) -> Provenance:
        """Return the digests of the source that played a run. Format version 1 stored none."""
        return self.provenance.get(run.get("provenance", ""), {})

    def forget_absences(self, keys: Iterable[Key]) -> None:
        """Forget that these runs were skipped or failed, since they will be tried again."""
        for key, reasons in product(keys, self.absent.values()):
            reasons.pop(key, None)
            reasons.pop((*key[:2], ANY_SEED), None)

    def _check_rows(self, key: Key, file: Path) -> None:
        """Raise `FolderError` unless a run has each episode that its entry or settings call for."""
        settings, rows = self.settings["scenarios"][key[0]], self.frames.get(key)
        found = set() if rows is None else set(zip(rows["phase"], rows["episode"], strict=True))
        counts = {"train": settings["episodes"], "eval": settings["eval_episodes"]}
        counts = self.runs[key].get("rows", counts)
        wanted = {(phase, k) for phase, count in counts.items() for k in range(1, count + 1)}
        for mismatched, problem in (
            (wanted - found, "lacks rows"),
            (found - wanted, "has extra rows"),
        ):
            if mismatched:
                phase, episode = min(mismatched)
                message = f"{file} {problem} of the run {key}: {phase} episode {episode}"
                if strays := self.frames.keys() - self.runs.keys():
                    message += f". It has rows of {min(strays)}, which run.json does not list"
                raise FolderError(message)

    def with_provenance(self, run: dict[str, Any], provenance: Provenance | None) -> dict[str, Any]:
        """Return a run's entry with a reference to `provenance`, which the folder then holds."""
        if not provenance:
            return run
        key = digest(sorted(provenance.items()))
        self.provenance.pop(key, None)
        self.provenance[key] = dict(sorted(provenance.items()))
        return run | {"provenance": key}

    def save(self) -> None:
        """Merge pending runs into the folder's two files. It can be cut short at any point."""
        if self.path is None:
            return
        runs = [self.runs[key] for key in self.keys_in_order()]
        content = {"format_version": FORMAT_VERSION, **self.settings, "runs": runs}
        content |= {"alike": self.alike} if self.alike else {}
        for state, reasons in self.absent.items():
            content[state] = [
                dict(zip(RUN, key, strict=True), reason=why) for key, why in sorted(reasons.items())
            ]
        used = {run.get("provenance") for run in runs}
        content["provenance"] = {
            key: provenance for key, provenance in self.provenance.items() if key in used
        }
        pending = self.path / "pending"
        if pending.exists() or self._outdated:
            self.write_episodes()
        write_atomically(self.path / "run.json", json.dumps(content, indent=1) + "\n")
        shutil.rmtree(pending, ignore_errors=True)

    def keys_in_order(self, only: set[Key] | None = None) -> list[Key]:
        """Return the keys of all runs, or of `only` some, by scenario, agent and seed."""
        scenarios, agents = list(self.settings["scenarios"]), list(self.settings["agents"])
        keys = [key for key in self.runs if only is None or key in only]
        return sorted(keys, key=lambda key: (scenarios.index(key[0]), agents.index(key[1]), key[2]))

    def write_episodes(self) -> None:
        """Write the rows of all runs to `episodes.csv`.

        A file that would not change is left alone, so that the folder's report stays current.
        """
        assert self.path is not None
        frames = [self.frames[key] for key in self.keys_in_order()]
        file, content = self.path / "episodes.csv", to_csv(concat_runs(frames)).encode()
        if not file.exists() or file.read_bytes() != content:
            write_atomically(file, content)


@contextmanager
def writing(path: Path | None, timeout: float = 2) -> Iterator[RunFolder]:
    """Yield a new or existing run folder, locked against other writers.

    Raises:
        FolderBusy: If another writer still holds it after `timeout` seconds. With -1, it waits for
            ever.
        FolderError: If `path` cannot be read or used as a run folder.
    """
    if path is None:
        yield RunFolder(None)
        return
    if path.exists() and not path.is_dir():
        raise FolderError(f"{path} is a file, not a folder")
    path.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(path / ".lock").acquire(timeout=timeout)
    except Timeout:
        raise FolderBusy(f"another sweep is writing to {path}; wait, or choose another") from None
    with lock:
        if (path / "run.json").exists():
            for leftover in path.rglob(f".*{PARTIAL_SUFFIX}"):
                leftover.unlink()
            yield RunFolder.read(path)
        elif taken := [name for name in _RESERVED_NAMES if _has_content(path / name)]:
            raise FolderError(
                f"{path} is not a run folder, and its {taken[0]} would be overwritten"
            )
        else:
            yield RunFolder(path)


def _has_content(path: Path) -> bool:
    return any(path.iterdir()) if path.is_dir() else path.exists()


@contextmanager
def _reading(file: Path) -> Iterator[str]:
    try:
        yield decode(file.read_bytes(), name=file)
    except LogError as error:  # it names the file
        raise FolderError(f"cannot read {error}") from None
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise FolderError(f"cannot read {file}: {cause}") from None
