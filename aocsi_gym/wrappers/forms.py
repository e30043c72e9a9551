"""Action forms: the ways to say "serve these M users". A form turns a batch of actions into masks.

With rate choice, each form chooses levels too, and turns its actions into levels; unless OLLA does
that. Wrappers use a form with one env, and vector environments with many.
"""

import math
from itertools import combinations
from typing import Any

import numpy as np
from gymnasium import spaces

from aocsi_gym.engine import dynamics
from aocsi_gym.engine.olla import adapt_all, new_olla
from aocsi_gym.engine.simulator import Simulator
from aocsi_gym.model.checks import (
    MAX_TABLE_ENTRIES,
    ScenarioError,
    check_levels,
    numeric_action,
    unknown,
)
from aocsi_gym.spaces import BudgetMask, ScoreBox, action_space_of, count_choices

MAX_SUBSETS = 100_000


class MaskForm:
    """The environment's native action form, a mask over users, and the base of the other forms.

    Attributes:
        top_levels: Each user's highest level, or None if the actions choose only users.
    """

    space: spaces.Space
    top_levels: np.ndarray | None = None

    def __init__(self, simulator: Simulator, olla: bool = False) -> None:
        self.simulator, self.top_levels = simulator, None if olla else simulator.scenario.top_levels
        self.n_users = simulator.scenario.n_users
        self.budget = simulator.scenario.budget
        self.space = self._space()

    @property
    def num_envs(self) -> int:
        """The number of envs whose actions the form converts."""
        return len(self.simulator.requests)

    def _space(self) -> spaces.Space:
        if self.top_levels is None:
            return BudgetMask(self.n_users, self.budget)
        return action_space_of(self.simulator.scenario)

    def masks(self, actions: Any) -> np.ndarray | None:
        """Return `[env, user]` masks or levels for `actions`; None until a slot's are complete."""
        return actions

    def allowed(self) -> np.ndarray:
        """Return `[env, choice]` flags of the allowed choices, as sb3-contrib expects them."""
        return np.ones((self.num_envs, count_choices(self.space)), bool)

    def reset(self) -> None:
        """Forget an incomplete choice."""

    def _choices(self, actions: Any, count: Any) -> np.ndarray:
        """Return `actions` as indices, or raise `ValueError` unless each is below its `count`."""
        choices = numeric_action(actions, (self.num_envs, *np.shape(count)))
        valid = (choices >= 0) & (choices < count) & (choices == np.floor(choices))
        if not valid.all():
            top = np.broadcast_to(count, valid.shape)[~valid][0] - 1
            raise ValueError(
                f"the action must be a whole number in 0..{top}, got {choices[~valid][0]}"
            )
        return choices.astype(np.intp)


class ScoresForm(MaskForm):
    """The action form with a score per user, of which the M highest are served.

    With levels, N more numbers follow. -1..1 is cut into equal parts, one for each state.
    """

    def _space(self) -> spaces.Space:
        return ScoreBox(self.n_users, self.budget, self.top_levels is not None)

    def masks(self, actions: Any) -> np.ndarray:
        simulator, shape = self.simulator, (self.num_envs, *(self.space.shape or ()))
        numbers = numeric_action(actions, shape).astype(np.float32, order="C")
        if not np.isfinite(numbers).all():
            raise ValueError(f"scores must be finite, got {numbers[~np.isfinite(numbers)][0]}")
        scores = numbers[:, : self.n_users] + np.float32(0)  # -0.0 ties with 0.0
        masks = np.zeros(scores.shape, np.int8)
        dynamics.masks_from_scores(
            scores.view(np.int32),
            self.budget,
            simulator.users,
            simulator.clock,
            simulator.work,
            masks,
        )
        if self.top_levels is None:
            return masks
        parts = (numbers[:, self.n_users :].clip(-1, 1) + 1) / 2 * self.top_levels.max()
        return masks * np.minimum(parts.astype(np.int8) + 1, self.top_levels)


