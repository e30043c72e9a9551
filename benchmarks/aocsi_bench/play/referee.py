"""The one metered environment: a referee on the simulator, whatever face is built on it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from aocsi_bench.play.forecast import Forecast, new_forecast
from aocsi_bench.play.ledger import ROWS_IN, THREAD_LOCK, USERS, Ledger
from aocsi_bench.play.meter import Tally, measure_step, new_tally
from aocsi_gym import Scenario
from aocsi_gym.engine.kinds import Kinds
from aocsi_gym.engine.refereeing import Tables
from aocsi_gym.engine.simulator import Simulator
from aocsi_gym.primitives.jit import bound


class MeteringReferee:
    """Makes a simulator play a ledger's episodes, whatever seeds it gets, and meters each slot.

    When the statistics change, episodes in progress are cut short.

    Args:
        by_lane: Give each lane's episode a row of its own, in place of the ledger's blocks.
    """

    def __init__(self, ledger: Ledger, simulator: Simulator, by_lane: bool = False) -> None:
        self.ledger, self.simulator = ledger, simulator
        n_lanes = len(simulator.ages)
        self._own = new_tally(ledger.scenario, len(ledger.periods), n_lanes) if by_lane else None
        self.periods = np.zeros(n_lanes, np.int64)  # [lane]: which statistics it has
        self._worth = np.zeros(n_lanes)
        self._keys: dict[int, int] = {}
        self._kinds: Kinds | None = None
        self._tables: Tables | None = None
        self._rows_seen = 0
        simulator.referee = self

    @property
    def tally(self) -> Tally:
        """Where its sums go."""
        return self._own or self.ledger.tally

    @property
    def forecast(self) -> Forecast:
        """The tables for the statistics that the simulator now has."""
        if self._kinds is not self.simulator.kinds:
            self._kinds = self.simulator.kinds
            self._forecast = new_forecast(self._kinds, self.simulator.current[0])
        return self._forecast

    def episodes(self, lanes: Sequence[int]) -> list[tuple[int, Scenario]]:
        """The ledger's next ones. A lane keeps an episode of which it has played nothing."""
        ledger, slots = self.ledger, self.simulator.slots
        new = [lane for lane in lanes if slots[lane] or lane not in self._keys]
        with ledger.locked():
            self._keys |= zip(new, ledger.next_keys(len(new)), strict=True)
            period, horizon = ledger.period(), ledger.scenario.horizon
            ended = [lane for lane in new if slots[lane] and self.periods[lane] == period]
            ledger.count_ended([min(int(slots[lane]), horizon) for lane in ended])
        for lane in lanes:
            self.periods[lane] = period
        return [(self._keys[lane], ledger.periods[period]) for lane in lanes]

    def slot_played(self, idle: np.ndarray | None) -> None:
        """Meter it, lane by lane, and close each row as it fills."""
        counts = self.ledger.counts
        with self.ledger.locked() if counts[USERS] > 1 else THREAD_LOCK:
            self._add_slot(idle)
        if counts[ROWS_IN] != self._rows_seen and len(self.ledger.periods) > 1:
            self._rows_seen = counts[ROWS_IN]
            self.simulator.truncate(self.periods != self.ledger.period())

    def _add_slot(self, idle: np.ndarray | None) -> None:
        simulator, lane = self.simulator, 0
        if self._tables is not simulator.tables:
            self._tables = simulator.tables
            state = (simulator.lane(slice(None)), simulator.outcome, simulator.tables, self._worth)
            fixed = (self.forecast, self.tally, *state, simulator.scenario.horizon)
            self._measure = bound(measure_step, *fixed, then=(self.periods, 0))
        periods = self.periods if idle is None else np.where(idle, -1, self.periods)
        while lane := self._measure(periods, lane):
            self.ledger.close_row(self.tally, (lane - 1) % len(self.tally.sums))

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A saved policy may hold its training environment, which must load without the run.
        return (type(None), ()) if self.ledger.is_closed else super().__reduce_ex__(protocol)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tables": None, "_measure": None}
