"""Maximum Gain First with known statistics."""

import numpy as np

from aocsi_agents.base import Problem, checked_flag
from aocsi_agents.index.agent import IndexAgent, known_kinds
from aocsi_agents.index.gains import GainPlanner
from aocsi_agents.index.table import IndexTable
from aocsi_agents.planning.induction import make_arms
from aocsi_agents.planning.prices import dual_price
from aocsi_gym.engine.kinds import matrix_powers


class MGF(IndexAgent):
    """Serves the highest finite-horizon gains, at the price that minimises the dual.

    Args:
        positive_only: Leave a place empty rather than serve a gain that is not positive.
    """

    known_statistics = True

    def __init__(self, positive_only: bool = False) -> None:
        self.positive_only = checked_flag("positive_only", positive_only)

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        kinds = known_kinds(problem)
        beliefs = matrix_powers(kinds.transition, problem.max_age)
        arms = make_arms(beliefs, kinds.rates, kinds.n_states)
        start = kinds.stationary * np.bincount(kinds.of_user)[:, None]
        self.price = dual_price(arms, start, problem.budget, problem.horizon)
        self._planner = GainPlanner(kinds.of_user, problem.horizon, self.positive_only)
        self._planner.use(arms, self.price)

    def plan(self) -> tuple[IndexTable, int]:
        table = self._planner.table(self.slot)
        return table, table.end
