"""The dual of proportional fairness: a weight for each kind of user, and one price.

A geometric mean is at most the mean of w × (ε + x) if the weights' product is 1, so any weights
and any price give a bound. Only their ratio u matters to a user: let U(u) be its value when its
rates are multiplied by u and a service costs 1. U is convex, and its slope is the user's rate x.
At the best ratios, u × (ε + x) is at the same level for all.
"""

from collections.abc import Callable

import numpy as np

_FIRST_RATIOS = (1, 1.4, 2, 3, 8, 100, 1e9)  # over the top rate: below 1 nobody is served
_FIRST_STEP, _SHRINK = 1.0, 0.55  # in log u


def fair_ratios(
    values: Callable[[np.ndarray], np.ndarray],
    counts: np.ndarray,
    budget: int,
    top_rate: float,
    floor: float,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each kind's best u, to a relative `tolerance`, and its ε + x there.

    `values(ratios)` is each kind's U for one of its `counts` users. It is tabulated, ever more
    finely around the ratios that are best for the table so far.
    """
    tried = [np.full(len(counts), ratio / top_rate) for ratio in _FIRST_RATIOS]
    found, step = list(map(values, tried)), _FIRST_STEP
    while True:
        ratios, level = _best_on_chords(np.array(tried), np.array(found), counts, budget, floor)
        if step < tolerance:
            return ratios, level / ratios
        tried += [ratios * np.exp(-step), ratios * np.exp(step)]
        found += map(values, tried[-2:])
        step *= _SHRINK


def _best_on_chords(
    tried: np.ndarray, found: np.ndarray, counts: np.ndarray, budget: int, floor: float
) -> tuple[np.ndarray, float]:
    """The best ratios and their level, if U is straight between the `[point, kind]` given."""
    from scipy.optimize import brentq

    order = tried.argsort(axis=0)
    knots, heights = np.take_along_axis(tried, order, 0), np.take_along_axis(found, order, 0)
    widths = np.diff(knots, axis=0)
    rates = np.diff(heights, axis=0) / np.maximum(widths, 1e-9 * knots[1:])
    slopes = floor + np.maximum.accumulate(rates.clip(0), axis=0)

    def covered(level: float) -> np.ndarray:
        """How much of each chord lies below the best ratio."""
        return (level / slopes - knots[:-1]).clip(0, widths)

    def unused(log_level: float) -> float:
        """The budget less the services asked for: a user's are the level less εu + U."""
        level = np.exp(log_level)
        worth = floor * knots[0] + heights[0] + (covered(level) * slopes).sum(axis=0)
        return float(budget - counts @ (level - worth))

    ends = np.log([floor * knots.min(), 2 * (knots[-1] * slopes[-1]).max() + 2])
    level = float(np.exp(brentq(unused, *ends, xtol=1e-9)))
    return knots[0] + covered(level).sum(axis=0), level
