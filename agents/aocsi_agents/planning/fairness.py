"""The dual of proportional fairness: a weight for each class of user, and one price.

A geometric mean is at most the mean of w × (ε + x) if the weights' product is 1, so any weights
and any price give a bound. Only their ratio u matters to a user: let U(u) be its value when its
rates are multiplied by u and a service costs 1. U is convex, and its slope is the user's rate x.
At the best ratios, u × (ε + x) is at the same level for all.
"""

from collections.abc import Callable, Sequence

import numpy as np

from aocsi_agents.planning.arms import Arms, Batch, DualSolution
from aocsi_agents.planning.planner import Planner
from aocsi_gym import Scenario
from aocsi_gym.extensions.fairness import FAIR_FLOOR

_FIRST_RATIOS = (1, 1.4, 2, 3, 8, 100, 1e9)  # divided by the top rate; below 1 nobody is served
_FIRST_STEP, _SHRINK = 1.0, 0.55  # in log u
# Weights move during an episode, and each user's effective price with them: by about this share.
_PRICE_SPREAD = 0.15
_SETTLED = 1e-6  # the spread is worked out from float32 indices


class FairnessPlanner(Planner):
    """Plans for proportional fairness, with a weight for each user class as well as the price."""

    NAME = "fairness"
    COMBINES_WITH = ("shared_fading",)
    SERVING_ALL_IS_OPTIMAL = SCORED_ON_EARNINGS = True

    def for_scheduling(self, arms: Arms) -> Arms:
        return arms._replace(spread=_PRICE_SPREAD, settled=_SETTLED)

    def solve_dual(self, batches: Sequence[Batch], budget: int, tolerance: float) -> DualSolution:
        top_rate = max(batch.top_rate for batch in batches)
        counts, floor = np.concatenate([batch.counts for batch in batches]), FAIR_FLOOR * top_rate
        edges = np.cumsum([len(batch.counts) for batch in batches])[:-1]

        def values(ratios: np.ndarray) -> np.ndarray:
            parts = zip(batches, np.split(ratios, edges), strict=True)
            return np.concatenate([batch.values(1.0, part) for batch, part in parts]) / counts

        # The bound's error is about the square of the ratios'.
        ratios, targets = fair_ratios(values, counts, budget, top_rate, floor, tolerance**0.5)
        price = float(np.exp(-np.average(np.log(ratios), weights=counts)))
        bound = price * (counts @ (floor * ratios + values(ratios)) + budget) / counts.sum()
        return DualSolution(float(bound), price, price * ratios, targets)

    def noise_of_random(
        self, scenario: Scenario, throughputs: np.ndarray, means: np.ndarray
    ) -> np.ndarray:
        # To first order, a geometric mean moves by the mean of its terms' relative changes.
        return ((throughputs - means) / (means + scenario.fair_floor)).mean(axis=1)

    def objective_scale(self, n_users: int) -> float:
        return 1 / n_users


def fair_ratios(
    values: Callable[[np.ndarray], np.ndarray],
    counts: np.ndarray,
    budget: int,
    top_rate: float,
    floor: float,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each class's best ratio u, to a relative `tolerance`, and its ε + x there.

    `values(ratios)` is each class's U for one of its `counts` users. It is tabulated, ever more
    finely around the ratios that are best for the table so far.
    """
    tried = [np.full(len(counts), ratio / top_rate) for ratio in _FIRST_RATIOS]
    tabulated, step = list(map(values, tried)), _FIRST_STEP
    while True:
        ratios, level = _best_on_chords(np.array(tried), np.array(tabulated), counts, budget, floor)
        if step < tolerance:
            return ratios, level / ratios
        tried += [ratios * np.exp(-step), ratios * np.exp(step)]
        tabulated += map(values, tried[-2:])
        step *= _SHRINK


def _best_on_chords(
    tried: np.ndarray, tabulated: np.ndarray, counts: np.ndarray, budget: int, floor: float
) -> tuple[np.ndarray, float]:
    """Return the best ratios and their level, with U linear between `[point, class]` samples."""
    from scipy.optimize import brentq

    order = tried.argsort(axis=0)
    knots, heights = np.take_along_axis(tried, order, 0), np.take_along_axis(tabulated, order, 0)
    widths = np.diff(knots, axis=0)
    rates = np.diff(heights, axis=0) / np.maximum(widths, 1e-9 * knots[1:])
    slopes = floor + np.maximum.accumulate(rates.clip(0), axis=0)

    def covered(level: float) -> np.ndarray:
        """Return how much of each chord lies below the best ratio."""
        return (level / slopes - knots[:-1]).clip(0, widths)

    def unused_budget(log_level: float) -> float:
        """Return the budget minus the demand. A user's demand is the level minus (εu + U)."""
        level = np.exp(log_level)
        value = floor * knots[0] + heights[0] + (covered(level) * slopes).sum(axis=0)
        return float(budget - counts @ (level - value))

    ends = np.log([floor * knots.min(), 2 * (knots[-1] * slopes[-1]).max() + 2])
    level = float(np.exp(brentq(unused_budget, *ends, xtol=1e-9)))
    return knots[0] + covered(level).sum(axis=0), level
