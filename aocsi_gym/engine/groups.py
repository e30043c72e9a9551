"""The stages of a slot that shared chains add. A user on its own is a group of one."""

import numpy as np
from numpy import uint32

from aocsi_gym.engine.state import (
    CHOSEN,
    CSI,
    GROUP_LAST,
    GROUP_WAITED,
    LAST,
    LEADER,
    ROW,
    SEEN,
    SEEN_IN,
    TRUE,
    WAITED,
)
from aocsi_gym.primitives.jit import inlined_kernel


@inlined_kernel
def follow_leaders(shown: np.ndarray | None, users: np.ndarray, chance: np.ndarray) -> None:
    """Give all members their leader's draw, so that their copies of the chain move as one."""
    if shown is not None:
        for user in range(len(chance)):
            chance[user] = chance[uint32(users[LEADER, user])]


@inlined_kernel
def start_groups(shown: np.ndarray | None, users: np.ndarray) -> None:
    """Give all members their leader's first state, and show each its own."""
    if shown is not None:
        for user in range(users.shape[1]):
            users[TRUE, user] = users[SEEN, user] = users[TRUE, users[LEADER, user]]
            users[CSI, user], users[SEEN_IN, user] = shown[users[ROW, user] + users[TRUE, user]], 0


@inlined_kernel
def show_own_states(shown: np.ndarray | None, users: np.ndarray, n_served: int, slot: int) -> None:
    """After service: the served show only their own states. Note what their groups were in."""
    if shown is not None:
        for place in range(n_served):
            at = uint32(users[CHOSEN, place])
            leader = uint32(users[LEADER, at])
            users[CSI, at] = shown[uint32(users[ROW, at] + users[TRUE, at])]
            users[GROUP_LAST, place] = users[SEEN, leader]
            users[GROUP_WAITED, place] = slot - users[SEEN_IN, leader]
        for place in range(n_served):
            leader = uint32(users[LEADER, uint32(users[CHOSEN, place])])
            users[SEEN, leader], users[SEEN_IN, leader] = users[TRUE, leader], slot


@inlined_kernel
def last_revealed(shown: np.ndarray | None, users: np.ndarray, place: int) -> tuple[int, int]:
    """A served user's chain state when it, or any of its group, was served before; and its age."""
    if shown is None:
        return users[LAST, place], users[WAITED, place]
    return users[GROUP_LAST, place], users[GROUP_WAITED, place]
