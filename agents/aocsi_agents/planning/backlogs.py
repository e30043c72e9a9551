"""A user's queue as the induction reads it: each backlog is a further level of cells."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aocsi_gym.engine.kinds import Kinds
from aocsi_gym.model.queues import poisson_law
from aocsi_gym.primitives.jit import inlined_kernel


class ArmQueues(NamedTuple):
    """Each kind's queue. All kinds have the levels of the largest buffer."""

    law: np.ndarray  # [kind, count] of a slot's arrivals
    buffer: np.ndarray  # [kind]
    delay_cost: float
    levels: int


def arm_queues(arrivals: np.ndarray, buffer: np.ndarray, delay_cost: float) -> ArmQueues:
    """From each kind's mean arrivals and buffer."""
    levels = int(buffer.max()) + 1
    laws = np.zeros((len(arrivals), levels))
    for row, mean in zip(laws, arrivals.tolist(), strict=True):
        law = poisson_law(mean)[:levels]
        row[: len(law)] = law
    counts = np.flatnonzero(laws.any(axis=0)).max(initial=0) + 1
    return ArmQueues(laws[:, :counts].copy(), buffer.astype(np.int64), float(delay_cost), levels)


def split_by_queue(
    kinds: Kinds, arrivals: ArrayLike, buffer: ArrayLike
) -> tuple[Kinds, np.ndarray, np.ndarray]:
    """Kinds whose users also have the same queue, and each one's arrivals and buffer."""
    users = np.column_stack([kinds.of_user, arrivals, buffer])
    distinct, of_user = np.unique(users, axis=0, return_inverse=True)
    own = distinct[:, 0].astype(int)
    channels = [kinds.channels[kind] for kind in own]
    split = Kinds(of_user.ravel(), channels, *(table[own] for table in kinds[2:]))
    return split, distinct[:, 1], distinct[:, 2].astype(int)


@inlined_kernel
def levels_of(queues: ArmQueues | None) -> int:
    """How many backlogs there are. A user who always has data has one level."""
    if queues is None:
        return 1
    return queues.levels


@inlined_kernel
def send(queues: ArmQueues | None, backlog: int, rate: float) -> tuple[float, int]:
    """What a service earns, and the level that it leaves."""
    if queues is None:
        return rate, 0
    sent = min(rate, backlog)
    return sent, backlog - int(sent)


@inlined_kernel
def before_arrivals(
    queues: ArmQueues | None, kind: int, later: np.ndarray, cells: int, stride: int, out: np.ndarray
) -> np.ndarray:
    """What each backlog is worth once service is over: its delay cost, arrivals, then `later`.

    The result's levels lie `stride` apart.
    """
    if queues is None:
        return later
    law, buffer = queues.law[kind], queues.buffer[kind]
    for left in range(queues.levels):
        worth, room = out[left * stride :], max(0, min(buffer - left, len(law)))
        overflow, full, cost = 1.0, later[buffer * cells :], queues.delay_cost * left
        for count in range(room):
            overflow -= law[count]
        for cell in range(cells):
            worth[cell] = overflow * full[cell] - cost
        for count in range(room):
            chance, then = law[count], later[(left + count) * cells :]
            for cell in range(cells):
                worth[cell] += chance * then[cell]
    return out
