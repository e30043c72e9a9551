"""Cells: all that a network sees of one user, encoded as one integer."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from aocsi_agents.base import Problem
from aocsi_gym.extensions.fairness import FAIR_FLOOR
from aocsi_gym.extensions.queues import queue_reward

_LOG_STEPS, _MAX_LOG = 32, 2  # a fairness weight's logarithm is in 32nds, within ±2
_HEAD_START = 0.5  # of an even share of the top rate: what a weight expects of the slots to come


@dataclass(frozen=True)
class Cells:
    """The encoding of (user, last state, age, level) as an integer, which is called a cell.

    The level is a backlog, or a quantised fairness weight. What feedback adds to the observation
    would make too many cells, so a network gets it beside them, as `extras`.

    Attributes:
        buffer: The longest queue, or 0 without queues.
        chooses_levels: Whether the network chooses each service's rate too.
        acks: Whether feedback is ACK-only.
        delay: The feedback delay, in slots.
    """

    n_users: int
    budget: int
    n_states: int
    max_age: int
    buffer: int = 0
    fair: bool = False
    chooses_levels: bool = False
    acks: bool = False
    delay: int = 0

    @staticmethod
    def arguments_for(problem: Problem) -> dict[str, int]:
        """Return the arguments of `Cells` for `problem`, other than `n_users` and `budget`."""
        return {
            "n_states": int(problem.n_states.max()),
            "max_age": problem.max_age,
            "buffer": 0 if problem.buffer is None else int(problem.buffer.max()),
            "fair": problem.objective == "fair",
            "chooses_levels": problem.rate_choice,
            "acks": problem.feedback == "ack",
            "delay": problem.feedback_delay,
        }

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The numbers of users, states, ages and levels."""
        n_levels = 2 * _MAX_LOG * _LOG_STEPS + 1 if self.fair else self.buffer + 1
        return self.n_users, self.n_states, self.max_age, n_levels

    @property
    def count(self) -> int:
        """The number of possible cells."""
        return math.prod(self.shape)

    def read(self, features: np.ndarray) -> np.ndarray:
        """Return the cells of a batch of feature observations, indexed `[env, user]`."""
        users = features.reshape(len(features), self.n_users, -1)
        _, n_states, max_age, n_levels = self.shape
        ages = np.rint(np.exp(users[..., n_states] * np.float32(math.log(max_age))))
        states = users.reshape(-1, users.shape[-1])[:, :n_states] @ np.arange(n_states, dtype="f")
        cells = states.reshape(ages.shape).astype(np.int64) + n_states * np.arange(self.n_users)
        cells = cells * max_age + np.minimum(ages, max_age).astype(np.int64) - 1
        if self.fair:
            levels = self._fair_levels(users[..., n_states + 1], users[..., n_states + 2])
        elif self.buffer:
            levels = users[..., -1] * self.buffer
        else:
            return cells
        return cells * n_levels + np.rint(levels).astype(np.int64)

    @property
    def n_extras(self) -> int:
        """The number of inputs that `extras` gives for each user."""
        return self.acks + self.delay

    def extras(self, features: np.ndarray) -> np.ndarray:
        """Return each user's last ACK and which slots are in flight, as `[env, user, flag]`."""
        users = features.reshape(len(features), self.n_users, -1)
        return (users[..., users.shape[-1] - self.n_extras :] > 0).astype(np.float32)

    def _fair_levels(self, totals: np.ndarray, played: np.ndarray) -> np.ndarray:
        """Return the level of each user's fairness weight.

        The weight is the slope of log(ε + final total), over its geometric mean among the users.
        Unlike totals and rewards, it has the same scale throughout an episode.
        """
        totals = FAIR_FLOOR * np.exp(totals * math.log1p(1 / FAIR_FLOOR))  # with ε, in top rates
        logs = np.log(totals + _HEAD_START * self.budget / self.n_users * (1 - played))
        return (
            (logs.mean(-1, keepdims=True) - logs).clip(-_MAX_LOG, _MAX_LOG) + _MAX_LOG
        ) * _LOG_STEPS

    def split(self, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        """Decode cells into their users, states, ages less 1, and levels."""
        return np.unravel_index(cells, self.shape)

    def weights(self, levels: np.ndarray) -> np.ndarray:
        """Return the weight of a unit of rate at each level. It is 1 without fairness."""
        return np.exp(self.fair * (levels / _LOG_STEPS - _MAX_LOG), dtype=np.float32)

    def inputs(self, states: np.ndarray, ages: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return each cell's network inputs: one-hot state, logarithm of age, and level in ±2."""
        inputs = np.empty((len(states), self.n_states + 2), np.float32)
        inputs[:, :-2] = states[:, None] == np.arange(self.n_states)
        inputs[:, -2] = np.log1p(ages) / math.log(max(self.max_age, 2))
        half = (self.shape[-1] - 1) / 2
        inputs[:, -1] = 2 * (levels / half - 1) if half else 0
        return inputs

    def distinct(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct cells, and the position of each of `cells` among them.

        If repeats must be rare, they are not removed.
        """
        if self.count > 64 * cells.size:
            return cells.ravel(), np.arange(cells.size).reshape(cells.shape)
        seen = np.zeros(self.count, bool)
        seen[cells] = True
        listed, positions = np.flatnonzero(seen), np.empty(self.count, np.int64)
        positions[listed] = np.arange(len(listed))
        return listed, positions[cells]

    def credit(
        self,
        problem: Problem,
        before: np.ndarray,
        served: np.ndarray,
        after: np.ndarray,
        extras: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return what each user earned in a slot.

        It sums to the reward, except that under fairness it is the rate times the user's weight.

        Args:
            before: The cells as the slot began.
            served: Whether each user was served or, under rate choice, at which level.
            after: The cells in the observation that brought the slot's answers.
            extras: The `extras` of that observation.
        """
        n_levels = self.shape[-1]
        rates = problem.rate_table.astype(np.float32).ravel()
        reported = after // (self.max_age * n_levels)  # user × n_states + state
        if self.chooses_levels:
            sent = (
                np.arange(self.n_users) * self.n_states + np.minimum(served, problem.n_states) - 1
            )
            passed = extras[..., 0] > 0 if self.acks and extras is not None else reported >= sent
            earned = rates[sent] * (passed & (served > 0))
        else:
            earned = served * rates[reported]
        if problem.buffer is None:
            return earned * self.weights(before % n_levels) if self.fair else earned
        backlog = np.rint(before % n_levels * (problem.buffer / self.buffer)).astype(np.float32)
        return queue_reward(np.minimum(backlog, earned), backlog, np.float32(problem.delay_cost))
