"""Point-based value iteration for one user who hears only ACKs, and pays a price for each service.

A belief is the distribution of the state in the next slot. Its value is the greatest of some linear
functions, one for each of a fixed sample of beliefs (Pineau, Gordon and Thrun, IJCAI 2003). They
are stored as `ahead[state, point]`: what is to come after a slot that had this state.
"""

import numpy as np

from aocsi_agents.planning.link import expected_by_level
from aocsi_gym.primitives.jit import lean_kernel

N_POINTS = 64
_DISCOUNT, _BACKUPS = 0.99, 120
_SAMPLED_SLOTS = 30


def plan_ahead(
    transition: np.ndarray, rates: np.ndarray, price: float, rng: np.random.Generator
) -> np.ndarray:
    """Return `ahead[class, state, point]`, for each class's `transition` matrix and `rates`."""
    n_classes, width = rates.shape
    beliefs, ahead = _sample_beliefs(transition, rates, rng), np.zeros((n_classes, width, N_POINTS))
    values, scratch = np.empty_like(ahead), new_scratch()
    for _ in range(_BACKUPS):
        _back_up(beliefs, ahead, rates, price, values, *scratch)
        ahead = _DISCOUNT * transition @ (values - values.mean(axis=(1, 2), keepdims=True))
    return ahead


def _sample_beliefs(
    transition: np.ndarray, rates: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return `[class, point, state]` beliefs of users served at random, near the myopic level."""
    (n_classes, width), states = rates.shape, np.arange(rates.shape[1])
    real = transition.any(axis=2).sum(axis=1)[:, None]
    shape, service = (n_classes, N_POINTS), rng.random((n_classes, N_POINTS)) ** 2
    beliefs = np.eye(width)[np.arange(N_POINTS) % real] @ transition
    for slot in range(_SAMPLED_SLOTS):
        myopic = expected_by_level(beliefs.swapaxes(1, 2), rates).argmax(axis=1)
        passes = states >= (myopic + (rng.random(shape) < 0.3))[..., None]
        acked = rng.random(shape) < (beliefs * passes).sum(axis=2)
        possible = (passes == acked[..., None]) | (rng.random(shape) > service)[..., None]
        after = (beliefs * possible + 1e-12 * beliefs) @ transition
        goes_on = np.arange(N_POINTS) * _SAMPLED_SLOTS > slot * N_POINTS + width * _SAMPLED_SLOTS
        beliefs[:, goes_on] = (after / after.sum(axis=2, keepdims=True))[:, goes_on]
    return beliefs


def new_scratch() -> tuple[np.ndarray, np.ndarray]:
    """Return the scratch arrays that `rank_by_beliefs` needs."""
    return np.zeros((2, N_POINTS)), np.zeros(3, np.int64)


@lean_kernel
def _look_ahead(
    belief: np.ndarray, ahead: np.ndarray, rates: np.ndarray, sums: np.ndarray, best: np.ndarray
) -> tuple[float, float, int]:
    """Return the values of waiting and of serving for free, and the best level less 1.

    `best` gets the points that follow waiting, a NACK and an ACK.
    """
    (width, n_points), total, below = ahead.shape, sums[0], sums[1]
    for point in range(n_points):
        total[point] = below[point] = 0
    for state in range(width):
        for point in range(n_points):
            total[point] += belief[state] * ahead[state, point]
    wait = serve = -np.inf
    for point in range(n_points):
        if total[point] > wait:
            wait, best[0] = total[point], point
    passes, level = 1.0, 0
    for state in range(width):
        after_nack = after_ack = -np.inf
        nack_point = ack_point = 0
        for point in range(n_points):
            if below[point] > after_nack:
                after_nack, nack_point = below[point], point
            if total[point] - below[point] > after_ack:
                after_ack, ack_point = total[point] - below[point], point
            below[point] += belief[state] * ahead[state, point]
        if passes * rates[state] + after_nack + after_ack > serve + 1e-12:
            serve, level = passes * rates[state] + after_nack + after_ack, state
            best[1], best[2] = nack_point, ack_point
        passes -= belief[state]
    return wait, serve, level


@lean_kernel
def _back_up(
    beliefs: np.ndarray,
    ahead: np.ndarray,
    rates: np.ndarray,
    price: float,
    values: np.ndarray,
    sums: np.ndarray,
    best: np.ndarray,
) -> None:
    """Set `values[class, state, point]` to the value of each point's best plan, in each state."""
    for user_class in range(len(beliefs)):
        plans, class_rates = ahead[user_class], rates[user_class]
        for point in range(beliefs.shape[1]):
            belief = beliefs[user_class, point]
            wait, serve, level = _look_ahead(belief, plans, class_rates, sums, best)
            for state in range(len(belief)):
                value = plans[state, best[0]]
                if serve - price > wait:
                    passed = class_rates[level] + plans[state, best[2]]
                    value = (passed if state >= level else plans[state, best[1]]) - price
                values[user_class, state, point] = value


@lean_kernel
def rank_by_beliefs(
    beliefs: np.ndarray,
    of_user: np.ndarray,
    ahead: np.ndarray,
    rates: np.ndarray,
    indices: np.ndarray,
    levels: np.ndarray,
    sums: np.ndarray,
    best: np.ndarray,
) -> None:
    """Set each user's index, which is what serving it adds to waiting, and its best level."""
    for user in range(len(beliefs)):
        plans, class_rates = ahead[of_user[user]], rates[of_user[user]]
        wait, serve, level = _look_ahead(beliefs[user], plans, class_rates, sums, best)
        indices[user], levels[user] = serve - wait, level + 1
