"""A group that shares a hidden chain, as one arm of the dual.

It is granted the hidden state at the start and whenever a member is served, so a cell is that state
and its age. A service may take several members, at the price each.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from aocsi_agents.planning.induction import make_arms
from aocsi_agents.planning.mixing import mixing_ages
from aocsi_agents.planning.prices import Users
from aocsi_gym import SharedChain
from aocsi_gym.engine.kinds import kinds_of, matrix_powers

_BELIEFS, _FEWEST_AGES = 2**15, 32  # entries for a group, which decide how far ages are followed


class Groups:
    """A `Batch` of the copies of one group. Under fairness, all its members have one weight."""

    def __init__(
        self, group: SharedChain, copies: int, budget: int, horizon: int, mixed: float
    ) -> None:
        hidden, size = kinds_of(group.views[:1]), len(group.transition)
        most = min(horizon, max(_FEWEST_AGES, _BELIEFS // size**2))
        ages = int(mixing_ages(hidden.transition, hidden.stationary, mixed, most)[0])
        beliefs = matrix_powers(hidden.transition, ages)
        self.counts, self.top_rate = (
            np.array([copies * len(group.members)]),
            float(group.rates.max()),
        )
        rates = group.rates[np.array(group.members)]  # [member, hidden state]
        expected = beliefs.reshape(-1, size) @ rates.T
        self._best = -np.sort(-expected)[:, :budget]  # [cell, place]
        self._free = slice(-size, None) if ages == most < horizon else slice(0)
        arms = make_arms(beliefs, np.full((1, size), self.top_rate), hidden.n_states)
        self._arm = Users(arms, copies * hidden.stationary, horizon)

    def values(self, price: float, weights: np.ndarray | None = None) -> np.ndarray:
        """`[1]` Σ V(price) per slot."""
        weight = 1.0 if weights is None else weights[0]
        gains = weight * self._best - price
        gain = gains[:, 0] + gains[:, 1:].clip(0).sum(axis=1)
        # A chain that has not mixed by the last age is then shown for nothing, which can only help.
        gain[self._free] = gain[self._free].clip(0)
        bonus = gain + price - weight * self.top_rate
        arms = self._arm.arms._replace(bonus=bonus[None])
        return self._arm._replace(arms=arms).values(price, weights)

    def total(self, price: float) -> float:
        """The one of `values`."""
        return float(self.values(price)[0])


def distinct_groups(units: Iterable[object]) -> Counter[SharedChain]:
    """How many copies there are of each group, in whatever order their members are."""
    found: Counter[SharedChain] = Counter()
    for group, copies in Counter(own for own in units if isinstance(own, SharedChain)).items():
        found[SharedChain(group.transition, group.rates, sorted(group.members))] += copies
    return found
