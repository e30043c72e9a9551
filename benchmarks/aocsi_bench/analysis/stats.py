"""Intervals over seeds."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


def interval(values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The mean over axis 0, and the half-width of its 95% Student interval (NaN for one seed)."""
    array = np.asarray(values, float)
    count, mean = len(array), array.mean(axis=0)
    if count < 2:
        return mean, mean * np.nan
    return mean, stdtrit(count - 1, 0.975) * array.std(axis=0, ddof=1) / np.sqrt(count)


def interquartile_mean(values: np.ndarray) -> np.ndarray:
    """The mean of the middle half of the last axis."""
    count = values.shape[-1]
    return np.sort(values)[..., count // 4 : count - count // 4].mean(axis=-1)


def stratified_iqm(strata: Sequence[np.ndarray], resamples: int = 4000) -> tuple[float, ...]:
    """The interquartile mean of all scores, and its 95% bootstrap interval.

    Seeds are resampled within each scenario. Scenarios weigh alike, whatever their seed counts.
    """
    generator = np.random.default_rng(0)
    common = int(np.lcm.reduce([len(scores) for scores in strata]))

    def pooled(parts: Sequence[np.ndarray]) -> np.ndarray:
        evened = [np.repeat(part, common // part.shape[-1], axis=-1) for part in parts]
        return interquartile_mean(np.concatenate(evened, axis=-1))

    estimate = float(pooled(strata))
    if min(map(len, strata)) < 2:
        return estimate, np.nan, np.nan
    draws = pooled([generator.choice(scores, (resamples, len(scores))) for scores in strata])
    return estimate, *np.percentile(draws, [2.5, 97.5]).tolist()
