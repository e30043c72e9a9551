"""The experiments' results as arrays over seeds and episodes."""

import numpy as np
import pandas as pd

from aocsi_bench.analysis.results import Results
from aocsi_gym import Scenario


class Curves:
    """Learning curves from the training episodes of some results, by scenario and agent."""

    def __init__(self, *results: Results) -> None:
        train = pd.concat([result.episodes for result in results]).query("phase == 'train'")
        self._rows = dict(iter(train.groupby(["scenario", "agent"], sort=False)))

    def has(self, scenario: Scenario, agent: str) -> bool:
        """Return whether the agent ran on the scenario."""
        return (scenario.name, agent) in self._rows

    def of(self, scenario: Scenario, agent: str, column: str = "expected_throughput") -> np.ndarray:
        """Return a column of the agent's episodes on a scenario, shaped `(seeds, episodes)`."""
        rows = self._rows[scenario.name, agent]
        return rows.pivot(index="seed", columns="episode", values=column).to_numpy()

    def share(self, scenario: Scenario, agent: str) -> np.ndarray:
        """Return the agent's share of `mgf`'s gain over random, with shape `(seeds, episodes)`.

        It is 1 less the shortfall from `mgf` in each episode, in units of that mean gain.
        """
        mgf = self.of(scenario, "mgf")
        gain = (mgf - self.of(scenario, "mgf", "random")).mean()
        return 1 - (mgf - self.of(scenario, agent)) / gain


def last_tenth(curves: np.ndarray) -> np.ndarray:
    """Return each seed's mean over the last tenth of the episodes."""
    return curves[:, -max(1, curves.shape[1] // 10) :].mean(axis=1)
