"""The TensorBoard curves of a run folder. All can be written again from its episode table."""

import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from aocsi_bench.store.episode_table import RUN, score_of
from aocsi_bench.store.folder import CEILING, Key, RunFolder, slug, stem_of
from aocsi_bench.store.tensorboard import (
    FINISHED,
    clear,
    files_in,
    header_events,
    point_events,
    replace_events,
    run_events,
    train_points,
)
from aocsi_gym import Scenario
from aocsi_gym.scenario import SIZES

_HPARAM_SETTINGS = ("n_users", *SIZES, "episodes")


def log_dir_of(path: Path, key: Key) -> Path:
    """Return the directory of a run's TensorBoard events, within the run folder `path`."""
    return path / "tb" / stem_of(key)


def write_runs(folder: RunFolder, keys: Iterable[Key]) -> None:
    """Rewrite the curves of these runs, and their agents' means, from what the folder holds."""
    if folder.path is None:
        return
    keys = list(keys)
    for key in keys:
        clear(log_dir_of(folder.path, key), FINISHED)
    for name, agent in {key[:2] for key in keys}:
        seeds = sorted(key for key in folder.runs if key[:2] == (name, agent))
        log_dir = log_dir_of(folder.path, (name, agent, 0)).with_name("mean")
        write_mean(log_dir, name, [folder.frames[key] for key in seeds])
    for key in folder.runs.keys() & keys:
        run, settings = folder.runs[key], folder.settings["scenarios"][key[0]]
        hparams = run["hyperparameters"] | {size: settings[size] for size in _HPARAM_SETTINGS}
        hparams |= dict(zip(RUN, key, strict=True))
        budget = settings["episodes"] * settings["horizon"]
        events = run_events(folder.frames[key], run["seconds"], hparams, budget)
        replace_events(log_dir_of(folder.path, key), events)


def repair_curves(folder: RunFolder) -> None:
    """Write the curves that an interruption left out, and remove those of runs that are gone."""
    if (path := folder.path) is not None:
        write_runs(folder, [k for k in folder.runs if not files_in(log_dir_of(path, k), FINISHED)])
        for key in folder.superseded.runs.keys() - folder.runs.keys() if folder.superseded else ():
            # Removed, not emptied, or TensorBoard would keep them.
            shutil.rmtree(log_dir_of(path, key), ignore_errors=True)


def write_mean(
    log_dir: Path, scenario: str, runs: list[pd.DataFrame], all_tags: bool = False
) -> None:
    """Write the mean of `runs` over seeds, as a line in the scenario's chart of all agents.

    It goes as far as all of them played. With `all_tags`, it is in the charts of single runs too.
    """
    clear(log_dir, FINISHED)
    train = [run[run["phase"] == "train"] for run in runs]
    if train and len(rows := pd.concat(train)):
        by_slot = rows.groupby("slots")
        mean = by_slot.mean(numeric_only=True)[by_slot.size() == len(runs)]
        points = train_points(mean.reset_index().assign(phase="train")) if all_tags else {}
        for slot, value in mean["objective"].items():
            points.setdefault(slot, {})[f"agents/{scenario}"] = value
        replace_events(log_dir, header_events() + point_events(points))


def write_ceiling(
    folder: RunFolder, scenario: Scenario, references: Mapping[tuple[str, int], pd.DataFrame]
) -> None:
    """Write the ceiling as a TensorBoard run, or as one per seed if it depends on the seed."""
    if folder.path is None:
        return
    log_dir, runs = folder.path / "tb" / slug(scenario.name) / CEILING, []
    by_seed = scenario.is_drawn or not scenario.is_markov
    seeds = [(seed, frame) for (name, seed), frame in references.items() if name == scenario.name]
    for seed, frame in seeds if by_seed else seeds[:1]:
        train = frame[frame["phase"] == "train"]
        best = train["best"]
        curves = {
            "objective": best,
            "adjusted": best,
            "score": score_of(best, train["random"], best),
            "regret": 0 * best,
        }
        if scenario.task == "throughput":
            curves["throughput"] = best
            if scenario.is_markov:
                curves["expected_throughput"] = best
        runs.append(train.assign(**curves, slots=train["episode"] * scenario.horizon))
        points = runs[-1].set_index("slots")[list(curves)].add_prefix("train/").to_dict("index")
        replace_events(
            log_dir / f"seed-{seed}" if by_seed else log_dir, header_events() + point_events(points)
        )
    write_mean(log_dir / "mean", scenario.name, runs)
