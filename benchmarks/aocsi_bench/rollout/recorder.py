"""The episode recorder, which attaches to the simulator under any environment or wrapper."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from aocsi_bench.rollout.episode_log import PROCESSES, ROWS_CLOSED, THREAD_LOCK, EpisodeLog
from aocsi_bench.rollout.forecast import Forecast, new_forecast
from aocsi_bench.rollout.measures import RunningSums, measure_step, new_running_sums
from aocsi_gym import Scenario
from aocsi_gym.engine.recording import Tables
from aocsi_gym.engine.simulator import Simulator
from aocsi_gym.model.user_classes import UserClasses
from aocsi_gym.primitives.jit import bound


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
        self._keys: dict[int, int] = {}
        self._classes: UserClasses | None = None
        self._tables: Tables | None = None
        self._rows_seen = 0
        simulator.recorder = self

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
            self._keys |= zip(new, log.next_keys(len(new)), strict=True)
            period, horizon = log.period(), log.scenario.horizon
            ended = [env for env in new if slots[env] and self.periods[env] == period]
            log.count_ended([min(int(slots[env]), horizon) for env in ended])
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
            state = (simulator.state(), simulator.outcome, simulator.tables, self._utilities)
            fixed = (self.forecast, self.running, *state, simulator.scenario.horizon)
            self._measure = bound(measure_step, *fixed, then=(self.periods, 0))
        periods = self.periods if idle is None else np.where(idle, -1, self.periods)
        while env := self._measure(periods, env):
            self.log.close_row(self.running, (env - 1) % len(self.running.sums))

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A saved policy may hold its training environment, which must load without the run.
        return (type(None), ()) if self.log.is_closed else super().__reduce_ex__(protocol)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tables": None, "_measure": None}
