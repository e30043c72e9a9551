"""Estimating a chain from a sequence of states, in which -1 is a missing value."""

import numpy as np

from aocsi_gym.model.channel import reached_from_everywhere


def count_pairs(states: np.ndarray, n_states: int, age: int = 1) -> np.ndarray:
    """`[state, state `age` rows later]` counts, never across a missing value."""
    stretch = np.cumsum(states < 0)
    whole = (stretch[:-age] == stretch[age:]) & (states[:-age] >= 0)
    pairs = states[:-age][whole] * n_states + states[age:][whole]
    return np.bincount(pairs, minlength=n_states**2).reshape(n_states, n_states)


def state_shares(states: np.ndarray, n_states: int) -> np.ndarray:
    """`[state]` shares of the rows that are not missing."""
    return np.bincount(states[states >= 0], minlength=n_states) / np.count_nonzero(states >= 0)


def estimate_chain(counts: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The maximum-likelihood matrix, mended where it is no valid chain, and what was mended.

    A state with no observed way out gets one more transition, spread by the user's state shares.
    """
    weights, notices = counts.astype(float), []
    for state in np.flatnonzero(counts.sum(axis=1) == counts.diagonal()):
        weights[state] += shares
        notices.append(
            f"never leaves state {state}; one transition is added, by its state shares"
            if shares[state]
            else f"never visits state {state}; its row is the user's state shares"
        )
    if not reached_from_everywhere(weights).any():
        weights += shares
        notices.append(
            "has groups of states that only a gap connects; "
            "one transition is added to each row, by its state shares"
        )
    return weights / weights.sum(axis=1, keepdims=True), notices


def prediction_skill(
    transition: np.ndarray, shares: np.ndarray, held_out: np.ndarray, age: int
) -> float:
    """The Brier skill at this age: 1 is perfect, 0 is no better than predicting `shares`."""
    pairs = count_pairs(held_out, len(shares), age)

    def brier(rows: np.ndarray) -> float:
        return float((pairs * (np.square(rows).sum(axis=-1, keepdims=True) - 2 * rows + 1)).sum())

    blind = brier(shares[None])
    return 1 - brier(np.linalg.matrix_power(transition, age)) / blind if blind > 1e-9 else np.nan
