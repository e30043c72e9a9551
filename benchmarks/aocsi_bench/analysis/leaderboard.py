"""The shipped leaderboard: a row per run, so that users' agents can join without rerunning ours."""

import io
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aocsi_bench.analysis.notices import olla_notices
from aocsi_bench.analysis.rankings import across_table, rank_in_sections, ranking_tables
from aocsi_bench.analysis.results import Results
from aocsi_bench.analysis.summaries import PER_SEED_COLUMNS, summarise
from aocsi_bench.display.text_table import Table
from aocsi_bench.store.episode_table import (
    RUN,
    References,
    episode_table,
    from_csv,
    learns,
    references_of,
    to_csv,
)
from aocsi_gym.io.files import write_atomically

SUITES = ("new-users", "frontier", "link", "challenge")  # challenge has the least left to win
_DATA = Path(__file__).with_name("leaderboard_runs")
# What `Leaderboard.curves` holds: an agent's own values, and the reference values that score them.
_AGENT_CURVES = ["objective", "luck"]
_REFERENCE_CURVES = ["random", "best", "mgf", "mgf_luck"]


@dataclass
class Leaderboard:
    """The built-in agents' results for each seed, and the settings they were measured under.

    It keeps no times, which would not compare with those of a user's machine.

    Attributes:
        per_seed: A row per run, as in `Results.per_seed`.
        scenarios: Each scenario's settings, by name.
        absent: Why an agent was skipped or failed, by (scenario, agent).
        known_statistics: The names of the agents that are given the channel statistics.
        olla: The (scenario, agent) pairs in which OLLA chose the agent's rates.
        curves: The values that the training scores are derived from, with shape
            `(n_columns, n_runs, n_episodes)`. Runs are in the order of `per_seed`.
        references: The reference values that the runs were scored against, with a row per episode,
            by scenario and seed. A search for a ceiling ends a little differently on each machine,
            so users' agents are scored against these too.
    """

    per_seed: pd.DataFrame
    scenarios: dict[str, dict[str, Any]]
    absent: dict[tuple[str, str], str]
    known_statistics: set[str]
    olla: list[tuple[str, str]]
    curves: np.ndarray
    references: References

    @classmethod
    def of(cls, results: Results) -> "Leaderboard":
        """Return a leaderboard of the runs in `results`."""
        settings = {
            name: {key: value for key, value in stored.items() if key != "definition"}
            for name, stored in results.scenarios.items()
        }
        train, per_seed = results.episodes.query("phase == 'train'"), results.per_seed
        budget, runs = max(scenario["episodes"] for scenario in settings.values()), per_seed[RUN]
        table = train[train["episode"] <= budget].pivot(index=RUN, columns="episode")
        table = table.loc[pd.MultiIndex.from_frame(runs)]
        curves = np.array(
            [table[column] for column in _AGENT_CURVES + _REFERENCE_CURVES], np.float32
        )
        known = _known_statistics_agents(results)
        references = _by_seed(results.episodes[results.episodes["agent"] == "random"])
        per_seed = per_seed.assign(seconds=np.nan)
        olla = sorted({(run["scenario"], run["agent"]) for run in results.runs if run.get("olla")})
        return cls(per_seed, settings, results.absent, known, olla, curves, references)

    @classmethod
    def shipped(cls) -> "Leaderboard":
        """Load the leaderboard that ships with this package."""
        content = json.loads(_DATA.with_suffix(".json").read_text(encoding="utf-8"))
        file = _DATA.with_suffix(".csv")
        per_seed = from_csv(file.read_text(encoding="utf-8"), file, PER_SEED_COLUMNS)
        absent = {(scenario, agent): why for scenario, agent, why in content["absent"]}
        with np.load(_DATA.with_suffix(".npz")) as stored:
            arrays = dict(stored)
        curves, references = arrays.pop("curves"), _by_seed(pd.DataFrame(arrays))
        known, olla = set(content["told"]), [(name, agent) for name, agent in content["olla"]]
        return cls(per_seed, content["scenarios"], absent, known, olla, curves, references)

    def ship(self) -> None:
        """Overwrite the leaderboard that ships with this package."""
        absent = [[*key, why] for key, why in self.absent.items()]
        content = {
            "scenarios": self.scenarios,
            "told": sorted(self.known_statistics),
            "olla": self.olla,
            "absent": absent,
        }
        write_atomically(_DATA.with_suffix(".json"), json.dumps(content, indent=1) + "\n")
        write_atomically(_DATA.with_suffix(".csv"), to_csv(self.per_seed, float_format="%.8g"))
        rows = pd.concat(self.references, names=["scenario", "seed"]).reset_index([0, 1])
        columns: dict[str, Any] = {name: np.array(rows[name].tolist()) for name in rows}
        np.savez_compressed(file := io.BytesIO(), curves=self.curves, **columns)
        write_atomically(_DATA.with_suffix(".npz"), file.getvalue())

    def join(self, results: Results) -> None:
        """Add a user's runs to the tables, with " (yours)" after each agent's name."""
        added = results.per_seed.assign(
            agent=results.per_seed["agent"] + " (yours)", seconds=np.nan
        )
        self.per_seed = pd.concat([self.per_seed, added]) if len(added) else self.per_seed
        self.known_statistics |= {f"{agent} (yours)" for agent in _known_statistics_agents(results)}
        self.absent |= {
            (name, f"{agent} (yours)"): reason for (name, agent), reason in results.absent.items()
        }

    def notices(self) -> list[str]:
        """Return what a reader must know about the built-in runs on the board's scenarios."""
        agents = (agent for name, agent in self.olla if name in self.scenarios)
        return olla_notices(agents, "built-in agents")

    def training(self, row: int) -> pd.DataFrame:
        """Return the training episodes of the built-in run in row `row` of `per_seed`."""
        run = self.per_seed.loc[row].to_dict()
        frame = pd.DataFrame(
            self.curves[:, row].T, columns=_AGENT_CURVES + _REFERENCE_CURVES, dtype=float
        )
        frame = frame.assign(phase="train", episode=frame.index + 1)
        rows = frame.drop(columns=_REFERENCE_CURVES).assign(
            length=self.scenarios[run["scenario"]]["horizon"]
        )
        key = run["scenario"], run["agent"], run["seed"]
        return episode_table(key, rows, frame.drop(columns=_AGENT_CURVES), learns(run))

    def across(self, suites: Mapping[str, list[str]]) -> list[Table]:
        """Return, for each suite, the table that ranks agents across its scenarios."""
        tables = []
        for name, scenarios in suites.items():
            if table := across_table(
                self.per_seed[self.per_seed["scenario"].isin(scenarios)], self.known_statistics
            ):
                table.title = f"Across {name}"
                tables.append(table)
        return tables

    def leaders(self) -> pd.DataFrame:
        """Return the summary row of the highest mean score in each scenario and section."""
        summary = rank_in_sections(summarise, self.per_seed, self.known_statistics)
        ranked = summary[summary["unranked"] == ""].dropna(subset="score")
        return ranked.sort_values("score", ascending=False).drop_duplicates(["scenario", "section"])

    def rankings(self) -> list[Table]:
        """Return a ranking table for each scenario."""
        return ranking_tables(self.per_seed, self.scenarios, self.absent, self.known_statistics)


def _by_seed(episodes: pd.DataFrame) -> References:
    return {
        key: references_of(rows).reset_index(drop=True)
        for key, rows in episodes.groupby(["scenario", "seed"])
    }


def _known_statistics_agents(results: Results) -> set[str]:
    return {run["agent"] for run in results.runs if run.get("told")}
