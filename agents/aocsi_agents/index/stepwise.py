"""The base of schedulers that rank users anew in each slot, by more than a table can hold."""

from typing import Any, ClassVar

import numpy as np

from aocsi_agents.base import Agent, Problem
from aocsi_agents.index.knowledge import answered_earnings, answers_in, checked_knowledge
from aocsi_agents.index.table import Shares, fairness_factor


class StepwiseScheduler(Agent):
    """An agent that serves the M highest indices that `rank` gives. Ties go to the greater age.

    A learner learns inside `rank`, from each observation and its `info`.

    Attributes:
        SAVED: The names of the numbers and arrays from which a learner continues exactly.
        slot: The number of slots played in this episode.
        earned: What each user is known to have earned in this episode.
        shares: If set, the correction of the indices towards fairness.
    """

    SAVED: ClassVar[tuple[str, ...]] = ("slot", "training", "earned")
    chooses_levels = True
    shares: Shares | None = None

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        self.slot, self.earned = 0, np.zeros(problem.n_users)

    def rank(
        self,
        obs: np.ndarray,
        states: np.ndarray,
        ages: np.ndarray,
        answered: np.ndarray,
        failed: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each user's index and level for the next slot. It is called once a slot.

        `states` and `ages` are the last reports and their true ages. `answered` and `failed` are
        the answers of the last step, as `info` has them.
        """
        raise NotImplementedError

    def act(self, obs: np.ndarray, info: dict[str, Any]) -> np.ndarray:
        problem = self.problem
        if self.slot >= problem.horizon:
            self.end_episode()
        states, ages = checked_knowledge(problem, obs[: problem.n_users], info["aocsi"])
        answers = answers_in(info, ages, self.slot)
        indices, levels = self.rank(obs, states, ages, *answers)
        if self.shares is not None:
            self.earned += answered_earnings(problem, states, *answers)
            indices = indices * fairness_factor(*self.shares, self.slot, self.earned)
        chosen = np.lexsort((-ages, -indices.astype(np.float32)))[: problem.budget]
        action = np.zeros(problem.n_users, np.int8)
        action[chosen] = levels[chosen]
        self.slot += 1
        return action

    def end_episode(self) -> None:
        self.slot = 0
        self.earned.fill(0)

    def has_evidence(self) -> bool:
        """Return whether it has learned anything since it was started."""
        return False

    def restored(self) -> None:
        """Rebuild what follows from `SAVED`, after those have been read from a file."""
