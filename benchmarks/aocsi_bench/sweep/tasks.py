"""The work that a worker does. It needs no file system and returns all it made."""

import random
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from aocsi_agents import CannotRun
from aocsi_bench.ceilings.yardsticks import measure_yardsticks
from aocsi_bench.entrants.offers import Entrant
from aocsi_bench.entrants.user_code import importable
from aocsi_bench.play.protocol import Protocol
from aocsi_bench.play.run import run
from aocsi_bench.store.episode_table import episode_table
from aocsi_bench.store.folder import slug
from aocsi_bench.store.tensorboard import FILE_NAME, run_events
from aocsi_gym import Scenario


@dataclass
class Finished:
    """A run's entry in `run.json`, its episodes, and its files by path within the folder."""

    entry: dict
    frame: pd.DataFrame
    files: dict[str, bytes]


@dataclass
class Absent:
    """A run that was `"skipped"` or has `"failed"`."""

    state: str
    reason: str
    trace: str = ""


def yardstick_task(scenario: Scenario, seed: int, protocol: Protocol) -> pd.DataFrame:
    """The yardsticks of one scenario and seed."""
    return measure_yardsticks(scenario.for_seed(seed), seed, protocol)


def run_task(
    entrant: Entrant,
    scenario: Scenario,
    seed: int,
    protocol: Protocol,
    yardsticks: pd.DataFrame,
    with_files: bool,
) -> Finished | Absent:
    """One run. What the agent raises is returned, so that other runs go on."""
    try:
        with importable(entrant.folder), _seeded_globals(seed):
            outcome = run(entrant.build(), scenario.for_seed(seed), seed, protocol, with_files)
    except CannotRun as error:
        return Absent("skipped", str(error))
    except (Exception, SystemExit) as error:
        reason = f"seed {seed}: {type(error).__name__}: {error}"
        return Absent("failed", reason, traceback.format_exc())
    key = (scenario.name, entrant.name, seed)
    frame = episode_table(key, outcome.rows, yardsticks, scenario.horizon)
    names = {"scenario": scenario.name, "agent": entrant.name, "seed": seed}
    entry = names | {"seconds": outcome.seconds, "slots_used": outcome.slots_used}
    files, stem = {}, f"{slug(scenario.name)}/{slug(entrant.name)}/seed-{seed}"
    if with_files:
        sizes = {key: getattr(scenario, key) for key in ("n_users", "budget", "horizon", "max_age")}
        shown = outcome.hyperparameters | sizes | {"episodes": protocol.episodes} | names
        files[f"tb/{stem}/{FILE_NAME}"] = run_events(frame, outcome.seconds, shown)
    if outcome.model:
        files[f"models/{stem}{outcome.model[0]}"] = outcome.model[1]
    return Finished(entry | {"hyperparameters": outcome.hyperparameters}, frame, files)


@contextmanager
def _seeded_globals(seed: int) -> Iterator[None]:
    """Seed the global generators for agents that use them, and put the caller's state back."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002
