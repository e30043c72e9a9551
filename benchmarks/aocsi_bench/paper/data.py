"""The experiments' results as arrays over seeds and episodes."""

import numpy as np
import pandas as pd

from aocsi_bench.analysis.results import Results
from aocsi_gym import Scenario


class Curves:
    """Training throughput and yardsticks, by scenario."""

    def __init__(self, *results: Results) -> None:
        train = pd.concat([own.episodes for own in results]).query("phase == 'train'")
        self._rows = dict(iter(train.groupby(["scenario", "agent"], sort=False)))

    def has(self, scenario: Scenario, agent: str) -> bool:
        """Whether the agent ran there."""
        return (scenario.name, agent) in self._rows

    def of(self, scenario: Scenario, agent: str, column: str = "expected_throughput") -> np.ndarray:
        """`[seed, episode]`."""
        rows = self._rows[scenario.name, agent]
        return rows.pivot(index="seed", columns="episode", values=column).to_numpy()

    def share(self, scenario: Scenario, agent: str) -> np.ndarray:
        """`[seed, episode]`: 1 less the shortfall from `mgf`, in units of its gain over random."""
        mgf = self.of(scenario, "mgf")
        gain = (mgf - self.of(scenario, "mgf", "random")).mean()
        return 1 - (mgf - self.of(scenario, agent)) / gain


def last_tenth(curves: np.ndarray) -> np.ndarray:
    """`[seed]` means over the last tenth of the episodes."""
    return curves[:, -max(1, curves.shape[1] // 10) :].mean(axis=1)
