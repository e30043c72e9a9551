"""A sweep: finding out which runs a folder lacks, and adding them."""

import sys
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

from aocsi_bench.analysis.results import Results, results_of
from aocsi_bench.entrants.entrant import Entrant
from aocsi_bench.isolation.digests import digest
from aocsi_bench.play.protocol import Protocol
from aocsi_bench.processes.calling import prepare_for_calls
from aocsi_bench.store.boards import mend, place_of, write_ceiling, write_runs
from aocsi_bench.store.folder import FolderError, Key, RunFolder, slug, writing
from aocsi_bench.store.settings import admit, effort_of, scenario_fingerprint
from aocsi_bench.store.tensorboard import LIVE, clear
from aocsi_bench.sweep.executors import Died, Executor, executor
from aocsi_bench.sweep.progress import progress_of
from aocsi_bench.sweep.stored_runs import StoredRuns
from aocsi_bench.sweep.tasks import (
    Absent,
    rescore,
    run_task,
    stored_yardsticks,
    yardstick_task,
)
from aocsi_gym import Scenario
from aocsi_gym.model.checks import whole_number

MAX_ROWS = 50_000_000  # episodes in all, each of which is a row in memory

_Run = tuple[Scenario, Entrant, int]


class AgentError(RuntimeError):
    """Some agents raised or returned a bad mask. `results` has every run that finished."""

    def __init__(self, message: str, results: Results) -> None:
        super().__init__(message)
        self.results = results


