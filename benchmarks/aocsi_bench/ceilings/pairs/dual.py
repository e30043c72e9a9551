"""The dual of the pair relaxation: its multipliers, and the ceiling that any of them prove.

Every user has a part in N − 1 pairs. In the pair with a user of class l, one in cell x earns

    a × (rate(x) + transfer[l, x]) − price[a, x] × (b − (M − a) / (N − 1))

where a is 1 if it is served, and b if the other is. Transfers are shifted to cancel over a user's
partners, and the last term cancels whenever exactly M are served. So in every slot of any schedule
the pairs earn N − 1 times the throughput, and none earns more than it could if left to itself.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from aocsi_bench.ceilings.pairs.cells import cells_of
from aocsi_bench.ceilings.pairs.passes import Pair
from aocsi_gym import Channel, Scenario

_SELF, _OTHER = np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])  # who is served, by choice
_SWAPPED = [0, 2, 1, 3]  # the choices as the second user sees them
_PENALTY = 1e6  # for a choice that no set of M users contains
_SETTLED = 1e-5  # a tolerance, as a fraction of the range of rates
_BLOCKS = [60] * 20 + [840] * 2  # slots; multiples of short periods
LONGEST_PASS = sum(_BLOCKS)


class PairProblem(NamedTuple):
    """A scenario's user classes and budget, in an order that does not depend on its users'."""

    channels: tuple[Channel, ...]  # [class]
    counts: tuple[int, ...]  # [class]
    budget: int

    @classmethod
    def of(cls, scenario: Scenario) -> "PairProblem":
        """Return the pair problem of a scenario."""
        counts = Counter(scenario.users)
        channels = sorted(counts, key=lambda user: numbers_of(user).astype(np.float32).tolist())
        return cls(tuple(channels), tuple(counts[user] for user in channels), scenario.budget)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of user classes that two different users can have."""
        both = combinations_with_replacement(range(len(self.counts)), 2)
        return [(one, other) for one, other in both if one != other or self.counts[one] > 1]

    def sizes(self, ages: np.ndarray) -> np.ndarray:
        """Return the number of cells of each user class, given the oldest age of each."""
        return ages * [channel.n_states for channel in self.channels] + 1


def numbers_of(channel: Channel) -> np.ndarray:
    """Return all the numbers that define a channel, as one vector."""
    return np.concatenate([[channel.n_states], channel.transition.ravel(), channel.rates])


class Multipliers(NamedTuple):
    """The multipliers of the pair relaxation, in units of the range of rates.

    The cell axis runs through the cells of all user classes in turn. The field names are keys in
    the files of multipliers.
    """

    ages: np.ndarray  # [class]: the oldest age that its cells track
    table: np.ndarray  # [2 + class, cell]: prices when waiting and when served, then transfers


