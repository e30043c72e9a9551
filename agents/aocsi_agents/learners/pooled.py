"""A learner that fits one matrix per user to everything it has seen."""

from typing import Any

import numpy as np

from aocsi_agents.base import Problem, checked_flag, checked_number
from aocsi_agents.index.agent import check_table_size
from aocsi_agents.index.evidence import LOGGED, new_evidence, unpack
from aocsi_agents.index.gains import GainPlanner, fair_shares
from aocsi_agents.index.levels import best_levels
from aocsi_agents.index.table import IndexTable
from aocsi_agents.learners.acks import AckLearner
from aocsi_agents.learners.arrivals import draw_arrivals
from aocsi_agents.learners.changes import (
    alarms,
    improvement_odds,
    log_ratios,
    new_tests,
    stationary_slots_left,
)
from aocsi_agents.learners.forced_exploration import PROBE_SLOTS, probes_owed, spread_probes
from aocsi_agents.learners.learner import Learner
from aocsi_agents.learners.population import PopulationLearner
from aocsi_agents.learners.posterior import draw_matrices
from aocsi_agents.learners.price_noise import USUAL_PRICE_NOISE, best_price_noise, with_price_noise
from aocsi_agents.planning.arms import Arms, make_arms
from aocsi_agents.planning.prices import IndependentUsers
from aocsi_agents.planning.queues import arm_queues
from aocsi_agents.planning.relaxation import PLAYABLE_UNAWARE, Relaxation
from aocsi_gym.model.checks import whole_number
from aocsi_gym.model.user_classes import matrix_powers, stationary_distributions
from aocsi_gym.primitives.draws import next_key

_PRIOR = 1.0  # observations a row. Jeffreys' prior for two states: it allows for sticky users
_SHORTEST_GAP = 8  # slots between posterior draws
_FROZEN_DRAWS = 32
_PRICE_TOLERANCE = 1e-3  # far below the posterior's own spread
_BUFFER_ENTRIES = 2**20
_MIN_WEIGHT = 1e-3
_HALF_LIVES = 4  # how far back "the slots seen so far" reach, when forgetting
_SETTLED, _ROUGHLY_SETTLED = 1e-5, 1e-4  # the latter with fairness or queues, which cost more
_DUAL_GROWTH = 1.25  # the price is solved again when the slots seen grow by this factor


