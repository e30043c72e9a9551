"""One phase of one run: its episodes go out in order, and a row comes back for each."""

import os
import threading
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from aocsi_bench.play.meter import SLOTS, Tally, new_tally, take_reading
from aocsi_bench.play.protocol import Protocol, Row, periods_of
from aocsi_gym import Scenario
from aocsi_gym.primitives.draws import next_key

# USERS: processes that meter into it. SHORTER: episodes that were shorter than the one before.
EPISODES_OUT, ROWS_IN, USERS, LAST_LENGTH, SHORTER = range(5)
CLOSED = 2**40  # is added to USERS

# Held while a ledger changes, since a trainer may step its environments in several threads.
THREAD_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):  # or a child could inherit it from a thread that it lacks
    _release = THREAD_LOCK.release
    os.register_at_fork(
        before=THREAD_LOCK.acquire, after_in_parent=_release, after_in_child=_release
    )


class Ledger:
    """What all the environments of a phase share.

    Row k covers the k-th `horizon` slots that were played, in whichever lanes. So a curve shows
    what was earned after that many slots, and with one lane a row is an episode.

    Attributes:
        statistics: Those in force during each row.
        periods: The same, without repeats.
        counts: The numbers named above.
    """

    def __init__(self, scenario: Scenario, seed: int, protocol: Protocol, phase: str) -> None:
        self.scenario = scenario if phase == "train" else scenario.for_evaluation
        self.seed, self.phase = seed, phase
        env_seed, self.statistics = protocol.phase(phase, scenario, seed)
        self.periods = periods_of(self.statistics)
        self.tally = new_tally(scenario, len(self.periods))
        self.counts: Any = [0] * 5
        self._rows: list[Row] = []
        self._generator, self._drawn = np.random.default_rng(env_seed), 0

    @property
    def rows(self) -> list[Row]:
        """The rows so far."""
        return self._rows

    @property
    def is_closed(self) -> bool:
        """Whether no further slot may be played. Only a shared ledger is ever closed."""
        return self.counts[USERS] >= CLOSED

    def in_force(self) -> Scenario:
        """The statistics for the slots that are played now."""
        return self.statistics[min(self.counts[ROWS_IN], len(self.statistics) - 1)]

    def period(self) -> int:
        """Their place among `periods`."""
        return list(map(id, self.periods)).index(id(self.in_force()))

    def locked(self) -> AbstractContextManager:
        """Hold this while changing the ledger."""
        return THREAD_LOCK

    def next_keys(self, count: int) -> list[int]:
        """The keys of the next episodes: those that `reset` gives after the phase's seed."""
        if others := self.counts[EPISODES_OUT] - self._drawn:  # taken in other processes
            self._generator.bit_generator.advance(others)  # type: ignore[attr-defined]
        self._drawn = self.counts[EPISODES_OUT] = self.counts[EPISODES_OUT] + count
        return [next_key(self._generator) for _ in range(count)]

    def count_ended(self, lengths: list[int]) -> None:
        """Note the episodes that a reset ends."""
        for length in lengths:
            self.counts[SHORTER] += length < self.counts[LAST_LENGTH]
            self.counts[LAST_LENGTH] = length

    def irregular(self) -> list[int]:
        """How often an episode was shorter than the one before, and in how many rows, if ever."""
        return [self.counts[SHORTER], self.counts[ROWS_IN]] if self.counts[SHORTER] else []

    def close_row(self, tally: Tally, account: int) -> None:
        """Turn an account into the next row."""
        self._keep(self._row(tally, account))
        self.counts[ROWS_IN] += 1

    def slots_played(self) -> int:
        """Return how many slots have been counted."""
        return self.counts[ROWS_IN] * self.scenario.horizon + int(self.tally.sums[0, SLOTS])

    def close(self) -> list[Row]:
        """Return the rows, and a short one of the slots played since."""
        with self.locked():
            rows, rest = list(self.rows), Tally(*map(np.array, self.tally))
            follows_on = len(rows) == self.counts[ROWS_IN]
            return [*rows, self._row(rest, 0)] if rest.sums[0, SLOTS] and follows_on else rows

    def _row(self, tally: Tally, account: int) -> Row:
        row = {"phase": self.phase, "episode": self.counts[ROWS_IN] + 1}
        return row | take_reading(tally, account, self.scenario)

    def _keep(self, row: Row) -> None:
        self._rows.append(row)

    def __deepcopy__(self, memo: dict) -> "Ledger":
        return self  # the slots of a copied environment count too
