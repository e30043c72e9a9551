"""The myopic scheduler that knows which users share a chain."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aocsi_agents.base import Agent, Problem
from aocsi_agents.index.knowledge import checked_knowledge
from aocsi_gym.engine.filter import Filter


class JointMyopic(Agent):
    """Serves the best expected rates, by the exact filter of each group's hidden chain."""

    supported_extensions = (
        "replay",
        "shared_fading",
        "queues",
        "fairness",
        "rate_choice",
        "redraw",
    )
    known_statistics = True

    def start(self, problem: Problem, seed: int = 0) -> None:
        if problem.units is None:
            raise ValueError("this agent needs the channels: Problem.of(scenario, True)")
        super().start(problem, seed)
        self._filter, self._slot = Filter(problem.units, problem.rate_table.shape[1]), 0

    def act(self, obs: np.ndarray, info: dict[str, Any]) -> np.ndarray:
        return self._choose(obs[: self.problem.n_users], info["aocsi"])

    def schedule(self, csi: ArrayLike, aocsi: ArrayLike, backlog: Any = None) -> np.ndarray:
        """Return the mask of users to serve in the next slot, without an environment.

        Call it once a slot, with the arguments of `IndexAgent.schedule`. `backlog` is ignored.
        """
        return self._choose(*checked_knowledge(self.problem, csi, aocsi))

    def end_episode(self) -> None:
        self._slot = 0
        self._filter.restart()

    def _choose(self, states: np.ndarray, ages: np.ndarray) -> np.ndarray:
        if self._slot >= self.problem.horizon:
            self.end_episode()
        self._slot += 1
        self._filter.update(states, ages)
        expected = np.einsum("us,us->u", self._filter.beliefs, self.problem.rate_table)
        mask = np.zeros(len(ages), np.int8)
        mask[np.lexsort((-ages, -expected.astype(np.float32)))[: self.problem.budget]] = 1
        return mask
