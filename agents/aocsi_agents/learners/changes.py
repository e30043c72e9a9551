"""Change detection: noticing that a user's channel no longer fits its past observations.

Each user has a bank of CUSUM tests. One adds up the log-likelihood ratio of its new observations,
between its matrix and that matrix's predictions tilted towards higher or lower rates, and never
falls below 0. A change of memory moves the predictions after good and after bad states in opposite
ways, so those two cases at age 1, and all older ages, are tested apart.

The matrix is a posterior draw that has seen the new observations too. If nothing has changed, it
fits them as the true one does, so a user of whom little is known raises no alarm.
"""

import numpy as np

from aocsi_agents.index.evidence import unpack
from aocsi_gym.model.user_classes import stationary_distributions

_TILTS = np.array([2.7, 0.9, 0.3, 0.1, -0.1, -0.3, -0.9, -2.7])  # for two states, in log-odds
_AFTER_BAD, _AFTER_GOOD, _OLDER = range(3)
# At older ages, what is found also depends on why the user was served, if users share their fading.
_THRESHOLDS = np.array([12.0, 12.0, 40.0])
_NOISE_FLOOR = 2.5  # statistics below this are common when nothing has changed
_MIN_STATIONARY_SLOTS = 30  # the slots that count as stationary after all users change
_PRIOR_WEIGHT = 30  # of a matrix's prediction, in observations of the same user, age and state


def new_tests(n_users: int) -> np.ndarray:
    """Return CUSUM statistics that are all zero, indexed `[user, case, tilt]`."""
    return np.zeros((n_users, 3, len(_TILTS)))


def log_ratios(
    matrices: np.ndarray,
    n_states: np.ndarray,
    rates: np.ndarray,
    packed: np.ndarray,
    counts: np.ndarray,
    recent: np.ndarray,
) -> np.ndarray:
    """Return the log-likelihood ratios to add to the CUSUM statistics, `[user, case, tilt]`.

    Args:
        matrices: A posterior draw of each user's transition matrix.
        n_states: Each user's number of states.
        rates: The rates, indexed `[user, state]`.
        packed: The distinct observations, packed into integers and sorted.
        counts: How often each was made.
        recent: How many of those are new since the last test.
    """
    context = (np.diff(packed >> 6, prepend=-1) > 0).cumsum() - 1  # all but the state found
    seen = np.zeros((len(packed), rates.shape[1]))
    seen[context, unpack(packed)[3]] = counts
    new = recent > 0
    user, age, last, state = unpack(packed[new])
    expected = seen[context[new]] + _PRIOR_WEIGHT * _predictions(matrices, user, age, last)
    expected /= expected.sum(axis=1, keepdims=True)
    is_state = np.arange(rates.shape[1]) < n_states[:, None]
    scaled_rates = is_state * (
        rates - rates.min(axis=1, where=is_state, initial=np.inf, keepdims=True)
    )
    scaled_rates /= scaled_rates.max(axis=1, keepdims=True).clip(1e-300)
    mean = (stationary_distributions(matrices, n_states) * scaled_rates).sum(axis=1)
    case = np.where(age > 1, _OLDER, scaled_rates[user, last] > mean[user])
    tilted = scaled_rates[..., None] * _TILTS
    ratios = tilted[user, state] - np.log(np.einsum("os,ost->ot", expected, np.exp(tilted)[user]))
    sums = new_tests(len(rates))
    positions = np.arange(sums.size).reshape(sums.shape)[user, case]
    added = np.bincount(positions.ravel(), (recent[new, None] * ratios).ravel(), sums.size)
    return added.reshape(sums.shape)


def alarms(tests: np.ndarray) -> np.ndarray:
    """Return for each user whether a CUSUM test says that its channel has changed."""
    return np.asarray((tests.max(axis=2) > _THRESHOLDS).any(axis=1))


def stationary_slots_left(changed: np.ndarray) -> float:
    """Return the most slots that still count as stationary after the `changed` users' alarms.

    The more users changed, the likelier it is that others did.
    """
    return _MIN_STATIONARY_SLOTS / float(changed.mean()) ** 2


def improvement_odds(tests: np.ndarray) -> np.ndarray:
    """Return each user's odds, at least 1, that its channel is much better or has gained memory."""
    best = np.maximum(tests[:, :, 0].max(axis=1), tests[:, _AFTER_BAD, -1])
    return np.exp((best - _NOISE_FLOOR).clip(0))


def _predictions(
    matrices: np.ndarray, user: np.ndarray, age: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """Return row `last` of the user's matrix to the power `age`, as `[observation, state]`."""
    rows = matrices[user, last]
    for level in range(int(age.max(initial=1) - 1).bit_length()):
        (at,) = ((age - 1) >> level & 1).nonzero()
        rows[at] = np.einsum("os,ost->ot", rows[at], matrices[user[at]])
        matrices = matrices @ matrices
    return rows
