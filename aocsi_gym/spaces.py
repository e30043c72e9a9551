"""The observation and action spaces."""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete, Space
from gymnasium.vector.utils import batch_space

from aocsi_gym.layout import Layout
from aocsi_gym.scenario import Scenario


class BudgetMask(MultiBinary):
    """A space of masks over users, on the last axis, whose samples have exactly `budget` ones.

    It contains every mask, because the environment accepts every mask.
    """

    def __init__(
        self, n: int | tuple[int, ...], budget: int, seed: int | np.random.Generator | None = None
    ) -> None:
        super().__init__(n if isinstance(n, tuple) else int(n), seed)
        self.budget = int(budget)

    def sample(self, mask: Any = None, probability: Any = None) -> np.ndarray:
        """Return a mask of `budget` users, chosen uniformly at random.

        In `mask`, 0 rules a user out, 1 forces it in and 2 leaves it free. `probability` samples
        each user independently, as `MultiBinary` does.
        """
        if probability is not None:
            return super().sample(mask, probability)
        priority = self.np_random.random(self.shape)
        if mask is not None:
            mask = np.asarray(mask)
            if mask.shape != self.shape or not np.isin(mask, (0, 1, 2)).all():
                raise ValueError(f"mask must have shape {self.shape} and hold 0, 1 or 2")
            if not (mask == 1).sum(-1).max() <= self.budget <= (mask != 0).sum(-1).min():
                raise ValueError(f"mask leaves no choice of exactly {self.budget} users")
            priority += (mask == 0) * 2.0 - (mask == 1) * 2.0
        sample = np.zeros(self.shape, np.int8)
        np.put_along_axis(sample, priority.argsort(axis=-1)[..., : self.budget], 1, axis=-1)
        return sample

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BudgetMask) and (self.n, self.budget) == (other.n, other.budget)

    def __repr__(self) -> str:
        return f"BudgetMask({self.n}, budget={self.budget})"


@batch_space.register(BudgetMask)
def _batch_budget_mask(space: BudgetMask, n: int = 1) -> BudgetMask:
    return BudgetMask((n, *space.shape), space.budget, deepcopy(space.np_random))


class BudgetLevels(MultiDiscrete):
    """A space of levels for users, on the last axis, whose samples serve exactly `budget` of them.

    It contains every choice of levels, because the environment accepts every one.
    """

    def __init__(
        self, nvec: np.ndarray, budget: int, seed: int | np.random.Generator | None = None
    ) -> None:
        super().__init__(nvec, seed=seed)
        self.budget = int(budget)

    def sample(self, mask: Any = None, probability: Any = None) -> np.ndarray:
        """Return `budget` uniformly chosen users at uniformly chosen levels, and 0 for the others.

        With `mask` or `probability`, each user is sampled independently, as `MultiDiscrete` does.
        """
        if mask is not None or probability is not None:
            return super().sample(mask, probability)
        served = self.np_random.random(self.shape).argsort(axis=-1) < self.budget
        return served * self.np_random.integers(1, self.nvec)

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) and getattr(other, "budget", None) == self.budget

    def __repr__(self) -> str:
        return f"BudgetLevels({self.nvec}, budget={self.budget})"


@batch_space.register(BudgetLevels)
def _batch_budget_levels(space: BudgetLevels, n: int = 1) -> BudgetLevels:
    return BudgetLevels(np.array([space.nvec] * n), space.budget, deepcopy(space.np_random))


class ScoreBox(Box):
    """A space with a score in -1..1 per user. It carries the budget, for policies that need it.

    With `chooses_levels`, a second number in -1..1 for each user follows, which gives its level.
    """

    chooses_levels = False

    def __init__(self, n_users: int, budget: int, chooses_levels: bool = False) -> None:
        super().__init__(-1.0, 1.0, (n_users * (1 + chooses_levels),), np.float32)
        self.budget, self.chooses_levels = budget, chooses_levels

    @property
    def n_users(self) -> int:
        """The number of users (N)."""
        return self.shape[0] // (1 + self.chooses_levels)

    def __eq__(self, other: object) -> bool:
        names = ("budget", "chooses_levels")
        same = (getattr(other, name, getattr(self, name)) == getattr(self, name) for name in names)
        return super().__eq__(other) and all(same)


def action_space_of(scenario: Scenario) -> BudgetMask | BudgetLevels:
    """Return the environment's own action space: levels with rate choice, and otherwise masks."""
    if scenario.top_levels is None:
        return BudgetMask(scenario.n_users, scenario.budget)
    return BudgetLevels(scenario.top_levels + 1, scenario.budget)


def count_choices(space: Space) -> int:
    """Return how many flags sb3-contrib expects in the action mask of a space."""
    if isinstance(space, MultiDiscrete):
        return int(space.nvec.sum())
    return int(space.n) if isinstance(space, Discrete) else 2 * (space.shape or ())[0]


def box_of(layout: Layout) -> Box:
    """Return the space of raw observations with this layout."""
    return named(Box(np.zeros_like(layout.high), layout.high, dtype=np.float32), layout.slices)


def named(space: Box, blocks: Iterable[str]) -> Box:
    """Return `space` with the names of its blocks, which a saved model then keeps."""
    space.block_names = tuple(blocks)  # type: ignore[attr-defined]
    return space


def block_names(space: Space) -> tuple[str, ...]:
    """Return the names of an observation space's blocks, but for picks. Empty if it has none."""
    return tuple(name for name in getattr(space, "block_names", ()) if name != "picked")


def with_picks(space: Box, n_users: int) -> Box:
    """Return `space` extended by the sequential form's "picked" flag for each user."""
    low, high = np.append(space.low, np.zeros(n_users)), np.append(space.high, np.ones(n_users))
    extended = Box(low.astype(np.float32), high.astype(np.float32), dtype=np.float32)
    return named(extended, block_names(space))