@dataclass
class Sweep:
    """Every entrant on every scenario and seed.

    Attributes:
        effort: Of the search for a pair ceiling. With None, the folder's own holds.
        reuse: Whether the stored runs of users' agents are kept, in place of being played again.
        reraise: Whether an exception of a user's agent ends the sweep, and reaches the caller.
    """

    entrants: list[Entrant]
    scenarios: list[Scenario]
    seeds: list[int]
    protocol: Protocol
    effort: int | None = None
    reuse: bool = False
    reraise: bool = False

    def __post_init__(self) -> None:
        n_runs = len(self.entrants) * len(self.scenarios) * len(self.seeds)
        if (n_rows := n_runs * (self.protocol.episodes + self.protocol.eval_episodes)) > MAX_ROWS:
            raise ValueError(
                f"agents × scenarios × seeds × episodes is {n_rows:,}, and the limit for one sweep "
                f"is {MAX_ROWS:,}; ask for fewer, or for longer episodes"
            )

    def run_command(
        self, out: Path | None, title: str, jobs: int, scheduler: str | None
    ) -> tuple[Results, Path]:
        """Run as a command does, and return the results and their folder. Failures are printed.

        Without `out`, the folder's name follows the settings.
        """
        own = sorted(one.given for one in self.entrants if one.is_users)
        settings = digest(self.protocol, *map(scenario_fingerprint, self.scenarios), own)
        path = out or Path("runs", f"{slug(title)}-{settings[:6]}")
        try:
            return self.run(path, jobs, scheduler, True, out is None), path
        except AgentError as error:
            print(f"\n{''.join(error.__notes__)}\nerror: {error}", file=sys.stderr)
            return error.results, path

    def run(
        self,
        out: Path | None,
        jobs: int,
        scheduler: str | None,
        progress: bool,
        replace: bool = False,
    ) -> Results:
        """The results that were asked for, and no others that the folder may hold."""
        if jobs != -1:
            whole_number("jobs", jobs, 1, error=ValueError)
        if self.effort is not None:
            whole_number("effort", self.effort, 0, error=ValueError)
        if scheduler is None and any(one.place == "new process" for one in self.entrants):
            prepare_for_calls()
        wanted = {  # neighbours differ in agent, so that workers have different kernels to compile
            (scenario.name, entrant.name, seed): (scenario, entrant, seed)
            for seed in self.seeds
            for scenario in self.scenarios
            for entrant in self.entrants
        }
        with writing(out) as folder, executor(jobs, scheduler) as execute:
            admit(folder, self.scenarios, self.entrants, self.protocol, replace)
            stored = StoredRuns(folder, self.entrants, wanted.keys(), self.reuse)
            missing = [run for key, run in wanted.items() if key not in stored.kept]
            for line in stored.plan():
                print(line, file=sys.stderr)
            folder.forget_absences(wanted.keys())
            folder.save()
            try:
                moved = self._take_effort(folder, wanted.keys(), execute, progress)
                traces = self._add(folder, missing, stored, execute, progress, scheduler is None)
            except BaseException:
                with suppress(OSError):  # on a full disk the runs stay pending
                    folder.save()
                raise
            folder.save()
            mend(folder)
            stored.finish()
            results = results_of(folder, set(wanted))
        results.notices += moved + stored.notices() + _unsaved_notices(results)
        if results.failed:
            lines = [f"agent {a!r} failed on {s}, {why}" for (s, a), why in results.failed.items()]
            error = AgentError("\n".join(lines), results)
            error.add_note(next(filter(None, traces), ""))
            raise error
        return results

    def _add(
        self,
        folder: RunFolder,
        runs: list[_Run],
        stored: StoredRuns,
        execute: Executor,
        shown: bool,
        local: bool,
    ) -> list[str]:
        """Add `runs` to the folder, and return the tracebacks of those that failed."""
        needed = {(scenario.name, seed): scenario for scenario, _, seed in runs}
        efforts = {one.name: effort_of(folder, one.name) for one in self.scenarios}
        yardsticks = self._yardsticks(
            folder, needed, stored_yardsticks(folder), efforts, execute, shown
        )
        path, traces = folder.path and folder.path.absolute(), []
        kept = (path is not None, path if local else None)
        tasks = [
            partial(
                run_task,
                entrant,
                one,
                seed,
                self.protocol,
                efforts[one.name],
                yardsticks[one.name, seed],
                *kept,
                self.reraise and entrant.is_users,
            )
            for one, entrant, seed in runs
        ]
        with progress_of("runs", len(runs), shown) as done:
            for number, result in execute(tasks, [entrant.place for _, entrant, _ in runs]):
                scenario, entrant, seed = runs[number]
                key = (scenario.name, entrant.name, seed)
                label = f"{scenario.name}, {entrant.name}, seed {seed}"
                if isinstance(result, Died):
                    result = Absent("failed", f"seed {seed}: {result.reason}")
                if isinstance(result, Absent):
                    folder.absent[result.state][key] = result.reason
                    traces.append(result.trace)
                    if path is not None:
                        clear(place_of(path, key), LIVE)
                    done(f"{label} {result.state}")
                    continue
                stored.make_way(key, result)
                folder.add(result.entry, result.frame, result.files, result.provenance)
                write_runs(folder, [key])
                done(label)
        return traces

    def _take_effort(
        self, folder: RunFolder, wanted: Collection[Key], execute: Executor, shown: bool
    ) -> list[str]:
        """If the folder has another, score its runs again without playing them, and say so."""
        moved = []
        for scenario in self.scenarios:
            name = scenario.name
            if self.effort not in (None, effort_of(folder, name)):
                keys = [key for key in folder.runs if key[0] == name]
                for key in keys:
                    if folder.runs[key].get("own_yardsticks") and key not in wanted:
                        raise FolderError(
                            f"{folder.path} cannot take another effort on {name}: an earlier "
                            f"release did not keep the lengths of {key[1]}'s episodes. Ask for "
                            "all its seeds too, so that it is played again, or use another folder"
                        )
                needed = {(name, key[2]): scenario for key in keys}
                new = self._yardsticks(folder, needed, {}, {name: self.effort}, execute, shown)
                for key in keys:
                    rescore(folder, key, scenario, self.protocol, self.effort, new[name, key[2]])
                folder.settings["scenarios"][name]["effort"] = self.effort
                folder.save()
                write_runs(folder, keys)
                moved += [name] * bool(keys)
        said = f"All stored runs on {', '.join(moved)} are now scored with effort {self.effort}."
        return [said] * bool(moved)

    def _yardsticks(
        self,
        folder: RunFolder,
        needed: dict[tuple[str, int], Scenario],
        known: dict[tuple[str, int], pd.DataFrame],
        efforts: dict[str, int | None],
        execute: Executor,
        shown: bool,
    ) -> dict[tuple[str, int], pd.DataFrame]:
        """By scenario and seed: those that are `known`, and the others measured now."""
        keys = [key for key in needed if key not in known]
        tasks = [
            partial(yardstick_task, needed[key], key[1], self.protocol, efforts[key[0]])
            for key in keys
        ]
        with progress_of("yardsticks", len(keys), shown) as done:
            for number, frame in execute(tasks, ["pool"] * len(tasks)):
                label = f"{keys[number][0]}, seed {keys[number][1]}"
                if isinstance(frame, Died):
                    raise OSError(f"cannot measure the ceiling of {label}: {frame.reason}")
                known[keys[number]] = frame
                done(label)
        for scenario in {one.name: one for one in needed.values()}.values():
            write_ceiling(folder, scenario, known)
        return known


def _unsaved_notices(results: Results) -> list[str]:
    unsaved = {run["agent"]: run["not_saved"] for run in results.runs if "not_saved" in run}
    return [f"The models of {agent} are not saved: {why}." for agent, why in unsaved.items()]
