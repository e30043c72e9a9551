"""The tasks that workers run. They need no shared file system, and return all that they make."""

import threading
import traceback
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from aocsi_agents import CannotRun
from aocsi_bench.agent_specs.spec import ONE_RUN_AT_A_TIME, AgentSpec
from aocsi_bench.ceilings.redrawn import by_episodes_played
from aocsi_bench.ceilings.reference_values import (
    beyond_budget,
    how_played,
    measure_references,
    picks_its_fading,
    references_as_played,
    without_training_ceiling,
)
from aocsi_bench.isolation.digests import OUR_DIGEST, Provenance
from aocsi_bench.processes.calling import ProcessDied, call_in_new_process
from aocsi_bench.rollout.capture import counting_all
from aocsi_bench.rollout.episode_log import EpisodeLog
from aocsi_bench.rollout.protocol import PHASES, Protocol
from aocsi_bench.rollout.run import Outcome, Watch, run
from aocsi_bench.store.boards import log_dir_of
from aocsi_bench.store.episode_table import (
    RUN,
    References,
    episode_table,
    learns,
    references_of,
    rescored,
)
from aocsi_bench.store.folder import Key, RunFolder, stem_of
from aocsi_bench.store.live import live_curves
from aocsi_gym import Scenario, ScenarioError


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


def reference_task(
    scenario: Scenario, seed: int, protocol: Protocol, effort: int | None
) -> pd.DataFrame:
    """Return the reference values of one scenario and seed, with a row per episode."""
    return measure_references(scenario.for_seed(seed), seed, protocol, effort)


def run_task(
    spec: AgentSpec,
    scenario: Scenario,
    seed: int,
    protocol: Protocol,
    effort: int | None,
    references: pd.DataFrame,
    keep_model: bool,
    live_in: Path | None,
    reraise: bool = False,
    stop: threading.Event | None = None,
) -> Finished | Absent:
    """Play one run, in a new process if `spec.place` says so.

    Args:
        live_in: The run folder whose TensorBoard shows the curves as they grow.
        reraise: Raise what the agent raises, in place of returning it as a failure.
        stop: Setting it interrupts a new process, as Ctrl-C does.
    """
    key = (scenario.name, spec.name, seed)
    watch = nullcontext if live_in is None else partial(show_live, live_in, key, references)
    play = partial(_play, spec, scenario, seed, protocol, keep_model, watch, reraise)
    try:
        played = call_in_new_process(play, stop) if spec.place == "new process" else play()
    except ProcessDied as error:
        return Absent("failed", f"seed {seed}: {error}")
    if isinstance(played, Absent):
        return played
    return finished_run(key, played[0], scenario, protocol, effort, references, played[1])


def _play(
    spec: AgentSpec,
    scenario: Scenario,
    seed: int,
    protocol: Protocol,
    keep_model: bool,
    watch: Watch,
    reraise: bool,
) -> tuple[Outcome, Provenance] | Absent:
    provenance: Provenance = {}
    scenario = scenario.for_seed(seed)
    counting = counting_all(scenario, seed, protocol) if spec.trains_itself else nullcontext()
    with ONE_RUN_AT_A_TIME, counting as log:
        try:
            with spec.for_run(seed, provenance) as agent:
                outcome = run(agent, scenario, seed, protocol, keep_model, watch, log)
        except CannotRun as error:
            return Absent("skipped", str(error))
        except (Exception, SystemExit) as error:
            if reraise:
                raise
            reason = f"seed {seed}: {type(error).__name__}: {error}"
            return Absent("failed", reason, traceback.format_exc())
    return outcome, provenance | outcome.scripts


def show_live(
    path: Path, key: Key, references: pd.DataFrame, log: EpisodeLog
) -> AbstractContextManager:
    """Return a context in which the episode log's rows appear live in TensorBoard."""
    return live_curves(
        log_dir_of(path, key),
        lambda: log.rows,
        lambda rows: episode_table(
            key,
            rows,
            by_episodes_played(beyond_budget(references, len(rows)), rows, len(log.statistics)),
        ),
    )