class SubsetForm(MaskForm):
    """The action form that gives the index of a subset of M users, in lexicographic order.

    With levels, M more numbers follow: for each member in turn, the state whose rate is sent.
    """

    def _space(self) -> spaces.Space:
        count = count_subsets(self.n_users, self.budget)
        if count > MAX_SUBSETS or count * self.budget > MAX_TABLE_ENTRIES:
            raise ScenarioError(
                f"{self.n_users} choose {self.budget} is too many subsets: the limit is "
                f"{MAX_SUBSETS:,}, with {MAX_TABLE_ENTRIES:,} members in all. "
                "Use the sequential or the scores form"
            )
        self.subsets = np.array(list(combinations(range(self.n_users), self.budget)))
        if self.top_levels is None:
            return spaces.Discrete(count)
        return spaces.MultiDiscrete([count, *[self.top_levels.max()] * self.budget])

    def masks(self, actions: Any) -> np.ndarray:
        masks = np.zeros((self.num_envs, self.n_users), np.int8)
        if self.top_levels is None:
            np.put_along_axis(masks, self.subsets[self._choices(actions, len(self.subsets))], 1, 1)
            return masks
        choices = self._choices(actions, self.space.nvec)  # type: ignore[attr-defined]
        np.put_along_axis(masks, self.subsets[choices[:, 0]], choices[:, 1:] + 1, 1)
        return np.minimum(masks, self.top_levels)


class SequentialForm(MaskForm):
    """The action form that picks one user per step, so that a slot takes M steps.

    A repeated pick goes to the next free user. With levels, action `user × C + k` sends at the rate
    of state k, where C is the largest number of states.
    """

    _width = 1  # the actions for each user

    def _space(self) -> spaces.Space:
        self.picked = np.zeros((self.num_envs, self.n_users), bool)
        self.repaired = np.zeros(self.num_envs, bool)
        if self.top_levels is not None:
            self._width, self._levels = int(self.top_levels.max()), np.zeros(self.picked.shape, int)
        return spaces.Discrete(self.n_users * self._width)

    def masks(self, actions: Any) -> np.ndarray | None:
        picks, states = np.divmod(self._choices(actions, self.n_users * self._width), self._width)
        repeated = self.picked[envs := np.arange(self.num_envs), picks]
        if self.simulator.strict and repeated.any():
            raise ValueError(f"user {picks[repeated][0]} is already picked in this slot")
        self.repaired = repeated
        while repeated.any():
            picks = (picks + repeated) % self.n_users
            repeated = self.picked[envs, picks]
        self.picked[envs, picks] = True
        if self.top_levels is not None:
            self._levels[envs, picks] = np.minimum(states + 1, self.top_levels[picks])
        if np.count_nonzero(self.picked[0]) < self.budget:
            return None
        masks, self.picked = self.picked, np.zeros_like(self.picked)
        return masks if self.top_levels is None else masks * self._levels

    def allowed(self) -> np.ndarray:
        return np.repeat(~self.picked, self._width, axis=1)

    def reset(self) -> None:
        self.picked[:] = self.repaired[:] = False


class OllaLevels:
    """Turns a simulator's masks into levels, by outer-loop link adaptation."""

    def __init__(
        self, simulator: Simulator, step: float | None = None, target: float | None = None
    ) -> None:
        self.simulator = simulator
        self.olla = new_olla(simulator.scenario, len(simulator.requests), step, target)

    def of(self, masks: Any) -> np.ndarray:
        """Return the `[env, user]` levels for the next slot. Call it before every slot."""
        masks = numeric_action(masks, self.simulator.requests.shape)
        check_levels(masks, None)
        adapt_all(self.olla, self.simulator.users, self.simulator.clock)
        return masks * self.olla.levels


def count_subsets(n_users: int, budget: int) -> int:
    """Return N choose M. Above a billion, it may return a smaller number that is still above it."""
    return math.comb(n_users, min(budget, n_users - budget, 20))


FORMS: dict[str, type[MaskForm]] = {
    "mask": MaskForm,
    "scores": ScoresForm,
    "subset": SubsetForm,
    "sequential": SequentialForm,
}


def id_of(form: str) -> str:
    """Return the Gymnasium id of the environment with this action form."""
    if form not in FORMS:
        raise ValueError(unknown("form", form, FORMS))
    return "AoCSISched-v0" if form == "mask" else f"AoCSISched-{form.title()}-v0"
