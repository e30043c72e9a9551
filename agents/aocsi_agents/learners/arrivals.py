"""Sampling each user's mean arrivals from backlogs, which a full buffer censors.

Packets are taken to come at random instants in the slot. A queue with room for r that ends up full
has shown r packets, in the time until the last of them. That time is hidden, so it is replaced by
its mean under the estimate, and the estimate is renewed until the two agree (EM).
"""

import numpy as np

from aocsi_agents.index.evidence import PACKETS, WHOLE_SLOTS
from aocsi_gym.model.checks import MAX_ARRIVALS

_PRIOR_PACKETS, _PRIOR_SLOTS = 0.5, 1.0
_MOST_ROUNDS, _AGREED = 500, 1e-5


def draw_arrivals(counts: np.ndarray, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """The mean of some draws for each user, from `Evidence.arrivals`."""
    from scipy.special import gammainc

    user, room = np.nonzero(counts[:, 1:PACKETS])
    room += 1
    packets, whole = counts[:, PACKETS] + _PRIOR_PACKETS, counts[:, WHOLE_SLOTS] + _PRIOR_SLOTS
    times, watched = counts[user, room], whole + counts[:, 1:PACKETS].sum(axis=1)
    for _ in range(_MOST_ROUNDS):
        mean = (packets / watched)[user]
        fills = gammainc(room, mean)
        until = room / mean * gammainc(room + 1, mean) / np.maximum(fills, 1e-300)
        until = np.where(fills > 1e-290, until, room / (room + 1))
        before, watched = watched, whole + np.bincount(user, times * until, len(counts))
        if np.abs(watched / before - 1).max() < _AGREED:
            break
    return np.minimum(rng.gamma(n_draws * packets) / (n_draws * watched), MAX_ARRIVALS)
