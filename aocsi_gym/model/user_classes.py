"""Channels as the padded arrays that kernels read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aocsi_gym.model.channel import Channel
from aocsi_gym.primitives.draws import UNIFORM_BITS
from aocsi_gym.primitives.jit import lean_kernel


class UserClasses(NamedTuple):
    """The distinct channels among some users, padded with zeros to the same number of states."""

    of_user: np.ndarray  # [user]
    channels: list[Channel]  # [class]
    n_states: np.ndarray  # [class]
    transition: np.ndarray  # [class, state, next state]
    rates: np.ndarray  # [class, state]
    stationary: np.ndarray  # [class, state]

    @property
    def first_users(self) -> np.ndarray:
        """The index of the first user in each class."""
        return np.unique(self.of_user, return_index=True)[1]


def user_classes_of(users: Sequence[Channel]) -> UserClasses:
    """Group users with identical channels into classes, so each is tabulated and planned once."""
    class_of: dict[Channel, int] = {}
    of_user = np.array([class_of.setdefault(user, len(class_of)) for user in users])
    n_states = np.array([channel.n_states for channel in class_of])
    width = n_states.max()
    transition = np.zeros((len(class_of), width, width))
    rates, stationary = np.zeros((2, len(class_of), width))
    for channel, user_class in class_of.items():
        size = channel.n_states
        transition[user_class, :size, :size] = channel.transition
        rates[user_class, :size], stationary[user_class, :size] = channel.rates, channel.stationary
    return UserClasses(of_user, list(class_of), n_states, transition, rates, stationary)


def matrix_powers(transition: np.ndarray, max_age: int) -> np.ndarray:
    """Return the powers 1..`max_age` of each `[class, state, next state]` transition matrix.

    They are the beliefs about the current state, indexed `[class, age - 1, last state, state]`.
    """
    n_classes, width, _ = transition.shape
    powers = np.zeros((n_classes, max_age, width, width))
    _fill_powers(transition, powers)
    return powers


@lean_kernel
def _fill_powers(transition: np.ndarray, powers: np.ndarray) -> None:
    n_classes, max_age, width, _ = powers.shape
    for user_class in range(n_classes):
        for age in range(max_age):
            for last in range(width):
                for via in range(width):
                    weight = powers[user_class, age - 1, last, via] if age else 1.0 * (via == last)
                    for state in range(width):
                        powers[user_class, age, last, state] += (
                            weight * transition[user_class, via, state]
                        )


def stationary_distributions(matrices: np.ndarray, n_states: np.ndarray) -> np.ndarray:
    """Return the stationary distributions, `[user, state]`, of matrices that have just one each."""
    width = matrices.shape[1]
    is_state = (np.arange(width) < n_states[:, None])[..., None].astype(float)
    system = np.eye(width) - matrices.transpose(0, 2, 1) + is_state * is_state.transpose(0, 2, 1)
    return np.linalg.solve(system, is_state)[..., 0]


def thresholds_of(distributions: np.ndarray) -> np.ndarray:
    """Return the cumulative distributions, scaled to integers to compare with uniform draws.

    A state of probability 0 gets an empty range.
    """
    cumulative = np.cumsum(distributions, axis=-1)
    total = cumulative[..., -1:]
    return (cumulative / np.where(total > 0, total, 1) * 2.0**UNIFORM_BITS).astype(np.int64)