class PooledMGF(Learner):
    """Samples each user's matrix from its posterior, and serves by gain at the dual's price.

    It drops the observations of a user whose channel has changed. Sampling alone would stop serving
    some users for good, so each is also probed now and then: more after a change, or if its probes
    go well. Its gains allow for price noise. Frozen, it plans on the posterior's mean beliefs. With
    queues it samples arrivals too. With ACKs alone it fits a hidden Markov model instead, and with
    new users in every episode a mixture of types. Its options apply to neither.

    Args:
        half_life: Slots after which an observation counts half. None forgets only on a change.
        replan: Also plan inside episodes, not only at their start.
        growth: A plan is kept for this share of the slots seen so far.
        draws: Posterior draws averaged in a plan. More of them explore less.

    Attributes:
        packed: Each distinct observation, packed into an integer, in sorted order.
        weights: How often each observation was made, less what has been forgotten.
        recent: How often each observation was made since the last posterior draw.
        chains: The sampler's current transition matrix for each user.
        sample: The posterior draws in use, indexed `[draw, user, state, next state]`.
        tests: The CUSUM statistics of change detection.
        calm: The slots seen by the last draw that count as stationary: fewer after a change.
        owed: The services that forced exploration still owes each user.
        look_at: The first slot of each planned probe, in order.
        look_user: The user of each planned probe.
        sway: The price noise.
        elapsed: The training slots before this episode.
        drawn_at: The slot of the last posterior draw, counted across episodes as `look_at` is.
        due: The slot of the next posterior draw, counted likewise.
    """

    supported_extensions = PLAYABLE_UNAWARE
    chooses_levels = True
    NAME = "pooled-mgf"
    _SAVED_SINCE_V3 = ("recent", "tests", "calm", "owed", "look_at", "look_user", "sway")
    SAVED = (
        *("packed", "weights", "chains", "sample", "price", "elapsed", "drawn_at", "due"),
        *_SAVED_SINCE_V3,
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
        if problem.redraws or problem.feedback == "ack":
            self._hand_over(PopulationLearner() if problem.redraws else AckLearner(), seed)
            return
        self._log_slots = min(problem.horizon, max(1, _BUFFER_ENTRIES // problem.budget))
        self.evidence = new_evidence(
            log_size=self._log_slots * problem.budget, buffer=problem.buffer
        )
        self.packed = np.zeros(0, np.int64)
        self.weights: np.ndarray = np.zeros(0)
        self.recent: np.ndarray = np.zeros(0)
        size = problem.n_states[:, None, None]
        is_state = np.arange(size.max()) < size
        self.chains = (is_state & is_state.transpose(0, 2, 1)) / size
        self.sample = np.zeros((0, *self.chains.shape))
        self.tests, self.owed = new_tests(problem.n_users), np.zeros(problem.n_users)
        self.look_at, self.look_user = np.zeros((2, 0), np.int64)
        self.calm = 0.0
        self.price, self.sway = 0.0, USUAL_PRICE_NOISE
        self.elapsed = self.drawn_at = self.due = 0
        self._planner = GainPlanner(np.arange(problem.n_users), problem.horizon)
        self._planned, self.reads_backlog = False, problem.buffer is not None
        if problem.buffer is not None:
            self.arrivals, self.arrival_counts = np.zeros(problem.n_users), self.evidence.arrivals
        if problem.objective == "fair":
            self.earned = np.zeros(problem.n_users)
            self.fair_weights, self.targets = np.ones(problem.n_users), np.ones(problem.n_users)

    def plan(self) -> tuple[IndexTable, int]:
        now = self.elapsed + self.slot
        if self.training and now >= self.due:
            self._resample(now, self.draws)
        if not self._planned:
            self._use(self._arms())
        table = self._planner.table(self.slot)
        stop = table.end
        if self.training:
            first, last = self.look_at.searchsorted([now + 1 - PROBE_SLOTS, now + 1])
            until = self.look_at[first] if first < len(self.look_at) else self.due
            if first < last:
                table = self._planner.serving(self.look_user[first:last], self.slot)
                until += PROBE_SLOTS
            stop = int(min(stop, until - self.elapsed, self.slot + self._room_in_buffer()))
        if self.problem.objective == "fair":
            table = table._replace(shares=fair_shares(self.problem, self.targets))
        return table, stop

    def end_episode(self) -> None:
        if self.training and self.delegate is None:
            self.elapsed = self.due = self.elapsed + self.slot
        super().end_episode()

    def freeze(self) -> None:
        if self.delegate is not None:
            super().freeze()
        elif self.training:
            super().freeze()
            self._resample(self.elapsed, _FROZEN_DRAWS)
            if not self.problem.task:
                model = (self._arms(), self.estimated_transitions(), self.price)
                self.sway = best_price_noise(*model, self.problem, self.elapsed, next_key(self.rng))
                self._planned = False

    def has_evidence(self) -> bool:
        if self.delegate is not None:
            return self.delegate.has_evidence()
        return bool(len(self.packed) or self.evidence.totals[LOGGED])

    def estimated_transitions(self) -> Any:
        """Return the mean of the posterior draws in use, indexed `[user, state, next state]`."""
        if self.delegate is not None:
            return self.delegate.estimated_transitions()
        return self.sample.mean(axis=0) if len(self.sample) else self.chains.copy()

    def to_bytes(self) -> bytes:
        self._flush_buffer()
        return super().to_bytes()

    def _flush_buffer(self) -> None:
        """Move the buffered observations from `evidence.log` into `packed` and its counts."""
        log, totals = self.evidence.log, self.evidence.totals
        if totals[LOGGED]:
            fresh, counts = np.unique(log[: totals[LOGGED]], return_counts=True)
            self.packed, positions = np.unique(np.append(self.packed, fresh), return_inverse=True)
            self.weights = np.bincount(positions, np.append(self.weights, counts))
            self.recent = np.bincount(positions, np.append(self.recent, counts))
            totals[LOGGED] = 0

    def _room_in_buffer(self) -> int:
        """Return how many more slots the observation buffer holds, after emptying it if full."""
        if self.evidence.totals[LOGGED] + self.problem.budget > len(self.evidence.log):
            self._flush_buffer()
        return int(len(self.evidence.log) - self.evidence.totals[LOGGED]) // self.problem.budget

    def _resample(self, now: int, n_draws: int) -> None:
        """Draw from the posterior, plan with the draws, and schedule probes until the next draw."""
        self._flush_buffer()
        problem, passed, calm_before = self.problem, now - self.drawn_at, self.calm
        served = np.bincount(unpack(self.packed)[0], self.recent, problem.n_users)
        self.calm, changed = self.calm + passed, False
        if self.half_life is None:
            self._draw(self.weights, n_draws)
            if changed := self._forget_changed_users():
                self._draw(self.weights, n_draws)
            memory = self.calm
        else:
            decay = 0.5 ** (passed / self.half_life)
            self.evidence.arrivals[...] *= decay
            self._reweigh(self.weights * decay)
            self._draw(self.weights + self.rng.random(len(self.weights)), n_draws)
            memory = min(now, _HALF_LIVES * self.half_life)
        self.recent = np.zeros(len(self.packed))
        if problem.buffer is not None:
            self.arrivals = draw_arrivals(self.arrival_counts, n_draws, self.rng)
        arms = self._arms()
        if changed or self._dual_is_due(calm_before):
            self._solve_dual(arms)
        self._use(arms)
        gap = max(_SHORTEST_GAP, int(self.growth * memory)) if self.replan else problem.horizon
        self.drawn_at, self.due = now, now + gap
        probe_rate = probes_owed(problem, memory, self.calm < now, improvement_odds(self.tests))
        self.owed = (self.owed + passed * probe_rate - served).clip(0)
        n_slots = min(gap, problem.horizon - self.slot)
        starts, self.look_user = spread_probes(self.owed, problem.budget, n_slots)
        self.look_at = now + starts

    def _draw(self, weights: np.ndarray, n_draws: int) -> None:
        packed, counts = self.packed[weights >= 1], weights[weights >= 1].astype(np.int64)
        self.sample = draw_matrices(
            self.chains, self.problem.n_states, packed, counts, _PRIOR, n_draws, self.rng
        )

    def _reweigh(self, weights: np.ndarray) -> None:
        kept = weights > _MIN_WEIGHT
        self.packed, self.weights = self.packed[kept], weights[kept]

    def _forget_changed_users(self) -> bool:
        """Drop the older observations of users with a change alarm, and return if there are any."""
        model = (self.chains, self.problem.n_states, self.problem.rate_table)
        added = log_ratios(*model, self.packed, self.weights, self.recent)
        self.tests = (self.tests + added).clip(0)
        changed = alarms(self.tests)
        if changed.any():
            self._reweigh(np.where(changed[unpack(self.packed)[0]], self.recent, self.weights))
            self.tests[changed] = 0
            self.calm = min(self.calm, stationary_slots_left(changed))
        return bool(changed.any())

    def _dual_is_due(self, calm_before: float) -> bool:
        if not (self.training and calm_before):
            return True
        slots = np.array([calm_before, self.calm])
        stages = [np.log(slots) // np.log(_DUAL_GROWTH), slots // (self.half_life or np.inf)]
        return bool(np.diff(stages).any())

    def _solve_dual(self, arms: Arms) -> None:
        problem = self.problem
        start = stationary_distributions(self.estimated_transitions(), problem.n_states)
        users = IndependentUsers(arms, start, problem.horizon)
        dual = Relaxation(problem.extensions).solve([users], problem.budget, _PRICE_TOLERANCE)
        self.price = dual.price
        if dual.weights is not None and dual.targets is not None:
            self.fair_weights, self.targets = dual.weights, dual.targets

    def _use(self, arms: Arms) -> None:
        if not self.problem.task:
            arms = with_price_noise(arms, self.estimated_transitions(), self.price, self.sway)
        weights = self.fair_weights if self.problem.objective == "fair" else None
        self._planner.use(arms.weighted(weights), self.price)
        if self.problem.rate_choice:
            self.level_table = best_levels(arms, np.arange(self.problem.n_users))
        self._planned = True

    def _arms(self) -> Arms:
        problem = self.problem
        beliefs = sum(matrix_powers(matrices, problem.max_age) for matrices in self.sample)
        beliefs, rates = np.divide(beliefs, len(self.sample)), problem.rate_table
        relaxation, arms = (
            Relaxation(problem.extensions),
            make_arms(beliefs, rates, problem.n_states),
        )
        arms = relaxation.for_scheduling(relaxation.extended(arms, np.arange(problem.n_users)))
        if problem.buffer is not None:
            queues = arm_queues(self.arrivals, problem.buffer, problem.delay_cost)
            arms = arms._replace(queues=queues)
        return arms._replace(settled=_ROUGHLY_SETTLED if problem.task else _SETTLED)

    def _format_version(self) -> int:
        return max(3, super()._format_version())

    def _upgraded(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        fresh = {key: np.asarray(getattr(self, key)) for key in self._SAVED_SINCE_V3}
        known = {"recent": 0 * arrays["weights"], "calm": np.asarray(arrays["drawn_at"], float)}
        if not arrays["training"]:
            known["sway"] = np.zeros(())  # it was frozen with a fixed price
        return fresh | known | arrays

    def _saved_keys(self) -> tuple[str, ...]:
        is_fair = self.problem.objective == "fair" and self.delegate is None
        fair = ("earned", "fair_weights", "targets") * is_fair
        return (*super()._saved_keys(), *fair, *("arrivals", "arrival_counts") * self.reads_backlog)

    def _restore(self, arrays: dict[str, np.ndarray]) -> None:
        super()._restore(arrays)
        if self.delegate is not None:
            return
        user, age, last, state = unpack(self.packed)
        size = self.problem.n_states[user]
        valid = (user >= 0) & (age >= 1) & (last < size) & (state < size)
        fits = (
            self.weights.shape == self.recent.shape == self.packed.shape
            and self.sample.shape[1:] == self.chains.shape
            and self.look_at.shape == self.look_user.shape
            and (np.diff(self.look_at) >= 0).all()
            and np.isin(self.look_user, np.arange(self.problem.n_users)).all()
        )
        if not (fits and valid.all() and (np.diff(self.packed) > 0).all()):
            raise ValueError("its evidence does not fit the problem")
        for key in self._SAVED_SINCE_V3:
            if not np.all((getattr(self, key) >= 0) & np.isfinite(getattr(self, key))):
                raise ValueError(f"{key} must be finite and not negative")
        self.evidence.totals[LOGGED] = 0
        if self.reads_backlog:
            self.evidence = self.evidence._replace(arrivals=self.arrival_counts)
