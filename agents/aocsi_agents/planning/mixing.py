"""How long a chain remembers where it was."""

import numpy as np

from aocsi_gym.primitives.jit import kernel


@kernel
def mixing_ages(
    transition: np.ndarray, stationary: np.ndarray, tolerance: float, limit: int
) -> np.ndarray:
    """Each kind's least age from which beliefs stay within `tolerance` (L1) of stationary.

    It is `limit` for a chain that has not mixed by then.
    """
    n_kinds, width, _ = transition.shape
    ages = np.full(n_kinds, limit)
    for kind in range(n_kinds):
        power = transition[kind].copy()
        product = np.empty_like(power)
        for age in range(1, limit):
            distance = 0.0
            for last in range(width):
                gap = 0.0
                for state in range(width):
                    gap += abs(power[last, state] - stationary[kind, state])
                    product[last, state] = 0
                    for via in range(width):
                        product[last, state] += power[last, via] * transition[kind, via, state]
                if power[last].any():  # not padding
                    distance = max(distance, gap)
            if distance <= tolerance:
                ages[kind] = age
                break
            power, product = product, power
    return ages