def finished_run(
    key: Key,
    outcome: Outcome,
    scenario: Scenario,
    protocol: Protocol,
    effort: int | None,
    references: pd.DataFrame,
    provenance: Provenance,
) -> Finished:
    """Return a run's outcome in the form that a run folder stores."""
    statistics = protocol.phase("train", scenario.for_seed(key[2]), key[2])[1]
    counts = {phase: sum(row["phase"] == phase for row in outcome.rows) for phase in PHASES}
    uneven = tuple(counts.values()) != (protocol.episodes, protocol.eval_episodes)
    entry: dict[str, Any] = dict(zip(RUN, key, strict=True))
    entry |= {"seconds": outcome.seconds, "slots_used": outcome.slots_used}
    optional = {
        "rows": uneven and counts,
        "played": not picks_its_fading(outcome.irregular) and how_played(outcome.rows, statistics),
        "mixes_episodes": any(
            row.get("episodes", {}).keys() - {row["episode"] - 1} for row in outcome.rows
        ),
        "irregular": outcome.irregular,
        "may_learn": outcome.may_learn,
        "not_saved": outcome.not_saved,
        "unranked": outcome.unranked,
        "told": outcome.known_statistics,
        "validation_slots": outcome.validation_slots,
        "sampled": outcome.sampled,
        "olla": outcome.olla,
        "notices": outcome.notices,
    }
    entry |= {name: value for name, value in optional.items() if value}
    if outcome.other_way:
        other_way = episode_table(key, outcome.other_way, references)
        entry["other_adjusted"] = float(other_way["adjusted"].mean())
    entry["hyperparameters"] = outcome.hyperparameters
    files = {f"models/{stem_of(key)}{outcome.model[0]}": outcome.model[1]} if outcome.model else {}
    run_references = _references_as_played(entry, references, counts["train"], statistics, effort)
    run_references = by_episodes_played(
        run_references, outcome.rows[: counts["train"]], len(statistics)
    )
    return Finished(
        entry, episode_table(key, outcome.rows, run_references, learns(entry)), files, provenance
    )


def _references_as_played(
    entry: dict,
    references: pd.DataFrame,
    n_rows: int,
    statistics: list[Scenario],
    effort: int | None,
) -> pd.DataFrame:
    if not picks_its_fading(entry.get("irregular", [])):
        with suppress(ScenarioError):  # an episode was longer than any horizon can be
            how = entry.get("played")
            return references_as_played(references, n_rows, how, statistics, effort, entry["seed"])
    return without_training_ceiling(beyond_budget(references, n_rows))


def stored_references(folder: RunFolder) -> References:
    """Return reference values by scenario and seed, from a folder's runs.

    Only runs that this source played, on whole episodes as planned, are used.
    """
    return {
        (name, seed): references_of(folder.frames[name, agent, seed])
        for (name, agent, seed), run in folder.runs.items()
        if folder.provenance_of(run).get("aocsi-gym") == OUR_DIGEST and _played_as_planned(run)
    }


def _played_as_planned(entry: dict) -> bool:
    """Return whether each of a run's rows is one whole episode of the protocol."""
    return not entry.keys() & {"rows", "played", "irregular", "mixes_episodes"}


def rescore(
    folder: RunFolder,
    key: Key,
    scenario: Scenario,
    protocol: Protocol,
    effort: int | None,
    references: pd.DataFrame,
) -> None:
    """Score a stored run against new reference values, if its episode lengths are known."""
    entry, frame = folder.runs[key], folder.frames[key]
    if entry.get("own_yardsticks"):  # a run of format version 2, which did not keep the lengths
        return
    if scenario.redraws and not _played_as_planned(entry):
        # A training row may mix episodes that had different users, and the mix is not stored.
        # So only the evaluation rows take the new values.
        own = references_of(frame)
        references = pd.concat([own.query("phase == 'train'"), references.query("phase == 'eval'")])
    else:
        statistics = protocol.phase("train", scenario.for_seed(key[2]), key[2])[1]
        n_rows = int((frame["phase"] == "train").sum())
        references = _references_as_played(entry, references, n_rows, statistics, effort)
    folder.add(entry, rescored(frame, references, scenario.horizon, learns(entry)), {})
