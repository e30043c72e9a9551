"""A user's beliefs as finitely many cells, obtained by giving the scheduler side information.

Cell `(age - 1) × states + last state` is exact up to an oldest age G, and one more cell is the
stationary distribution π. Write P = Q + c·1π, with c as large as leaves Q ≥ 0. Then

    P^(G+1) = Q·P^G + c·1π

so a belief that outgrows age G is a mixture of those cells, and the scheduler learns which. Side
information can only help, so a ceiling on these cells is one on the scenario, whatever the chain.
"""

from typing import NamedTuple

import numpy as np

from aocsi_gym import Channel
from aocsi_gym.model.user_classes import matrix_powers


class PairCells(NamedTuple):
    """The belief cells of one user class, as the backward and forward passes read them."""

    beliefs: np.ndarray  # [state, cell]: the distribution of the state that serving finds
    tail: np.ndarray  # [cell, next cell] among the last states + 1, for a user who waits


def cells_of(channel: Channel, age: int) -> PairCells:
    """Return a channel's belief cells, which are exact up to the oldest `age`."""
    transition, stationary, n_states = channel.transition, channel.stationary, channel.n_states
    powers = matrix_powers(np.array([transition]), age).reshape(-1, n_states)
    forgotten = (transition[:, stationary > 0] / stationary[stationary > 0]).min()
    tail = np.zeros((n_states + 1, n_states + 1))
    tail[:n_states, :n_states] = np.maximum(transition - forgotten * stationary, 0)
    tail[:, n_states] = np.maximum(1 - tail.sum(axis=1), 0)
    return PairCells(np.vstack([powers, stationary]).T.copy(), tail)
