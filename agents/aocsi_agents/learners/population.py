"""A learner for new users in every episode: the population over episodes, each user within one."""

import numpy as np

from aocsi_agents.base import CannotRun, Problem
from aocsi_agents.index.agent import check_table_size
from aocsi_agents.index.gains import fair_shares
from aocsi_agents.index.knowledge import service_patterns
from aocsi_agents.index.stepwise import StepwiseScheduler
from aocsi_agents.learners.mixture import first_types, fit_mixture
from aocsi_agents.planning.induction import sweep
from aocsi_agents.planning.link import expected_by_level
from aocsi_agents.planning.prices import values_after
from aocsi_agents.planning.relaxation import Relaxation
from aocsi_gym.model.user_classes import UserClasses, matrix_powers, stationary_distributions
from aocsi_gym.primitives.jit import lean_kernel

_TYPES, _FEWEST_TYPES = 32, 4  # in all; and for each distinct list of rates
_KEPT_USERS, _KEPT_ENTRIES = 1200, 2**23  # the latest users, to whom the types are fitted
_GROWTH, _EM_STEPS = 1.3, 12  # it fits again when the users seen grow by _GROWTH
_PLANNED_SLOTS, _SETTLED, _PRICE_TOLERANCE = 300, 1e-4, 1e-3
_BONUS = 1.0  # standard deviations of a user's gain, as an episode begins


