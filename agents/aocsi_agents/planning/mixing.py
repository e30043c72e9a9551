"""Mixing times: how long a Markov chain remembers its last observed state."""

import numpy as np

from aocsi_gym.primitives.jit import lean_kernel


def mixing_ages(
    transition: np.ndarray, stationary: np.ndarray, tolerance: float, limit: int
) -> np.ndarray:
    """Return each class's least age from which beliefs are within `tolerance` (L1) of stationary.

    It is `limit` for a chain that has not mixed by then.
    """
    ages, powers = np.full(len(transition), limit, np.int64), transition.copy()
    _lower_ages(transition, stationary, tolerance, powers, np.empty(powers.shape[1:]), ages)
    return ages


@lean_kernel
def _lower_ages(
    transition: np.ndarray,
    stationary: np.ndarray,
    tolerance: float,
    powers: np.ndarray,
    spare: np.ndarray,
    ages: np.ndarray,
) -> None:
    width = len(spare)
    for user_class in range(len(ages)):
        power, product = powers[user_class], spare
        for age in range(1, ages[user_class]):
            distance = 0.0
            for last in range(width):
                gap, is_real = 0.0, False
                for state in range(width):
                    gap += abs(power[last, state] - stationary[user_class, state])
                    is_real |= power[last, state] != 0
                    product[last, state] = 0
                    for via in range(width):
                        product[last, state] += (
                            power[last, via] * transition[user_class, via, state]
                        )
                if is_real and gap > distance:  # not padding
                    distance = gap
            if distance <= tolerance:
                ages[user_class] = age
                break
            power, product = product, power
