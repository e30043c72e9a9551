"""From beliefs to a price, and from a price to per-slot gain tables."""

from collections.abc import Callable

import numpy as np

from aocsi_agents.induction import Arms, sweep
from aocsi_agents.tables import IndexTable, break_even_key
from aocsi_gym.jit import kernel

_NO_INDICES = np.zeros(0, np.float32)
# Room for index rows: this many entries, or this many slots for every kind, whichever is more.
TABLE_ENTRIES, TABLE_SLOTS = 2**25, 128


def values_after(
    arms: Arms, price: float, steps: int, values: np.ndarray | None = None
) -> np.ndarray:
    """`[kind, cell]` values `steps` slots before those given, or before the episode's end."""
    n_kinds, _, cells = arms.rows.shape
    values = np.zeros((n_kinds, cells)) if values is None else values.copy()
    sweep(arms, price, values, steps, _NO_INDICES, np.empty((3, n_kinds), np.int32))
    return values


def start_value(arms: Arms, start: np.ndarray, price: float, horizon: int) -> float:
    """Σ V(price) per slot, with `start[kind, state]` users expected in each state at age 1."""
    return float((values_after(arms, price, horizon)[:, : start.shape[1]] * start).sum()) / horizon


def minimise_dual(
    value: Callable[[float], float], budget: int, top_rate: float, tolerance: float = 1e-9
) -> tuple[float, float]:
    """The price that minimises `value(price) + price × budget`, and that minimum.

    The dual is convex, and rises beyond the top rate. `tolerance` is relative to that rate.
    """
    from scipy.optimize import minimize_scalar

    if top_rate == 0:
        return 0.0, 0.0
    found = minimize_scalar(
        lambda price: value(float(price)) + price * budget,
        bounds=(0, top_rate),
        method="bounded",
        options={"xatol": tolerance * top_rate},
    )
    return float(found.x), float(found.fun)


def dual_price(
    arms: Arms, start: np.ndarray, budget: int, horizon: int, tolerance: float = 1e-9
) -> float:
    """The price at which these arms, left alone, ask for the budget on average."""
    return minimise_dual(
        lambda price: start_value(arms, start, price, horizon), budget, arms.rates.max(), tolerance
    )[0]


@kernel
def mixing_ages(
    transition: np.ndarray, stationary: np.ndarray, tolerance: float, limit: int
) -> np.ndarray:
    """Each kind's least age from which beliefs stay within `tolerance` (L1) of stationary.

    It is `limit` for a chain that has not mixed by then.
    """
    n_kinds, width, _ = transition.shape
    ages = np.full(n_kinds, limit)
    for kind in range(n_kinds):
        power = transition[kind].copy()
        product = np.empty_like(power)
        for age in range(1, limit):
            distance = 0.0
            for last in range(width):
                gap = 0.0
                for state in range(width):
                    gap += abs(power[last, state] - stationary[kind, state])
                    product[last, state] = 0
                    for via in range(width):
                        product[last, state] += power[last, via] * transition[kind, via, state]
                if power[last].any():  # not padding
                    distance = max(distance, gap)
            if distance <= tolerance:
                ages[kind] = age
                break
            power, product = product, power
    return ages


class GainPlanner:
    """Per-slot gain tables in bounded memory.

    Gains usually settle or start to repeat, and one short table covers the episode. When they do
    not, the episode is halved until a part fits, keeping only the values where parts meet.
    """

    def __init__(self, of_user: np.ndarray, horizon: int, positive_only: bool = False) -> None:
        self._of_user, self._horizon, self._positive_only = of_user, horizon, positive_only
        self._buffer = _NO_INDICES

    def use(self, arms: Arms, price: float) -> None:
        """Plan with these beliefs and this price from now on."""
        n_kinds, _, cells = arms.rows.shape
        row = n_kinds * cells
        size = min(row * self._horizon, max(TABLE_ENTRIES, row * TABLE_SLOTS), 2**30)
        if len(self._buffer) != size:
            self._buffer = np.empty(size, np.float32)
        self._arms, self._price = arms, float(price)
        self._ends = [(self._horizon, np.zeros((n_kinds, cells)))]
        self._longest, self._sure_to_fit = self._horizon, size // row
        self._table: IndexTable | None = None
        self._first_slot = 0

    def table(self, slot: int) -> IndexTable:
        """A table that covers `slot`. It is valid until the next call."""
        if self._table is not None and self._first_slot <= slot < self._table.end:
            return self._table
        arms = self._arms
        n_kinds, width, cells = arms.rows.shape
        spans = np.empty((3, n_kinds), np.int32)
        while self._ends[-1][0] <= slot:
            self._ends.pop()
        while True:
            end, values = self._ends[-1]
            if end - slot > self._longest:
                middle = (slot + end + 1) // 2
                self._ends.append((middle, values_after(arms, self._price, end - middle, values)))
            elif sweep(arms, self._price, values.copy(), end - slot, self._buffer, spans):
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
        )
        return self._table
