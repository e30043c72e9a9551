"""The base of agents that serve the M users with the highest index."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aocsi_agents.base import Agent, CannotRun, Problem
from aocsi_agents.index.evidence import new_evidence
from aocsi_agents.index.table import IndexTable, Standing, choose, seek
from aocsi_gym.engine.kinds import Kinds, kinds_of
from aocsi_gym.model.checks import MAX_TABLE_ENTRIES, per_user_integers

_NO_BACKLOG, _NO_EARNINGS = np.zeros(0, np.int32), np.zeros(0)


class IndexAgent(Agent):
    """A subclass says which table holds until when. The harness plays such spans compiled.

    Attributes:
        slot: Slots played in this episode.
        evidence: Where observations go.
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
        """The table for `self.slot`, and the slot at which to be asked again."""
        raise NotImplementedError

    def span(self) -> tuple[IndexTable, int]:
        """The result of `plan`, which is asked again only when due."""
        if self._span is None or self.slot >= self._span[1]:
            self._span = self.plan()
        return self._span

    def end_episode(self) -> None:
        self.slot, self._span, self._served = 0, None, None
        if self.earned is not None:
            self.earned.fill(0)

    def act(self, obs: np.ndarray, info: dict[str, Any]) -> np.ndarray:
        n_users = len(info["aocsi"])
        states, ages = self._checked(obs[:n_users], info["aocsi"])
        self._credit(states, ages)
        return self._choose(states, ages, self._checked_backlog(obs[2 * n_users : 3 * n_users]))

    def schedule(
        self, csi: ArrayLike, aocsi: ArrayLike, backlog: ArrayLike | None = None
    ) -> np.ndarray:
        """The mask for the next slot, from each user's last seen state, true age and backlog.

        For use without an environment: call it once a slot. A learner learns from the users it
        chose last time and that now have age 1. Call `end_episode` when the states start afresh.
        """
        states, ages = self._checked(csi, aocsi)
        if backlog is not None and self.problem.buffer is None:
            raise ValueError("backlog needs queues: give the Problem a buffer")
        queued = self._checked_backlog(backlog)
        self._learn_from(states, ages, queued)
        self._credit(states, ages)
        return self._choose(states, ages, queued)

    def _learn_from(self, states: np.ndarray, ages: np.ndarray, backlog: np.ndarray | None) -> None:
        """Take in the result of the last `_choose`."""

    def _credit(self, states: np.ndarray, ages: np.ndarray) -> None:
        """Close the last `_choose`, adding what it earned."""
        if self.earned is not None and self._served is not None:
            self.earned += self._earnings(self._served, states, ages)
        self._served = None

    def _earnings(self, chosen: np.ndarray, states: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """What each user got in the last slot."""
        served, rates = chosen[ages[chosen] == 1], np.zeros(len(states))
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
        standing = Standing(states, ages, _NO_BACKLOG if backlog is None else backlog, earned)
        seek(table, self.slot, cursor)
        count, _ = choose(
            table, self.slot, cursor, standing, self.problem.budget, chosen, work, 0, totals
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

    def _checked_backlog(self, backlog: ArrayLike | None) -> np.ndarray | None:
        if not self.reads_backlog or self.problem.buffer is None:
            return None
        return per_user_integers("backlog", backlog, 0, self.problem.buffer)


def checked_knowledge(
    problem: Problem, csi: ArrayLike, aocsi: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Each user's last seen state and true age, or a `ValueError` that names the user."""
    top_state = problem.n_states - 1
    states = per_user_integers("csi", csi, 0, top_state)
    return states, per_user_integers("aocsi", aocsi, 1, np.full_like(top_state, 2**31 - 1))


def known_kinds(problem: Problem) -> Kinds:
    """The distinct channels of a problem whose statistics are known."""
    if problem.channels is None:
        raise ValueError("this agent needs the channels: Problem.of(scenario, True)")
    check_table_size(len(set(problem.channels)), problem)
    return kinds_of(problem.channels)


def check_table_size(n_kinds: int, problem: Problem, backlogs: bool = False) -> None:
    """Refuse a problem whose belief tables would not fit."""
    entries = n_kinds * int(problem.n_states.max()) ** 2 * problem.max_age
    what, lower = "channels × states² × max_age", "max_age"
    if backlogs and problem.buffer is not None:
        entries *= int(problem.buffer.max()) + 1
        what, lower = f"{what} × backlogs", "max_age or buffer"
    if entries > MAX_TABLE_ENTRIES:
        raise CannotRun(
            f"{what} is {entries:,} and the limit is {MAX_TABLE_ENTRIES:,}; lower {lower}"
        )
