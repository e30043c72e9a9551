"""Sampling a one-step matrix P from observations at any ages.

The posterior is Dirichlet(prior) on each row, times P^age[last, state] for each observation.
One sweep of the Markov chain makes four types of move, each of which keeps that distribution:

- Gibbs: draw the unseen steps, then P. It moves all entries, but slowly if most steps are unseen.
- Slice moves between two entries of a row, which do not slow down that way.
- A slice move along I + s(P − I), which alters the correlation but not the stationary distribution.
- A proposal to mirror P about its stationary rows. Even ages cannot tell the two apart.
"""

import numpy as np

from aocsi_agents.index.evidence import unpack
from aocsi_gym.model.user_classes import stationary_distributions
from aocsi_gym.primitives.jit import kernel, lean_kernel

_LEVELS = 32  # an age is a sum of powers of two below this
_PAIR_MOVES = 6
_FLOOR = 1e-12  # keeps chains ergodic and logarithms finite
AGE, LAST, STATE, COUNT = range(4)


def draw_matrices(
    chains: np.ndarray,
    n_states: np.ndarray,
    packed: np.ndarray,
    counts: np.ndarray,
    prior: float,
    n_draws: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return posterior draws of each user's matrix, indexed `[draw, user, state, next state]`.

    Args:
        chains: The sampler's current matrix for each user. It is advanced in place.
        n_states: Each user's number of states.
        packed: The distinct observations, packed into integers and sorted.
        counts: How often each was made.
        prior: The weight of each row's Dirichlet prior, in observations.
        n_draws: The number of sweeps, each of which gives one draw.
        rng: The source of randomness.
    """
    n_users, width, _ = chains.shape
    user, *columns = unpack(packed)
    data, edges = np.stack([*columns, counts], 1), np.searchsorted(user, np.arange(n_users + 1))
    alpha, is_state = prior / n_states, np.arange(width) < n_states[:, None]
    entries = is_state[:, :, None] & is_state[:, None]
    squares, ends = np.empty((_LEVELS, width, width)), np.empty((_LEVELS, width))
    jumps, split = np.empty(squares.shape, np.int64), np.empty((3, width), np.int64)
    shared_args, draws = (chains, n_states, data, edges, squares, ends, rng), []
    for _ in range(n_draws):
        steps = np.zeros(chains.shape)
        _draw_steps(*shared_args, jumps, split, np.empty(width), steps)
        shares = rng.standard_gamma(alpha[:, None, None] + steps) * entries + 1e-300
        shares = np.maximum(shares / shares.sum(axis=2, keepdims=True), _FLOOR)
        chains[...] = entries * shares / (entries * shares).sum(axis=2, keepdims=True).clip(_FLOOR)
        steady = entries * stationary_distributions(chains, n_states)[:, None]
        mirrored, basis = 2 * steady - chains, np.eye(width) + steady
        after, before = np.linalg.slogdet(basis - np.stack([mirrored, chains]))[1]
        _move(*shared_args, alpha, mirrored, after - before, np.empty((width, width)))
        draws.append(chains.copy())
    return np.stack(draws)


@kernel
def _move(
    chains: np.ndarray,
    n_states: np.ndarray,
    data: np.ndarray,
    edges: np.ndarray,
    squares: np.ndarray,
    ends: np.ndarray,
    rng: np.random.Generator,
    alphas: np.ndarray,
    mirrored: np.ndarray,
    log_volumes: np.ndarray,
    direction: np.ndarray,
) -> None:
    """Propose `mirrored`, then make the slice moves. `mirrored` is overwritten as scratch space."""
    for user in range(len(chains)):
        size, matrix, proposal = n_states[user], chains[user], mirrored[user]
        if size == 1:
            continue
        args = (size, data[edges[user] : edges[user + 1]], alphas[user], squares, ends)
        density, proposed = (_log_density(matrix, *args), _log_density(proposal, *args))
        if np.log(rng.random()) < proposed - density + log_volumes[user]:
            _copy_matrix(proposal, matrix, size)
            density = proposed
        pairs = size * (size - 1)
        for move in range(-1, pairs if pairs < _PAIR_MOVES else _PAIR_MOVES):
            spread = pairs - 1 if move < 0 else 0  # lines fan out from I, in this many dimensions
            within = move % size if size <= 3 else int(rng.random() * size)
            source = int(rng.random() * size)
            target = (source + 1 + int(rng.random() * (size - 1))) % size
            low, high = -np.inf, np.inf
            for row in range(size):
                for column in range(size):
                    slope = 0.0
                    if move < 0:
                        slope = matrix[row, column] - (row == column)
                    elif row == within:
                        slope = 1.0 * (column == target) - 1.0 * (column == source)
                    direction[row, column], limit = slope, -matrix[row, column] / slope
                    low = limit if slope > 0 and limit > low else low
                    high = limit if slope < 0 and limit < high else high
            level = density + np.log(rng.random())
            for _ in range(60):
                shift = low + (high - low) * rng.random()
                for row in range(size):
                    for column in range(size):
                        proposal[row, column] = matrix[row, column] + shift * direction[row, column]
                proposed = _log_density(proposal, *args)
                if proposed + (spread * np.log1p(shift) if spread else 0.0) > level:
                    _copy_matrix(proposal, matrix, size)
                    density = proposed
                    break
                low, high = (shift, high) if shift < 0 else (low, shift)


@lean_kernel
def _copy_matrix(matrix: np.ndarray, into: np.ndarray, size: int) -> None:
    """Copy the top left `size` × `size` block. Slice assignment takes numba seconds to compile."""
    for row in range(size):
        for column in range(size):
            into[row, column] = matrix[row, column]


@lean_kernel
def _log_density(
    matrix: np.ndarray,
    size: int,
    data: np.ndarray,
    alpha: float,
    squares: np.ndarray,
    ends: np.ndarray,
) -> float:
    total = 0.0
    for row in range(size):
        for column in range(size):
            if not matrix[row, column] >= _FLOOR / 2:
                return -np.inf
            total += (alpha - 1) * np.log(matrix[row, column])
    if size == 2:  # P^age = steady + correlation^age × (I − steady)
        speed = matrix[0, 1] + matrix[1, 0]
        age, memory = 0, 1.0
        for at in range(len(data)):
            if data[at, AGE] != age:
                memory *= (1 - speed) ** (data[at, AGE] - age)
                age = data[at, AGE]
            state = data[at, STATE]
            steady = matrix[1 - state, state] / speed
            chance = steady + memory * ((data[at, LAST] == state) - steady)
            total += data[at, COUNT] * np.log(chance)
        return total
    _square(matrix, size, data, squares)
    for at in range(len(data)):
        top = _ends(data[at, AGE], data[at, STATE], size, squares, ends)
        total += data[at, COUNT] * np.log(ends[top, data[at, LAST]])
    return total


@lean_kernel
def _square(matrix: np.ndarray, size: int, data: np.ndarray, squares: np.ndarray) -> int:
    """Set `squares[level]` to P^(2^level), as far as the oldest age needs. Return the top level."""
    level = 0
    _copy_matrix(matrix, squares[0], size)
    while len(data) and data[-1, AGE] >> (level + 1):
        for row in range(size):
            for column in range(size):
                total = 0.0
                for via in range(size):
                    total += squares[level, row, via] * squares[level, via, column]
                squares[level + 1, row, column] = total
        level += 1
    return level


@lean_kernel
def _ends(age: int, state: int, size: int, squares: np.ndarray, ends: np.ndarray) -> int:
    """Set `ends[k, s]` to the chance of `state` from s over the k + 1 lowest set bits of `age`.

    Returns the last k, where the whole age is covered.
    """
    top, level = -1, 0
    while age >> level:
        if (age >> level) & 1:
            for row in range(size):
                total = squares[level, row, state] if top < 0 else 0.0
                for via in range(size if top >= 0 else 0):
                    total += squares[level, row, via] * ends[top, via]
                ends[top + 1, row] = total
            top += 1
        level += 1
    return top


@kernel
def _draw_steps(
    chains: np.ndarray,
    n_states: np.ndarray,
    data: np.ndarray,
    edges: np.ndarray,
    squares: np.ndarray,
    ends: np.ndarray,
    rng: np.random.Generator,
    jumps: np.ndarray,
    scratch: np.ndarray,
    weights: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Cut every observation into jumps of 2^level slots, and halve those down to `steps`."""
    here, there, split = scratch[0], scratch[1], scratch[2]
    for user in range(len(chains)):
        size, observations = n_states[user], data[edges[user] : edges[user + 1]]
        top_level = _square(chains[user], size, observations, squares)
        for level in range(top_level + 1):
            for source in range(size):
                for target in range(size):
                    jumps[level, source, target] = 0
        for at in range(len(observations)):
            age, state = observations[at, AGE], observations[at, STATE]
            left = _ends(age, state, size, squares, ends)
            for source in range(size):
                there[source] = observations[at, COUNT] * (source == observations[at, LAST])
            for level in range(top_level, -1, -1):
                if not (age >> level) & 1:
                    continue
                for source in range(size):
                    here[source], there[source] = there[source], 0
                for source in range(size):
                    if not left:
                        jumps[level, source, state] += here[source]
                    elif here[source]:
                        for via in range(size):
                            weights[via] = squares[level, source, via] * ends[left - 1, via]
                        _multinomial(here[source], size, weights, split, rng)
                        for via in range(size):
                            jumps[level, source, via] += split[via]
                            there[via] += split[via]
                left -= 1
        for level in range(top_level, -1, -1):
            for source in range(size):
                for target in range(size):
                    if not level:
                        steps[user, source, target] = jumps[0, source, target]
                        continue
                    half = squares[level - 1]
                    for via in range(size):
                        weights[via] = half[source, via] * half[via, target]
                    _multinomial(jumps[level, source, target], size, weights, split, rng)
                    for via in range(size):
                        jumps[level - 1, source, via] += split[via]
                        jumps[level - 1, via, target] += split[via]


@lean_kernel
def _multinomial(
    total: int, size: int, weights: np.ndarray, out: np.ndarray, rng: np.random.Generator
) -> None:
    """Share out `total` in proportion to `weights`, which is overwritten with its running sum."""
    out[0] = 0
    for place in range(1, size):
        weights[place] += weights[place - 1]
        out[place] = 0
    if total <= 16:
        for _ in range(total):
            place, point = 0, rng.random() * weights[size - 1]
            while place < size - 1 and weights[place] < point:
                place += 1
            out[place] += 1
        return
    for place in range(size - 1, 0, -1):
        if total:
            out[place] = rng.binomial(total, 1 - weights[place - 1] / weights[place])
            total -= out[place]
    out[0] = total
