"""Intervals over seeds."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

# Student's interval alone holds the interquartile mean only 88% of the time on skewed scores.
_WIDENING = 1.6


def interval(values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The mean over axis 0, and the half-width of its 95% Student interval (NaN for one seed)."""
    array = np.asarray(values, float)
    count, mean = len(array), array.mean(axis=0)
    if count < 2:
        return mean, mean * np.nan
    return mean, stdtrit(count - 1, 0.975) * array.std(axis=0, ddof=1) / np.sqrt(count)


def interquartile_mean(scores: np.ndarray) -> np.ndarray:
    """The mean of the middle half of `[..., seed, scenario]` scores; NaN marks no run.

    Scenarios weigh alike, whatever their seed counts, and a score on a quartile counts in part.
    """
    present, flat = ~np.isnan(scores), (*scores.shape[:-2], -1)
    weights = (present / present.sum(axis=-2, keepdims=True) / scores.shape[-1]).reshape(flat)
    values = np.where(present, scores, 0).reshape(flat)
    order = values.argsort()
    edges = np.take_along_axis(weights, order, -1).cumsum(axis=-1).clip(0.25, 0.75)
    return 2 * (np.diff(edges, prepend=0.25) * np.take_along_axis(values, order, -1)).sum(axis=-1)


def iqm_interval(scores: np.ndarray, less: np.ndarray | None = None) -> tuple[float, float]:
    """The interquartile mean of `[seed, scenario]` scores, and its 95% half-width.

    With `less`, another agent's scores on the same runs, it is of the difference of the two means.
    Seeds are the unit, since scenarios share a seed's draws. The standard error is the jackknife's
    or that of each seed's own mean, whichever is larger: trimming can hide a few seeds' spread.
    """

    def of(part: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        own = interquartile_mean(part(scores))
        return own if less is None else own - interquartile_mean(part(less))

    present = ~np.isnan(scores)
    estimate, fewest = float(of(np.asarray)), present.sum(axis=0).min()
    if fewest < 2:
        return estimate, np.nan
    seeds, whole = np.flatnonzero(present.any(axis=1)), present.all(axis=1)
    left = [of(partial(np.delete, obj=seed, axis=0)) for seed in seeds]
    variance = (len(seeds) - 1) * np.var(left)
    if whole.sum() > 1:
        variance = max(variance, of(lambda own: own[whole, None]).var(ddof=1) / whole.sum())
    return estimate, float(_WIDENING * stdtrit(fewest - 1, 0.975) * np.sqrt(variance))
