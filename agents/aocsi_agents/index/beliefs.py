"""Scheduling under ACK-only feedback, by a belief about each user's state."""

import numpy as np

from aocsi_agents.base import Problem
from aocsi_agents.index.gains import fair_shares
from aocsi_agents.index.stepwise import StepwiseScheduler
from aocsi_agents.planning.point_based import N_POINTS, new_scratch, plan_ahead, rank_by_beliefs
from aocsi_agents.planning.relaxation import Relaxation
from aocsi_gym.engine.ack_filter import AckFilter
from aocsi_gym.model.user_classes import UserClasses

_PRICE_TOLERANCE = 1e-3


class BeliefScheduler(StepwiseScheduler):
    """Filters each user's ACKs, and serves the users whose service adds most to waiting.

    It plans by point-based value iteration, at the price and the fairness weights that would hold
    with state reports. Its beliefs allow for a feedback delay, and its plan does not.

    Attributes:
        transition: Each user's matrix, as the filter assumes it.
        of_user: Each user's class.
        rates: Each class's rates, times its weight under fairness.
        ahead: Each class's plan, as `plan_ahead` returns it.
        targets: Under fairness, the throughput that each user should end with.
    """

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        self._indices, self._levels = np.zeros(problem.n_users), np.zeros(problem.n_users, np.int64)
        self._scratch = new_scratch()
        self.targets = np.ones(problem.n_users)
        self.filter = AckFilter(np.zeros((*problem.rate_table.shape, 0)), problem.feedback_delay)

    def use(self, classes: UserClasses, myopic: bool = False) -> None:
        """Schedule users of these classes from now on. If `myopic`, by the next slot alone."""
        problem, self.of_user, self.rates = self.problem, classes.of_user, classes.rates
        self.transition = self.filter.transition = classes.transition[classes.of_user]
        if myopic:
            self.ahead = np.zeros((*self.rates.shape, N_POINTS))
            return
        relaxation = Relaxation([each for each in problem.extensions if each.NAME != "acks"])
        users = relaxation.users(classes, problem.max_age, problem.horizon)
        users = users._replace(arms=relaxation.for_scheduling(users.arms))
        _, self.price, weights, targets = relaxation.solve(
            [users], problem.budget, _PRICE_TOLERANCE
        )
        if weights is not None and targets is not None:
            self.rates, self.targets = self.rates * weights[:, None], targets[self.of_user]
            self.shares = fair_shares(problem, self.targets)
        self.ahead = plan_ahead(classes.transition, self.rates, self.price, self.rng)

    def rank(
        self,
        obs: np.ndarray,
        states: np.ndarray,
        ages: np.ndarray,
        answered: np.ndarray,
        failed: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        self.filter.update(self.slot, states, answered, failed)
        plan, results = (self.of_user, self.ahead, self.rates), (self._indices, self._levels)
        rank_by_beliefs(self.filter.beliefs, *plan, *results, *self._scratch)
        return results
