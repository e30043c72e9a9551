"""The shipped leaderboard: a row per run, so that users' agents can join without rerunning ours."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from aocsi_bench.entrants import own_fingerprints
from aocsi_bench.fingerprints import digest
from aocsi_bench.records import from_csv, to_csv
from aocsi_bench.report.tables import Table, across_table, as_text, ranking_tables
from aocsi_bench.results import PER_SEED_COLUMNS, Results
from aocsi_bench.settings import differences
from aocsi_bench.sweep import evaluate
from aocsi_gym.checks import unknown
from aocsi_gym.files import write_atomically

_DATA = Path(__file__).with_name("leaderboard_runs")


@dataclass
class Leaderboard:
    """Per-seed figures, the settings they were measured under, and who could not run."""

    per_seed: pd.DataFrame
    scenarios: dict[str, dict[str, Any]]
    absent: dict[tuple[str, str], str]

    @classmethod
    def of(cls, results: Results) -> "Leaderboard":
        """From fresh results."""
        settings = {
            name: {key: value for key, value in own.items() if key != "definition"}
            for name, own in results.scenarios.items()
        }
        return cls(results.per_seed, settings, results.absent)

    @classmethod
    def shipped(cls) -> "Leaderboard":
        """The one in this package."""
        content = json.loads(_DATA.with_suffix(".json").read_text(encoding="utf-8"))
        per_seed = from_csv(_DATA.with_suffix(".csv").read_text(encoding="utf-8"), PER_SEED_COLUMNS)
        absent = {(scenario, agent): why for scenario, agent, why in content["absent"]}
        return cls(per_seed, content["scenarios"], absent)

    def ship(self) -> None:
        """Replace the one in this package."""
        absent = [[*key, why] for key, why in self.absent.items()]
        content = {"scenarios": self.scenarios, "absent": absent}
        write_atomically(_DATA.with_suffix(".json"), json.dumps(content, indent=1) + "\n")
        write_atomically(_DATA.with_suffix(".csv"), to_csv(self.per_seed, float_format="%.8g"))

    def tables(self) -> list[Table]:
        """The ranking across scenarios, then each scenario's."""
        across = across_table(self.per_seed)
        return [
            *filter(None, [across]),
            *ranking_tables(self.per_seed, self.scenarios, self.absent),
        ]


def beside(
    agents: list[str],
    scenarios: list[str],
    seeds: int | None,
    out: Path | None,
    jobs: int,
    scheduler: str | None,
) -> str:
    """The leaderboard as text, after running `agents` under its settings and seeds."""
    board = Leaderboard.shipped()
    for name in scenarios:
        if name not in board.scenarios:
            raise ValueError(unknown("leaderboard scenario", name, board.scenarios))
    board.scenarios = {name: board.scenarios[name] for name in scenarios or board.scenarios}
    seeds = min(seeds or 2**32, board.per_seed["seed"].nunique())
    kept = board.per_seed["scenario"].isin(board.scenarios) & (board.per_seed["seed"] < seeds)
    board.per_seed = board.per_seed[kept]
    if agents:
        first = next(iter(board.scenarios.values()))
        results = evaluate(
            agents,
            list(board.scenarios),
            first["episodes"],
            seeds,
            eval_episodes=first["eval_episodes"],
            out=out or Path("runs", f"leaderboard-{digest(own_fingerprints(agents))[:6]}"),
            jobs=jobs,
            scheduler=scheduler,
            progress=True,
        )
        for name, settings in results.scenarios.items():
            if different := differences(board.scenarios[name], settings):
                raise ValueError(f"{name} is not what the leaderboard measured: {different}")
        own = results.per_seed.assign(agent=results.per_seed["agent"] + " (yours)")
        board.per_seed = pd.concat([board.per_seed, own]) if len(own) else board.per_seed
        board.absent |= {
            (name, f"{who} (yours)"): why for (name, who), why in results.absent.items()
        }
    return as_text(board.tables())
