"""`TableAgent`: a user's scheduling rule, given as a table so that it runs in compiled code."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aocsi_agents.base import Agent, CannotRun, Problem, inherits
from aocsi_agents.index.agent import IndexAgent, check_table_size
from aocsi_agents.index.evidence import new_evidence, record_services
from aocsi_agents.index.knowledge import checked_knowledge, in_flight
from aocsi_agents.index.table import IndexTable, constant_table
from aocsi_gym.layout import was_served
from aocsi_gym.model.checks import MAX_TABLE_ENTRIES


class TableAgent(Agent):
    """An agent that serves the M users with the highest entries in a table.

    A subclass writes `index_table`. The harness runs it in compiled code, unless it overrides
    `act` or `observe`. Entries are compared exactly, in the table's dtype. Ties go to the greater
    true age, then to the lower user number.

    Attributes:
        learns: Set it to True on the class to get `transition_counts()`.
    """

    learns = False
    __player: "_Player | None" = None

    def index_table(self) -> ArrayLike:
        """Return each user's index for each last seen state and age. It is called once an episode.

        Returns:
            Numbers with shape `(n_users, n_states, max_age)`, indexed `[user, state, age - 1]`. An
            axis of length 1 is broadcast. Entries for states that a user lacks are ignored, and a
            list with one `[state, age - 1]` table for each user will do too.
        """
        raise NotImplementedError(f"{type(self).__name__} must define index_table(self)")

    def transition_counts(self) -> np.ndarray:
        """Return how often serving a user found each state, in training since `start`.

        Returns:
            A new array with shape `(n_users, n_states, max_age, n_states)`, indexed
            `[user, last seen state, age - 1, state found]`.

        Raises:
            ValueError: If `learns` is False, or `TableAgent.observe` did not follow each `act`.
            RuntimeError: If `TableAgent.start` has not been called.
        """
        if not self.learns:
            raise ValueError(f"set learns = True on {type(self).__name__} to have these counted")
        player = self.__started()
        if player.unobserved > 1:
            raise ValueError(
                "slots went uncounted: observe must follow each act, and your own observe must "
                "call super().observe"
            )
        return player.evidence.counts.transpose(0, 2, 1, 3).copy()

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        self.__player = _Player(self, problem)

    def act(self, obs: np.ndarray, info: dict[str, Any]) -> np.ndarray:
        player = self.__started()
        mask = player.act(obs, info)
        player.unobserved += self.training
        return mask

    def observe(
        self, obs: np.ndarray, info: dict[str, Any], reward: float, next_obs: np.ndarray
    ) -> None:
        if self.learns and self.training:
            self.__started().count(obs, info["aocsi"], next_obs)

    def end_episode(self) -> None:
        self.__started().end_episode()

    def _compiled(self) -> IndexAgent | None:
        """Return the index agent to run in its place, or None if that would skip an override."""
        if not (inherits(self, "act", TableAgent) and inherits(self, "observe", TableAgent)):
            return None
        player = self.__started()
        player.end_episode()
        return player

    def __started(self) -> "_Player":
        if self.__player is None:
            raise RuntimeError(
                "call start(problem) first; your own start must call super().start(problem, seed)"
            )
        return self.__player


class _Player(IndexAgent):
    """The index agent that schedules by a `TableAgent`'s tables.

    It is a separate object, so that its names cannot clash with those of a user's subclass.

    Attributes:
        unobserved: Calls of `act` in training that no `count` has followed.
    """

    def __init__(self, owner: TableAgent, problem: Problem) -> None:
        self.start(problem)
        self.owner, self.unobserved, self._values = owner, 0, np.zeros(0)
        n_users, width = problem.rate_table.shape
        if (entries := n_users * width * problem.max_age) > MAX_TABLE_ENTRIES:
            raise CannotRun(
                f"users × states × max_age is {entries:,} and the limit is "
                f"{MAX_TABLE_ENTRIES:,}; lower max_age"
            )
        if problem.rate_choice and owner.chooses_levels and inherits(owner, "act", TableAgent):
            raise ValueError("a table chooses only users: drop chooses_levels, or write an act")
        if owner.learns and problem.feedback == "ack":
            raise CannotRun("it counts the states that it finds, and ACKs do not show them")
        if owner.learns:
            check_table_size(n_users, problem)
            self.evidence = new_evidence((n_users, problem.max_age, width, width))

    def plan(self) -> tuple[IndexTable, int]:
        problem = self.problem
        values = _checked_table(self.owner.index_table(), problem)
        if values.dtype != self._values.dtype or not np.array_equal(values, self._values):
            # Kernels order the bits of a float32, and ranks are in order as bits: nothing rounds.
            ranks: np.ndarray = np.unique(values, return_inverse=True)[1].reshape(values.shape)
            shape = (len(ranks), problem.rate_table.shape[1], ranks.shape[2])
            ranks = np.broadcast_to(ranks, shape).transpose(0, 2, 1)
            table = constant_table(ranks, np.arange(problem.n_users) % len(ranks), problem.horizon)
            self._table, self._values = table._replace(bits=ranks.astype(np.int32).ravel()), values
        return self._table, problem.horizon

    def count(self, obs: np.ndarray, true_ages: np.ndarray, next_obs: np.ndarray) -> None:
        """Count the transitions seen in one slot, whoever chose the users to serve."""
        (last_states, last_ages), (states, ages) = (
            checked_knowledge(self.problem, blocks["csi"], blocks["aocsi"])
            for blocks in map(self.problem.layout.blocks, (obs, next_obs))
        )
        served = np.flatnonzero(was_served(ages)).astype(np.int32)
        if delay := self.problem.feedback_delay:
            served = np.flatnonzero(in_flight(self.problem, obs)[-1]).astype(np.int32)
            last_ages = np.maximum(true_ages - delay, 1, dtype=np.int32)
        elif self.problem.max_age == 1:  # every age is shown as 1
            served = served[:0] if self._served is None else self._served
        record_services(self.evidence, served, last_states[served], last_ages[served], states)
        self.unobserved = max(self.unobserved - 1, 0)


def _checked_table(returned: Any, problem: Problem) -> np.ndarray:
    """Return a copy of the table with three axes and only numbers, or raise a `ValueError`."""
    full = (problem.n_users, problem.rate_table.shape[1], problem.max_age)
    wanted = f"index_table must return numbers [user, state, age - 1] of shape {full}"
    try:
        table = np.asanyarray(_padded(returned, problem))
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{wanted}: {error}") from None
    if table.ndim != 3 or any(got not in (1, n) for got, n in zip(table.shape, full, strict=True)):
        got = f"shape {table.shape}" if table.ndim else f"{returned!r:.80}"
        raise ValueError(f"{wanted}, got {got}")
    if table.dtype.kind not in "biufO":
        raise ValueError(f"{wanted}, got {table.dtype.name}")
    values: np.ndarray = np.array(table)
    if values.dtype.kind == "O":  # such as integers beyond 64 bits
        bad = ~np.vectorize(lambda value: isinstance(value, Real) and value == value)(values)
    else:
        bad = values != values
    bad |= getattr(table, "mask", False)
    if bad.any():
        is_state = np.arange(full[1])[:, None] < problem.n_states[:, None, None]
        if (bad & is_state).any():
            user, state, age = np.argwhere(bad & is_state)[0]
            at = user % len(table), state % values.shape[1], age
            raise ValueError(
                f"index_table gave {table[at]!s:.80} for user {user}, state {state}, age "
                f"{age + 1}: that is not a number"
            )
        values[bad] = 0
    return values


def _padded(returned: Any, problem: Problem) -> Any:
    """Pad a list of per-user tables to the same number of states, by repeating the last row."""
    sizes, width = problem.n_states, problem.rate_table.shape[1]
    if not isinstance(returned, list | tuple) or len(returned) != len(sizes):
        return returned
    return [
        np.asarray(table)[np.minimum(np.arange(width), size - 1)]
        if size < width and np.ndim(table) == 2 and len(table) == size
        else table
        for table, size in zip(returned, sizes, strict=True)
    ]
