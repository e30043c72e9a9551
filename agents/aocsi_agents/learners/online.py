"""The optimistic learners of Ornee, Kam and Shroff. Both plan once an episode.

Where every episode has new users, they start afresh in each. So that they can learn within it, it
is cut into rounds of √H slots, which take the place of the paper's episodes.
"""

import math
from typing import ClassVar

import numpy as np

from aocsi_agents.base import Problem, checked_flag, checked_number
from aocsi_agents.index.evidence import WANTED, new_evidence
from aocsi_agents.index.gains import GainPlanner
from aocsi_agents.index.table import IndexTable, constant_table
from aocsi_agents.index.whittle import checked_formula, paper_index
from aocsi_agents.learners.learner import Learner
from aocsi_agents.planning.arms import make_arms
from aocsi_agents.planning.induction import optimistic_rows
from aocsi_agents.planning.price_sweep import sweep_price
from aocsi_agents.planning.relaxation import WITH_STATE_REPORTS
from aocsi_gym.primitives.jit import lean_kernel


class OptimisticLearner(Learner):
    """Counts what follows each (state, age), and keeps a confidence ball around each row.

    Args:
        radius_scale: Multiplies the confidence radius (ρ).
        confidence: The probability that the balls may miss (μ).
    """

    SAVED: ClassVar[tuple[str, ...]] = ("counts", "episode")

    def __init__(self, radius_scale: float = 1.0, confidence: float = 0.05) -> None:
        self.radius_scale = checked_number("radius_scale", radius_scale, 0)
        self.confidence = checked_number("confidence", confidence, 1e-300, 1)

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        width = problem.rate_table.shape[1]
        shape = (problem.n_users, problem.max_age, width, width)
        self.counts, self.evidence = new_evidence(shape).counts, new_evidence(shape)
        self.episode = 1
        self._planned = False

    def end_episode(self) -> None:
        if self.problem.redraws:
            self._forget()
        elif self.training and self.slot:
            self._end_round(self.slot)
        self.evidence.totals[WANTED] = 0
        super().end_episode()

    def plan(self) -> tuple[IndexTable, int]:
        horizon = self.problem.horizon
        length = math.isqrt(horizon) if self.problem.redraws else horizon
        if self.slot and self.slot % length == 0:
            self._end_round(length)
        table = self._optimistic_table()
        return table, min(table.end, self.slot - self.slot % length + length)

    def _optimistic_table(self) -> IndexTable:
        """Return the index table for `self.slot`."""
        raise NotImplementedError

    def _end_round(self, n_slots: int) -> None:
        """Learn from the last `n_slots` slots, which are one of the paper's episodes."""
        self.counts += self.evidence.counts
        self.evidence.counts[...] = self.evidence.totals[WANTED] = 0
        self.episode += 1
        self._planned = False

    def _forget(self) -> None:
        self.counts[...] = self.evidence.counts[...] = 0
        self.episode, self._planned = 1, False

    def has_evidence(self) -> bool:
        return bool(self.counts.any() or self.evidence.counts.any())

    def confidence_sets(self, ages: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the centres and the L1 radii of the confidence balls, for the first `ages` ages.

        Centres are indexed `[user, age - 1, last state, state]`. Radii lack the last axis.
        """
        centres, visits = self._estimate(self.counts[:, :ages])
        radius = np.sqrt(self._squared_radius()[:, None, None] / np.maximum(visits, 1))
        return centres, np.where(visits > 0, self.radius_scale * radius, 2.0)

    def _squared_radius(self) -> np.ndarray:
        """Return each user's squared confidence radius after one visit, before `radius_scale`."""
        size = self.problem.n_states
        events = 2 * self.problem.max_age * size * self.problem.n_users * self.episode**2
        return 2 * size * np.log(events / self.confidence)

    def estimated_transitions(self) -> np.ndarray:
        return self._estimate(self.counts[:, :1])[0][:, 0]

    def _estimate(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the empirical rows, uniform where there are no visits, and the visit counts."""
        visits = np.einsum("uacs->uac", counts)
        size = self.problem.n_states[:, None, None, None]
        uniform = np.arange(counts.shape[-1]) < size
        counts = np.where(visits[..., None] > 0, counts, uniform)
        return counts / np.where(visits[..., None] > 0, visits[..., None], size), visits


class OnlineMGF(OptimisticLearner):
    """Learns each (state, age) row optimistically, and the price by subgradient steps.

    Args:
        step_size: Scales the price update (η). By default the top rate / N.
        positive_only: Serve only users with a positive gain, even if that is fewer than M.
    """

    supported_extensions = WITH_STATE_REPORTS
    NAME = "online-mgf"
    SAVED = (*OptimisticLearner.SAVED, "price")
    price: float

    def __init__(
        self,
        radius_scale: float = 1.0,
        confidence: float = 0.05,
        step_size: float | None = None,
        positive_only: bool = False,
    ) -> None:
        super().__init__(radius_scale, confidence)
        self.step_size = None if step_size is None else checked_number("step_size", step_size, 0)
        self.positive_only = checked_flag("positive_only", positive_only)

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        self.price = 0.0
        self._planner = GainPlanner(np.arange(problem.n_users), problem.horizon, self.positive_only)

    def _optimistic_table(self) -> IndexTable:
        if not self._planned:
            centres, radius = self.confidence_sets(self._distinct_ages())
            arms = make_arms(centres, self.problem.rate_table, self.problem.n_states, radius)
            self._planner.use(arms, self.price, self.counts[0, ..., 0].size)
            self._planned = True
        return self._planner.table(self.slot)

    def _end_round(self, n_slots: int) -> None:
        default = self.problem.rate_table.max() / self.problem.n_users
        step = (default if self.step_size is None else self.step_size) / self.episode
        self.price = max(0.0, float(self.price + step * self._excess_demand(n_slots)))
        super()._end_round(n_slots)

    def _excess_demand(self, n_slots: int) -> float:
        """Return a round's mean number of users with a positive gain, less the budget."""
        return self.evidence.totals[WANTED] / n_slots - self.problem.budget

    def _forget(self) -> None:
        self.price = 0.0
        super()._forget()

    def _distinct_ages(self) -> int:
        """Return how many ages to plan for. All later ones have the same gains as the last of them.

        Where a ball covers the whole simplex, serving finds the best state whatever the age.
        """
        by_age = np.ascontiguousarray(self.counts.swapaxes(0, 1))
        first_radius = self.radius_scale * np.sqrt(self._squared_radius())
        return _oldest_narrowed(by_age, self.problem.n_states, first_radius) + 1


@lean_kernel
def _oldest_narrowed(by_age: np.ndarray, n_states: np.ndarray, first_radius: np.ndarray) -> int:
    """Return the greatest age at which some ball leaves out a corner of the simplex, or 0."""
    for age in range(len(by_age), 0, -1):
        for user in range(len(n_states)):
            for last in range(n_states[user]):
                visits, fewest = 0, by_age[age - 1, user, last, 0]
                for state in range(n_states[user]):
                    visits += by_age[age - 1, user, last, state]
                    fewest = min(fewest, by_age[age - 1, user, last, state])
                if first_radius[user] ** 2 * visits < 4.0 * (visits - fewest) ** 2:
                    return age
    return 0


class OnlineWhittle(OptimisticLearner):
    """Serves the highest Whittle indices of rows shifted towards the best rate.

    Args:
        formula: `"exact"` takes the least price at which idling is optimal; `"paper"` applies
            Theorem 6 to the shifted rows.
    """

    supported_extensions = WITH_STATE_REPORTS
    NAME = "online-whittle"

    def __init__(
        self, radius_scale: float = 1.0, confidence: float = 0.05, formula: str = "exact"
    ) -> None:
        super().__init__(radius_scale, confidence)
        self.formula = checked_formula(formula)

    def _optimistic_table(self) -> IndexTable:
        problem = self.problem
        if not self._planned:
            centres, radius = self.confidence_sets()
            indices = np.zeros(radius.shape)
            for user, rates in enumerate(problem.rates):
                size = len(rates)
                rows = centres[user, :, :size, :size].reshape(-1, size).T.copy()
                order, best = np.argsort(rates, kind="stable"), np.empty_like(rows)
                optimistic_rows(rows, radius[user, :, :size].ravel(), order, best)
                beliefs = np.ascontiguousarray(best.T).reshape(-1, size, size)
                if self.formula == "paper":
                    indices[user, :, :size] = paper_index(beliefs, rates)
                else:
                    indices[user, :, :size] = sweep_price(beliefs, rates)[0]
            self._table = constant_table(indices, np.arange(problem.n_users), problem.horizon)
            self._planned = True
        return self._table
