"""A sweep: finding out which runs a folder lacks, and adding them."""

import sys
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from aocsi_bench.agent_specs.spec import AgentSpec
from aocsi_bench.analysis.results import Results, results_of
from aocsi_bench.isolation.digests import digest
from aocsi_bench.processes.calling import prepare_for_calls
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.store.boards import log_dir_of, repair_curves, write_ceiling, write_runs
from aocsi_bench.store.episode_table import References
from aocsi_bench.store.folder import FolderError, Key, RunFolder, slug, writing
from aocsi_bench.store.settings import admit, effort_of, scenario_fingerprint
from aocsi_bench.store.tensorboard import LIVE, clear
from aocsi_bench.sweep.executors import Died, Executor, executor
from aocsi_bench.sweep.progress import progress_of
from aocsi_bench.sweep.stored_runs import StoredRuns
from aocsi_bench.sweep.tasks import (
    Absent,
    reference_task,
    rescore,
    run_task,
    stored_references,
)
from aocsi_gym import Scenario
from aocsi_gym.model.checks import whole_number

MAX_ROWS = 50_000_000  # episodes in all, each of which is a row in memory

_Run = tuple[Scenario, AgentSpec, int]


class AgentError(RuntimeError):
    """Some agents raised an exception or returned an invalid mask.

    Args:
        message: A line for each agent and scenario that failed.
        results: Every run that finished. It is kept as the attribute `results`.
    """

    def __init__(self, message: str, results: Results) -> None:
        super().__init__(message)
        self.results = results


