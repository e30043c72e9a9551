"""The ceiling on replayed logs: the top M users of each slot, chosen with hindsight."""

import numpy as np

from aocsi_gym.engine.refereeing import Lane, Tables, hidden_row, move_channels, serve, services
from aocsi_gym.engine.simulator import Simulator
from aocsi_gym.primitives.jit import lean_kernel
from aocsi_gym.primitives.selection import top_m


def play_clairvoyant(simulator: Simulator) -> tuple[float, float]:
    """Per-slot throughput of the top M on this fading, and the mean of a random M on it."""
    scenario, tables = simulator.scenario, simulator.tables
    ranks = np.unique(tables.rates, return_inverse=True)[1]
    best, everyone = _play(simulator.lane(0), tables, ranks, scenario.budget, scenario.horizon)
    return best / scenario.horizon, everyone / scenario.horizon * scenario.budget / scenario.n_users


@lean_kernel
def _play(
    lane: Lane, tables: Tables, ranks: np.ndarray, budget: int, horizon: int
) -> tuple[float, float]:
    users, clock, work = lane.users, lane.clock, lane.work
    best, everyone, guess = 0.0, 0.0, 0
    for _ in range(horizon):
        move_channels(users, clock, tables, work[0])
        for user in range(work.shape[1]):
            row = hidden_row(users, user)
            work[0, user] = ranks[row]
            everyone += tables.rates[row]
        guess = top_m(work[0], budget, services(users)[0], work[1], guess)
        best += serve(users, clock, budget, tables)
    return best, everyone
