"""Choosing the M users with the highest priorities.

A key is an int64: an order-preserving image of a float32 priority, then a tie-break of
`TIE_BITS` bits. Equal keys go to the lower user number.
"""

import numpy as np

from aocsi_gym.primitives.jit import inlined_kernel, lean_kernel

TIE_BITS = 26
_FEW_USERS = 16
_WALK_STEPS = 5
_LOWEST, _HIGHEST = -(2**62), 2**62


@lean_kernel
def make_key(float_bits: int, tie_break: int) -> np.int64:
    """Return the key of a float32 priority, given as its int32 bit pattern."""
    bits = np.int64(float_bits)
    return ((bits ^ ((bits >> 31) & 0x7FFFFFFF)) << TIE_BITS) | np.int64(tie_break)


@inlined_kernel
def top_m(keys: np.ndarray, budget: int, chosen: np.ndarray, work: np.ndarray, guess: int) -> int:
    """Put the users with the `budget` greatest keys first in `chosen`, in user order.

    `chosen` and the int64 scratch `work` are as long as `keys`. Returns a `guess` for the next
    call; a good one saves time and a bad one changes nothing.
    """
    n_users = len(keys)
    taken = np.uint64(0)
    if n_users <= _FEW_USERS:
        cut = _cut_among_few(keys, budget)
        for user in range(n_users):
            chosen[taken] = user
            taken += np.uint64(keys[user] * _FEW_USERS - user >= cut)
        return guess
    cut, above, tied = _cut(keys, budget, work, guess)
    room = budget - above
    if room == tied:
        for user in range(n_users):
            chosen[taken] = user
            taken += np.uint64(keys[user] >= cut)
        return cut
    for user in range(n_users):
        at_cut = keys[user] == cut
        chosen[taken] = user
        taken += np.uint64((keys[user] > cut) | (at_cut & (room > 0)))
        room -= at_cut
    return cut


@lean_kernel
def _cut_among_few(keys: np.ndarray, budget: int) -> int:
    """Return the lowest key taken, with the user number folded in. Each pass finds four keys."""
    cut = _HIGHEST
    for left in range(budget, 0, -4):
        first = second = third = fourth = _LOWEST
        for user in range(len(keys)):
            key = keys[user] * _FEW_USERS - user
            key = key if key < cut else _LOWEST
            fourth = max(fourth, min(third, key))
            third = max(third, min(second, key))
            second = max(second, min(first, key))
            first = max(first, key)
        cut = (first, second, third, fourth)[min(left, 4) - 1]
    return cut


@lean_kernel
def _cut(keys: np.ndarray, budget: int, work: np.ndarray, cut: int) -> tuple[int, int, int]:
    """Return the lowest key taken, and how many keys lie above and at it.

    The cut moves little from slot to slot, so walk to it from the guess, one distinct key at a
    time, in passes that vectorise. If it is far, select among the keys on its side.
    """
    above, tied = _count(keys, cut)
    for _ in range(_WALK_STEPS):
        if above <= budget <= above + tied:
            return cut, above, tied
        if above > budget:
            nearest = _HIGHEST
            for user in range(len(keys)):
                nearest = min(nearest, keys[user] if keys[user] > cut else _HIGHEST)
        else:
            nearest = _LOWEST
            for user in range(len(keys)):
                nearest = max(nearest, keys[user] if keys[user] < cut else _LOWEST)
        cut = nearest
        above, tied = _count(keys, cut)
    if not above <= budget <= above + tied:
        size = _keep(keys, len(keys), cut, above > budget, work)
        cut = _select(work, size, budget if above > budget else budget - above - tied)
        above, tied = _count(keys, cut)
    return cut, above, tied


@lean_kernel
def _count(keys: np.ndarray, cut: int) -> tuple[int, int]:
    above = tied = 0
    for user in range(len(keys)):
        above += keys[user] > cut
        tied += keys[user] == cut
    return above, tied


@lean_kernel
def _keep(keys: np.ndarray, size: int, pivot: int, greater: bool, out: np.ndarray) -> int:
    """Move the keys on one side of `pivot` to the front of `out`, which may be `keys`."""
    kept = np.uint64(0)
    sign = 1 if greater else -1
    for place in range(size):
        key = keys[place]
        out[kept] = key
        kept += np.uint64((key - pivot) * sign > 0)
    return int(np.int64(kept))


@lean_kernel
def _select(work: np.ndarray, size: int, rank: int) -> int:
    """Return the `rank`-th greatest of `work[:size]`, by quickselect."""
    while True:
        first, middle, last = work[size // 4], work[size // 2], work[3 * size // 4]
        pivot = max(min(first, middle), min(max(first, middle), last))
        above, tied = _count(work[:size], pivot)
        if above < rank <= above + tied:
            return pivot
        size = _keep(work, size, pivot, rank <= above, work)
        if rank > above:
            rank -= above + tied
