"""A learner that fits one matrix per user to everything it has seen."""

import numpy as np

from aocsi_agents.base import Problem, checked_flag, checked_number
from aocsi_agents.index.agent import check_table_size
from aocsi_agents.index.evidence import LOGGED, new_evidence, unpack
from aocsi_agents.index.gains import GainPlanner, as_planned, fair_shares
from aocsi_agents.index.table import IndexTable
from aocsi_agents.learners.arrivals import draw_arrivals
from aocsi_agents.learners.learner import Learner
from aocsi_agents.learners.posterior import draw_matrices, stationary_laws
from aocsi_agents.planning.backlogs import arm_queues
from aocsi_agents.planning.induction import Arms, make_arms
from aocsi_agents.planning.prices import Users, solve_dual
from aocsi_gym.engine.kinds import matrix_powers
from aocsi_gym.model.checks import whole_number

_PRIOR = 1.0  # observations a row. Jeffreys' prior for two states: it allows for sticky users
_SHORTEST_GAP = 8
_FROZEN_DRAWS = 32
_PRICE_TOLERANCE = 1e-3  # far below the posterior's own spread
_LOG_ENTRIES = 2**20
_RETRIES = 0.5  # a user is owed this many looks, times the square root of its even share
_FORGOTTEN = 1e-3
_HALF_LIVES = 4  # how far back "the slots seen so far" reach, when forgetting
# With fairness or queues, planning costs more, so it is rougher and the dual is solved less often.
_ROUGHLY_SETTLED = 1e-4
_DUAL_GROWTH = 1.25