@dataclass
class Sweep:
    """The runs of every agent on every scenario and seed.

    Attributes:
        effort: How hard to search for a pair ceiling. With None, the folder's setting is used.
        reuse: Whether the stored runs of users' agents are kept, in place of being played again.
        reraise: Whether an exception of a user's agent ends the sweep, and reaches the caller.
        references: Reference values to score against, in place of any stored or measured ones.
        report_follows: Whether the caller then writes the folder's report. If not, a report that
            is older than the runs gets a notice.
        stored_keys: After `run`, the keys of all runs in the folder, asked for or not.
    """

    specs: list[AgentSpec]
    scenarios: list[Scenario]
    seeds: list[int]
    protocol: Protocol
    effort: int | None = None
    reuse: bool = False
    reraise: bool = False
    references: References = field(default_factory=dict)
    report_follows: bool = False
    stored_keys: set[Key] = field(init=False, default_factory=set)

    def __post_init__(self) -> None:
        n_runs = len(self.specs) * len(self.scenarios) * len(self.seeds)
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
        user_agents = sorted(one.given for one in self.specs if one.is_users)
        settings = digest(self.protocol, *map(scenario_fingerprint, self.scenarios), user_agents)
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
        """Play the runs that the folder `out` lacks, and return only those that were asked for.

        With `replace`, the stored runs of a built-in agent that has changed are set aside, not
        refused. The other arguments, and the errors, are those of `evaluate`.
        """
        if jobs != -1:
            whole_number("jobs", jobs, 1, error=ValueError)
        if self.effort is not None:
            whole_number("effort", self.effort, 0, error=ValueError)
        if scheduler is None and any(one.place == "new process" for one in self.specs):
            prepare_for_calls()
        wanted = {  # neighbours differ in agent, so that workers have different kernels to compile
            (scenario.name, spec.name, seed): (scenario, spec, seed)
            for seed in self.seeds
            for scenario in self.scenarios
            for spec in self.specs
        }
        with writing(out) as folder, executor(jobs, scheduler) as execute:
            admit(folder, self.scenarios, self.specs, self.protocol, replace)
            stored = StoredRuns(folder, self.specs, wanted.keys(), self.reuse)
            missing = [run for key, run in wanted.items() if key not in stored.kept]
            for line in stored.plan():
                print(line, file=sys.stderr)
            folder.forget_absences(wanted.keys())
            folder.save()
            try:
                effort_notices = self._apply_effort(folder, wanted.keys(), execute, progress)
                self._rescore_kept(folder, {key: wanted[key][0] for key in stored.kept})
                tracebacks = self._play_runs(
                    folder, missing, stored, execute, progress, scheduler is None
                )
            except BaseException:
                with suppress(OSError):  # on a full disk the runs stay pending
                    folder.save()
                raise
            folder.save()
            repair_curves(folder)
            stored.finish()
            results, self.stored_keys = results_of(folder, set(wanted)), set(folder.runs)
        results.notices += effort_notices + stored.notices() + _unsaved_notices(results)
        if out is not None and not self.report_follows:
            results.notices += _old_report_notices(out)
        if results.failed:
            lines = [
                f"agent {agent!r} failed on {name}, {why}"
                for (name, agent), why in results.failed.items()
            ]
            error = AgentError("\n".join(lines), results)
            error.add_note(next(filter(None, tracebacks), ""))
            raise error
        return results

    def _play_runs(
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
        efforts = {scenario.name: effort_of(folder, scenario.name) for scenario in self.scenarios}
        references = self._references(
            folder, needed, stored_references(folder), efforts, execute, shown
        )
        path, tracebacks = folder.path and folder.path.absolute(), []
        tasks = [
            partial(
                run_task,
                spec,
                scenario,
                seed,
                self.protocol,
                efforts[scenario.name],
                references[scenario.name, seed],
                path is not None,
                path if local else None,
                self.reraise and spec.is_users,
            )
            for scenario, spec, seed in runs
        ]
        with progress_of("runs", len(runs), shown) as done:
            for index, result in execute(tasks, [spec.place for _, spec, _ in runs]):
                scenario, spec, seed = runs[index]
                key = (scenario.name, spec.name, seed)
                label = f"{scenario.name}, {spec.name}, seed {seed}"
                if isinstance(result, Died):
                    result = Absent("failed", f"seed {seed}: {result.reason}")
                if isinstance(result, Absent):
                    folder.absent[result.state][key] = result.reason
                    tracebacks.append(result.trace)
                    if path is not None:
                        clear(log_dir_of(path, key), LIVE)
                    done(f"{label} {result.state}")
                    continue
                stored.make_way(key, result)
                folder.add(result.entry, result.frame, result.files, result.provenance)
                write_runs(folder, [key])
                done(label)
        return tracebacks

    def _apply_effort(
        self, folder: RunFolder, wanted: Collection[Key], execute: Executor, shown: bool
    ) -> list[str]:
        """Rescore the stored runs of scenarios that had another effort, and return a notice."""
        names = []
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
                new = self._references(folder, needed, {}, {name: self.effort}, execute, shown)
                for key in keys:
                    rescore(folder, key, scenario, self.protocol, self.effort, new[name, key[2]])
                folder.settings["scenarios"][name]["effort"] = self.effort
                folder.save()
                write_runs(folder, keys)
                names += [name] * bool(keys)
        notice = f"All stored runs on {', '.join(names)} are now scored with effort {self.effort}."
        return [notice] * bool(names)

    def _rescore_kept(self, folder: RunFolder, kept: dict[Key, Scenario]) -> None:
        """Score the runs that are not played again against the sweep's own reference values."""
        keys = [key for key in kept if (key[0], key[2]) in self.references]
        for key in keys:
            references, effort = self.references[key[0], key[2]], effort_of(folder, key[0])
            rescore(folder, key, kept[key], self.protocol, effort, references)
        write_runs(folder, keys)

    def _references(
        self,
        folder: RunFolder,
        needed: dict[tuple[str, int], Scenario],
        known: References,
        efforts: dict[str, int | None],
        execute: Executor,
        shown: bool,
    ) -> References:
        """Return reference values by scenario and seed, measuring those not yet `known`."""
        known = known | {key: self.references[key] for key in needed.keys() & self.references}
        keys = [key for key in needed if key not in known]
        tasks = [
            partial(reference_task, needed[key], key[1], self.protocol, efforts[key[0]])
            for key in keys
        ]
        with progress_of("reference values", len(keys), shown) as done:
            for index, frame in execute(tasks, ["pool"] * len(tasks)):
                label = f"{keys[index][0]}, seed {keys[index][1]}"
                if isinstance(frame, Died):
                    raise OSError(f"cannot measure the ceiling of {label}: {frame.reason}")
                known[keys[index]] = frame
                done(label)
        for scenario in {one.name: one for one in needed.values()}.values():
            write_ceiling(folder, scenario, known)
        return known


def _old_report_notices(out: Path) -> list[str]:
    with suppress(FileNotFoundError):
        if (out / "report.html").stat().st_mtime < (out / "episodes.csv").stat().st_mtime:
            return [f"The report in {out} is older than its runs. `aocsi report` writes it again."]
    return []


def _unsaved_notices(results: Results) -> list[str]:
    unsaved = {run["agent"]: run["not_saved"] for run in results.runs if "not_saved" in run}
    return [f"The models of {agent} are not saved: {why}." for agent, why in unsaved.items()]
