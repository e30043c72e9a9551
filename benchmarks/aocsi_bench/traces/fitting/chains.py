"""Estimating a Markov chain from a sequence of states, in which -1 is a missing value."""

import numpy as np

from aocsi_gym.model.channel import reached_from_everywhere


def count_pairs(states: np.ndarray, n_states: int, age: int = 1) -> np.ndarray:
    """Count the pairs of states that are `age` slots apart, with no missing value between.

    The counts have shape `(n_states, n_states)`, with the earlier state first.
    """
    segment = np.cumsum(states < 0)
    unbroken = (segment[:-age] == segment[age:]) & (states[:-age] >= 0)
    pairs = states[:-age][unbroken] * n_states + states[age:][unbroken]
    return np.bincount(pairs, minlength=n_states**2).reshape(n_states, n_states)


def state_shares(states: np.ndarray, n_states: int) -> np.ndarray:
    """Return the fraction of non-missing slots spent in each state, with shape `(n_states,)`."""
    return np.bincount(states[states >= 0], minlength=n_states) / np.count_nonzero(states >= 0)


def estimate_chain(counts: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return the maximum-likelihood transition matrix, and a notice for each repair it needed.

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
    """Return the Brier skill of predicting the `held_out` states `age` slots ahead.

    1 is perfect, and 0 is no better than predicting `shares`.
    """
    pairs = count_pairs(held_out, len(shares), age)

    def brier(rows: np.ndarray) -> float:
        """Return the total Brier score of predicting `rows[state]` after each state."""
        return float((pairs * (np.square(rows).sum(axis=-1, keepdims=True) - 2 * rows + 1)).sum())

    baseline = brier(shares[None])
    return (
        1 - brier(np.linalg.matrix_power(transition, age)) / baseline if baseline > 1e-9 else np.nan
    )
