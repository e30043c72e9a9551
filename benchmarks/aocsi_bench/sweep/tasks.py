"""The work that a worker does. It needs no file system and returns all it made."""

import traceback
from dataclasses import dataclass

import pandas as pd

from aocsi_agents import CannotRun
from aocsi_bench.ceilings.yardsticks import as_played, measure_yardsticks
from aocsi_bench.entrants.entrant import Entrant
from aocsi_bench.entrants.provenance import Provenance
from aocsi_bench.play.protocol import Protocol
from aocsi_bench.play.run import run
from aocsi_bench.store.episode_table import episode_table
from aocsi_bench.store.folder import stem_of
from aocsi_bench.store.tensorboard import FILE_NAME, run_events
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
    provenance: Provenance = {}
    drawn = scenario.for_seed(seed)
    try:
        with entrant.entered(seed, provenance) as agent:
            outcome = run(agent, drawn, seed, protocol, with_files)
    except CannotRun as error:
        return Absent("skipped", str(error))
    except (Exception, SystemExit) as error:
        reason = f"seed {seed}: {type(error).__name__}: {error}"
        return Absent("failed", reason, traceback.format_exc())
    key = (scenario.name, entrant.name, seed)
    own = as_played(yardsticks, outcome.rows, protocol.phase("train", drawn, seed)[1])
    frame = episode_table(key, outcome.rows, own, scenario.horizon)
    names = {"scenario": scenario.name, "agent": entrant.name, "seed": seed}
    entry = names | {"seconds": outcome.seconds, "slots_used": outcome.slots_used}
    entry |= {"own_yardsticks": True} if own is not yardsticks else {}
    entry |= {"not_saved": outcome.not_saved} if outcome.not_saved else {}
    files, stem = {}, stem_of(key)
    if with_files:
        sizes = {key: getattr(scenario, key) for key in ("n_users", "budget", "horizon", "max_age")}
        shown = outcome.hyperparameters | sizes | {"episodes": protocol.episodes} | names
        files[f"tb/{stem}/{FILE_NAME}"] = run_events(frame, outcome.seconds, shown)
    if outcome.model:
        files[f"models/{stem}{outcome.model[0]}"] = outcome.model[1]
    return Finished(entry | {"hyperparameters": outcome.hyperparameters}, frame, files, provenance)
