"""One phase of one run: its episodes go out in order, and a row comes back for each."""

import numpy as np

from aocsi_bench.play.meter import Tally, new_tally, take_reading
from aocsi_bench.play.protocol import Protocol, Row
from aocsi_gym import Scenario
from aocsi_gym.primitives.draws import next_key


class Ledger:
    """What all the environments of a phase share.

    Row k covers the k-th `horizon` slots that were played, in whichever lanes. So a curve shows
    what was earned after that many slots, and with one lane a row is an episode.

    Attributes:
        statistics: Those in force during each row.
        rows: The rows so far.
    """

    def __init__(self, scenario: Scenario, seed: int, protocol: Protocol, phase: str) -> None:
        self.scenario, self.seed, self.phase = scenario, seed, phase
        env_seed, self.statistics = protocol.phase(phase, scenario, seed)
        self.rows: list[Row] = []
        self.tally = new_tally(scenario.n_users)
        self._generator = np.random.default_rng(env_seed)
        self._keys: list[int] = []
        self._started = 0

    def in_force(self) -> Scenario:
        """The statistics for the slots that are played now."""
        return self.statistics[min(len(self.rows), len(self.statistics) - 1)]

    def next_keys(self, count: int) -> list[int]:
        """The keys of the next episodes: those that `reset` gives after the phase's seed."""
        self._started += count
        self._keys += [next_key(self._generator) for _ in range(self._started - len(self._keys))]
        return self._keys[self._started - count : self._started]

    def close_row(self, tally: Tally, account: int) -> None:
        """Turn a full account into the next row."""
        before, row = self.in_force(), {"phase": self.phase, "episode": len(self.rows) + 1}
        self.rows.append(row | take_reading(tally, account, self.scenario.is_replay))
        if self.in_force() is not before:
            self._started = len(self.rows)
