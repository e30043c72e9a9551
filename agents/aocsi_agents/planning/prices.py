"""From beliefs to the price at which users, left alone, ask for the budget."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from aocsi_agents.planning.fairness import fair_ratios
from aocsi_agents.planning.induction import Arms, sweep
from aocsi_gym.model.scenario import FAIR_FLOOR

_NO_INDICES = np.zeros(0, np.float32)


def values_after(
    arms: Arms, price: float, steps: int, values: np.ndarray | None = None
) -> np.ndarray:
    """`[kind, cell]` values `steps` slots before those given, or before the episode's end."""
    values = np.zeros(arms.shape) if values is None else values.copy()
    sweep(arms, price, values, steps, _NO_INDICES, np.empty((3, len(values)), np.int32))
    return values


def start_value(arms: Arms, start: np.ndarray, price: float, horizon: int) -> float:
    """Σ V(price) per slot, with `start[kind, state]` users expected in each state at age 1."""
    return float((values_after(arms, price, horizon)[:, : start.shape[1]] * start).sum()) / horizon


def minimise_dual(
    value: Callable[[float], float], budget: int, top_rate: float, tolerance: float = 1e-9
) -> tuple[float, float]:
    """The price that minimises `value(price) + price × budget`, and that minimum.

    The dual is convex. It rises beyond the top rate, unless a service also saves delay; then the
    search is widened. `tolerance` is relative to its width.
    """
    from scipy.optimize import minimize_scalar

    if top_rate == 0:
        return 0.0, value(0.0)
    found = minimize_scalar(
        lambda price: value(float(price)) + price * budget,
        bounds=(0, top_rate),
        method="bounded",
        options={"xatol": tolerance * top_rate},
    )
    beyond = 1.001 * top_rate
    if found.x > top_rate / 2 and value(beyond) + beyond * budget < found.fun:
        return minimise_dual(value, budget, 8 * top_rate, tolerance)
    return float(found.x), float(found.fun)


class Batch(Protocol):
    """Some kinds of arm, as the dual sees them."""

    @property
    def counts(self) -> np.ndarray:
        """`[kind]` users."""

    @property
    def top_rate(self) -> float:
        """The most that one service can earn."""

    def values(self, price: float, weights: np.ndarray | None = None) -> np.ndarray:
        """`[kind]` Σ V(price) per slot, with rates multiplied by `weights[kind]`."""

    def total(self, price: float) -> float:
        """Their sum, with no weights."""


class Users(NamedTuple):
    """A `Batch` of independent users, `start[kind, state]` of them at age 1, with no backlog."""

    arms: Arms
    start: np.ndarray
    horizon: int

    @property
    def counts(self) -> np.ndarray:
        return self.start.sum(axis=1)

    @property
    def top_rate(self) -> float:
        return float(self.arms.rates.max())

    def values(self, price: float, weights: np.ndarray | None = None) -> np.ndarray:
        values = values_after(self.arms.weighted(weights), price, self.horizon)
        return (values[:, : self.start.shape[1]] * self.start).sum(axis=1) / self.horizon

    def total(self, price: float) -> float:
        # Not the sum of `values`: a price that differs in its last bit changes a seeded run.
        return start_value(self.arms, self.start, price, self.horizon)


class Dual(NamedTuple):
    """A bound, and where it is reached. The arrays are by kind, for the fair objective only."""

    bound: float
    price: float
    weights: np.ndarray | None = None  # their product over users is 1
    targets: np.ndarray | None = None  # ε + the user's rate


def solve_dual(
    batches: Sequence[Batch], budget: int, objective: str, tolerance: float = 1e-9
) -> Dual:
    """The price, and for fairness the weights, at which arms left alone ask for the budget."""
    top_rate = max(batch.top_rate for batch in batches)
    if objective != "fair":
        price, bound = minimise_dual(
            lambda price: sum(batch.total(price) for batch in batches),
            budget,
            top_rate,
            tolerance,
        )
        return Dual(bound, price)
    counts, floor = np.concatenate([batch.counts for batch in batches]), FAIR_FLOOR * top_rate
    edges = np.cumsum([len(batch.counts) for batch in batches])[:-1]

    def values(ratios: np.ndarray) -> np.ndarray:
        parts = zip(batches, np.split(ratios, edges), strict=True)
        return np.concatenate([batch.values(1.0, own) for batch, own in parts]) / counts

    # The bound's error is about the square of the ratios'.
    ratios, targets = fair_ratios(values, counts, budget, top_rate, floor, tolerance**0.5)
    price = float(np.exp(-np.average(np.log(ratios), weights=counts)))
    bound = price * (counts @ (floor * ratios + values(ratios)) + budget) / counts.sum()
    return Dual(float(bound), price, price * ratios, targets)
