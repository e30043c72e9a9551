"""Sampling a one-step matrix P from observations at any ages.

The posterior is Dirichlet(prior) on each row, times P^age[last, state] for each observation.
One sweep of the Markov chain makes four kinds of move, each of which keeps that law:

- Gibbs: draw the unseen steps, then P. It moves all entries, but slowly if most steps are unseen.
- Slice moves between two entries of a row, which do not slow down that way.
- A slice move along I + s(P − I), which alters the correlation and keeps the stationary law.
- A proposal to mirror P about its stationary rows. Even ages cannot tell the two apart.
"""

import numpy as np

from aocsi_agents.index.evidence import pack, unpack
from aocsi_gym.primitives.jit import kernel, lean_kernel

_LEVELS = 32  # an age is a sum of powers of two below this
_PAIR_MOVES = 6
_FLOOR = 1e-12  # keeps chains ergodic and logarithms finite
AGE, LAST, STATE, COUNT = range(4)


@kernel
def draw_matrices(
    chains: np.ndarray,
    n_states: np.ndarray,
    packed: np.ndarray,
    counts: np.ndarray,
    prior: float,
    n_draws: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Advance `chains[user, state, next]` in place, and return `[draw, user, state, next]`.

    `packed` are sorted observations, each made `counts` times. Each row's prior weighs `prior`.
    """
    n_users, width, _ = chains.shape
    draws = np.zeros((n_draws, n_users, width, width))
    data = np.empty((len(packed), 4), np.int64)
    for at in range(len(packed)):
        _, data[at, AGE], data[at, LAST], data[at, STATE] = unpack(packed[at])
        data[at, COUNT] = counts[at]
    for user in range(n_users):
        size = n_states[user]
        first = np.searchsorted(packed, pack(user, 0, 0, 0))
        own = data[first : np.searchsorted(packed, pack(user + 1, 0, 0, 0))]
        matrix = chains[user, :size, :size].copy()
        squares, ends = np.empty((_LEVELS, size, size)), np.empty((_LEVELS, size))
        for number in range(n_draws):
            if size > 1:
                _sweep(matrix, own, prior / size, squares, ends, rng)
            _paste(matrix, draws[number, user])
        _paste(matrix, chains[user])
    return draws


@kernel
def stationary_laws(matrices: np.ndarray, n_states: np.ndarray) -> np.ndarray:
    """`[user, state]` stationary laws of matrices with positive entries."""
    laws = np.zeros(matrices.shape[:2])
    for user in range(len(laws)):
        size = n_states[user]
        for state, share in enumerate(_stationary(matrices[user, :size, :size].copy())):
            laws[user, state] = share
    return laws


@lean_kernel
def _paste(matrix: np.ndarray, into: np.ndarray) -> None:
    """`into[:size, :size] = matrix`, which takes numba seconds to compile."""
    for row in range(len(matrix)):
        for column in range(len(matrix)):
            into[row, column] = matrix[row, column]


@kernel
def _stationary(matrix: np.ndarray) -> np.ndarray:
    size = len(matrix)
    return np.linalg.solve((np.eye(size) - matrix + 1).T.copy(), np.ones(size))


@kernel
def _sweep(
    matrix: np.ndarray,
    data: np.ndarray,
    alpha: float,
    squares: np.ndarray,
    ends: np.ndarray,
    rng: np.random.Generator,
) -> None:
    size = len(matrix)
    _gibbs(matrix, data, alpha, squares, ends, rng)
    density = _log_density(matrix, data, alpha, squares, ends)

    steady = np.zeros((size, size)) + _stationary(matrix)
    mirrored, basis = 2 * steady - matrix, np.eye(size) + steady
    if mirrored.min() > 0:
        proposed = _log_density(mirrored, data, alpha, squares, ends)
        volume = np.linalg.det(basis - mirrored) / np.linalg.det(basis - matrix)
        if np.log(rng.random()) < proposed - density + np.log(volume):
            _paste(mirrored, matrix)
            density = proposed

    direction = matrix - np.eye(size)
    spread = np.int64(size * (size - 1) - 1)  # lines fan out from I, in this many dimensions
    density = _slice(matrix, direction, spread, density, data, alpha, squares, ends, rng)
    for move in range(min(size * (size - 1), _PAIR_MOVES)):
        row = move % size if size <= 3 else int(rng.random() * size)
        source = int(rng.random() * size)
        direction[:] = 0
        direction[row, source] = -1
        direction[row, (source + 1 + int(rng.random() * (size - 1))) % size] = 1
        density = _slice(matrix, direction, np.int64(0), density, data, alpha, squares, ends, rng)


@kernel
def _slice(
    matrix: np.ndarray,
    direction: np.ndarray,
    spread: np.int64,
    density: float,
    data: np.ndarray,
    alpha: float,
    squares: np.ndarray,
    ends: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Move to `matrix + t × direction`, weighted by (1 + t)^spread. Returns the new density."""
    size, low, high = len(matrix), -np.inf, np.inf
    for row in range(size):
        for column in range(size):
            if direction[row, column] > 0:
                low = max(low, -matrix[row, column] / direction[row, column])
            elif direction[row, column] < 0:
                high = min(high, -matrix[row, column] / direction[row, column])
    level, trial = density + np.log(rng.random()), np.empty_like(matrix)
    for _ in range(60):
        shift = low + (high - low) * rng.random()
        for row in range(size):
            for column in range(size):
                trial[row, column] = matrix[row, column] + shift * direction[row, column]
        proposed = _log_density(trial, data, alpha, squares, ends)
        if proposed + (spread * np.log1p(shift) if spread else 0.0) > level:
            _paste(trial, matrix)
            return proposed
        low, high = (shift, high) if shift < 0 else (low, shift)
    return density


@lean_kernel
def _log_density(
    matrix: np.ndarray, data: np.ndarray, alpha: float, squares: np.ndarray, ends: np.ndarray
) -> float:
    size, total = len(matrix), 0.0
    for row in range(size):
        for column in range(size):
            if not matrix[row, column] >= _FLOOR / 2:
                return -np.inf
            if alpha != 1:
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
    _square(matrix, data, squares)
    for at in range(len(data)):
        top = _ends(data[at, AGE], data[at, STATE], squares, ends)
        total += data[at, COUNT] * np.log(ends[top, data[at, LAST]])
    return total


@lean_kernel
def _square(matrix: np.ndarray, data: np.ndarray, squares: np.ndarray) -> int:
    """Set `squares[level]` to P^(2^level), as far as the oldest age needs. Returns the top one."""
    size, level = len(matrix), 0
    _paste(matrix, squares[0])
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
def _ends(age: int, state: int, squares: np.ndarray, ends: np.ndarray) -> int:
    """Set `ends[k, s]` to the chance of `state` from s over the k + 1 lowest set bits of `age`.

    Returns the last k, where the whole age is covered.
    """
    size, top, level = ends.shape[1], -1, 0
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
def _gibbs(
    matrix: np.ndarray,
    data: np.ndarray,
    alpha: float,
    squares: np.ndarray,
    ends: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Cut every observation into jumps of 2^level slots, halve those down to steps, and draw P."""
    size, top_level = len(matrix), _square(matrix, data, squares)
    jumps = np.zeros((top_level + 1, size, size), np.int64)
    here, there, split = (
        np.zeros(size, np.int64),
        np.zeros(size, np.int64),
        np.zeros(size, np.int64),
    )
    weights = np.empty(size)
    for at in range(len(data)):
        age, state = data[at, AGE], data[at, STATE]
        left = _ends(age, state, squares, ends)
        here[:] = 0
        here[data[at, LAST]] = data[at, COUNT]
        for level in range(top_level, -1, -1):
            if not (age >> level) & 1:
                continue
            there[:] = 0
            for source in range(size):
                if not left:
                    jumps[level, source, state] += here[source]
                elif here[source]:
                    for via in range(size):
                        weights[via] = squares[level, source, via] * ends[left - 1, via]
                    _multinomial(here[source], weights, split, rng)
                    for via in range(size):
                        jumps[level, source, via] += split[via]
                        there[via] += split[via]
            here, there, left = there, here, left - 1
    for level in range(top_level, 0, -1):
        for source in range(size):
            for target in range(size):
                for via in range(size):
                    weights[via] = squares[level - 1, source, via] * squares[level - 1, via, target]
                _multinomial(jumps[level, source, target], weights, split, rng)
                for via in range(size):
                    jumps[level - 1, source, via] += split[via]
                    jumps[level - 1, via, target] += split[via]
    for row in range(size):
        for column in range(size):
            weights[column] = rng.standard_gamma(alpha + jumps[0, row, column]) + 1e-300
        shares = np.maximum(weights / weights.sum(), _FLOOR)
        for column, share in enumerate(shares / shares.sum()):
            matrix[row, column] = share


@kernel
def _multinomial(
    total: int, weights: np.ndarray, out: np.ndarray, rng: np.random.Generator
) -> None:
    """Share out `total` in proportion to `weights`, which is overwritten with its running sum."""
    for place in range(1, len(weights)):
        weights[place] += weights[place - 1]
    out[:] = 0
    if total <= 16:
        for _ in range(total):
            out[min(np.searchsorted(weights, rng.random() * weights[-1]), len(out) - 1)] += 1
        return
    for place in range(len(weights) - 1, 0, -1):
        if total:
            out[place] = rng.binomial(total, 1 - weights[place - 1] / weights[place])
            total -= out[place]
    out[0] = total
