"""Comparing index tables by simulated rollouts on the same fading."""

from collections.abc import Iterable

import numpy as np

from aocsi_agents.base import Problem
from aocsi_agents.index.table import IndexTable, seek
from aocsi_gym.model.user_classes import thresholds_of
from aocsi_gym.primitives.draws import UNIFORM_BITS, draw, draw_bits
from aocsi_gym.primitives.jit import lean_kernel
from aocsi_gym.primitives.selection import make_key, top_m


def simulate_tables(
    tables: Iterable[IndexTable], matrices: np.ndarray, problem: Problem, n_slots: int, key: int
) -> np.ndarray:
    """Return each table's mean throughput over `n_slots`, if users follow `matrices`.

    A table's indices for slot 0 are used in every slot. `key` seeds the fading.
    """
    n_users, rows = problem.n_users, []
    cursor, states = np.zeros((2, n_users), np.int32)
    for table in tables:
        seek(table, 0, cursor)
        rows.append(table.bits[cursor[:, None] + np.arange(table.max_age * table.width)])
    bits = np.reshape(rows, (len(rows), n_users, problem.max_age, -1))
    known, work = np.zeros((len(rows), 2, n_users), np.int32), np.zeros((2, n_users), np.int64)
    channels, totals = ((thresholds_of(matrices), problem.rate_table, states), np.zeros(len(rows)))
    sizes = (problem.budget, problem.horizon, n_slots)
    _simulate(bits, *channels, *sizes, key, known, cursor, work, totals)
    return totals / n_slots


@lean_kernel
def _simulate(
    bits: np.ndarray,
    thresholds: np.ndarray,
    rates: np.ndarray,
    true_states: np.ndarray,
    budget: int,
    horizon: int,
    n_slots: int,
    key: int,
    known: np.ndarray,
    chosen: np.ndarray,
    work: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add each table's earnings to `totals`. `known[table]` holds its CSI and its ages."""
    n_tables, n_users, max_age, width = bits.shape
    keys, spare, guess = work[0], work[1], key  # any guess will do
    for slot in range(n_slots):
        fading, new_episode = draw(key, slot), slot % horizon == 0
        for user in range(n_users):
            for table in range(n_tables if new_episode else 0):
                known[table, 0, user], known[table, 1, user] = true_states[user], 1
            uniform, state = draw_bits(fading, user, UNIFORM_BITS), 0
            for edge in range(width - 1):
                state += uniform >= thresholds[user, true_states[user], edge]
            true_states[user] = state
        for table in range(n_tables):
            csi, age = known[table, 0], known[table, 1]
            for user in range(n_users):
                row = (age[user] if age[user] < max_age else max_age) - 1
                keys[user] = make_key(bits[table, user, row, csi[user]], row)
                age[user] += 1
            guess = top_m(keys, budget, chosen, spare, guess)
            for place in range(budget):
                user = chosen[place]
                csi[user], age[user] = true_states[user], 1
                totals[table] += rates[user, true_states[user]]
