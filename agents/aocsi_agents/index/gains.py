"""Index tables of the gain from serving each user in each slot, at a given price."""

import numpy as np

from aocsi_agents.base import Problem
from aocsi_agents.index.table import IndexTable, Shares, break_even_key
from aocsi_agents.planning.arms import Arms
from aocsi_agents.planning.induction import sweep
from aocsi_agents.planning.prices import values_after
from aocsi_gym.extensions.fairness import FAIR_FLOOR

# Room for index rows: this many entries, or this many slots for every class, whichever is more.
TABLE_ENTRIES, TABLE_SLOTS = 2**25, 128
# A user's rate rises by about this many per cent for each one per cent of weight.
_ELASTICITY = 1.5


class GainPlanner:
    """Computes per-slot gain tables by backward induction, in bounded memory.

    Gains usually settle or start to repeat, and one short table covers the episode. When they do
    not, the episode is halved until a part fits, keeping only the values where parts meet.
    """

    def __init__(self, of_user: np.ndarray, horizon: int, positive_only: bool = False) -> None:
        self._of_user, self._horizon, self._positive_only = of_user, horizon, positive_only
        self._buffer = np.zeros(0, np.float32)

    def use(self, arms: Arms, price: float, max_cells: int = 0) -> None:
        """Plan with these arms and this price from now on.

        The buffer is sized for arms of at least `max_cells` cells, so that it can be reused.
        """
        n_classes, cells = arms.shape
        row = n_classes * max(cells, max_cells)
        size = min(row * self._horizon, max(TABLE_ENTRIES, row * TABLE_SLOTS), 2**30)
        if len(self._buffer) != size + cells:
            self._buffer = np.empty(size + cells, np.float32)
            self._buffer[size:] = np.inf  # the row of `serving`
        self._rows = self._buffer[:size]
        self._arms, self._price = arms, float(price)
        self._ends = [(self._horizon, np.zeros((n_classes, cells)))]
        self._longest, self._sure_to_fit = self._horizon, size // (n_classes * cells)
        self._table: IndexTable | None = None
        self._first_slot = 0

    def table(self, slot: int) -> IndexTable:
        """Return an index table that covers `slot`. It is valid until the next call."""
        if self._table is not None and self._first_slot <= slot < self._table.end:
            return self._table
        arms = self._arms
        n_classes, width, cells = arms.rows.shape
        spans = np.empty((3, n_classes), np.int32)
        while self._ends[-1][0] <= slot:
            self._ends.pop()
        while True:
            end, values = self._ends[-1]
            if end - slot > self._longest:
                middle = (slot + end + 1) // 2
                self._ends.append((middle, values_after(arms, self._price, end - middle, values)))
            elif sweep(arms, self._price, values.copy(), end - slot, self._rows, spans):
                break
            else:
                self._longest = self._sure_to_fit
        first, depth, period = np.ascontiguousarray(spans[:, self._of_user])
        self._first_slot = slot
        self._table = IndexTable(
            self._buffer.view(np.int32),
            first,
            depth,
            period,
            width,
            cells // width,
            end,
            break_even_key(self._price),
            self._positive_only,
            levels=arms.shape[1] // cells,
        )
        return self._table

    def serving(self, users: np.ndarray, slot: int) -> IndexTable:
        """Return the index table for `slot`, with `users` ranked ahead of all others."""
        table = self.table(slot)
        first, depth, period = spans = np.array([table.first, table.depth, table.period])
        spans[:, users] = [[len(self._rows)], [1], [1]]
        return table._replace(first=first, depth=depth, period=period)


def fair_shares(problem: Problem, targets: np.ndarray) -> Shares:
    """Return the feedback that corrects each user's weight by how far it is from its target.

    `targets[user]` is the ε + x, with x its throughput, that the user should end the episode with.
    """
    floor, horizon = FAIR_FLOOR * problem.rate_table.max(), problem.horizon
    pace = (targets - floor).clip(0)
    return Shares(targets * horizon, pace, _ELASTICITY * pace, floor * horizon, horizon)
