"""Whittle indices of any table of beliefs, by raising the price until no cell is served.

Under a fixed set of served cells, each cell's gain from serving is linear in the price. So the
next price at which some cell changes sides is found exactly, and the sweep jumps there.

A discount of 1 − 1e-8 stands in for the average reward. It keeps the equations solvable when a
user can drop out of service for ever, and values are held relative to the mean reward, so
nothing of size 1e8 is subtracted.
"""

import numpy as np

from aocsi_gym.primitives.jit import kernel

_DISCOUNT_GAP = 1e-8
_DISCOUNT = 1 - _DISCOUNT_GAP
_MIN_SLOPE = 1e-12
_REWARD, _WORK = range(2)


@kernel
def sweep_price(beliefs: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two `[age - 1, state]` arrays, given `beliefs[age - 1, last state, state]`.

    The first is the Whittle index: the least price at which idling is optimal. The second is the
    greatest gain from serving at any higher price, which is 0 throughout if the arm is indexable.
    """
    n_ages, n_states, _ = beliefs.shape
    served = np.ones((n_ages, n_states), np.bool_)
    index, violation = np.full((n_ages, n_states), np.inf), np.zeros((n_ages, n_states))
    earned = np.zeros((2, n_ages, n_states))
    for age, state, found in np.ndindex(beliefs.shape):
        earned[_REWARD, age, state] += beliefs[age, state, found] * rates[found]
        earned[_WORK, age, state] = 1
    gain = np.empty((2, n_ages, n_states))
    price = -np.inf
    for _ in range(20 * n_ages * n_states):
        _gains(beliefs, earned, served, gain)
        crossing, flip_age, flip_state = np.inf, -1, -1
        for age in range(n_ages):
            for state in range(n_states):
                reward, work = gain[_REWARD, age, state], gain[_WORK, age, state]
                if served[age, state] and index[age, state] < np.inf:
                    violation[age, state] = max(violation[age, state], reward - price * work)
                moving = work > _MIN_SLOPE if served[age, state] else work < -_MIN_SLOPE
                if moving and reward / work < crossing:
                    crossing, flip_age, flip_state = reward / work, age, state
        if flip_age < 0:
            break
        price = max(price, crossing)
        for age in range(n_ages):  # a cell served again peaks at one end of this interval
            for state in range(n_states):
                if served[age, state] and index[age, state] < np.inf:
                    again = gain[_REWARD, age, state] - price * gain[_WORK, age, state]
                    violation[age, state] = max(violation[age, state], again)
        served[flip_age, flip_state] = not served[flip_age, flip_state]
        index[flip_age, flip_state] = min(index[flip_age, flip_state], price)
    return np.minimum(index, rates.max()), violation


@kernel
def _gains(beliefs: np.ndarray, earned: np.ndarray, served: np.ndarray, gain: np.ndarray) -> None:
    """Fill in what serving each cell once, in place of waiting, adds to reward and to work."""
    n_ages, n_states, _ = beliefs.shape
    # Unknowns: the mean per slot, then the relative values at age 1 of all states but 0.
    system, right_sides = np.zeros((n_states, n_states)), np.zeros((n_states, 2))
    for state in range(n_states):
        age = 0
        while age < n_ages and not served[age, state]:
            age += 1
        if age == n_ages:
            system[state, state] = _DISCOUNT_GAP
            system[state, 0] = 1
            continue
        lost = -np.expm1((age + 1) * np.log1p(-_DISCOUNT_GAP))
        for found in range(n_states):
            system[state, found] = (found == state) - (1 - lost) * beliefs[age, state, found]
        system[state, 0] = lost / _DISCOUNT_GAP
        for side in range(2):
            right_sides[state, side] = (1 - lost) / _DISCOUNT * earned[side, age, state]
    solution = np.linalg.solve(system, right_sides)
    for side in range(2):
        mean = solution[0, side]
        for state in range(n_states):
            later = -mean / _DISCOUNT_GAP
            for age in range(n_ages - 1, -1, -1):
                serve = earned[side, age, state] - mean
                for found in range(1, n_states):
                    serve += _DISCOUNT * beliefs[age, state, found] * solution[found, side]
                if age == n_ages - 1 and served[age, state]:
                    later = serve
                wait = _DISCOUNT * later - mean
                gain[side, age, state] = serve - wait
                later = serve if served[age, state] else wait
