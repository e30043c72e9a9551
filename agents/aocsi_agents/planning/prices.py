"""From beliefs to the price at which users, left alone, ask for the budget."""

from collections.abc import Callable

import numpy as np

from aocsi_agents.planning.induction import Arms, sweep

_NO_INDICES = np.zeros(0, np.float32)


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
