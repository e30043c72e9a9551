"""The shipped leaderboard: a row per run, so that users' agents can join without rerunning ours."""

import io
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aocsi_bench.analysis.rankings import across_table, ranking_tables
from aocsi_bench.analysis.results import Results
from aocsi_bench.analysis.summaries import PER_SEED_COLUMNS
from aocsi_bench.analysis.text_table import Table
from aocsi_bench.store.episode_table import RUN, from_csv, to_csv
from aocsi_gym.io.files import write_atomically

_DATA = Path(__file__).with_name("leaderboard_runs")


@dataclass
class Leaderboard:
    """Per-seed figures, the settings they were measured under, and who could not run.

    Attributes:
        curves: `[row of per_seed, training episode]` objectives; NaN where they were not kept.
    """

    per_seed: pd.DataFrame
    scenarios: dict[str, dict[str, Any]]
    absent: dict[tuple[str, str], str]
    curves: np.ndarray
    notices: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, results: Results) -> "Leaderboard":
        """From fresh results."""
        settings = {
            name: {key: value for key, value in own.items() if key != "definition"}
            for name, own in results.scenarios.items()
        }
        train = results.episodes.query("phase == 'train'")
        curves = train.pivot(index=RUN, columns="episode", values="objective")
        curves = curves.loc[pd.MultiIndex.from_frame(results.per_seed[RUN])]
        return cls(results.per_seed, settings, results.absent, curves.to_numpy(np.float32))

    @classmethod
    def shipped(cls) -> "Leaderboard":
        """The one in this package."""
        content = json.loads(_DATA.with_suffix(".json").read_text(encoding="utf-8"))
        file = _DATA.with_suffix(".csv")
        per_seed = from_csv(file.read_text(encoding="utf-8"), file, PER_SEED_COLUMNS)
        absent = {(scenario, agent): why for scenario, agent, why in content["absent"]}
        curves = np.load(_DATA.with_suffix(".npz"))["curves"]
        return cls(per_seed, content["scenarios"], absent, curves, content.get("notices", []))

    def ship(self) -> None:
        """Replace the one in this package."""
        absent = [[*key, why] for key, why in self.absent.items()]
        content = {"scenarios": self.scenarios, "absent": absent}
        write_atomically(_DATA.with_suffix(".json"), json.dumps(content, indent=1) + "\n")
        write_atomically(_DATA.with_suffix(".csv"), to_csv(self.per_seed, float_format="%.8g"))
        np.savez_compressed(file := io.BytesIO(), curves=self.curves)
        write_atomically(_DATA.with_suffix(".npz"), file.getvalue())

    def tables(self) -> list[Table]:
        """The ranking across scenarios, then each scenario's."""
        across = across_table(self.per_seed)
        return [
            *filter(None, [across]),
            *ranking_tables(self.per_seed, self.scenarios, self.absent),
        ]
