"""The base of agents that serve the M users with the highest index."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from aocsi_agents.base import Agent, CannotRun, Problem
from aocsi_agents.index.evidence import new_evidence
from aocsi_agents.index.knowledge import (
    answered_earnings,
    answers_in,
    checked_knowledge,
    in_flight,
    service_patterns,
)
from aocsi_agents.index.levels import LevelTable, choose_levels
from aocsi_agents.index.stepwise import StepwiseScheduler
from aocsi_agents.index.table import IndexTable, UserKnowledge, choose, seek
from aocsi_gym import Channel
from aocsi_gym.extensions.feedback_delay import PLANNED_SLOTS
from aocsi_gym.layout import was_served
from aocsi_gym.model.checks import MAX_TABLE_ENTRIES, per_user_integers
from aocsi_gym.model.user_classes import UserClasses, user_classes_of

Delegate = TypeVar("Delegate", bound=StepwiseScheduler)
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
        level_table: Under rate choice, its levels, if it `chooses_levels`. `plan` may change it.
        delegate: The agent that plays in its place, in a problem for which no table will do.
    """

    earned: np.ndarray | None = None
    reads_backlog = False
    level_table: LevelTable | None = None
    delegate: StepwiseScheduler | None = None
    _backlog: np.ndarray | None = None

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        self.slot, self.earned, self.reads_backlog = 0, None, False
        self.evidence, self.level_table, self.delegate = new_evidence(), None, None
        self._span: tuple[IndexTable, int] | None = None
        self._served: np.ndarray | None = None

    @property
    def takes_evidence(self) -> bool:
        """Whether it learns from the slots that it plays now."""
        return self.training

    def _hand_over(self, delegate: Delegate, seed: int) -> Delegate:
        """Start `delegate` on this problem, and let it play from now on."""
        delegate.start(self.problem, seed)
        self.delegate, self.rng = delegate, delegate.rng
        return delegate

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
        if self.delegate is not None:
            self.delegate.end_episode()
            self.price = self.delegate.price

    def act(self, obs: np.ndarray, info: dict[str, Any]) -> np.ndarray:
        if self.delegate is not None:
            return self.delegate.act(obs, info)
        states, ages = self._checked(obs[: len(info["aocsi"])], info["aocsi"])
        self._record_earnings(states, ages)
        if self.earned is not None and self._answers_come_in_info:
            answers = answers_in(info, ages, self.slot)
            self.earned += answered_earnings(self.problem, states, *answers)
        if not (delay := self.problem.feedback_delay):
            return self._choose(states, ages, self._backlog_in(obs))
        action = self._choose(states, ages, service_patterns(self.problem, obs))
        # What the next step reveals is the answer to the oldest packets in flight.
        self._served = np.flatnonzero(in_flight(self.problem, obs)[-1]).astype(np.int32)
        self._ages, self._backlog = np.maximum(ages - delay, 1), None
        return action

    @property
    def _answers_come_in_info(self) -> bool:
        return bool(self.problem.rate_choice or self.problem.feedback_delay)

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
            1 for each user to serve and 0 for the others, with shape `(n_users,)`. Under rate
            choice, an agent that `chooses_levels` gives a level in place of each 1.

        Raises:
            ValueError: If a value is out of range, if `backlog` is given without queues, or if
                states and ages do not tell the agent enough, as under a feedback delay.
            RuntimeError: If the agent has not been started.
        """
        states, ages = self._checked(csi, aocsi)
        needs_earnings = self.earned is not None and self._answers_come_in_info
        if self.delegate is not None or self.problem.feedback_delay or needs_earnings:
            raise ValueError("here it needs more than states and ages: call act(obs, info)")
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
        if self.earned is not None and self._served is not None and not self._answers_come_in_info:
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
        levels = np.ones(count, np.int32)
        if self.level_table is not None:
            choose_levels(self.level_table, self.slot, states, ages, chosen[:count], levels)
        self._backlog = backlog
        self.slot += 1
        self._served, self._states, self._ages = chosen[:count], states, ages
        mask = np.zeros(n_users, np.int8)
        mask[self._served] = levels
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
    if backlogs and problem.feedback_delay:
        entries <<= min(problem.feedback_delay, PLANNED_SLOTS)
        what = f"{what} × patterns of service in flight"
    if entries > MAX_TABLE_ENTRIES:
        raise CannotRun(
            f"{what} is {entries:,} and the limit is {MAX_TABLE_ENTRIES:,}; lower {lower}"
        )
