"""The work that a worker does. It needs no shared file system and returns all it made."""

import threading
import traceback
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from aocsi_agents import CannotRun
from aocsi_bench.ceilings.yardsticks import (
    as_played,
    extended,
    how_played,
    is_unbounded,
    measure_yardsticks,
    unbounded,
)
from aocsi_bench.entrants.entrant import ONE_RUN_AT_A_TIME, Entrant
from aocsi_bench.isolation.digests import OUR_DIGEST, Provenance
from aocsi_bench.play.capture import counting_all
from aocsi_bench.play.ledger import Ledger
from aocsi_bench.play.protocol import PHASES, Protocol
from aocsi_bench.play.run import Outcome, Watch, run
from aocsi_bench.processes.calling import ProcessDied, call_in_new_process
from aocsi_bench.store.boards import place_of
from aocsi_bench.store.episode_table import RUN, YARDSTICKS, episode_table, learns, scored_again
from aocsi_bench.store.folder import Key, RunFolder, stem_of
from aocsi_bench.store.live import live_curves
from aocsi_gym import Scenario


@dataclass
class Finished:
    """A run's entry in `run.json`, its episodes, and its files by path within the folder."""

    entry: dict
    frame: pd.DataFrame
    files: dict[str, bytes]
    provenance: Provenance


@dataclass
class Absent:
    """A run that was `"skipped"` or has `"failed"`."""

    state: str
    reason: str
    trace: str = ""


def yardstick_task(
    scenario: Scenario, seed: int, protocol: Protocol, effort: int | None
) -> pd.DataFrame:
    """The yardsticks of one scenario and seed."""
    return measure_yardsticks(scenario.for_seed(seed), seed, protocol, effort)


def run_task(
    entrant: Entrant,
    scenario: Scenario,
    seed: int,
    protocol: Protocol,
    effort: int | None,
    yardsticks: pd.DataFrame,
    keep_model: bool,
    live_in: Path | None,
    reraise: bool = False,
    stop: threading.Event | None = None,
) -> Finished | Absent:
    """Play one run, in a new process if that is the entrant's place.

    Args:
        live_in: The run folder whose TensorBoard shows the curves as they grow.
        reraise: Raise what the agent raises, in place of returning it as a failure.
        stop: Setting it interrupts a new process, as Ctrl-C does.
    """
    key = (scenario.name, entrant.name, seed)
    watch = nullcontext if live_in is None else partial(watching, live_in, key, yardsticks)
    play = partial(_play, entrant, scenario, seed, protocol, keep_model, watch, reraise)
    try:
        played = call_in_new_process(play, stop) if entrant.place == "new process" else play()
    except ProcessDied as error:
        return Absent("failed", f"seed {seed}: {error}")
    if isinstance(played, Absent):
        return played
    return finished(key, played[0], scenario, protocol, effort, yardsticks, played[1])


def _play(
    entrant: Entrant,
    scenario: Scenario,
    seed: int,
    protocol: Protocol,
    keep_model: bool,
    watch: Watch,
    reraise: bool,
) -> tuple[Outcome, Provenance] | Absent:
    provenance: Provenance = {}
    scenario = scenario.for_seed(seed)
    counting = counting_all(scenario, seed, protocol) if entrant.trains_itself else nullcontext()
    with ONE_RUN_AT_A_TIME, counting as ledger:
        try:
            with entrant.entered(seed, provenance) as agent:
                outcome = run(agent, scenario, seed, protocol, keep_model, watch, ledger)
        except CannotRun as error:
            return Absent("skipped", str(error))
        except (Exception, SystemExit) as error:
            if reraise:
                raise
            reason = f"seed {seed}: {type(error).__name__}: {error}"
            return Absent("failed", reason, traceback.format_exc())
    return outcome, provenance


def watching(
    path: Path, key: Key, yardsticks: pd.DataFrame, ledger: Ledger
) -> AbstractContextManager:
    """Meanwhile, the ledger's rows show in the run folder's TensorBoard."""
    return live_curves(
        place_of(path, key),
        lambda: ledger.rows,
        lambda rows: episode_table(key, rows, extended(yardsticks, len(rows))),
    )


def finished(
    key: Key,
    outcome: Outcome,
    scenario: Scenario,
    protocol: Protocol,
    effort: int | None,
    yardsticks: pd.DataFrame,
    provenance: Provenance,
) -> Finished:
    """An outcome as a folder keeps it."""
    statistics = protocol.phase("train", scenario.for_seed(key[2]), key[2])[1]
    counts = {phase: sum(row["phase"] == phase for row in outcome.rows) for phase in PHASES}
    uneven = tuple(counts.values()) != (protocol.episodes, protocol.eval_episodes)
    entry: dict[str, Any] = dict(zip(RUN, key, strict=True))
    entry |= {"seconds": outcome.seconds, "slots_used": outcome.slots_used}
    unusual = {
        "rows": uneven and counts,
        "played": how_played(outcome.rows, statistics),
        "irregular": outcome.irregular,
        "may_learn": outcome.may_learn,
        "not_saved": outcome.not_saved,
        "unranked": outcome.unranked,
        "told": outcome.told,
    }
    entry |= {name: value for name, value in unusual.items() if value}
    entry["hyperparameters"] = outcome.hyperparameters
    files = {f"models/{stem_of(key)}{outcome.model[0]}": outcome.model[1]} if outcome.model else {}
    own = _own_yardsticks(entry, yardsticks, counts["train"], statistics, effort)
    return Finished(entry, episode_table(key, outcome.rows, own, learns(entry)), files, provenance)


def _own_yardsticks(
    entry: dict,
    yardsticks: pd.DataFrame,
    n_rows: int,
    statistics: list[Scenario],
    effort: int | None,
) -> pd.DataFrame:
    if is_unbounded(entry.get("irregular", [])):
        return unbounded(extended(yardsticks, n_rows))
    return as_played(yardsticks, n_rows, entry.get("played"), statistics, effort)


def stored_yardsticks(folder: RunFolder) -> dict[tuple[str, int], pd.DataFrame]:
    """By scenario and seed, from runs that this code finished on whole episodes."""
    return {
        (name, seed): folder.frames[name, agent, seed][["phase", "episode", *YARDSTICKS]]
        for (name, agent, seed), run in folder.runs.items()
        if folder.provenance_of(run).get("aocsi-gym") == OUR_DIGEST
        and not run.keys() & {"rows", "played", "irregular"}
    }


def rescore(
    folder: RunFolder,
    key: Key,
    scenario: Scenario,
    protocol: Protocol,
    effort: int | None,
    yardsticks: pd.DataFrame,
) -> None:
    """Score a stored run against its folder's new yardsticks, if it says how it trained."""
    entry, frame = folder.runs[key], folder.frames[key]
    if not entry.get("own_yardsticks"):  # version 2 noted no more than this
        statistics = protocol.phase("train", scenario.for_seed(key[2]), key[2])[1]
        n_rows = int((frame["phase"] == "train").sum())
        own = _own_yardsticks(entry, yardsticks, n_rows, statistics, effort)
        folder.add(entry, scored_again(frame, own, scenario.horizon, learns(entry)), {})
