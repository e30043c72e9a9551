"""Counter-based random numbers: a draw depends on its key and counters, and on nothing before.

The mixing function is SplitMix64's. Keys and draws are int64 bit patterns.
"""

import numpy as np

from aocsi_gym.primitives.jit import kernel, lean_kernel

FADING, TIES, OFFSETS, STATISTICS, ARRIVALS = range(5)  # independent streams under one key
UNIFORM_BITS = 53


@lean_kernel
def draw(key: int, counter: int) -> np.int64:
    """Return 64 random bits for a key and a counter. They can also serve as a further key."""
    bits = np.uint64(np.int64(key)) + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits ^ (bits >> np.uint64(31)))


@lean_kernel
def draw_bits(key: int, counter: int, n_bits: int) -> np.int64:
    """Return a uniform integer below `2**n_bits`, for a key and a counter."""
    return np.int64(np.uint64(draw(key, counter)) >> np.uint64(64 - n_bits))


@lean_kernel
def slot_key(key: int, stream: int, slot: int) -> np.int64:
    """Return the key from which users draw in one slot of one random stream."""
    return draw(draw(key, stream), slot)


@kernel
def statistics_draws(seed: int, n_users: int) -> np.ndarray:
    """Return `[user, 2]` uniform numbers in 0..1, which place each user within its ranges."""
    out = np.empty((n_users, 2))
    for user in range(n_users):
        for axis in range(2):
            bits = draw_bits(slot_key(seed, STATISTICS, axis), user, UNIFORM_BITS)
            out[user, axis] = bits / 2.0**UNIFORM_BITS
    return out


def episode_key(seed: int, episode: int) -> int:
    """Return the key of an env's `episode`, counting from 1, after `reset(seed=seed)`."""
    generator = np.random.default_rng(seed)
    generator.bit_generator.advance(episode - 1)  # type: ignore[attr-defined]
    return next_key(generator)


def next_key(generator: np.random.Generator) -> int:
    """Return a new key from the generator's raw stream, which is stable across NumPy releases."""
    return int(generator.bit_generator.random_raw()) >> 1