class PairDual:
    """The ceiling as a function of the table of multipliers, for some oldest ages."""

    def __init__(self, problem: PairProblem, ages: np.ndarray) -> None:
        self.problem, self.ages, sizes = problem, ages, problem.sizes(ages)
        channels, counts, budget = problem.channels, np.array(problem.counts), problem.budget
        self._cells = list(map(cells_of, channels, ages.tolist()))
        self._spans = list(map(slice, sizes.cumsum() - sizes, sizes.cumsum()))
        rates = np.concatenate([channel.rates for channel in channels])
        self._min_rate, self._rate_range = float(rates.min()), float(np.ptp(rates)) or 1.0
        self._rates = np.concatenate(
            [
                (channel.rates - self._min_rate) / self._rate_range @ cells.beliefs
                for channel, cells in zip(channels, self._cells, strict=True)
            ]
        )
        self._n_partners = counts.sum() - 1
        partners = counts[:, None] - np.eye(len(counts))
        self._shares = np.repeat(
            partners / self._n_partners, sizes, axis=1
        )  # [partner's class, cell]
        self._excess = (_OTHER - (budget - _SELF) / self._n_partners)[:, None]
        rest = budget - _SELF - _OTHER
        self._penalties = _PENALTY * ((rest < 0) | (rest >= self._n_partners))[:, None]
        self._pairs = []  # (class with fewer cells, other class, weighted start distribution)
        for classes in problem.pairs:
            one, other = sorted(classes, key=sizes.__getitem__)
            number = counts[one] * partners[other, one] / (1 + (one == other))
            distribution = np.outer(channels[one].stationary, channels[other].stationary)
            self._pairs.append((one, other, number / self._n_partners * distribution))
        self._policy_buffer = np.empty(0, np.float32)

    def at_price(self, price: float) -> np.ndarray:
        """Return the table that charges `price` for every service, as the Lagrangian does."""
        table = np.zeros((2 + len(self._cells), len(self._rates)))
        table[:2] = (
            (price - self._min_rate) / self._rate_range * self._n_partners / (self._n_partners + 1)
        )
        return table

    def warm_start(self, multipliers: Multipliers) -> np.ndarray:
        """Return the table of `multipliers` on these cells. Missing ages repeat its oldest."""
        tables = np.split(multipliers.table, self.problem.sizes(multipliers.ages).cumsum()[:-1], 1)
        parts = []
        for channel, age, table in zip(self.problem.channels, self.ages, tables, strict=True):
            by_age = table[:, :-1].reshape(len(table), -1, channel.n_states)
            parts += [
                by_age.take(range(age), 1, mode="clip").reshape(len(table), -1),
                table[:, -1:],
            ]
        return np.hstack(parts, dtype=float)

    def per_slot(self, value: float) -> float:
        """Convert a normalised value, as `estimate` returns, to throughput per slot."""
        return float(value * self._rate_range + self.problem.budget * self._min_rate)

    def proven(self, table: np.ndarray, horizon: int) -> float:
        """Return the ceiling per slot that `table` proves, by a backward pass per pair of classes.

        If no value grew by more than g in a block of slots, none will in an earlier block. So a
        pass may skip whole blocks at g each, and does once all values grow alike, or it is long.
        """
        total = 0.0
        for pair, start in self._each_pair(table):
            left = horizon
            for number, block in enumerate(_BLOCKS, 1):
                if left < 2 * block:
                    break
                later, left = pair.cells.copy(), left - block
                pair.backward(block)
                growth = pair.cells - later
                if np.ptp(growth) * left <= _SETTLED * block * horizon or number == len(_BLOCKS):
                    total += left // block * growth.max() * start.sum()
                    left %= block
            pair.backward(left)
            total += (pair.at_age_one * start).sum()
        return self.per_slot(total / horizon)

    def estimate(
        self, table: np.ndarray, horizon: int, steps: int, softness: float
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Return a smoothed estimate of the ceiling, its gradient, and each multiplier's usage.

        It proves nothing: it follows `steps` slots, and extrapolates the growth of half of them.
        Choices within `softness` of each other are mixed.
        """
        half = max(steps // 4 * 2, 1)
        beyond = (horizon - steps) / half
        segments = [
            (slice(steps - half), -beyond / horizon),
            (slice(-half, None), (1 + beyond) / horizon),
        ]
        value, occupancy = 0.0, np.zeros((len(self._cells), 4, len(self._rates)))
        for (one, other, _), (pair, start) in zip(self._pairs, self._each_pair(table), strict=True):
            rows, columns = pair.cells.shape
            if len(self._policy_buffer) < (size := steps * rows * 3 * columns):
                self._policy_buffer = np.empty(size, np.float32)
            policy = self._policy_buffer[:size].reshape(steps, rows, 3, columns)
            for segment, weight in segments:
                pair.backward(len(policy[segment]), softness, policy[segment])
                value += weight * (pair.at_age_one * start).sum()
            pair.clear()
            for segment, weight in reversed(segments):
                pair.at_age_one[:] += weight * start
                pair.forward(policy[segment])
            occupancy[other, :, self._spans[one]] += pair.first_reward
            occupancy[one, :, self._spans[other]] += pair.second_reward[_SWAPPED]
        charged, served = occupancy.sum(axis=0) * self._excess, occupancy[:, 2:].sum(axis=1)
        even = served.sum(axis=0) * self._shares
        gradient = np.vstack([-charged.reshape(2, 2, -1).sum(axis=1), served - even])
        usage = np.vstack([(charged * self._excess).reshape(2, 2, -1).sum(axis=1), even])
        return value, gradient, np.abs(usage)

    def _each_pair(self, table: np.ndarray) -> Iterator[tuple[Pair, np.ndarray]]:
        table = table.astype(float)
        earned = self._rates + table[2:] - (table[2:] * self._shares).sum(axis=0)
        # [partner's class, choice, cell]
        rewards = _SELF[:, None] * earned[:, None] - table[_SELF] * self._excess - self._penalties
        for one, other, start in self._pairs:
            first_reward = rewards[other, :, self._spans[one]].copy()
            second_reward = rewards[one, _SWAPPED, self._spans[other]].copy()
            yield Pair(self._cells[one], self._cells[other], first_reward, second_reward), start
