"""One phase of one run: its episodes go out in order, and a row comes back for each."""

from itertools import groupby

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
        periods: The same, without repeats.
        rows: The rows so far.
    """

    def __init__(self, scenario: Scenario, seed: int, protocol: Protocol, phase: str) -> None:
        self.scenario, self.seed, self.phase = scenario, seed, phase
        env_seed, self.statistics = protocol.phase(phase, scenario, seed)
        self.rows: list[Row] = []
        self.periods = [next(group) for _, group in groupby(self.statistics, id)]
        self.tally = new_tally(scenario.n_users, len(self.periods))
        self._generator = np.random.default_rng(env_seed)

    def in_force(self) -> Scenario:
        """The statistics for the slots that are played now."""
        return self.statistics[min(len(self.rows), len(self.statistics) - 1)]

    def period(self) -> int:
        """Their place among `periods`."""
        return list(map(id, self.periods)).index(id(self.in_force()))

    def next_keys(self, count: int) -> list[int]:
        """The keys of the next episodes: those that `reset` gives after the phase's seed."""
        return [next_key(self._generator) for _ in range(count)]

    def close_row(self, tally: Tally, account: int) -> None:
        """Turn a full account into the next row."""
        row = {"phase": self.phase, "episode": len(self.rows) + 1}
        self.rows.append(row | take_reading(tally, account, self.scenario.is_replay))
