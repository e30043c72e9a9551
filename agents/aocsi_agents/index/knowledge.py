"""Reading what a scheduler knows from an observation and its `info`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aocsi_agents.base import Problem
from aocsi_gym.extensions.feedback_delay import PLANNED_SLOTS
from aocsi_gym.layout import was_served
from aocsi_gym.model.checks import per_user_integers


def checked_knowledge(
    problem: Problem, csi: ArrayLike, aocsi: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Return `csi` and `aocsi` as int32 arrays, or raise a `ValueError` that names the user."""
    top_state = problem.n_states - 1
    states = per_user_integers("csi", csi, 0, top_state)
    return states, per_user_integers("aocsi", aocsi, 1, np.full_like(top_state, 2**31 - 1))


def answers_in(info: dict[str, Any], ages: np.ndarray, slot: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each user's level that the last step answered, and whether it failed, as int32.

    Without rate choice a level is 1, and none fails. `slot` counts the episode's slots so far.
    """
    answered = info["answered"] if "answered" in info else was_served(ages) & (slot > 0)
    failed = info["failed"] if "failed" in info else np.zeros_like(ages)
    return np.array(answered, np.int32), np.array(failed, np.int32)


def answered_earnings(
    problem: Problem, states: np.ndarray, answered: np.ndarray, failed: np.ndarray
) -> np.ndarray:
    """Return what each user earned by the packet that the last step answered."""
    sent = answered - 1 if problem.rate_choice else states
    return problem.rate_table[np.arange(len(states)), sent] * ((answered > 0) > failed)


def in_flight(problem: Problem, obs: np.ndarray) -> np.ndarray:
    """Return the levels in flight, as `[slots ago - 1, user]`. They end the observation."""
    n_users, stop = problem.n_users, len(problem.layout.high)
    return np.reshape(obs[stop - problem.feedback_delay * n_users : stop], (-1, n_users))


def service_patterns(problem: Problem, obs: np.ndarray) -> np.ndarray:
    """Return each user's extra state under a delay: bit k is set if served k + 1 slots ago."""
    served = in_flight(problem, obs)[:PLANNED_SLOTS] > 0
    return ((1 << np.arange(len(served))) @ served).astype(np.int32)
