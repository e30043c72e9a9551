"""The base of agents that serve the M users with the highest index."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aocsi_agents.base import Agent, CannotRun, Problem
from aocsi_agents.index.evidence import new_evidence
from aocsi_agents.index.table import IndexTable, UserKnowledge, choose, seek
from aocsi_gym import Channel
from aocsi_gym.layout import was_served
from aocsi_gym.model.checks import MAX_TABLE_ENTRIES, per_user_integers
from aocsi_gym.model.user_classes import UserClasses, user_classes_of

_NO_BACKLOG, _NO_EARNINGS = np.zeros(0, np.int32), np.zeros(0)


class IndexAgent(Agent):
    """An agent that serves the M users with the highest entries in an `IndexTable`.

    A subclass writes `plan`, which gives a table and the slot until which it holds. The harness
    runs each such span of slots in compiled code.

    Attributes:
        slot: The number of slots played in this episode.
        evidence: The buffers in which observed transitions are recorded.
        earned: Each user's earnings in this episode, if a subclass sets it to zeros at `start`.
        reads_backlog: Whether it must be given the backlogs.
    """

    earned: np.ndarray | None = None
    reads_backlog = False
    _backlog: np.ndarray | None = None

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        self.slot, self.earned, self.reads_backlog = 0, None, False
        self.evidence = new_evidence()
        self._span: tuple[IndexTable, int] | None = None
        self._served: np.ndarray | None = None

    def plan(self) -> tuple[IndexTable, int]:
        """Return the index table for `self.slot`, and the slot at which to plan again."""
        raise NotImplementedError

    def span(self) -> tuple[IndexTable, int]:
        """Return the current result of `plan`, and plan again only if it has expired."""
        if self._span is None or self.slot >= self._span[1]:
            self._span = self.plan()
        return self._span

    def end_episode(self) -> None:
        self.slot, self._span, self._served = 0, None, None
        if self.earned is not None:
            self.earned.fill(0)

    def act(self, obs: np.ndarray, info: dict[str, Any]) -> np.ndarray:
        states, ages = self._checked(obs[: len(info["aocsi"])], info["aocsi"])
        self._record_earnings(states, ages)
        return self._choose(states, ages, self._backlog_in(obs))

    def schedule(
        self, csi: ArrayLike, aocsi: ArrayLike, backlog: ArrayLike | None = None
    ) -> np.ndarray:
        """Return the mask of users to serve in the next slot, without an environment.

        Call it once a slot. A learner learns from the users it chose last time and that now have
        age 1. Call `end_episode` when the states start afresh.

        Args:
            csi: Each user's last seen channel state.
            aocsi: Each user's true (uncapped) age of CSI in slots, from 1.
            backlog: With queues, the packets that each user holds.

        Returns:
            1 for each user to serve and 0 for the others, with shape `(n_users,)`.

        Raises:
            ValueError: If a value is out of range, or `backlog` is given without queues.
            RuntimeError: If the agent has not been started.
        """
        states, ages = self._checked(csi, aocsi)
        if backlog is not None and self.problem.buffer is None:
            raise ValueError("backlog needs queues: give the Problem a buffer")
        queued = self._checked_backlog(backlog)
        self._learn_from(states, ages, queued)
        self._record_earnings(states, ages)
        return self._choose(states, ages, queued)

    def _learn_from(self, states: np.ndarray, ages: np.ndarray, backlog: np.ndarray | None) -> None:
        """Learn from the outcome of the last `_choose`."""

    def _record_earnings(self, states: np.ndarray, ages: np.ndarray) -> None:
        """Add the earnings of the last `_choose` to `earned`, once only."""
        if self.earned is not None and self._served is not None:
            self.earned += self._earnings(self._served, states, ages)
        self._served = None

    def _earnings(self, chosen: np.ndarray, states: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """Return what each user earned in the last slot."""
        served, rates = chosen[was_served(ages[chosen])], np.zeros(len(states))
        rates[served] = self.problem.rate_table[served, states[served]]
        return rates if self._backlog is None else np.minimum(rates, self._backlog)

    def _choose(
        self, states: np.ndarray, ages: np.ndarray, backlog: np.ndarray | None
    ) -> np.ndarray:
        if self.slot >= self.problem.horizon:
            self.end_episode()
        table, _ = self.span()
        n_users = len(states)
        cursor, chosen = np.empty((2, n_users), np.int32)
        work, totals = np.empty((2, n_users), np.int64), self.evidence.totals
        earned = _NO_EARNINGS if self.earned is None else self.earned
        knowledge = UserKnowledge(states, ages, _NO_BACKLOG if backlog is None else backlog, earned)
        seek(table, self.slot, cursor)
        count, _ = choose(
            table, self.slot, cursor, knowledge, self.problem.budget, chosen, work, 0, totals
        )
        self._backlog = backlog
        self.slot += 1
        self._served, self._states, self._ages = chosen[:count], states, ages
        mask = np.zeros(n_users, np.int8)
        mask[self._served] = 1
        return mask

    def _checked(self, csi: ArrayLike, aocsi: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        if not hasattr(self, "problem"):
            raise RuntimeError("give make_agent a scenario, or call start(problem), first")
        return checked_knowledge(self.problem, csi, aocsi)

    def _backlog_in(self, obs: np.ndarray) -> np.ndarray | None:
        if not self.reads_backlog:
            return None
        return self._checked_backlog(obs[self.problem.layout.slices["backlog"]])

    def _checked_backlog(self, backlog: ArrayLike | None) -> np.ndarray | None:
        if not self.reads_backlog or self.problem.buffer is None:
            return None
        return per_user_integers("backlog", backlog, 0, self.problem.buffer)


def checked_knowledge(
    problem: Problem, csi: ArrayLike, aocsi: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Return `csi` and `aocsi` as int32 arrays, or raise a `ValueError` that names the user."""
    top_state = problem.n_states - 1
    states = per_user_integers("csi", csi, 0, top_state)
    return states, per_user_integers("aocsi", aocsi, 1, np.full_like(top_state, 2**31 - 1))


def known_channels(problem: Problem) -> Sequence[Channel]:
    """Return each user's channel, for an agent with known statistics whose tables must fit."""
    if problem.channels is None:
        raise ValueError("this agent needs the channels: Problem.of(scenario, True)")
    check_table_size(len(set(problem.channels)), problem)
    return problem.channels


def known_classes(problem: Problem) -> UserClasses:
    """Return the user classes: the distinct channels among `known_channels`."""
    return user_classes_of(known_channels(problem))


def check_table_size(n_classes: int, problem: Problem, backlogs: bool = False) -> None:
    """Raise `CannotRun` if the belief tables of `n_classes` user classes would be too large."""
    entries = n_classes * int(problem.n_states.max()) ** 2 * problem.max_age
    what, lower = "channels × states² × max_age", "max_age"
    if backlogs and problem.buffer is not None:
        entries *= int(problem.buffer.max()) + 1
        what, lower = f"{what} × backlogs", "max_age or buffer"
    if entries > MAX_TABLE_ENTRIES:
        raise CannotRun(
            f"{what} is {entries:,} and the limit is {MAX_TABLE_ENTRIES:,}; lower {lower}"
        )
