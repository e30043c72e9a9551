"""The episode log of one phase of a run: it hands out episodes in order, and keeps their rows."""

import os
import threading
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from aocsi_bench.rollout.measures import SLOTS, RunningSums, new_running_sums, take_reading
from aocsi_bench.rollout.protocol import Protocol, Row, periods_of
from aocsi_gym import Scenario
from aocsi_gym.primitives.draws import next_key

# Positions in `EpisodeLog.counts`. PROCESSES counts the processes that record into the log, SHORTER
# the episodes that were shorter than the one before, and COPIES the copies of environments that
# went on with the original's episode.
EPISODES_STARTED, ROWS_CLOSED, PROCESSES, LAST_LENGTH, SHORTER, COPIES = range(6)
VALIDATIONS_STARTED, VALIDATION_SLOTS = range(6, 8)
CLOSED = 2**40  # added to the count of PROCESSES when the log closes

# Held while a log changes, since a trainer may step its environments in several threads.
THREAD_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):  # or a child could inherit it from a thread that it lacks
    _release = THREAD_LOCK.release
    os.register_at_fork(
        before=THREAD_LOCK.acquire, after_in_parent=_release, after_in_child=_release
    )


class EpisodeLog:
    """The record of one phase of a run, which all the environments of the phase share.

    Row k covers the k-th `horizon` slots that were played, in whichever envs. So a curve shows
    what was earned after that many slots, and with one env a row is an episode.

    Attributes:
        statistics: For each row, the scenario with the channel statistics that hold during it.
        periods: The same scenarios, without consecutive repeats.
        running: The sums of the row in progress.
        counts: The counters, at the positions `EPISODES_STARTED` to `VALIDATION_SLOTS`.
        newest_recorders: What `EpisodeRecorder` keeps to notice envs that are left in mid-episode.
    """

    def __init__(self, scenario: Scenario, seed: int, protocol: Protocol, phase: str) -> None:
        self.scenario = scenario.for_evaluation if phase == "eval" else scenario
        self.seed, self.phase = seed, phase
        env_seed, self.statistics = protocol.phase(phase, scenario, seed)
        self.periods = periods_of(self.statistics)
        n_episodes = len(self.statistics) + 1 if scenario.redraws else 0
        self.running = new_running_sums(scenario, len(self.periods), 1, n_episodes)
        self.counts: Any = [0] * 8
        self.newest_recorders: list[tuple[Any, Any]] = []
        self._rows: list[Row] = []
        self._generator, self._drawn = np.random.default_rng(env_seed), 0

    @property
    def rows(self) -> list[Row]:
        """The rows that have been closed so far."""
        return self._rows

    @property
    def is_closed(self) -> bool:
        """Whether no further slot may be played. Only a shared log is ever closed."""
        return self.counts[PROCESSES] >= CLOSED

    def current_statistics(self) -> Scenario:
        """Return the scenario whose statistics hold for the slots that are played now."""
        return self.statistics[min(self.counts[ROWS_CLOSED], len(self.statistics) - 1)]

    def period(self) -> int:
        """Return the position of the current statistics in `periods`."""
        return list(map(id, self.periods)).index(id(self.current_statistics()))

    def locked(self) -> AbstractContextManager:
        """Return the lock to hold while changing the log."""
        return THREAD_LOCK

    def next_keys(self, count: int) -> list[int]:
        """Return the next episodes' random keys, as `reset` gives them after the phase's seed."""
        if others := self.counts[EPISODES_STARTED] - self._drawn:  # taken in other processes
            self._generator.bit_generator.advance(others)  # type: ignore[attr-defined]
        self._drawn = self.counts[EPISODES_STARTED] = self.counts[EPISODES_STARTED] + count
        return [next_key(self._generator) for _ in range(count)]

    def count_ended(self, lengths: list[int]) -> None:
        """Record the lengths of the episodes that a reset, or a new env, ends."""
        for length in lengths:
            self.counts[SHORTER] += length < self.counts[LAST_LENGTH]
            self.counts[LAST_LENGTH] = length

    def irregular(self) -> list[int]:
        """Return how many episodes were shorter than the one before, and the number of rows.

        The count of `COPIES` follows, if there were any. With neither, the list is empty.
        """
        if self.counts[COPIES]:
            return [self.counts[SHORTER], self.counts[ROWS_CLOSED], self.counts[COPIES]]
        return [self.counts[SHORTER], self.counts[ROWS_CLOSED]] if self.counts[SHORTER] else []

    def close_row(self, running: RunningSums, index: int) -> None:
        """Turn the sums at `index` of `running` into the next row, and set them to zero."""
        self._keep(self._row(running, index))
        self.counts[ROWS_CLOSED] += 1

    def slots_played(self) -> int:
        """Return how many slots have been counted."""
        return self.counts[ROWS_CLOSED] * self.scenario.horizon + int(self.running.sums[0, SLOTS])

    def close(self) -> list[Row]:
        """Return the closed rows, and a short last row of any slots played since."""
        with self.locked():
            rows, rest = list(self.rows), RunningSums(*map(np.array, self.running))
            follows_on = len(rows) == self.counts[ROWS_CLOSED]
            return [*rows, self._row(rest, 0)] if rest.sums[0, SLOTS] and follows_on else rows

    def _row(self, running: RunningSums, index: int) -> Row:
        row = {"phase": self.phase, "episode": self.counts[ROWS_CLOSED] + 1}
        return row | take_reading(running, index, self.scenario)

    def _keep(self, row: Row) -> None:
        self._rows.append(row)

    def __deepcopy__(self, memo: dict) -> "EpisodeLog":
        return self  # the slots of a copied environment count too
