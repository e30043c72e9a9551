"""The base of agents that serve the M users with the highest index."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aocsi_agents.base import Agent, CannotRun, Problem
from aocsi_agents.index.evidence import new_evidence
from aocsi_agents.index.table import IndexTable, choose, seek
from aocsi_gym.engine.kinds import Kinds, kinds_of
from aocsi_gym.model.checks import MAX_TABLE_ENTRIES, per_user_integers


class IndexAgent(Agent):
    """A subclass says which table holds until when. The harness plays such spans compiled.

    Attributes:
        slot: Slots played in this episode.
        evidence: Where observations go.
    """

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        self.slot = 0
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

    def act(self, obs: np.ndarray, info: dict[str, Any]) -> np.ndarray:
        return self._choose(*self._checked(obs[: len(info["aocsi"])], info["aocsi"]))

    def schedule(self, csi: ArrayLike, aocsi: ArrayLike) -> np.ndarray:
        """The mask for the next slot, from each user's last seen state and true age.

        For use without an environment: call it once a slot. A learner learns from the users it
        chose last time and that now have age 1. Call `end_episode` when the states start afresh.
        """
        states, ages = self._checked(csi, aocsi)
        self._learn_from(states, ages)
        return self._choose(states, ages)

    def _learn_from(self, states: np.ndarray, ages: np.ndarray) -> None:
        """Take in the result of the last `_choose`."""

    def _choose(self, states: np.ndarray, ages: np.ndarray) -> np.ndarray:
        if self.slot >= self.problem.horizon:
            self.end_episode()
        table, _ = self.span()
        n_users = len(states)
        cursor, chosen = np.empty((2, n_users), np.int32)
        work, totals = np.empty((2, n_users), np.int64), self.evidence.totals
        seek(table, self.slot, cursor)
        count, _ = choose(
            table, self.slot, cursor, states, ages, self.problem.budget, chosen, work, 0, totals
        )
        self.slot += 1
        self._served, self._states, self._ages = chosen[:count], states, ages
        mask = np.zeros(n_users, np.int8)
        mask[self._served] = 1
        return mask

    def _checked(self, csi: ArrayLike, aocsi: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        if not hasattr(self, "problem"):
            raise RuntimeError("give make_agent a scenario, or call start(problem), first")
        top_state = self.problem.n_states - 1
        oldest = np.full_like(top_state, 2**31 - 1)
        return per_user_integers("csi", csi, 0, top_state), per_user_integers(
            "aocsi", aocsi, 1, oldest
        )


def known_kinds(problem: Problem) -> Kinds:
    """The distinct channels of a problem whose statistics are known."""
    if problem.channels is None:
        raise ValueError("this agent needs the channels: Problem.of(scenario, True)")
    check_table_size(len(set(problem.channels)), problem)
    return kinds_of(problem.channels)


def check_table_size(n_kinds: int, problem: Problem) -> None:
    """Refuse a problem whose belief tables would not fit."""
    entries = n_kinds * int(problem.n_states.max()) ** 2 * problem.max_age
    if entries > MAX_TABLE_ENTRIES:
        raise CannotRun(
            f"channels × states² × max_age is {entries:,} and the limit is "
            f"{MAX_TABLE_ENTRIES:,}; lower max_age"
        )
