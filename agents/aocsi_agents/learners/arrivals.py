"""Sampling each user's mean arrivals from backlogs, which a full buffer censors.

Packets are taken to come at random instants in the slot. A queue with room for r that ends up full
has shown r packets, in the time until the last of them. That time is hidden, so it is replaced by
its mean under the estimate, and the estimate is renewed until the two agree (EM).
"""

import numpy as np

from aocsi_agents.index.evidence import PACKETS, WHOLE_SLOTS
from aocsi_gym.model.checks import MAX_ARRIVALS

_PRIOR_PACKETS, _PRIOR_SLOTS = 0.5, 1.0
_MAX_ITERATIONS, _TOLERANCE = 500, 1e-5


def draw_arrivals(counts: np.ndarray, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """Return each user's arrival rate in packets a slot, as the mean of `n_draws` posterior draws.

    `counts` is `Evidence.arrivals`.
    """
    from scipy.special import gammainc

    user, room = np.nonzero(counts[:, 1:PACKETS])
    room += 1
    packets, slots = (counts[:, PACKETS] + _PRIOR_PACKETS, counts[:, WHOLE_SLOTS] + _PRIOR_SLOTS)
    n_filled, watched = counts[user, room], slots + counts[:, 1:PACKETS].sum(axis=1)
    for _ in range(_MAX_ITERATIONS):
        mean = (packets / watched)[user]
        fill_prob = gammainc(room, mean)
        fill_time = room / mean * gammainc(room + 1, mean) / np.maximum(fill_prob, 1e-300)
        fill_time = np.where(fill_prob > 1e-290, fill_time, room / (room + 1))
        before, watched = (watched, slots + np.bincount(user, n_filled * fill_time, len(counts)))
        if np.abs(watched / before - 1).max() < _TOLERANCE:
            break
    return np.minimum(rng.gamma(n_draws * packets) / (n_draws * watched), MAX_ARRIVALS)
