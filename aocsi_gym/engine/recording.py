"""The engine's interface for benchmark runs. No other package reads the engine's raw fields."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from aocsi_gym.engine.dynamics import (
    Tables,
    episode_utility,
    last_revealed,
    move_channels,
    play_slot,
    slot_result,
    state_of,
)
from aocsi_gym.extensions.feedback_delay import last_answers, paid_so_far
from aocsi_gym.model.state import (
    AGE,
    AGE_SUM,
    CHOSEN,
    CSI,
    DROPPED,
    EXTRA,
    EXTRA_LEFT,
    N_SERVED,
    ROW,
    SENT_LEVEL,
    SLOT,
    TRUE,
    EnvState,
)
from aocsi_gym.primitives.jit import inlined_kernel
from aocsi_gym.scenario import Scenario

__all__ = [
    "EnvState",
    "Recorder",
    "Tables",
    "episode_utility",
    "extra_states",
    "last_answers",
    "last_revealed",
    "move_channels",
    "paid_so_far",
    "play_slot",
    "served_and_dropped",
    "slot_and_age_sum",
    "slot_result",
    "state_of",
    "true_rows",
    "user_arrays",
]


class Recorder(Protocol):
    """An episode recorder, which chooses a simulator's episodes and is notified of each slot."""

    def episodes(self, envs: Sequence[int]) -> list[tuple[int, Scenario]]:
        """Return the random key and the statistics of the episode that each of `envs` starts."""

    def slot_played(self, idle: np.ndarray | None) -> None:
        """Note that every environment has played a slot. The `idle` ones only await a reset."""


@inlined_kernel
def user_arrays(state: EnvState) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return users' last seen states and true ages, and the arrays for chosen users and levels."""
    return state.users[CSI], state.users[AGE], state.users[CHOSEN], state.users[SENT_LEVEL]


@inlined_kernel
def extra_states(state: EnvState) -> tuple[np.ndarray, np.ndarray]:
    """Return each user's extra state now, and after the last service but before random changes."""
    return state.users[EXTRA], state.users[EXTRA_LEFT]


@inlined_kernel
def true_rows(state: EnvState) -> tuple[np.ndarray, np.ndarray]:
    """Return each user's first row in the tables, and its hidden state. Their sum is its row."""
    return state.users[ROW], state.users[TRUE]


@inlined_kernel
def slot_and_age_sum(state: EnvState) -> tuple[int, int]:
    """Return the slots played in the episode, and the sum of the ages as the last one began."""
    return state.clock[SLOT], state.clock[AGE_SUM]


@inlined_kernel
def served_and_dropped(outcome: np.ndarray, env: int) -> tuple[int, float]:
    """Return how many users an environment served in its last step, and how many it dropped."""
    return int(outcome[env, N_SERVED]), outcome[env, DROPPED]
