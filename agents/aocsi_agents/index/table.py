"""Index tables, and the kernels that schedule by them.

A *cell* is what is known of one user: `(age - 1) × width + last state`, with the age capped at
max_age and `width` the largest number of states. A table that reads extra states, such as
backlogs, repeats its cells for each of them; `IndexTable.levels` counts those.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy import int32, uint32

from aocsi_agents.index.evidence import WANTED
from aocsi_gym.primitives.draws import draw, draw_bits
from aocsi_gym.primitives.jit import inlined_kernel, lean_kernel
from aocsi_gym.primitives.selection import TIE_BITS, make_key, top_m

SERVE_ALL = -(2**62)  # a cutoff below every key
_OLDEST = 2**TIE_BITS - 1


class Shares(NamedTuple):
    """A fairness correction: each index is multiplied by the user's target over its forecast.

    The forecast of its total is `floor`, plus its earnings so far, plus `planned_rate` for each
    slot before `horizon`. Both gain `damping` for each of those slots, which softens the correction
    while there is time.
    """

    target: np.ndarray  # [user]
    planned_rate: np.ndarray  # [user]
    damping: np.ndarray  # [user]
    floor: float
    horizon: int


class UserKnowledge(NamedTuple):
    """What is known of each user. The last two are read only by tables that need them."""

    csi: np.ndarray
    age: np.ndarray
    backlog: np.ndarray
    earned: np.ndarray


class IndexTable(NamedTuple):
    """Each user's index in each cell, for the slots before `end`.

    A user's rows of cells start at `first` and run backwards in time from slot `end - 1`. After
    `depth` rows the last `period` of them repeat, so a constant index is a single row.
    """

    bits: np.ndarray  # float32 indices, viewed as int32
    first: np.ndarray  # [user]
    depth: np.ndarray  # [user]
    period: np.ndarray  # [user]
    width: int
    max_age: int
    end: int
    break_even: int = SERVE_ALL  # keys above it have a positive gain
    positive_only: bool = False
    noise: int = 0  # if not 0, the key of random indices that replace the table's
    round_robin: bool = False  # go by age alone, and take equal ages in turn
    levels: int = 1
    shares: Shares | None = None  # None is compiled away


def constant_table(indices: np.ndarray, of_user: np.ndarray, end: int) -> IndexTable:
    """Return a table of `indices[class, age - 1, state]` or `[class, backlog, age - 1, state]`."""
    max_age, width = indices.shape[-2:]
    levels = indices.shape[1] if indices.ndim == 4 else 1
    bits = (indices.astype(np.float32, order="C") + np.float32(0)).view(np.int32).ravel()
    ones = np.ones(len(of_user), np.int32)
    first = (of_user * levels * max_age * width).astype(np.int32)
    return IndexTable(bits, first, ones, ones, width, max_age, end, levels=levels)


def break_even_key(price: float) -> int:
    """Return the greatest key of an index that equals `price`."""
    return int(make_key(int(np.float32(price).view(np.int32)), _OLDEST))


@lean_kernel
def seek(table: IndexTable, slot: int, cursor: np.ndarray) -> None:
    """Point `cursor[user]` at each user's row for `slot`."""
    cells, to_go = table.width * table.max_age * table.levels, table.end - 1 - slot
    for user in range(len(cursor)):
        row, depth, period = to_go, table.depth[user], table.period[user]
        if row >= depth:
            row = depth - period + (row - depth) % period
        cursor[user] = table.first[user] + row * cells


@inlined_kernel
def advance(table: IndexTable, slot: int, cursor: np.ndarray) -> None:
    """Move `cursor` from the slot before to `slot`: `seek` without its divisions."""
    cells, to_go = int32(table.width * table.max_age * table.levels), int32(table.end - 1 - slot)
    first, depth, period = table.first, table.depth, table.period
    for user in range(len(cursor)):
        loop, moved = int32(depth[user] - period[user]), int32(cursor[user] - cells)
        wraps = (to_go >= loop) & (moved < int32(first[user] + int32(loop * cells)))
        cursor[user] = int32(moved + (int32(period[user] * cells) if wraps else int32(0)))


@inlined_kernel
def choose(
    table: IndexTable,
    slot: int,
    cursor: np.ndarray,
    knowledge: UserKnowledge,
    budget: int,
    chosen: np.ndarray,
    work: np.ndarray,
    guess: int,
    totals: np.ndarray,
) -> tuple[int, int]:
    """Put the users to serve first in `chosen`. Returns their number and `top_m`'s guess."""
    keys, bits, csi, age = work[0], table.bits, knowledge.csi, knowledge.age
    width, max_age = int32(table.width), int32(table.max_age)
    if table.noise:
        noise = draw(table.noise, slot)
        for user in range(len(keys)):
            keys[user] = draw_bits(noise, user, 56)
    elif table.round_robin:
        first = slot * budget % len(keys)
        for user in range(len(keys)):
            keys[user] = 2 * age[user] + (user >= first)
    else:
        for user in range(len(keys)):  # three loops, since a look-up stops one from vectorising
            cell = int32(int32(min(age[user], max_age) - int32(1)) * width) + csi[user]
            chosen[user] = cursor[user] + cell
        if table.levels > 1:
            cells, top = int32(width * max_age), int32(table.levels - 1)
            for user in range(len(keys)):
                chosen[user] += int32(min(knowledge.backlog[user], top) * cells)
        for user in range(len(keys)):
            chosen[user] = bits[uint32(chosen[user])]
        _correct_for_fairness(table.shares, slot, knowledge.earned, chosen)
        for user in range(len(keys)):
            keys[user] = make_key(chosen[user], min(age[user], _OLDEST))
    if table.break_even != SERVE_ALL:
        wanted = 0
        for user in range(len(keys)):
            wanted += keys[user] > table.break_even
        totals[WANTED] += wanted
        if table.positive_only:
            budget = min(budget, wanted)
    if budget:
        guess = top_m(keys, budget, chosen, work[1], guess)
    return budget, guess


@inlined_kernel
def _correct_for_fairness(
    shares: Shares | None, slot: int, earned: np.ndarray, bits: np.ndarray
) -> None:
    """Rescale each user's index, given and left as the bits of a float32."""
    if shares is not None:
        target, planned_rate, damping, floor, horizon = shares
        for user in range(len(bits)):
            plan = (target[user], planned_rate[user], damping[user], floor, horizon)
            index = int32(bits[user]).view(np.float32) * fairness_factor(*plan, slot, earned[user])
            bits[user] = np.float32(index).view(np.int32)


@register_jitable
def fairness_factor(
    target: Any, planned_rate: Any, damping: Any, floor: float, horizon: int, slot: int, earned: Any
) -> Any:
    """Return what `Shares` with these fields multiply an index by, for one user or for all."""
    slack = damping * (horizon - slot)
    return (target + slack) / (floor + earned + planned_rate * (horizon - slot) + slack)