class PooledMGF(Learner):
    """Samples each user's matrix from its posterior, and serves by gain at the dual's price.

    After a run of bad luck, draws in a user's favour can become too rare to bring it back. So a
    user that has been seen too seldom is planned as if waiting `max_age` slots found it at its
    best. Frozen, it plans on the posterior's mean beliefs. With queues it samples arrivals too.

    Args:
        half_life: Slots after which an observation counts half. None never forgets.
        replan: Also plan inside episodes, not only at their start.
        growth: A plan is kept for this share of the slots seen so far.
        draws: Posterior draws averaged in a plan. More of them explore less.
    """

    NAME = "pooled-mgf"
    SAVED = (
        *("packed", "weights", "chains", "sample", "neglected", "price"),
        *("elapsed", "drawn_at", "due"),
    )
    price: float

    def __init__(
        self,
        half_life: float | None = None,
        replan: bool = True,
        growth: float = 0.05,
        draws: int = 1,
    ) -> None:
        self.half_life = None if half_life is None else checked_number("half_life", half_life, 1)
        self.replan = checked_flag("replan", replan)
        self.growth = checked_number("growth", growth, 0, 1e6)
        self.draws = whole_number("draws", draws, 1, _FROZEN_DRAWS, ValueError)

    def start(self, problem: Problem, seed: int = 0) -> None:
        check_table_size(problem.n_users, problem, backlogs=True)
        super().start(problem, seed)
        self._log_slots = min(problem.horizon, max(1, _LOG_ENTRIES // problem.budget))
        self.evidence = new_evidence(
            log_size=self._log_slots * problem.budget, buffer=problem.buffer
        )
        self.packed = np.zeros(0, np.int64)  # each distinct observation, sorted
        self.weights: np.ndarray = np.zeros(0)  # and how often it was made
        size = problem.n_states[:, None, None]
        real = np.arange(size.max()) < size
        self.chains = (real & real.transpose(0, 2, 1)) / size
        self.sample = np.zeros((0, *self.chains.shape))
        self.neglected = np.zeros(problem.n_users, bool)
        self.price = 0.0
        self.elapsed = self.drawn_at = self.due = 0  # slots before this episode; in all; in all
        self._planner = GainPlanner(np.arange(problem.n_users), problem.horizon)
        self._planned, self.reads_backlog = False, problem.buffer is not None
        if problem.buffer is not None:
            self.arrivals, self.arrival_counts = np.zeros(problem.n_users), self.evidence.arrivals
        if problem.objective == "fair":
            self.earned = np.zeros(problem.n_users)
            self.fair_weights, self.targets = np.ones(problem.n_users), np.ones(problem.n_users)

    def plan(self) -> tuple[IndexTable, int]:
        self._absorb()
        now = self.elapsed + self.slot
        if self.training and now >= self.due:
            self._resample(now, self.draws)
        if not self._planned:
            self._use(self._arms())
        table = self._planner.table(self.slot)
        if self.problem.objective == "fair":
            table = table._replace(shares=fair_shares(self.problem, self.targets))
        if not self.training:
            return table, table.end
        return table, min(table.end, self.due - self.elapsed, self.slot + self._log_slots)

    def end_episode(self) -> None:
        if self.training:
            self.elapsed = self.due = self.elapsed + self.slot
        super().end_episode()

    def freeze(self) -> None:
        if self.training:
            super().freeze()
            self._absorb()
            self._resample(self.elapsed, _FROZEN_DRAWS)

    def has_evidence(self) -> bool:
        return bool(len(self.packed) or self.evidence.totals[LOGGED])

    def estimated_transitions(self) -> np.ndarray:
        """The mean of the draws in use."""
        return self.sample.mean(axis=0) if len(self.sample) else self.chains.copy()

    def to_bytes(self) -> bytes:
        self._absorb()
        return super().to_bytes()

    def _absorb(self) -> None:
        """Move the log into the sorted evidence."""
        log, totals = self.evidence.log, self.evidence.totals
        if totals[LOGGED]:
            fresh, counts = np.unique(log[: totals[LOGGED]], return_counts=True)
            self.packed, place = np.unique(np.append(self.packed, fresh), return_inverse=True)
            self.weights = np.bincount(place, np.append(self.weights, counts))
            totals[LOGGED] = 0

    def _resample(self, now: int, n_draws: int) -> None:
        problem, memory = self.problem, float(now)
        packed, counts = self.packed, self.weights.astype(np.int64)
        if self.half_life is not None:
            memory = min(memory, _HALF_LIVES * self.half_life)
            fading = 0.5 ** ((now - self.drawn_at) / self.half_life)
            self.weights *= fading
            self.evidence.arrivals[...] *= fading
            kept = self.weights > _FORGOTTEN
            self.packed, self.weights = self.packed[kept], self.weights[kept]
            counts = (self.weights + self.rng.random(len(self.weights))).astype(np.int64)
            packed, counts = self.packed[counts > 0], counts[counts > 0]
        self.sample = draw_matrices(
            self.chains, problem.n_states, packed, counts, _PRIOR, n_draws, self.rng
        )
        if problem.buffer is not None:
            self.arrivals = draw_arrivals(self.arrival_counts, n_draws, self.rng)
        looks = np.bincount(unpack(self.packed)[0], self.weights, problem.n_users)
        owed = _RETRIES * np.sqrt(memory * problem.budget / problem.n_users)
        self.neglected = (looks < int(owed)) & self.training
        arms = self._arms()
        if self._dual_is_due(now):
            start = stationary_laws(self.sample.mean(axis=0), problem.n_states)
            users = Users(arms, start, problem.horizon)
            dual = solve_dual([users], problem.budget, problem.objective, _PRICE_TOLERANCE)
            self.price = dual.price
            if dual.weights is not None and dual.targets is not None:
                self.fair_weights, self.targets = dual.weights, dual.targets
        self._use(arms)
        gap = max(_SHORTEST_GAP, int(self.growth * memory)) if self.replan else problem.horizon
        self.drawn_at, self.due = now, now + gap

    def _dual_is_due(self, now: int) -> bool:
        if not (self.problem.task and self.training and self.drawn_at):
            return True
        slots = np.array([self.drawn_at, now])
        stages = [np.log(slots) // np.log(_DUAL_GROWTH), slots // (self.half_life or np.inf)]
        return bool(np.diff(stages).any())

    def _use(self, arms: Arms) -> None:
        weights = self.fair_weights if self.problem.objective == "fair" else None
        self._planner.use(arms.weighted(weights), self.price)
        self._planned = True

    def _arms(self) -> Arms:
        problem = self.problem
        beliefs = sum(matrix_powers(matrices, problem.max_age) for matrices in self.sample)
        beliefs, rates = np.divide(beliefs, len(self.sample)), problem.rate_table
        best = rates[self.neglected].argmax(axis=1)
        beliefs[self.neglected, -1] = np.eye(rates.shape[1])[best][:, None]
        arms = as_planned(make_arms(beliefs, rates, problem.n_states), problem)
        if problem.buffer is not None:
            queues = arm_queues(self.arrivals, problem.buffer, problem.delay_cost)
            arms = arms._replace(queues=queues)
        return arms._replace(settled=_ROUGHLY_SETTLED) if problem.task else arms

    def _saved(self) -> tuple[str, ...]:
        fair = ("earned", "fair_weights", "targets") * (self.problem.objective == "fair")
        return (*super()._saved(), *fair, *("arrivals", "arrival_counts") * self.reads_backlog)

    def _restore(self, arrays: dict[str, np.ndarray]) -> None:
        super()._restore(arrays)
        user, age, last, state = unpack(self.packed)
        size = self.problem.n_states[user]
        sound = (user >= 0) & (age >= 1) & (last < size) & (state < size)
        fits = (
            self.weights.shape == self.packed.shape and self.sample.shape[1:] == self.chains.shape
        )
        if not (fits and sound.all() and (np.diff(self.packed) > 0).all()):
            raise ValueError("its evidence does not fit the problem")
        self.evidence.totals[LOGGED] = 0
        if self.reads_backlog:
            self.evidence = self.evidence._replace(arrivals=self.arrival_counts)
