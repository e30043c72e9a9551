"""The stages of a slot that queues and the fair objective add. Each follows service."""

import numpy as np
from numpy import uint32

from aocsi_gym.engine.kinds import thresholds_of
from aocsi_gym.engine.state import (
    ARRIVED,
    BACKLOG,
    CHOSEN,
    HELD,
    KEY,
    LEFT,
    LOST,
    QUEUED,
    ROW,
    SENT,
    SLOT,
    TRUE,
    FairTables,
    Lane,
    QueueTables,
)
from aocsi_gym.model.queues import Queues, poisson_law
from aocsi_gym.primitives.draws import ARRIVALS, UNIFORM_BITS, draw_bits, slot_key
from aocsi_gym.primitives.jit import inlined_kernel

GUIDE_BITS = 8


def queue_tables(queues: Queues) -> QueueTables:
    """These queues, as the kernels read them."""
    means, kind = np.unique(queues.arrivals, return_inverse=True)
    laws = [poisson_law(mean) for mean in means.tolist()]
    padded = np.zeros((len(laws), max(map(len, laws))))
    for row, law in zip(padded, laws, strict=True):
        row[: len(law)] = law
    edges, lowest = thresholds_of(padded), np.arange(2**GUIDE_BITS) << (UNIFORM_BITS - GUIDE_BITS)
    guide = np.array([np.searchsorted(own, lowest, "right") for own in edges], np.uint16)
    buffer = np.array(queues.buffer, np.int32)
    return QueueTables(kind.astype(np.uint32), buffer, edges, guide, queues.delay_cost)


@inlined_kernel
def found_rate(users: np.ndarray, user: int, rates: np.ndarray) -> float:
    """The rate of a user's channel in this slot."""
    return rates[uint32(users[ROW, user] + users[TRUE, user])]


@inlined_kernel
def pass_queues(
    queues: QueueTables | None, lane: Lane, n_served: int, rates: np.ndarray, reward: float
) -> float:
    """Send what the served users hold, take in arrivals, and return the reward with queues."""
    if queues is None:
        return reward
    users, clock, chance = lane.users, lane.clock, lane.work[0]
    backlog, left, arrivals = (
        users[BACKLOG],
        users[LEFT],
        slot_key(clock[KEY], ARRIVALS, clock[SLOT]),
    )
    queued = sent = arrived = lost = 0
    for user in range(len(backlog)):  # apart from the look-ups below, so that it vectorises
        chance[user], left[user] = draw_bits(arrivals, user, UNIFORM_BITS), backlog[user]
        queued += backlog[user]
    for place in range(n_served):
        at = uint32(users[CHOSEN, place])
        packets = int(min(backlog[at], found_rate(users, at, rates)))
        users[HELD, place], left[at] = backlog[at], backlog[at] - packets
        sent += packets
    for user in range(len(backlog)):
        kind = queues.kind[user]
        count = uint32(queues.guide[kind, uint32(chance[user] >> (UNIFORM_BITS - GUIDE_BITS))])
        while chance[user] >= queues.edges[kind, count]:
            count = uint32(count + 1)
        backlog[user] = count
    for user in range(len(backlog)):
        wanted = left[user] + backlog[user]
        arrived += backlog[user]
        backlog[user] = min(wanted, queues.buffer[user])
        lost += wanted - backlog[user]
    clock[QUEUED], clock[SENT], clock[ARRIVED], clock[LOST] = queued, sent, arrived, lost
    return sent - queues.delay_cost * (queued - sent)


@inlined_kernel
def add_to_totals(
    fair: FairTables | None, lane: Lane, n_served: int, rates: np.ndarray, reward: float
) -> float:
    """Add earnings to users' totals, and return the fair reward: the rise of Σ log(ε + total)."""
    if fair is None:
        return reward
    rise = 0.0
    for place in range(n_served):
        at = uint32(lane.users[CHOSEN, place])
        more = found_rate(lane.users, at, rates) / fair.horizon
        rise += np.log1p(more / (fair.floor + lane.totals[at]))
        lane.totals[at] += more
    return rise


@inlined_kernel
def observe_backlogs(queues: QueueTables | None, users: np.ndarray, block: np.ndarray) -> None:
    """Write each user's backlog."""
    if queues is not None:
        for user in range(users.shape[1]):
            block[user] = users[BACKLOG, user]


@inlined_kernel
def observe_totals(fair: FairTables | None, lane: Lane, block: np.ndarray) -> None:
    """Write each user's total, then the share of the episode that has been played."""
    if fair is not None:
        for user in range(len(lane.totals)):
            block[user] = min(lane.totals[user], fair.top_rate)
        block[len(lane.totals)] = min(lane.clock[SLOT] / fair.horizon, 1.0)
