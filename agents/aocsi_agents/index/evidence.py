"""The arrays in which compiled rollouts collect a learner's observations."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy import uint32

from aocsi_gym.primitives.jit import inlined_kernel, lean_kernel


class Evidence(NamedTuple):
    """A learner's observed transitions and arrivals. An empty array collects nothing."""

    # [capped age - 1, user, last state, state]: most services are at a few ages, which stay cached
    by_age: np.ndarray
    log: np.ndarray  # `pack`ed observations at their true ages
    totals: np.ndarray  # LOGGED entries, and WANTED: user-slots with a positive gain
    # [user, column]: WHOLE_SLOTS that left room in the buffer; then, in column r, the slots that
    # began with room for r and filled it; then all PACKETS that joined.
    arrivals: np.ndarray = np.zeros((0, 0))
    buffer: np.ndarray = np.zeros(0, np.int64)  # [user]

    @property
    def counts(self) -> np.ndarray:
        """A view of `by_age` as `[user, capped age - 1, last state, state]`."""
        return self.by_age.swapaxes(0, 1)


LOGGED, WANTED = range(2)
WHOLE_SLOTS, PACKETS = 0, -1


def new_evidence(
    counts_shape: tuple[int, ...] = (0, 0, 0, 0),
    log_size: int = 0,
    buffer: np.ndarray | None = None,
) -> Evidence:
    """Return evidence with no observations yet.

    Args:
        counts_shape: The shape of `Evidence.counts`. By default, transitions are not counted.
        log_size: How many observations can be kept with their true ages.
        buffer: Each user's buffer size. If it is given, arrivals are counted too.
    """
    n_users, max_age, *states = counts_shape
    shapes = ((max_age, n_users, *states), (log_size,), (2,))
    empty = Evidence(*(np.zeros(shape, np.int64) for shape in shapes))
    if buffer is None:
        return empty
    arrivals = np.zeros((len(buffer), buffer.max() + 2))
    return empty._replace(arrivals=arrivals, buffer=buffer.astype(np.int64))


@lean_kernel
def pack(user: int, age: int, last: int, state: int) -> int:
    """Return an observation as one integer. Such integers sort by user, then by age."""
    return int((np.int64(user) << 44) | (np.int64(age) << 12) | (last << 6) | state)


@register_jitable
def unpack(packed: Any) -> tuple[Any, Any, Any, Any]:
    """Return the user, age, last state and state of packed observations, in or out of a kernel."""
    return packed >> 44, (packed >> 12) & 0xFFFFFFFF, (packed >> 6) & 63, packed & 63


@inlined_kernel
def record_services(
    evidence: Evidence, served: np.ndarray, last: np.ndarray, age: np.ndarray, found: np.ndarray
) -> None:
    """Record one slot's observations.

    `found[user]` is the state that serving found. `last` and `age` are in the order of `served`.
    """
    counts, log, totals = evidence.by_age, evidence.log, evidence.totals
    if counts.size:
        max_age = len(counts)
        for service in range(len(served)):
            index, row = uint32(served[service]), uint32(min(age[service], max_age) - 1)
            counts[row, index, uint32(last[service]), uint32(found[index])] += 1
    if log.size:
        for service in range(len(served)):
            user = served[service]
            log[totals[LOGGED] + service] = pack(user, age[service], last[service], found[user])
        totals[LOGGED] += len(served)


@inlined_kernel
def record_arrivals(evidence: Evidence, backlog: np.ndarray, left: np.ndarray) -> None:
    """Record one slot's arrivals, which took each queue from `left` to `backlog` packets."""
    for user in range(len(evidence.buffer)):
        joined = backlog[user] - left[user]
        if joined >= 0 and left[user] < evidence.buffer[user]:
            filled = backlog[user] == evidence.buffer[user]
            evidence.arrivals[user, joined if filled else WHOLE_SLOTS] += 1
            evidence.arrivals[user, PACKETS] += joined
