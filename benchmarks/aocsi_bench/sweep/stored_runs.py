"""Which of a folder's runs a sweep keeps, and what becomes of those that it plays again."""

import sys
from collections.abc import Collection, Iterable
from itertools import combinations, groupby

import numpy as np
import pandas as pd

from aocsi_bench.agent_specs.spec import AgentSpec
from aocsi_bench.isolation.digests import digest
from aocsi_bench.store.episode_table import DERIVED, REFERENCE_COLUMNS
from aocsi_bench.store.folder import Key, RunFolder, stem_of
from aocsi_bench.store.provenance import conflicts, latest_provenance, record_same_results
from aocsi_bench.store.superseded import set_aside
from aocsi_bench.sweep.tasks import Finished

# A user's run has this key until its sweep has finished: a digest of the script's arguments.
_RESUMABLE = "resumable"


class StoredRuns:
    """The stored runs of a sweep's agents.

    A built-in agent's run is kept while our source is the same. A user's is kept only with `reuse`,
    or if its sweep did not finish and its source is the same.

    Attributes:
        kept: The runs that the sweep wants, and need not play.
    """

    def __init__(
        self, folder: RunFolder, specs: list[AgentSpec], wanted: Collection[Key], reuse: bool
    ) -> None:
        self._folder, self._wanted, self._reuse = folder, set(wanted), reuse
        self._specs = {spec.name: spec for spec in specs}
        stored = {key for key in folder.runs if key[1] in self._specs}
        self._doubted = {key for key in stored if not self._can_keep(key)}
        self._replayed = self._doubted & self._wanted
        self.kept = (stored - self._doubted) & self._wanted

    def plan(self) -> list[str]:
        """Return what to tell the user about their agents' stored runs, before any is played."""
        lines = []
        if replayed := self._users(self._replayed):
            lines.append(
                f"Playing the stored runs of {_listed(replayed)} again, since your code may depend "
                "on anything. To keep them, pass --reuse, or reuse=True."
            )
        return lines + self._resumed()

    def make_way(self, key: Key, result: Finished) -> None:
        """Prepare the folder and `result` for storing it.

        If it differs from the stored run, the agent has changed, and so all of its runs that have
        not been confirmed move to `superseded/`.
        """
        folder = self._folder
        if key in self._doubted and key in folder.runs:
            if _same(result.frame, folder.frames[key]):
                result.entry["seconds"] = folder.runs[key]["seconds"]
                record_same_results(folder, key)
                if folder.path is not None and result.files:
                    for model in folder.path.glob(f"models/{stem_of(key)}.*"):
                        if model.relative_to(folder.path).as_posix() not in result.files:
                            model.unlink()
            else:
                set_aside(folder, [other for other in self._doubted if other[1] == key[1]])
        self._doubted.discard(key)
        if self._specs[key[1]].is_users:
            result.entry[_RESUMABLE] = _arguments_of(self._specs[key[1]])

    def finish(self) -> None:
        """Record that the sweep has finished, so that the next one plays users' runs again."""
        runs = [self._folder.runs[key] for key in self._wanted & self._folder.runs.keys()]
        if [run for run in runs if run.pop(_RESUMABLE, False)]:
            self._folder.save()

    def notices(self) -> list[str]:
        """Return what a reader of the finished sweep's tables must know about stored runs."""
        folder, notices = self._folder, self._resumed()
        if self.kept:
            count = f"{len(self.kept)} of {len(self._wanted)}"
            notices.insert(0, f"{count} runs were reused from {folder.path}.")
        if self._replayed:
            runs = "run was" if len(self._replayed) == 1 else "runs were"
            notices.append(f"{len(self._replayed)} stored {runs} played again.")
        if folder.superseded is not None:
            notices.append(
                f"The results differ from the stored ones, which moved to {folder.superseded.path}."
            )
        for name, spec in self._specs.items():
            keys = [key for key in self._wanted & folder.runs.keys() if key[1] == name]
            records = {folder.runs[key].get("provenance", "") for key in keys}
            sources = [latest_provenance(folder, name, record) for record in records]
            if parts := {part for pair in combinations(sources, 2) for part in conflicts(*pair)}:
                notices.append(
                    f"The runs of {name} were played by different source "
                    f"({', '.join(sorted(parts))}), and these tables pool them."
                )
            elif not all(map(spec.has_source_of, sources)) and self.kept & set(keys):
                notices.append(
                    f"The reused runs of {name} were played with other code or options than it "
                    "has now. To play them again, pass neither --reuse nor reuse=True."
                )
        return notices

    def _can_keep(self, key: Key) -> bool:
        spec, run = self._specs[key[1]], self._folder.runs[key]
        if spec.is_users and (self._reuse or run.get(_RESUMABLE) != _arguments_of(spec)):
            return self._reuse
        return spec.has_source_of(self._folder.provenance_of(run))

    def _resumed(self) -> list[str]:
        resumed = [] if self._reuse else self._users(self.kept)
        return [f"A sweep that did not finish is resumed, keeping {_listed(resumed)}."] * bool(
            resumed
        )

    def _users(self, keys: Iterable[Key]) -> list[Key]:
        return sorted(key for key in keys if self._specs[key[1]].is_users)


def _arguments_of(spec: AgentSpec) -> str:
    in_notebook = "ipykernel" in sys.modules  # its arguments differ with each kernel
    return digest([] if in_notebook else spec.argv[1:])


def _listed(keys: list[Key]) -> str:
    """Return sorted runs in words, such as "mine on trap (seeds 0, 1)"."""
    groups = []
    for (scenario, agent), group in groupby(keys, lambda key: key[:2]):
        seeds = [str(key[2]) for key in group]
        groups.append(f"{agent} on {scenario} (seed{'s' * (len(seeds) > 1)} {', '.join(seeds)})")
    return ", ".join(groups)


def _same(new: pd.DataFrame, rows: pd.DataFrame) -> bool:
    """Return whether a run played as the stored one, but for digits that a spreadsheet drops."""
    played = rows.drop(columns=[*REFERENCE_COLUMNS, *DERIVED, "luck"]).select_dtypes("number")
    stored = played.dropna(axis=1, how="all").columns
    now, then = (frame[stored].to_numpy(float) for frame in (new, rows))
    return len(now) == len(then) and np.allclose(now, then, rtol=1e-9, atol=1e-12, equal_nan=True)
