"""Maximum Gain First with known statistics."""

import numpy as np

from aocsi_agents.base import Problem, checked_flag
from aocsi_agents.index.agent import IndexAgent, check_table_size, known_channels, known_classes
from aocsi_agents.index.beliefs import BeliefScheduler
from aocsi_agents.index.gains import GainPlanner, fair_shares
from aocsi_agents.index.levels import best_levels
from aocsi_agents.index.table import IndexTable, Shares
from aocsi_agents.planning.relaxation import PLANNERS, Relaxation


class MGF(IndexAgent):
    """Maximum Gain First (MGF), the index scheduler for known channel statistics.

    It serves the users with the highest finite-horizon gains, at the price that minimises the
    Lagrangian dual. `start` raises a `ValueError` if the problem lacks the statistics. Under rate
    choice it sends at the best expected rate. With ACKs alone, it takes gains from beliefs.

    Args:
        positive_only: Serve fewer than M users rather than one whose gain is not positive.
    """

    known_statistics = chooses_levels = True
    supported_extensions = ("replay", *PLANNERS)
    _shares: Shares | None = None

    def __init__(self, positive_only: bool = False) -> None:
        self.positive_only = checked_flag("positive_only", positive_only)

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        if problem.lacking_statistics:
            lacking = " and ".join(problem.lacking_statistics)
            raise ValueError(f"this agent needs the {lacking}: Problem.of(scenario, True)")
        if problem.feedback == "ack":
            self._hand_over(BeliefScheduler(), seed).use(known_classes(problem))
            return
        relaxation = Relaxation(problem.extensions)
        classes = relaxation.user_classes(known_channels(problem))
        check_table_size(len(classes.channels), problem, backlogs=True)
        self.reads_backlog = problem.buffer is not None
        users = relaxation.users(classes, problem.max_age, problem.horizon)
        arms = relaxation.for_scheduling(users.arms)
        tolerance = max((each.SEARCH_TOLERANCE for each in relaxation.planners), default=1e-9)
        _, self.price, weights, targets = relaxation.solve(
            [users._replace(arms=arms)], problem.budget, tolerance
        )
        self.level_table = best_levels(arms, classes.of_user) if problem.rate_choice else None
        idles = self.positive_only or any(each.SERVICE_CAN_LOSE for each in relaxation.planners)
        self._planner = GainPlanner(classes.of_user, problem.horizon, idles)
        self._planner.use(arms.weighted(weights), self.price)
        self._shares = None if targets is None else fair_shares(problem, targets[classes.of_user])
        self.earned = None if targets is None else np.zeros(problem.n_users)

    def plan(self) -> tuple[IndexTable, int]:
        table = self._planner.table(self.slot)
        return table._replace(shares=self._shares), table.end
