"""Fitting a mixture of Markov chains to many users' observations, by expectation-maximisation.

Each user is taken to follow one of a few matrices, its *type*. Its observations are counts, indexed
`[age - 1, last state, state]`.
"""

import numpy as np

from aocsi_gym.model.user_classes import matrix_powers

_PRIOR_MOVES = 2.0  # observations a row, shared out as in the whole population
_PRIOR_USERS = 0.5  # of each type
_RARE = 0.7  # a type that explains fewer users than this is put to better use


def first_types(n_states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a matrix for each entry of `n_states`, with a random mean and a random memory."""
    is_state = np.arange(n_states.max()) < n_states[:, None]
    stationary = _normalised(rng.standard_gamma(3.0, is_state.shape) * is_state)
    memory = rng.uniform(0, 0.95, (len(n_states), 1, 1))
    mixed = memory * np.eye(is_state.shape[1]) + (1 - memory) * stationary[:, None]
    return mixed * is_state[..., None]


def fit_mixture(
    types: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
    allowed: np.ndarray,
    n_steps: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the types' matrices and weights after `n_steps` steps from those given.

    Args:
        types: The matrices, indexed `[type, state, next state]`.
        weights: How many users are of each type, up to a factor.
        counts: Each user's observations.
        allowed: Whether a user can be of a type, indexed `[user, type]`.
        n_steps: The number of steps of expectation-maximisation.
        rng: Chooses the users to whom rare types are moved.
    """
    flat, is_move, types = (
        counts.reshape(len(counts), -1).astype(np.float32),
        types > 0,
        types.copy(),
    )
    for step in range(n_steps):
        powers = matrix_powers(types, counts.shape[1])
        log_powers = np.log(powers.reshape(len(types), -1) + 1e-30, dtype=np.float32)
        scores = np.where(allowed, flat @ log_powers.T + np.log(weights), -np.inf)
        shares = _normalised(np.exp(scores - scores.max(axis=1, keepdims=True)))
        for rare in np.flatnonzero(shares.sum(axis=0) < _RARE) if step == 0 else ():
            user = rng.choice(np.flatnonzero(allowed[:, rare]))
            best = scores[user].argmax()
            types[rare], powers[rare], shares[user, rare] = types[best], powers[best], 1
        by_type = (shares.T.astype(np.float32) @ flat).reshape(powers.shape)
        moves = _expected_moves(types, powers, by_type)
        usual = _normalised((moves.sum(axis=0) + 0.1) * is_move)
        types, weights = (
            _normalised(moves + _PRIOR_MOVES * usual),
            shares.sum(axis=0) + _PRIOR_USERS,
        )
    return types, weights


def _expected_moves(types: np.ndarray, powers: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return how often each one-slot move is expected within each type's observations at any age.

    That is the matrix times the gradient of its log-likelihood, which is taken from the oldest age.
    """
    ratios = counts / np.maximum(powers, 1e-30)
    gradient, later = np.zeros_like(types), np.zeros_like(types)
    for age in range(powers.shape[1], 0, -1):
        later = ratios[:, age - 1] + later @ types.swapaxes(1, 2)
        gradient += powers[:, age - 2].swapaxes(1, 2) @ later if age > 1 else later
    return types * gradient


def _normalised(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(axis=-1, keepdims=True).clip(1e-300)
