"""Ranks from comparisons of pairs of agents, each on the seeds that the two share."""

import math
from collections.abc import Callable, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from aocsi_bench.analysis.stats import interval

TIE_MARGIN = 0.02  # of score: agents that are further apart never share a rank
_ROUNDING = 1e-7  # relative; the leaderboard keeps eight digits

# Takes `[seed, scenario]` values, and optionally another agent's to subtract. Returns an estimate
# and the half-width of its 95% interval.
Estimator = Callable[[np.ndarray, np.ndarray | None], tuple[float, float]]


class Standing(NamedTuple):
    """An agent's rank, its paired lead over the agent listed next, and if its rank is clear.

    A rank is not clear if the lead of the rank above over it is within its interval.
    """

    rank: int
    lead: float
    lead_ci: float
    rank_is_clear: bool


def by_agent(runs: pd.DataFrame, measure: str) -> dict[str, np.ndarray]:
    """Return each agent's values with shape `(n_seeds, n_scenarios)`, NaN where it has no run."""
    table = runs.pivot(index="seed", columns=["agent", "scenario"], values=measure).sort_index()
    scenarios = sorted(set(runs["scenario"]))
    return {agent: table[agent][scenarios].to_numpy(float) for agent in sorted(set(runs["agent"]))}


def mean_interval(values: np.ndarray, baseline: np.ndarray | None = None) -> tuple[float, float]:
    """Return the mean of `values - baseline` on one scenario, and its 95% half-width."""
    values = values if baseline is None else values - baseline
    mean, width = interval(values[~np.isnan(values)])
    return float(mean), float(width)


def standings(
    values: Mapping[str, np.ndarray], estimator: Estimator, margin: float
) -> dict[str, Standing]:
    """Return each agent's rank and lead, best first.

    Agents are ordered by how many others they lead, which on the same seeds is by their means.
    Going down, an agent shares the rank above it only if each agent of that rank leads it by less
    than `margin`, and by no more than the pair's interval.
    """
    leads = {}
    for one, other in combinations(sorted(values), 2):
        lead, width = _lead(values[one], values[other], estimator)
        leads[one, other], leads[other, one] = (lead, width), (-lead, width)

    def sort_key(agent: str) -> tuple[float, float, str]:
        margins = [leads[agent, other][0] for other in values if other != agent]
        return -np.sign(margins).sum(), -math.fsum(margins), agent

    order, first, result = sorted(values, key=sort_key), 0, {}
    rank_is_clear = True
    for place, agent in enumerate(order):
        behind = [leads[above, agent] for above in order[first:place]]
        is_clear = any(lead > width for lead, width in behind)
        is_large = any(lead > 0 and lead >= margin for lead, _ in behind)
        if is_clear or is_large:
            first, rank_is_clear = place, is_clear
        below = leads[agent, order[place + 1]] if place + 1 < len(order) else (math.nan, math.nan)
        result[agent] = Standing(first + 1, *below, rank_is_clear)
    return result


def _lead(one: np.ndarray, other: np.ndarray, estimator: Estimator) -> tuple[float, float]:
    shared = ~np.isnan(one - other)
    if shared.any(axis=0).all():
        lead, width = estimator(np.where(shared, one, np.nan), np.where(shared, other, np.nan))
    else:  # nothing to pair
        (mean, mean_width), (other_mean, other_width) = estimator(one, None), estimator(other, None)
        lead, width = mean - other_mean, math.hypot(mean_width, other_width)
    return lead if abs(lead) > _ROUNDING * np.nanmax(np.abs([one, other])) else 0.0, width
