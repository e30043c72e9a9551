"""The ceiling on replayed traces: the top M users of each slot, chosen with hindsight."""

import numpy as np

from aocsi_agents.planning.relaxation import Relaxation
from aocsi_gym import Scenario
from aocsi_gym.engine.recording import EnvState, Tables, move_channels, true_rows, user_arrays
from aocsi_gym.engine.simulator import Simulator
from aocsi_gym.extensions import unsupported
from aocsi_gym.primitives.jit import lean_kernel
from aocsi_gym.primitives.selection import top_m

SUPPORTED_EXTENSIONS = (
    "replay",
    "rate_choice",
    "acks",
    "feedback_delay",
)  # hindsight sends at the very rate


def has_clairvoyant(scenario: Scenario) -> bool:
    """Return whether the top M of each slot are a ceiling for the scenario."""
    return not unsupported(scenario.extensions, SUPPORTED_EXTENSIONS)


def play_clairvoyant(simulator: Simulator) -> tuple[float, float]:
    """Play one episode, and return the mean throughput per slot of the top M and of a random M."""
    scenario, tables = simulator.scenario, simulator.tables
    ranks = np.unique(tables.rates, return_inverse=True)[1]
    at_random, relaxation = np.zeros_like(simulator.classes.rates), Relaxation(scenario.extensions)
    for row, channel in zip(at_random, simulator.classes.channels, strict=True):
        row[: channel.n_states] = relaxation.random_rates(channel.rates)
    sizes = (scenario.budget, scenario.horizon)
    best, all_users = _play(simulator.state(0), tables, ranks, at_random.ravel(), *sizes)
    return (
        best / scenario.horizon,
        all_users / scenario.horizon * scenario.budget / scenario.n_users,
    )


@lean_kernel
def _play(
    state: EnvState,
    tables: Tables,
    ranks: np.ndarray,
    at_random: np.ndarray,
    budget: int,
    horizon: int,
) -> tuple[float, float]:
    (first_rows, hidden), chosen, work = true_rows(state), user_arrays(state)[2], state.work
    best, all_users, guess = 0.0, 0.0, 0
    for _ in range(horizon):
        move_channels(state, tables)
        for user in range(len(hidden)):
            work[0, user] = ranks[first_rows[user] + hidden[user]]
            all_users += at_random[first_rows[user] + hidden[user]]
        guess = top_m(work[0], budget, chosen, work[1], guess)
        for user in chosen[:budget]:
            best += tables.rates[first_rows[user] + hidden[user]]
    return best, all_users
