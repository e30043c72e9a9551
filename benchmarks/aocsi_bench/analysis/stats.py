"""Means over seeds, and their 95% confidence intervals."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

# Student's interval alone holds the interquartile mean only 88% of the time on skewed scores.
_WIDENING = 1.6


def interval(values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean over axis 0, and its 95% Student's t half-width (NaN for one seed)."""
    array = np.asarray(values, float)
    count, mean = len(array), array.mean(axis=0)
    if count < 2:
        return mean, mean * np.nan
    return mean, stdtrit(count - 1, 0.975) * array.std(axis=0, ddof=1) / np.sqrt(count)


def interquartile_mean(scores: np.ndarray) -> np.ndarray:
    """Return the mean of the middle half of `[..., seed, scenario]` scores; NaN marks no run.

    Scenarios weigh alike, whatever their seed counts, and a score on a quartile counts in part.
    """
    present, flat = ~np.isnan(scores), (*scores.shape[:-2], -1)
    weights = (present / present.sum(axis=-2, keepdims=True) / scores.shape[-1]).reshape(flat)
    values = np.where(present, scores, 0).reshape(flat)
    order = values.argsort()
    edges = np.take_along_axis(weights, order, -1).cumsum(axis=-1).clip(0.25, 0.75)
    return 2 * (np.diff(edges, prepend=0.25) * np.take_along_axis(values, order, -1)).sum(axis=-1)


def iqm_interval(scores: np.ndarray, baseline: np.ndarray | None = None) -> tuple[float, float]:
    """Return the interquartile mean of `[seed, scenario]` scores, and its 95% half-width.

    With `baseline`, another agent's scores on the same runs, both are of the difference of the two
    means. Seeds are the unit, since scenarios share a seed's draws. The standard error is the
    jackknife's or that of the per-seed means, whichever is larger: trimming can hide a few seeds'
    spread.
    """

    def statistic(select: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        iqm = interquartile_mean(select(scores))
        return iqm if baseline is None else iqm - interquartile_mean(select(baseline))

    present = ~np.isnan(scores)
    estimate, min_seeds = float(statistic(np.asarray)), present.sum(axis=0).min()
    if min_seeds < 2:
        return estimate, np.nan
    seeds, complete = np.flatnonzero(present.any(axis=1)), present.all(axis=1)
    leave_one_out = [statistic(partial(np.delete, obj=seed, axis=0)) for seed in seeds]
    variance = (len(seeds) - 1) * np.var(leave_one_out)
    if complete.sum() > 1:
        variance = max(
            variance, statistic(lambda values: values[complete, None]).var(ddof=1) / complete.sum()
        )
    return estimate, float(_WIDENING * stdtrit(min_seeds - 1, 0.975) * np.sqrt(variance))
