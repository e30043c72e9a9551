"""The industry's scheduler for rate choice: outer-loop link adaptation."""

import numpy as np

from aocsi_agents.base import CannotRun, Problem, checked_number
from aocsi_agents.index.baselines import proportional_shares
from aocsi_agents.index.stepwise import StepwiseScheduler
from aocsi_gym.engine.olla import adapt, new_olla


class OllaScheduler(StepwiseScheduler):
    """Serves the best rates that OLLA estimates; under fairness, over each user's earnings so far.

    Args:
        step: The states by which a failure lowers a user's estimate. None takes the tuned default.
        target: The share of failed packets to aim for. None takes the tuned default.
    """

    supported_extensions = ("replay", "fairness", "rate_choice", "acks", "feedback_delay", "redraw")

    def __init__(self, step: float | None = None, target: float | None = None) -> None:
        self.step = None if step is None else checked_number("step", step, 0, 64)
        self.target = None if target is None else checked_number("target", target, 0, 0.99)

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        if not problem.rate_choice:
            raise CannotRun("it chooses rates, and this scenario has no rate choice")
        self._olla = new_olla(problem.stand_in(), 1, self.step, self.target)
        self.shares = proportional_shares(problem) if problem.objective == "fair" else None

    def rank(
        self,
        obs: np.ndarray,
        states: np.ndarray,
        ages: np.ndarray,
        answered: np.ndarray,
        failed: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        adapt(self._olla, 0, self.slot, states, answered, failed)
        levels = self._olla.levels[0]
        return self.problem.rate_table[np.arange(len(levels)), levels - 1], levels
