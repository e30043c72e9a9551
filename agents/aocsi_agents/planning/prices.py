"""The search for the price at which independent users demand exactly the budget."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aocsi_agents.planning.arms import Arms
from aocsi_agents.planning.induction import sweep

_NO_INDICES = np.zeros(0, np.float32)


def values_after(
    arms: Arms, price: float, steps: int, values: np.ndarray | None = None
) -> np.ndarray:
    """Return `[class, cell]` values `steps` slots before `values`, or before the episode ends."""
    values = np.zeros(arms.shape) if values is None else values.copy()
    sweep(arms, price, values, steps, _NO_INDICES, np.empty((3, len(values)), np.int32))
    return values


def start_value(arms: Arms, start: np.ndarray, price: float, horizon: int) -> float:
    """Return the users' total value per slot at `price`, over a whole episode.

    `start[class, state]` is the expected number of users who begin in each state, at age 1.
    """
    return float((values_after(arms, price, horizon)[:, : start.shape[1]] * start).sum()) / horizon


def minimise_dual(
    value: Callable[[float], float], budget: int, top_rate: float, tolerance: float = 1e-9
) -> tuple[float, float]:
    """Return the price that minimises `value(price) + price × budget`, and that minimum.

    The dual is convex. It rises beyond the top rate, unless a service also saves delay; then the
    search is widened. `tolerance` is relative to its width.
    """
    from scipy.optimize import minimize_scalar

    if top_rate == 0:
        return 0.0, value(0.0)
    result = minimize_scalar(
        lambda price: value(float(price)) + price * budget,
        bounds=(0, top_rate),
        method="bounded",
        options={"xatol": tolerance * top_rate},
    )
    beyond = 1.001 * top_rate
    if result.x > top_rate / 2 and value(beyond) + beyond * budget < result.fun:
        return minimise_dual(value, budget, 8 * top_rate, tolerance)
    return float(result.x), float(result.fun)


class IndependentUsers(NamedTuple):
    """A `Batch` of independent users.

    `start[class, state]` is the expected number who begin in each state, at age 1 with no backlog.
    """

    arms: Arms
    start: np.ndarray
    horizon: int

    @property
    def counts(self) -> np.ndarray:
        """The number of users in each class."""
        return self.start.sum(axis=1)

    @property
    def top_rate(self) -> float:
        """The most that one service can earn."""
        return float(self.arms.rates.max())

    def values(self, price: float, weights: np.ndarray | None = None) -> np.ndarray:
        """Return each class's total value per slot at `price`, with rates times `weights`."""
        values = values_after(self.arms.weighted(weights), price, self.horizon)
        return (values[:, : self.start.shape[1]] * self.start).sum(axis=1) / self.horizon

    def total(self, price: float) -> float:
        """Return the unweighted value per slot at `price`, summed over all users."""
        # Not the sum of `values`: a price that differs in its last bit changes a seeded run.
        return start_value(self.arms, self.start, price, self.horizon)
