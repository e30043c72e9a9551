"""Maximum Gain First with known statistics."""

import numpy as np

from aocsi_agents.base import Problem, checked_flag
from aocsi_agents.index.agent import IndexAgent, check_table_size, known_kinds
from aocsi_agents.index.gains import GainPlanner, as_planned, fair_shares
from aocsi_agents.index.table import IndexTable, Shares
from aocsi_agents.planning.backlogs import arm_queues, split_by_queue
from aocsi_agents.planning.induction import make_arms
from aocsi_agents.planning.prices import Users, solve_dual
from aocsi_gym.engine.kinds import matrix_powers


class MGF(IndexAgent):
    """Serves the highest finite-horizon gains, at the price that minimises the dual.

    Args:
        positive_only: Leave a place empty rather than serve a gain that is not positive.
    """

    known_statistics = True
    _shares: Shares | None = None

    def __init__(self, positive_only: bool = False) -> None:
        self.positive_only = checked_flag("positive_only", positive_only)

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        kinds, queues = known_kinds(problem), None
        if problem.buffer is not None:
            if problem.arrivals is None:
                raise ValueError("this agent needs the arrivals: Problem.of(scenario, True)")
            kinds, arrivals, buffer = split_by_queue(kinds, problem.arrivals, problem.buffer)
            check_table_size(len(buffer), problem, backlogs=True)
            queues, self.reads_backlog = arm_queues(arrivals, buffer, problem.delay_cost), True
        beliefs = matrix_powers(kinds.transition, problem.max_age)
        arms = as_planned(make_arms(beliefs, kinds.rates, kinds.n_states, queues=queues), problem)
        users = Users(arms, kinds.stationary * np.bincount(kinds.of_user)[:, None], problem.horizon)
        _, self.price, weights, targets = solve_dual([users], problem.budget, problem.objective)
        self._planner = GainPlanner(kinds.of_user, problem.horizon, self.positive_only)
        self._planner.use(arms.weighted(weights), self.price)
        self._shares = None if targets is None else fair_shares(problem, targets[kinds.of_user])
        self.earned = None if targets is None else np.zeros(problem.n_users)

    def plan(self) -> tuple[IndexTable, int]:
        table = self._planner.table(self.slot)
        return table._replace(shares=self._shares), table.end
