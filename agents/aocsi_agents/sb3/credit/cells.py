"""All that a network sees of one user, as one whole number: a cell."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from aocsi_agents.base import Problem
from aocsi_gym.model.scenario import FAIR_FLOOR

_STEPS, _MOST = 32, 2  # a fair weight's logarithm is kept in 32nds, within ±2
_HEAD_START = 0.5  # of an even share of the top rate: what a weight expects of the slots to come


@dataclass(frozen=True)
class Cells:
    """Numbers each (user, last state, age, level). The level is a backlog, or a fair weight.

    Attributes:
        buffer: The longest queue, or 0 without queues.
    """

    n_users: int
    budget: int
    n_states: int
    max_age: int
    buffer: int = 0
    fair: bool = False

    @staticmethod
    def kind_of(problem: Problem) -> dict[str, int]:
        """The arguments that do not depend on the numbers of users."""
        return {
            "n_states": int(problem.n_states.max()),
            "max_age": problem.max_age,
            "buffer": 0 if problem.buffer is None else int(problem.buffer.max()),
            "fair": problem.objective == "fair",
        }

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """How many users, states, ages and levels there are."""
        n_levels = 2 * _MOST * _STEPS + 1 if self.fair else self.buffer + 1
        return self.n_users, self.n_states, self.max_age, n_levels

    @property
    def count(self) -> int:
        """Of all cells."""
        return math.prod(self.shape)

    def read(self, features: np.ndarray) -> np.ndarray:
        """`[lane, user]` cells of feature observations."""
        users = features.reshape(len(features), self.n_users, -1)
        _, n_states, max_age, n_levels = self.shape
        ages = np.rint(np.exp(users[..., n_states] * np.float32(math.log(max_age))))
        states = users.reshape(-1, users.shape[-1])[:, :n_states] @ np.arange(n_states, dtype="f")
        cells = states.reshape(ages.shape).astype(np.int64) + n_states * np.arange(self.n_users)
        cells = cells * max_age + np.minimum(ages, max_age).astype(np.int64) - 1
        if self.fair:
            levels = self._fair_levels(users[..., -2], users[..., -1])
        elif self.buffer:
            levels = users[..., -1] * self.buffer
        else:
            return cells
        return cells * n_levels + np.rint(levels).astype(np.int64)

    def _fair_levels(self, totals: np.ndarray, played: np.ndarray) -> np.ndarray:
        """The slope of log(ε + final total), over its geometric mean among the users.

        Unlike totals and rewards, it has the same scale throughout an episode.
        """
        totals = FAIR_FLOOR * np.exp(totals * math.log1p(1 / FAIR_FLOOR))  # with ε, in top rates
        logs = np.log(totals + _HEAD_START * self.budget / self.n_users * (1 - played))
        return ((logs.mean(-1, keepdims=True) - logs).clip(-_MOST, _MOST) + _MOST) * _STEPS

    def split(self, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        """Users, states, ages less 1, and levels."""
        return np.unravel_index(cells, self.shape)

    def weights(self, levels: np.ndarray) -> np.ndarray:
        """What a unit of rate is worth at each level."""
        return np.exp(self.fair * (levels / _STEPS - _MOST), dtype=np.float32)

    def inputs(self, states: np.ndarray, ages: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """`[cell, input]`: the one-hot state, the logarithm of the age, and the level in ±2."""
        inputs = np.empty((len(states), self.n_states + 2), np.float32)
        inputs[:, :-2] = states[:, None] == np.arange(self.n_states)
        inputs[:, -2] = np.log1p(ages) / math.log(max(self.max_age, 2))
        half = (self.shape[-1] - 1) / 2
        inputs[:, -1] = 2 * (levels / half - 1) if half else 0
        return inputs

    def distinct(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A list of cells, and where each of `cells` is in it. It has repeats if they are rare."""
        if self.count > 64 * cells.size:
            return cells.ravel(), np.arange(cells.size).reshape(cells.shape)
        seen = np.zeros(self.count, bool)
        seen[cells] = True
        listed, places = np.flatnonzero(seen), np.empty(self.count, np.int64)
        places[listed] = np.arange(len(listed))
        return listed, places[cells]

    def credit(
        self, problem: Problem, before: np.ndarray, served: np.ndarray, after: np.ndarray
    ) -> np.ndarray:
        """`[..., user]`: what each earned in the slot between two observations' cells.

        It sums to the reward, except that under fairness it is the rate times the user's weight.
        """
        n_levels = self.shape[-1]
        rates = problem.rate_table.astype(np.float32).ravel()
        earned = served * rates[after // (self.max_age * n_levels)]
        if problem.buffer is None:
            return earned * self.weights(before % n_levels) if self.fair else earned
        held = np.rint(before % n_levels * (problem.buffer / self.buffer)).astype(np.float32)
        sent = np.minimum(held, earned)
        return sent - np.float32(problem.delay_cost) * (held - sent)
