"""The episode recorder, which attaches to the simulator under any environment or wrapper."""

import os
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from aocsi_bench.rollout.episode_log import (
    COPIES,
    EPISODES_STARTED,
    PROCESSES,
    ROWS_CLOSED,
    THREAD_LOCK,
    VALIDATION_SLOTS,
    VALIDATIONS_STARTED,
    EpisodeLog,
)
from aocsi_bench.rollout.forecast import Forecast, new_forecast
from aocsi_bench.rollout.measures import RunningSums, measure_step, new_running_sums
from aocsi_bench.rollout.protocol import VALIDATION
from aocsi_gym import Scenario
from aocsi_gym.engine.recording import Tables
from aocsi_gym.engine.simulator import Simulator
from aocsi_gym.model.user_classes import UserClasses
from aocsi_gym.primitives.draws import next_key
from aocsi_gym.primitives.jit import bound

_LIVE: "weakref.WeakSet[EpisodeRecorder]" = weakref.WeakSet()


class EpisodeRecorder:
    """Makes a simulator play an episode log's episodes, whatever its seeds, and records each slot.

    When the statistics change, episodes in progress are cut short.

    Args:
        log: The episode log to record into.
        simulator: The simulator to attach to.
        by_env: Give each env's episode a row of its own. By default, a row is `horizon` slots of
            any envs.
    """

    def __init__(self, log: EpisodeLog, simulator: Simulator, by_env: bool = False) -> None:
        self.log, self.simulator = log, simulator
        num_envs = len(simulator.ages)
        self._sums_by_env = (
            new_running_sums(log.scenario, len(log.periods), num_envs) if by_env else None
        )
        self.periods = np.zeros(num_envs, np.int64)  # each env's position in `log.periods`
        self._utilities = np.zeros(num_envs)
        self._episodes = np.zeros(num_envs, np.int64)  # each env's position in `log.statistics`
        self._keys: dict[int, int] = {}
        self._classes: UserClasses | None = None
        self._tables: Tables | None = None
        self._rows_seen, self._has_stepped = 0, False
        self._copied: set[int] = set()  # the envs that are still in the episode of an original
        simulator.recorder = self
        with THREAD_LOCK:
            _LIVE.add(self)

    @property
    def running(self) -> RunningSums:
        """The sums to which this recorder adds each slot."""
        return self._sums_by_env or self.log.running

    @property
    def forecast(self) -> Forecast:
        """The tables of expected earnings and weights, for the simulator's current statistics."""
        if self._classes is not self.simulator.classes:
            self._classes = self.simulator.classes
            self._forecast = new_forecast(self._classes, self.simulator.current[0])
        return self._forecast

    def episodes(self, envs: Sequence[int]) -> list[tuple[int, Scenario]]:
        """Return the random key and the statistics of the next episode of each of `envs`.

        An env keeps an episode of which it has played nothing.
        """
        log, slots = self.log, self.simulator.slots
        new = [env for env in envs if slots[env] or env not in self._keys]
        with log.locked():
            log.count_ended(self._lengths(new))
            numbers = log.counts[EPISODES_STARTED] + np.arange(len(new))
            self._episodes[new] = np.minimum(numbers, len(log.statistics))
            self._keys |= zip(new, log.next_keys(len(new)), strict=True)
            period = log.period()
        self._copied.difference_update(envs)
        for env in envs:
            self.periods[env] = period
        return [(self._keys[env], log.periods[period]) for env in envs]

    def slot_played(self, idle: np.ndarray | None) -> None:
        """Record the last slot of each env that is not `idle`, and close each row as it fills."""
        counts = self.log.counts
        with self.log.locked() if counts[PROCESSES] > 1 else THREAD_LOCK:
            self._add_slot(idle)
        if counts[ROWS_CLOSED] != self._rows_seen and len(self.log.periods) > 1:
            self._rows_seen = counts[ROWS_CLOSED]
            self.simulator.truncate(self.periods != self.log.period())

    def _add_slot(self, idle: np.ndarray | None) -> None:
        simulator, env = self.simulator, 0
        if self._tables is not simulator.tables:
            self._tables = simulator.tables
            self.log.counts[COPIES] += bool(self._copied)
            if not self._has_stepped:
                self._count_abandoned_envs()
            state = (simulator.state(), simulator.outcome, simulator.tables, self._utilities)
            fixed = (
                self.forecast,
                self.running,
                *state,
                self._episodes,
                simulator.scenario.horizon,
            )
            self._measure = bound(measure_step, *fixed, then=(self.periods, 0))
        periods = self.periods if idle is None else np.where(idle, -1, self.periods)
        while env := self._measure(periods, env):
            self.log.close_row(self.running, (env - 1) % len(self.running.sums))

    def _lengths(self, envs: Iterable[int]) -> list[int]:
        """Return how long the episodes of `envs` are, unless a change of statistics cut them."""
        slots, period = self.simulator.slots, self.log.period()
        begun = [env for env in envs if slots[env] and env in self._keys]
        horizon = self.log.scenario.horizon
        return [min(int(slots[env]), horizon) for env in begun if self.periods[env] == period]

    def _count_abandoned_envs(self) -> None:
        """At this recorder's first step, count the episodes that were left for a new env.

        A recorder was left if it has not moved between the first steps of the next two.
        """
        self._has_stepped, newest = True, self.log.newest_recorders
        if len(newest) == 2:
            oldest, position = newest.pop(0)
            if oldest._position() == position:  # envs that step in turns are all at slot 1 at first
                self.log.count_ended([n for n in oldest._lengths(oldest._keys) if n > 1])
        newest[:] = [(recorder, recorder._position()) for recorder, _ in newest] + [(self, None)]

    def _position(self) -> tuple[list[int], list[int]]:
        return list(self._keys.values()), self.simulator.slots.tolist()

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A saved policy may hold its training environment, which must load without the run.
        return (type(None), ()) if self.log.is_closed else super().__reduce_ex__(protocol)

    def __getstate__(self) -> dict[str, Any]:
        # A copy's next reset takes a new episode, even if the original has played none of its own.
        copied = {"_keys": {}, "_copied": self._copied | self._keys.keys()}
        return vars(self) | {"_tables": None, "_measure": None} | copied


class ValidationRecorder(EpisodeRecorder):
    """Gives a simulator fading of its own, and only counts its slots, apart from the training's."""

    def episodes(self, envs: Sequence[int]) -> list[tuple[int, Scenario]]:
        log = self.log
        with log.locked():
            first = log.counts[VALIDATIONS_STARTED]
            log.counts[VALIDATIONS_STARTED] += len(envs)
        seeds = ([log.seed + VALIDATION, first + number + 1] for number in range(len(envs)))
        return [(next_key(np.random.default_rng(seed)), log.current_statistics()) for seed in seeds]

    def slot_played(self, idle: np.ndarray | None) -> None:
        with self.log.locked() if self.log.counts[PROCESSES] > 1 else THREAD_LOCK:
            idle_envs = 0 if idle is None else int(idle.sum())
            self.log.counts[VALIDATION_SLOTS] += len(self.periods) - idle_envs


def _become_copies() -> None:
    for recorder in list(_LIVE):
        vars(recorder).update(recorder.__getstate__())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_become_copies)
