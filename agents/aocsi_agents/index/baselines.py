"""Index agents that do not plan."""

import numpy as np

from aocsi_agents.base import CannotRun, Problem, checked_flag
from aocsi_agents.index.agent import IndexAgent, check_table_size, known_classes
from aocsi_agents.index.beliefs import BeliefScheduler
from aocsi_agents.index.levels import best_levels, random_levels
from aocsi_agents.index.table import IndexTable, Shares, constant_table
from aocsi_agents.planning.arms import make_arms
from aocsi_agents.planning.link import expected_by_level
from aocsi_agents.planning.relaxation import PLAYABLE_UNAWARE
from aocsi_gym.extensions.fairness import FAIR_FLOOR
from aocsi_gym.model.user_classes import UserClasses, matrix_powers
from aocsi_gym.primitives.draws import next_key


class ConstantIndexAgent(IndexAgent):
    """An agent whose indices are fixed when it starts."""

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        self._table = constant_table(*self.indices(), problem.horizon)

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices, as `constant_table` takes them, and each user's class."""
        raise NotImplementedError

    def plan(self) -> tuple[IndexTable, int]:
        return self._table, self.problem.horizon


class MaxAgeFirst(IndexAgent):
    """Serves the users with the greatest true age.

    Equal ages are taken in turn. Always preferring low user numbers would, unless M divides N,
    serve those users more often, and the result would depend on the order of the users.
    """

    supported_extensions = PLAYABLE_UNAWARE

    def plan(self) -> tuple[IndexTable, int]:
        return _blank_table(self.problem)._replace(round_robin=True), self.problem.horizon


class Random(IndexAgent):
    """Serves M users drawn uniformly; under rate choice, at levels drawn uniformly."""

    supported_extensions = PLAYABLE_UNAWARE
    chooses_levels = True

    def plan(self) -> tuple[IndexTable, int]:
        table = _blank_table(self.problem)._replace(noise=next_key(self.rng) | 1)
        if self.problem.rate_choice:
            self.level_table = random_levels(self.problem.n_states, next_key(self.rng))
        return table, self.problem.horizon


def _blank_table(problem: Problem) -> IndexTable:
    return constant_table(np.zeros((1, 1, 1)), np.zeros(problem.n_users, int), problem.horizon)


class Static(ConstantIndexAgent):
    """Serves the users with the best long-run mean rate."""

    supported_extensions = PLAYABLE_UNAWARE
    known_statistics = True

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        classes = known_classes(self.problem)
        means = (classes.stationary * classes.rates).sum(axis=1)
        return np.repeat(means[:, None, None], classes.rates.shape[1], axis=2), classes.of_user


class Myopic(ConstantIndexAgent):
    """Serves the users with the best expected rate in this slot, each at its best level."""

    supported_extensions = PLAYABLE_UNAWARE
    known_statistics = chooses_levels = True

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        if problem.feedback == "ack":
            self._hand_over(BeliefScheduler(), seed).use(known_classes(problem), myopic=True)

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        classes, max_age = known_classes(self.problem), self.problem.max_age
        if not self.problem.rate_choice:
            return expected_rates(classes, max_age), classes.of_user
        beliefs = matrix_powers(classes.transition, max_age)
        arms = make_arms(beliefs, classes.rates, classes.n_states)
        self.level_table = best_levels(arms, classes.of_user)
        earnings = expected_by_level(arms.rows, arms.rates).max(axis=1)
        return earnings.reshape(beliefs.shape[:3]), classes.of_user


class ProportionalFair(ConstantIndexAgent):
    """Serves the best expected rates, each over the user's throughput so far in the episode.

    Args:
        stale: Use the last seen rate, for which it needs no statistics.
    """

    supported_extensions = PLAYABLE_UNAWARE
    known_statistics = True

    def __init__(self, stale: bool = False) -> None:
        self.stale = checked_flag("stale", stale)
        self.known_statistics = not self.stale

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        self.earned, self.reads_backlog = np.zeros(problem.n_users), problem.buffer is not None
        self._table = self._table._replace(shares=proportional_shares(problem))

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        if self.stale:
            return self.problem.rate_table[:, None], np.arange(self.problem.n_users)
        classes = known_classes(self.problem)
        return expected_rates(classes, self.problem.max_age), classes.of_user


def proportional_shares(problem: Problem) -> Shares:
    """Return the correction that divides each index by the user's earnings so far, plus ε."""
    floor = FAIR_FLOOR * float(problem.rate_table.max() or 1) * problem.horizon
    zeros = np.zeros(problem.n_users)
    return Shares(zeros + 1, zeros, zeros, floor, problem.horizon)


class LongestQueue(ConstantIndexAgent):
    """Serves the greatest backlogs."""

    supported_extensions = ("replay", "shared_fading", "queues", "redraw")

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        if self.problem.buffer is None:
            raise CannotRun("it ranks by backlog, and these users have no queues")
        self.reads_backlog = True
        weights, of_user = self.weights()
        return np.arange(self.problem.buffer.max() + 1)[:, None, None] * weights[:, None], of_user

    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of the backlog, `[class, age - 1, state]`, and each user's class."""
        return np.ones((1, 1, self.problem.n_states.max())), np.zeros(self.problem.n_users, int)


class MaxWeight(LongestQueue):
    """Serves the greatest products of backlog and expected rate."""

    known_statistics = True

    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        classes = known_classes(self.problem)
        check_table_size(len(classes.channels), self.problem, backlogs=True)
        return expected_rates(classes, self.problem.max_age), classes.of_user


def expected_rates(classes: UserClasses, max_age: int) -> np.ndarray:
    """Return the expected rate of serving a user, indexed `[class, age - 1, last state]`."""
    return np.einsum("kacs,ks->kac", matrix_powers(classes.transition, max_age), classes.rates)
