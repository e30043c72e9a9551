"""Learning each user's matrix from ACKs alone, by expectation-maximisation (Baum-Welch)."""

import numpy as np

from aocsi_agents.base import Problem
from aocsi_agents.index.beliefs import BeliefScheduler
from aocsi_agents.index.gains import fair_shares
from aocsi_gym.engine.ack_filter import condition, predict
from aocsi_gym.model.user_classes import UserClasses, stationary_distributions
from aocsi_gym.primitives.jit import lean_kernel

_WINDOW, _WINDOW_ENTRIES = 16_000, 2**24  # the latest slots that are fitted; and times users
_FIRST_FIT, _GROWTH, _EM_STEPS = 64, 1.3, 6  # it fits again when the slots seen grow by _GROWTH
_PRIOR, _PRIOR_DECAY = 2.0, 0.25  # observations a row; they fall by this factor for each state away
_EXPLORATION = 3.0  # a random user is probed with a probability of this over √(slots seen)
_LOW, _HIGH, _STARTS = range(3)


class AckLearner(BeliefScheduler):
    """Fits a hidden Markov model to each user's latest ACKs, and schedules by its beliefs.

    Attributes:
        history: For each of the latest slots, in a ring: the range of states that its answer left
            possible for each user, and whether it began an episode. `[slot, field, user]`.
        seen: The slots that have been added to `history`.
        due: The value of `seen` at which to fit again.
    """

    SAVED = (*BeliefScheduler.SAVED, "history", "seen", "due", "transition", "rates", "ahead")
    SAVED += ("targets", "price", "answered")

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        window = max(_FIRST_FIT, min(_WINDOW, _WINDOW_ENTRIES // problem.n_users))
        self.history = np.zeros((window, 3, problem.n_users), np.int8)
        self.seen, self.due, self.answered = 0, _FIRST_FIT, self.filter.answered
        states = np.arange(problem.rate_table.shape[1])
        is_state = states < problem.n_states[:, None]
        prior = (
            _PRIOR_DECAY ** abs(states[:, None] - states) * is_state[..., None] * is_state[:, None]
        )
        self._prior = _PRIOR * _normalised(prior) + 1e-6 * (prior > 0)
        self._plan(_normalised(self._prior))

    def rank(
        self,
        obs: np.ndarray,
        states: np.ndarray,
        ages: np.ndarray,
        answered: np.ndarray,
        failed: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.training and not 0 < self.slot <= self.problem.feedback_delay:
            _note(self.history[self.seen % len(self.history)], self.slot, states, answered, failed)
            self.seen += 1
            if self.seen >= self.due:
                self._fit()
        indices, levels = super().rank(obs, states, ages, answered, failed)
        if self.training and self.rng.random() < _EXPLORATION / np.sqrt(self.seen + 1):
            user = self.rng.integers(len(indices))
            indices[user] = 1e30
            levels[user] = min(levels[user] + self.rng.integers(2), self.problem.n_states[user])
        return indices, levels

    def freeze(self) -> None:
        if self.training and self.seen:
            self._fit()
        super().freeze()

    def has_evidence(self) -> bool:
        return self.seen > 0

    def estimated_transitions(self) -> np.ndarray:
        return self.transition.copy()

    def restored(self) -> None:
        self.filter.transition, self.filter.answered = self.transition, self.answered
        self.shares = self.shares and fair_shares(self.problem, self.targets)

    def _fit(self) -> None:
        history = np.roll(self.history[: self.seen], -self.seen, axis=0)
        by_user, matrices = np.ascontiguousarray(history.transpose(2, 0, 1)), self.transition
        forward, scratch = (
            np.empty((len(history), len(matrices[0]))),
            np.empty((2, len(matrices[0]))),
        )
        for _ in range(_EM_STEPS):
            counts = self._prior.copy()
            _add_expected_moves(by_user, matrices, forward, scratch, counts)
            matrices = _normalised(counts)
        self.due = int(min(_GROWTH * self.seen, self.seen + len(self.history)))
        self._plan(matrices)

    def _plan(self, matrices: np.ndarray) -> None:
        problem, stationary = (
            self.problem,
            stationary_distributions(matrices, self.problem.n_states),
        )
        users = np.arange(problem.n_users)
        self.use(UserClasses(users, [], problem.n_states, matrices, problem.rate_table, stationary))


def _normalised(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(axis=-1, keepdims=True).clip(1e-300)


@lean_kernel
def _note(
    row: np.ndarray, slot: int, states: np.ndarray, answered: np.ndarray, failed: np.ndarray
) -> None:
    """Write one slot of the history. A range may reach beyond a user's states."""
    for user in range(len(states)):
        low, high = 0, 127
        if slot == 0:
            low, high = states[user], states[user] + 1
        elif answered[user]:
            low, high = (0, answered[user] - 1) if failed[user] else (answered[user] - 1, 127)
        row[_LOW, user], row[_HIGH, user], row[_STARTS, user] = low, high, slot == 0


@lean_kernel
def _add_expected_moves(
    history: np.ndarray,
    matrices: np.ndarray,
    forward: np.ndarray,
    scratch: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add to `counts` how often each move is expected to have happened, given `history[user]`."""
    (n_slots, width), smoothed, ratio = forward.shape, scratch[0], scratch[1]
    for user in range(len(history)):
        slots, matrix, moves = history[user], matrices[user], counts[user]
        for slot in range(n_slots):
            belief = forward[slot]
            for state in range(width):
                belief[state] = forward[slot - 1, state] if slot else 1 / width
            predict(belief, matrix, ratio)
            condition(belief, slots[slot, _LOW], min(slots[slot, _HIGH], width))
        for slot in range(n_slots - 1, 0, -1):
            if slot == n_slots - 1 or slots[slot + 1, _STARTS]:
                for state in range(width):
                    smoothed[state] = forward[slot, state]
            if slots[slot, _STARTS]:
                continue
            before = forward[slot - 1]
            for after in range(width):
                predicted = 1e-300
                for state in range(width):
                    predicted += before[state] * matrix[state, after]
                ratio[after] = smoothed[after] / predicted
            for state in range(width):
                total = 0.0
                for after in range(width):
                    move = before[state] * matrix[state, after] * ratio[after]
                    moves[state, after] += move
                    total += move
                smoothed[state] = total
