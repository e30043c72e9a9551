"""Index agents that do not plan."""

import numpy as np

from aocsi_agents.base import Problem
from aocsi_agents.index.agent import IndexAgent, known_kinds
from aocsi_agents.index.table import IndexTable, constant_table
from aocsi_gym.engine.kinds import Kinds, matrix_powers
from aocsi_gym.primitives.draws import next_key


class ConstantIndexAgent(IndexAgent):
    """An agent whose indices are fixed when it starts."""

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        self._table = constant_table(*self.indices(), problem.horizon)

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        """`[kind, age - 1, state]` indices, and each user's kind."""
        raise NotImplementedError

    def plan(self) -> tuple[IndexTable, int]:
        return self._table, self.problem.horizon


class MaxAgeFirst(IndexAgent):
    """Serves the users with the greatest true age.

    Equal ages are taken in turn. Always preferring low user numbers would, unless M divides N,
    serve those users more often, and the result would depend on the order of the users.
    """

    def plan(self) -> tuple[IndexTable, int]:
        return _blank_table(self.problem)._replace(round_robin=True), self.problem.horizon


class Random(IndexAgent):
    """Serves M users drawn uniformly."""

    def plan(self) -> tuple[IndexTable, int]:
        table = _blank_table(self.problem)._replace(noise=next_key(self.rng) | 1)
        return table, self.problem.horizon


def _blank_table(problem: Problem) -> IndexTable:
    return constant_table(np.zeros((1, 1, 1)), np.zeros(problem.n_users, int), problem.horizon)


class Static(ConstantIndexAgent):
    """Serves the users with the best long-run mean rate."""

    known_statistics = True

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        kinds = known_kinds(self.problem)
        means = (kinds.stationary * kinds.rates).sum(axis=1)
        return np.repeat(means[:, None, None], kinds.rates.shape[1], axis=2), kinds.of_user


class Myopic(ConstantIndexAgent):
    """Serves the users with the best expected rate in this slot."""

    known_statistics = True

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        kinds = known_kinds(self.problem)
        return expected_rates(kinds, self.problem.max_age), kinds.of_user


def expected_rates(kinds: Kinds, max_age: int) -> np.ndarray:
    """`[kind, age - 1, last state]`: the mean rate that serving finds."""
    return np.einsum("kacs,ks->kac", matrix_powers(kinds.transition, max_age), kinds.rates)
