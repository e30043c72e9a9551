"""Planning with shared fading: a group that shares a hidden chain is one arm of the dual.

The scheduler is shown the hidden state at the start and whenever a member is served, so a cell is
that state and its age. Several members may be served at once, and each pays the price.
"""

from collections import Counter

import numpy as np

from aocsi_agents.planning.arms import Batch, make_arms
from aocsi_agents.planning.mixing import mixing_ages
from aocsi_agents.planning.planner import Planner
from aocsi_agents.planning.prices import IndependentUsers
from aocsi_gym import Scenario, SharedChain
from aocsi_gym.model.user_classes import matrix_powers, user_classes_of

_BELIEFS, _FEWEST_AGES = 2**15, 32  # entries for a group, which decide how far ages are followed


class SharedFadingPlanner(Planner):
    """Bounds each group as one arm. Agents plan on its members' marginal chains."""

    NAME = "shared_fading"
    SERVING_ALL_IS_OPTIMAL, HAS_CONTROL_VARIATE = True, False

    def group_batches(self, scenario: Scenario, tolerance: float) -> list[Batch]:
        groups = Counter(unit for unit in scenario.units if isinstance(unit, SharedChain))
        distinct: Counter[SharedChain] = Counter()  # in whatever order their members are
        for group, n_groups in groups.items():
            distinct[SharedChain(group.transition, group.rates, sorted(group.members))] += n_groups
        sizes = (scenario.budget, scenario.horizon, tolerance)
        return [Groups(group, n_groups, *sizes) for group, n_groups in distinct.items()]


class Groups:
    """A `Batch` of identical groups. Under fairness, all their members have one weight."""

    def __init__(
        self, group: SharedChain, n_groups: int, budget: int, horizon: int, tolerance: float
    ) -> None:
        hidden, size = user_classes_of(group.views[:1]), len(group.transition)
        max_ages = min(horizon, max(_FEWEST_AGES, _BELIEFS // size**2))
        ages = int(mixing_ages(hidden.transition, hidden.stationary, tolerance, max_ages)[0])
        beliefs = matrix_powers(hidden.transition, ages)
        self.counts = np.array([n_groups * len(group.members)])
        self.top_rate = float(group.rates.max())
        rates = group.rates[np.array(group.members)]  # [member, hidden state]
        expected = beliefs.reshape(-1, size) @ rates.T
        self._best = -np.sort(-expected)[:, :budget]  # [cell, rank]
        self._free = slice(-size, None) if ages == max_ages < horizon else slice(0)
        arms = make_arms(beliefs, np.full((1, size), self.top_rate), hidden.n_states)
        self._arm = IndependentUsers(arms, n_groups * hidden.stationary, horizon)

    def values(self, price: float, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the groups' total value per slot at `price`, with shape `(1,)`."""
        weight = 1.0 if weights is None else weights[0]
        gains = weight * self._best - price
        gain = gains[:, 0] + gains[:, 1:].clip(0).sum(axis=1)
        # A chain that has not mixed by the last age is then revealed for free, which can only help.
        gain[self._free] = gain[self._free].clip(0)
        bonus = gain + price - weight * self.top_rate
        arms = self._arm.arms._replace(bonus=bonus[None])
        return self._arm._replace(arms=arms).values(price, weights)

    def total(self, price: float) -> float:
        """Return the groups' unweighted total value per slot at `price`."""
        return float(self.values(price)[0])
