"""The arrays that kernels work on. An environment is one lane of these:

    users[lane, field, user]  int32, the fields named below
    clock[lane, field]        int64, likewise
    totals[lane, user]        float64: under the fair objective, earnings in the episode over H

Whatever else a user carries from slot to slot is a further field, and whatever else the scenario
fixes is a further member of `Tables`. A member that is None is compiled away, and costs nothing.
"""

from typing import NamedTuple

import numpy as np

# By user. TRUE is the hidden state. A replayed user is at POSITION, within tape[FIRST:STOP].
ROW, TRUE, CSI, AGE, POSITION, FIRST, STOP = range(7)
# By place among those served in a slot: who it is, and its LAST state and the age it had WAITED.
CHOSEN, LAST, WAITED = range(7, 10)
# With queues. By user, the BACKLOG and what was LEFT before arrivals; by place, what it HELD.
BACKLOG, LEFT, HELD = range(10, 13)
# With shared chains, whose state is TRUE for all members. By user, its group's LEADER; at a leader,
# the state when any member was last served, and that slot; by place, that state and its age then.
# Aligned recordings also start where their LEADER's does.
LEADER, SEEN, SEEN_IN, GROUP_LAST, GROUP_WAITED = range(13, 18)
N_FIELDS = 18
# After the episode's KEY and its SLOT come sums over users for the last slot: AGES as it began, and
# the packets QUEUED then, SENT, ARRIVED and LOST.
KEY, SLOT, AGES, QUEUED, SENT, ARRIVED, LOST = range(7)
N_CLOCK = 7
# A step's outcome for each lane.
REWARD, SERVED, DROPPED, TRUNCATED = range(4)


class QueueTables(NamedTuple):
    """Arrivals are drawn by walking a user's `edges` from the place that `guide` gives."""

    kind: np.ndarray  # [user]
    buffer: np.ndarray  # [user]
    edges: np.ndarray  # [kind, count]: a draw at or above it brings more packets than `count`
    guide: np.ndarray  # [kind, a draw's top GUIDE_BITS]: the fewest packets that it can bring
    delay_cost: float


class FairTables(NamedTuple):
    """The constants of the fair objective."""

    floor: float
    top_rate: float
    horizon: int


class Tables(NamedTuple):
    """What the scenario fixes. A chain's states are rows, and `ROW` is a user's first row."""

    thresholds: np.ndarray  # [edge, row]: a draw at or above it moves beyond state `edge`
    rates: np.ndarray  # [row]
    tape: np.ndarray  # recorded states; empty unless they are replayed
    queues: QueueTables | None
    fair: FairTables | None
    shown: np.ndarray | None  # [row]: a user's own state, if some users share a chain


class Lane(NamedTuple):
    """One lane's state, and the scratch space that its kernels need."""

    users: np.ndarray
    clock: np.ndarray
    totals: np.ndarray
    work: np.ndarray
