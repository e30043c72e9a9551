"""Whittle-index Q-learning, of Biswas, Aggarwal, Varakantham and Tambe (arXiv 2105.07965)."""

from typing import Any

import numpy as np

from aocsi_agents.base import Problem, checked_number
from aocsi_agents.index.agent import check_table_size
from aocsi_agents.learners.learner import Learner
from aocsi_gym.extensions.queues import queue_reward
from aocsi_gym.layout import was_served
from aocsi_gym.primitives.draws import UNIFORM_BITS, draw_bits, next_key
from aocsi_gym.primitives.jit import kernel, lean_kernel
from aocsi_gym.primitives.selection import TIE_BITS, make_key, top_m


class WIQL(Learner):
    """Model-free Q-learning for each user, serving the highest Q(x, serve) − Q(x, wait).

    In its t-th slot it serves M random users instead, with probability N / (N + t). Then every
    user, served or not, moves Q(x, action) towards its own reward plus max Q(next x, ·), by
    1 / (visits + 1) of the way. Q starts at 0. What had to be chosen for this problem:

    - x is the last seen state and the age, capped at max_age; with queues, the backlog too.
    - A user's reward is the rate that serving finds, also under the fair objective. With queues
      it is the packets sent, less the delay cost of those that stay.
    - t starts at 1. It and the visits, which include the present one, run on across episodes.
    - An episode's last slot is learned like any other, and the jump to the next start is not.
    - Indices are compared as float32. Ties go to the greater true age, then the lower number.
    - Frozen, it neither explores nor learns.
    - With new users in every episode it starts afresh in each, frozen or not.

    Args:
        discount: Multiplies max Q(next x, ·).

    Attributes:
        q: `[user, backlog, age - 1, last state, action]`, as are `visits`. Action 1 is to serve.
    """

    supported_extensions = ("replay", "shared_fading", "queues", "fairness", "redraw")
    NAME = "wiql"
    SAVED = ("q", "visits", "decisions")

    def __init__(self, discount: float = 1.0) -> None:
        self.discount = checked_number("discount", discount, 0, 1)

    def start(self, problem: Problem, seed: int = 0) -> None:
        check_table_size(problem.n_users, problem, backlogs=True)
        super().start(problem, seed)
        n_users, width = problem.rate_table.shape
        self.reads_backlog = problem.buffer is not None
        levels = 1 if problem.buffer is None else problem.buffer.max() + 1
        self.q = np.zeros((n_users, levels, problem.max_age, width, 2))
        self.visits, self.decisions = np.zeros(self.q.shape, np.int64), 0
        self._empty = np.zeros(n_users, np.int32)

    def end_episode(self) -> None:
        if self.problem.redraws:
            self.q[...] = self.visits[...] = self.decisions = 0
        super().end_episode()

    def has_evidence(self) -> bool:
        return bool(self.visits.any())

    def observe(
        self, obs: np.ndarray, info: dict[str, Any], reward: float, next_obs: np.ndarray
    ) -> None:
        """Learn from one slot.

        Its indices change in every slot, and this override keeps it off the compiled path.
        """
        super().observe(obs, info, reward, next_obs)

    def _choose(
        self, states: np.ndarray, ages: np.ndarray, backlog: np.ndarray | None
    ) -> np.ndarray:
        if self.slot >= self.problem.horizon:
            self.end_episode()
        n_users, epsilon, key = len(states), 0.0, 0
        if self.takes_evidence:
            self.decisions += 1
            epsilon, key = n_users / (n_users + self.decisions), next_key(self.rng)
        queued = self._empty if backlog is None else backlog
        chosen, mask = np.empty(n_users, np.int32), np.zeros(n_users, np.int8)
        _pick(self.q, queued, ages, states, self.problem.budget, epsilon, key, chosen, mask)
        self.slot += 1
        self._served, self._backlog = chosen[: self.problem.budget], backlog
        self._states, self._ages = states, ages
        return mask

    def _learn_from(self, states: np.ndarray, ages: np.ndarray, backlog: np.ndarray | None) -> None:
        if self.takes_evidence and self._served is not None:
            _update(
                self.q,
                self.visits,
                (self._empty if self._backlog is None else self._backlog, self._ages, self._states),
                (self._empty if backlog is None else backlog, ages, states),
                self._served,
                self.problem.rate_table,
                self.problem.delay_cost,
                self.discount,
            )


@kernel
def _pick(
    q: np.ndarray,
    backlog: np.ndarray,
    ages: np.ndarray,
    states: np.ndarray,
    budget: int,
    epsilon: float,
    key: int,
    chosen: np.ndarray,
    mask: np.ndarray,
) -> None:
    """Put the users to serve first in `chosen`, and in `mask`: at random with chance `epsilon`."""
    n_users, work = len(states), np.empty((2, len(states)), np.int64)
    explore = draw_bits(key, n_users, UNIFORM_BITS) < epsilon * 2.0**UNIFORM_BITS
    for user in range(n_users):
        if explore:
            work[0, user] = draw_bits(key, user, UNIFORM_BITS)
        else:
            values = q[user, backlog[user], min(ages[user], q.shape[2]) - 1, states[user]]
            bits = np.float32(values[1] - values[0]).view(np.int32)
            work[0, user] = make_key(bits, min(ages[user], 2**TIE_BITS - 1))
    top_m(work[0], budget, chosen, work[1], work[0, 0])
    for place in range(budget):
        mask[chosen[place]] = 1


@lean_kernel
def _update(
    q: np.ndarray,
    visits: np.ndarray,
    before: tuple[np.ndarray, np.ndarray, np.ndarray],
    after: tuple[np.ndarray, np.ndarray, np.ndarray],
    chosen: np.ndarray,
    rates: np.ndarray,
    delay_cost: float,
    discount: float,
) -> None:
    """Make one Q-learning update for every user, from its backlog, age and state before and after.

    `chosen` is in user order. One of them whose age is not 1 afterwards was not served after all.
    """
    (last_backlog, last_ages, last_states), (backlog, ages, states) = before, after
    queues, max_age, place = q.shape[1] > 1, q.shape[2], 0
    for user in range(len(q)):
        requested = place < len(chosen) and chosen[place] == user
        place += requested
        action = 1 if requested and was_served(ages[user]) else 0
        reward = action * rates[user, states[user]]
        if queues:
            reward = queue_reward(min(reward, last_backlog[user]), last_backlog[user], delay_cost)
        next_q = q[user, backlog[user], min(ages[user], max_age) - 1, states[user]]
        at = user, last_backlog[user], min(last_ages[user], max_age) - 1, last_states[user], action
        visits[at] += 1
        q[at] += (reward + discount * max(next_q[0], next_q[1]) - q[at]) / (visits[at] + 1)