class PopulationLearner(StepwiseScheduler):
    """Serves by each user's gain, averaged over its posterior among a few types of channel.

    A bonus for doubt fades to nothing at the episode's end. In training, the types and their
    weights are fitted to the latest users. Frozen, only the posteriors move, within an episode.

    Attributes:
        types: The matrices, indexed `[type, state, next state]`.
        weights: How many of the kept users are of each type.
        kept: The latest users' `counts`, in a ring.
        seen: The users that have been added to `kept`.
        due: The value of `seen` at which to fit again.
        counts: This episode's observations, indexed `[user, age - 1, last state, state]`.
        posterior: Each user's probability of each type.
        known: Each user's last report and its age, in the slot before.
    """

    SAVED = (*StepwiseScheduler.SAVED, "types", "weights", "kept", "seen", "due", "counts")
    SAVED += ("posterior", "known")

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        if problem.buffer is not None or problem.feedback == "ack":
            raise CannotRun(
                "it does not support new users together with queues or ACK-only feedback"
            )
        table = np.column_stack([problem.n_states, problem.rate_table])
        distinct, group_of_user = np.unique(table, axis=0, return_inverse=True)
        groups = np.arange(max(_TYPES, _FEWEST_TYPES * len(distinct))) % len(distinct)
        check_table_size(len(groups), problem, backlogs=True)
        self._n_states, self._rates = distinct[groups, 0].astype(int), distinct[groups, 1:]
        self._allowed = group_of_user.reshape(-1, 1) == groups
        self.types, self.weights = first_types(self._n_states, self.rng), np.ones(len(groups))
        n_users, width = problem.rate_table.shape
        self.counts = np.zeros((n_users, problem.max_age, width, width), np.int32)
        episodes = max(1, min(_KEPT_USERS // n_users, _KEPT_ENTRIES // self.counts.size))
        self.kept = np.zeros((episodes * n_users, *self.counts.shape[1:]), np.int32)
        self.seen, self.due = 0, 1
        self.posterior, self.known = np.zeros(self._allowed.shape), np.zeros((2, n_users), np.int32)
        self._results = np.zeros(n_users), np.ones(n_users, np.int64)
        self._no_patterns = np.zeros(n_users, np.int32)
        self._plan()

    def rank(
        self,
        obs: np.ndarray,
        states: np.ndarray,
        ages: np.ndarray,
        answered: np.ndarray,
        failed: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        problem, delay = self.problem, self.problem.feedback_delay
        if not self.slot:
            posterior = self._prior * (self._stationary[:, states].T + 1e-12)
            self.posterior = posterior / posterior.sum(axis=1, keepdims=True)
        _update(
            self.posterior, self.counts, self.known, self._powers, delay, states, ages, answered
        )
        patterns = service_patterns(problem, obs) if delay else self._no_patterns
        bonus = _BONUS * (1 - self.slot / problem.horizon)
        _rank(
            self.posterior,
            self._gains,
            self._earnings,
            bonus,
            states,
            ages,
            patterns,
            *self._results,
        )
        if self._targets is not None:
            self.shares = fair_shares(problem, np.exp(self.posterior @ np.log(self._targets)))
        return self._results

    def end_episode(self) -> None:
        if self.training and self.slot:
            first = self.seen % len(self.kept)
            self.kept[first : first + len(self.counts)] = self.counts
            self.seen += len(self.counts)
            if self.seen >= self.due:
                self._fit()
        self.counts.fill(0)
        super().end_episode()

    def freeze(self) -> None:
        if self.training and self.seen:
            self._fit()
        super().freeze()

    def has_evidence(self) -> bool:
        return self.seen > 0

    def restored(self) -> None:
        self._plan()

    def _fit(self) -> None:
        kept = self.kept[: self.seen]
        allowed = np.tile(self._allowed, (len(kept) // len(self._allowed), 1))
        self.types, self.weights = fit_mixture(
            self.types, self.weights, kept, allowed, _EM_STEPS, self.rng
        )
        self.due = int(min(_GROWTH * self.seen, self.seen + len(self.kept)))
        self._plan()

    def _plan(self) -> None:
        """Work out each type's gains, at the price that a cell of such users would have."""
        problem, relaxation = self.problem, Relaxation(self.problem.extensions)
        self._prior = self._allowed * self.weights / (self._allowed @ self.weights)[:, None]
        self._stationary = stationary_distributions(self.types, self._n_states).clip(0)
        tables = (self._n_states, self.types, self._rates, self._stationary)
        types = UserClasses(np.arange(len(self.types)), [], *tables)
        users = relaxation.users(types, problem.max_age, min(problem.horizon, _PLANNED_SLOTS))
        arms = relaxation.for_scheduling(users.arms)._replace(settled=_SETTLED)
        users = users._replace(arms=arms, start=users.start * self._prior.sum(axis=0)[:, None])
        _, price, weights, self._targets = relaxation.solve(
            [users], problem.budget, _PRICE_TOLERANCE
        )
        arms, self.price = arms.weighted(weights), price
        values, gains = (
            values_after(arms, price, users.horizon - 1),
            np.empty(arms.shape, np.float32),
        )
        sweep(arms, price, values, 1, gains.ravel(), np.empty((3, len(gains)), np.int32))
        powers, earnings = (
            matrix_powers(self.types, problem.max_age),
            expected_by_level(arms.rows, self._rates),
        )
        earnings = earnings[:, : earnings.shape[1] if problem.rate_choice else 0]
        self._gains, self._powers, self._earnings = (
            np.ascontiguousarray(np.moveaxis(table, 0, -1)) for table in (gains, powers, earnings)
        )
        self._gains = self._gains.reshape(-1, *self._powers.shape[:2], len(gains))


@lean_kernel
def _update(
    posterior: np.ndarray,
    counts: np.ndarray,
    known: np.ndarray,
    powers: np.ndarray,
    delay: int,
    states: np.ndarray,
    ages: np.ndarray,
    answered: np.ndarray,
) -> None:
    """Take in each new report that follows the one before by no more slots than `powers` has."""
    for user in range(len(states)):
        last, gap, belief = known[0, user], known[1, user] - delay, posterior[user]
        if answered[user] and 0 < gap <= len(powers):
            counts[user, gap - 1, last, states[user]] += 1
            likelihood, total = powers[gap - 1, last, states[user]], 0.0
            for each in range(len(belief)):
                belief[each] *= likelihood[each] + 1e-12
                total += belief[each]
            for each in range(len(belief)):
                belief[each] /= total
        known[0, user], known[1, user] = states[user], ages[user]


@lean_kernel
def _rank(
    posterior: np.ndarray,
    gains: np.ndarray,
    earnings: np.ndarray,
    bonus: float,
    states: np.ndarray,
    ages: np.ndarray,
    patterns: np.ndarray,
    indices: np.ndarray,
    levels: np.ndarray,
) -> None:
    """Set each user's index and level.

    The tables are `gains[pattern, age - 1, state, type]` and `earnings[level - 1, cell, type]`.
    """
    for user in range(len(states)):
        row, belief = min(ages[user], gains.shape[1]) - 1, posterior[user]
        gain, mean, square, best = gains[patterns[user], row, states[user]], 0.0, 0.0, -1.0
        for each in range(len(belief)):
            mean += belief[each] * gain[each]
            square += belief[each] * gain[each] ** 2
        indices[user] = mean + bonus * np.sqrt(max(square - mean**2, 0.0))
        for level in range(len(earnings)):
            earning, expected = earnings[level, row * gains.shape[2] + states[user]], 0.0
            for each in range(len(belief)):
                expected += belief[each] * earning[each]
            if expected > best:
                best, levels[user] = expected, level + 1
