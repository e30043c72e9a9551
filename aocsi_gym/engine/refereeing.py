"""The engine as a referee sees it. Nothing outside this package reads the engine's raw fields.

A `Referee` is set on a `Simulator`, so it meets every environment built on one. The kernels here
read one lane's `users` array, for a referee's own kernels.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy import uint32

from aocsi_gym.engine.dynamics import move_channels, play_slot, serve
from aocsi_gym.engine.groups import last_revealed
from aocsi_gym.engine.state import (
    AGE,
    AGES,
    ARRIVED,
    BACKLOG,
    CHOSEN,
    CSI,
    DROPPED,
    HELD,
    LAST,
    LEFT,
    LOST,
    QUEUED,
    ROW,
    SERVED,
    SLOT,
    TRUE,
    WAITED,
    FairTables,
    Lane,
    QueueTables,
    Tables,
)
from aocsi_gym.model.scenario import Scenario
from aocsi_gym.primitives.jit import inlined_kernel

__all__ = [
    "FairTables",
    "Lane",
    "QueueTables",
    "Referee",
    "Tables",
    "ages_before",
    "backlogs",
    "counts",
    "first_sum",
    "held",
    "hidden_row",
    "known",
    "move_channels",
    "packets",
    "play_slot",
    "serve",
    "service",
    "services",
    "slot_of",
]


class Referee(Protocol):
    """Chooses a simulator's episodes, and is told of each slot."""

    def episodes(self, lanes: Sequence[int]) -> list[tuple[int, Scenario]]:
        """The key and the statistics of the episode that each of these lanes starts."""

    def slot_played(self, idle: np.ndarray | None) -> None:
        """Every lane has played a slot. Those flagged in `idle` were only waiting for a reset."""


@inlined_kernel
def known(users: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`[user]` last seen states and true ages."""
    return users[CSI], users[AGE]


@inlined_kernel
def services(users: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`[place]` users to serve; once they are served, also the last state and age that each had."""
    return users[CHOSEN], users[LAST], users[WAITED]


@inlined_kernel
def service(users: np.ndarray, place: int, tables: Tables) -> tuple[int, int, int, int, int]:
    """A service of the last slot: the user, its first row, `last_revealed`, and the row found."""
    at = uint32(users[CHOSEN, place])
    last, waited = last_revealed(tables.shown, users, place)
    return at, users[ROW, at], last, waited, hidden_row(users, at)  # type: ignore[return-value]


@inlined_kernel
def first_sum(users: np.ndarray, n_served: int, by_row: np.ndarray) -> float:
    """After an episode's first slot: the sum of `by_row` over the states shown at its start."""
    total = 0.0
    for user in range(users.shape[1]):
        total += by_row[users[ROW, user] + users[CSI, user]]
    for place in range(n_served):
        user = users[CHOSEN, place]
        row = users[ROW, user]
        total += by_row[row + users[LAST, place]] - by_row[row + users[CSI, user]]
    return total


@inlined_kernel
def backlogs(users: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`[user]` backlogs now, and in the last slot between service and arrivals."""
    return users[BACKLOG], users[LEFT]


@inlined_kernel
def held(users: np.ndarray, place: int) -> int:
    """The backlog that a user had when it was served in the last slot."""
    return users[HELD, place]


@inlined_kernel
def packets(clock: np.ndarray) -> tuple[int, int, int]:
    """A lane's packets that were queued as its last slot began, and that arrived and were lost."""
    return clock[QUEUED], clock[ARRIVED], clock[LOST]


@inlined_kernel
def hidden_row(users: np.ndarray, user: int) -> int:
    """The row of the tables that a user's channel is really in."""
    return users[ROW, user] + users[TRUE, user]


@inlined_kernel
def counts(outcome: np.ndarray, lane: int) -> tuple[int, float]:
    """How many users a lane served in its last step, and how many requests it dropped."""
    return int(outcome[lane, SERVED]), outcome[lane, DROPPED]


@inlined_kernel
def ages_before(clock: np.ndarray) -> int:
    """The sum of a lane's true ages as its last slot began."""
    return clock[AGES]


@inlined_kernel
def slot_of(clock: np.ndarray) -> int:
    """The slots that a lane has played in its episode."""
    return clock[SLOT]
