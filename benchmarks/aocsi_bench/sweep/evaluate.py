"""`evaluate`: every agent on every scenario and seed."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from aocsi_bench.analysis.results import Results, results_of
from aocsi_bench.entrants.offers import Entrant, entrants_of
from aocsi_bench.entrants.user_code import portable
from aocsi_bench.play.protocol import Protocol
from aocsi_bench.store.episode_table import YARDSTICKS
from aocsi_bench.store.folder import CEILING, RunFolder, slug, writing
from aocsi_bench.store.settings import admit
from aocsi_bench.store.tensorboard import FILE_NAME, ceiling_events
from aocsi_bench.sweep.executors import Executor, executor
from aocsi_bench.sweep.progress import progress_of
from aocsi_bench.sweep.tasks import Absent, run_task, yardstick_task
from aocsi_gym import Scenario, load_scenario
from aocsi_gym.model.checks import whole_number
from aocsi_gym.scenarios import ScenarioLike

_Run = tuple[Scenario, Entrant, int]


class AgentError(RuntimeError):
    """Some agents raised or returned a bad mask. `results` has every run that finished."""

    def __init__(self, message: str, results: Results) -> None:
        super().__init__(message)
        self.results = results


def evaluate(
    agent: Any,
    scenario: ScenarioLike | Sequence[ScenarioLike] = "onoff",
    episodes: int = 100,
    seeds: int | Iterable[int] = 5,
    *,
    eval_episodes: int | None = None,
    n_users: int | None = None,
    budget: int | None = None,
    horizon: int | None = None,
    max_age: int | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Results:
    """Train each agent for `episodes × horizon` slots, then run it frozen on held-out fading.

    Args:
        agent: A built-in name, `"file.py:Name"`, a saved agent's path, an `Agent` or its class,
            a function `obs -> mask` or an SB3 model; or a list of these, or a dict by name.
        scenario: A name, a file or a `Scenario`; or a list of these.
        episodes: Episodes of phase train.
        seeds: How many seeds, from 0; or the seeds themselves.
        eval_episodes: Episodes of phase eval. By default `episodes`, up to 20.
        n_users, budget, horizon, max_age: As for `load_scenario`.
        out: A run folder to write. Runs that it already holds are not repeated.
        jobs: Local processes; -1 for one per core.
        scheduler: The address of a Dask scheduler, to run there instead.
        progress: Show progress on standard error.

    Raises:
        AgentError: Once all other runs are done, if an agent failed.
    """
    protocol = protocol_of(episodes, eval_episodes)
    chosen_seeds, entrants = _seeds(seeds), entrants_of(agent)
    scenarios = scenarios_of(
        scenario, n_users=n_users, budget=budget, horizon=horizon, max_age=max_age
    )
    if jobs != -1:
        whole_number("jobs", jobs, 1, error=ValueError)
    if jobs != 1 or scheduler is not None:
        _check_portable(entrants)
    wanted = {
        (scenario.name, entrant.name, seed): (scenario, entrant, seed)
        for scenario in scenarios
        for entrant in entrants
        for seed in chosen_seeds
    }
    with (
        writing(None if out is None else Path(out)) as folder,
        executor(jobs, scheduler) as execute,
    ):
        admit(folder, scenarios, entrants, protocol)
        missing = [run for key, run in wanted.items() if key not in folder.runs]
        for reasons in folder.absent.values():
            for key in wanted:
                reasons.pop(key[:2], None)
        folder.save()
        try:
            traces = _run_all(folder, missing, protocol, execute, progress)
        except BaseException:
            with suppress(OSError):  # on a full disk the runs stay pending
                folder.save()
            raise
        folder.save()
        results = results_of(folder, set(wanted))
    if results.failed:
        lines = [f"agent {a!r} failed on {s}, {why}" for (s, a), why in results.failed.items()]
        error = AgentError("\n".join(lines), results)
        error.add_note(traces[0])
        raise error
    return results


def protocol_of(episodes: int, eval_episodes: int | None) -> Protocol:
    """The checked episode counts."""
    episodes = whole_number("episodes", episodes, 1, error=ValueError)
    held_out = min(episodes, 20) if eval_episodes is None else eval_episodes
    return Protocol(episodes, whole_number("eval_episodes", held_out, 1, error=ValueError))


def scenarios_of(
    given: ScenarioLike | Sequence[ScenarioLike], **sizes: int | None
) -> list[Scenario]:
    """The loaded scenarios, whose names are distinct."""
    listed: Any = given if isinstance(given, list | tuple) else [given]
    by_name: dict[str, Scenario] = {}
    for scenario in (load_scenario(one, **sizes) for one in listed):
        if by_name.setdefault(scenario.name, scenario) != scenario:
            raise ValueError(f"two scenarios are called {scenario.name!r}; give each its own name")
    if not by_name:
        raise ValueError("there is no scenario to evaluate on")
    return list(by_name.values())


def _seeds(seeds: int | Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable):
        seeds = range(whole_number("seeds", seeds, 1, error=ValueError))
    chosen = sorted({whole_number("a seed", seed, 0, 2**32 - 1, ValueError) for seed in seeds})
    if not chosen:
        raise ValueError("there is no seed to evaluate with")
    return chosen


def _check_portable(entrants: list[Entrant]) -> None:
    for entrant in entrants:
        try:
            portable(entrant)
        except Exception as error:
            raise ValueError(
                f"agent {entrant.name!r} cannot be sent to another process ({error}); "
                "create such things in its start method, or use one job"
            ) from error


def _run_all(
    folder: RunFolder, runs: list[_Run], protocol: Protocol, execute: Executor, shown: bool
) -> list[str]:
    """Add `runs` to the folder, and return the tracebacks of those that failed."""
    yardsticks = _yardsticks(folder, runs, protocol, execute, shown)
    stored, traces = folder.path is not None, []
    tasks = [
        partial(
            run_task, entrant, scenario, seed, protocol, yardsticks[scenario.name, seed], stored
        )
        for scenario, entrant, seed in runs
    ]
    ceilings = set()
    with progress_of("runs", len(runs), shown) as done:
        for number, result in execute(tasks):
            scenario, entrant, seed = runs[number]
            label = f"{scenario.name}, {entrant.name}, seed {seed}"
            if isinstance(result, Absent):
                folder.absent[result.state].setdefault((scenario.name, entrant.name), result.reason)
                traces += [result.trace] * bool(result.trace)
                done(f"{label} {result.state}")
                continue
            own = f"/seed-{seed}" if scenario.is_drawn or scenario.is_replay else ""
            ceiling = f"tb/{slug(scenario.name)}/{CEILING}{own}/{FILE_NAME}"
            if stored and ceiling not in ceilings:
                ceilings.add(ceiling)
                result.files[ceiling] = ceiling_events(result.frame)
            folder.add(result.entry, result.frame, result.files)
            done(label)
    return traces


def _yardsticks(
    folder: RunFolder, runs: list[_Run], protocol: Protocol, execute: Executor, shown: bool
) -> dict[tuple[str, int], pd.DataFrame]:
    """By scenario and seed: from a finished run if there is one, else measured now."""
    needed = {(scenario.name, seed): scenario for scenario, _, seed in runs}
    finished = {(name, seed): folder.frames[name, agent, seed] for name, agent, seed in folder.runs}
    columns = ["phase", "episode", *YARDSTICKS]
    known = {key: finished[key][columns] for key in needed if key in finished}
    keys = [key for key in needed if key not in known]
    tasks = [partial(yardstick_task, needed[key], key[1], protocol) for key in keys]
    with progress_of("yardsticks", len(keys), shown) as done:
        for number, frame in execute(tasks):
            known[keys[number]] = frame
            done(f"{keys[number][0]}, seed {keys[number][1]}")
    return known
