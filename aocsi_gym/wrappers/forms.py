"""Action forms: the ways to say "serve these M users". A form turns a batch of actions into masks.

Wrappers use a form with one env, and vector environments with many.
"""

import math
from itertools import combinations
from typing import Any

import numpy as np
from gymnasium import spaces

from aocsi_gym.engine import dynamics
from aocsi_gym.engine.simulator import Simulator
from aocsi_gym.model.checks import MAX_TABLE_ENTRIES, ScenarioError, numeric_action, unknown
from aocsi_gym.spaces import BudgetMask, ScoreBox

MAX_SUBSETS = 100_000


class MaskForm:
    """The environment's native action form, a mask over users, and the base of the other forms."""

    space: spaces.Space

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self.n_users = simulator.scenario.n_users
        self.budget = simulator.scenario.budget
        self.space = self._space()

    @property
    def num_envs(self) -> int:
        """The number of envs whose actions the form converts."""
        return len(self.simulator.requests)

    def _space(self) -> spaces.Space:
        return BudgetMask(self.n_users, self.budget)

    def masks(self, actions: Any) -> np.ndarray | None:
        """Return `[env, user]` masks for `actions`, or None until a slot's choice is complete."""
        return actions

    def allowed(self) -> np.ndarray:
        """Return `[env, choice]` flags of the allowed choices, as sb3-contrib expects them.

        A mask has two choices for each user, and all are allowed.
        """
        return np.ones((self.num_envs, 2 * self.n_users), bool)

    def reset(self) -> None:
        """Forget an incomplete choice."""

    def _choices(self, actions: Any, count: int) -> np.ndarray:
        choices = numeric_action(actions, (self.num_envs,))
        valid = (choices >= 0) & (choices < count) & (choices == np.floor(choices))
        if not valid.all():
            raise ValueError(
                f"the action must be a whole number in 0..{count - 1}, got {choices[~valid][0]}"
            )
        return choices.astype(np.intp)


class ScoresForm(MaskForm):
    """The action form with a score per user, of which the M highest are served."""

    def _space(self) -> spaces.Space:
        return ScoreBox(self.n_users, self.budget)

    def masks(self, actions: Any) -> np.ndarray:
        simulator = self.simulator
        scores = numeric_action(actions, simulator.requests.shape).astype(np.float32, order="C")
        if not np.isfinite(scores).all():
            raise ValueError(f"scores must be finite, got {scores[~np.isfinite(scores)][0]}")
        scores += 0.0  # -0.0 ties with 0.0
        masks = np.zeros(scores.shape, np.int8)
        dynamics.masks_from_scores(
            scores.view(np.int32),
            self.budget,
            simulator.users,
            simulator.clock,
            simulator.work,
            masks,
        )
        return masks


class SubsetForm(MaskForm):
    """The action form that gives the index of a subset of M users, in lexicographic order."""

    def _space(self) -> spaces.Space:
        count = count_subsets(self.n_users, self.budget)
        if count > MAX_SUBSETS or count * self.budget > MAX_TABLE_ENTRIES:
            raise ScenarioError(
                f"{self.n_users} choose {self.budget} is too many subsets: the limit is "
                f"{MAX_SUBSETS:,}, with {MAX_TABLE_ENTRIES:,} members in all. "
                "Use the sequential or the scores form"
            )
        self.subsets = np.array(list(combinations(range(self.n_users), self.budget)))
        return spaces.Discrete(count)

    def masks(self, actions: Any) -> np.ndarray:
        masks = np.zeros((self.num_envs, self.n_users), np.int8)
        np.put_along_axis(masks, self.subsets[self._choices(actions, len(self.subsets))], 1, 1)
        return masks

    def allowed(self) -> np.ndarray:
        return np.ones((self.num_envs, len(self.subsets)), bool)


class SequentialForm(MaskForm):
    """The action form that picks one user per step, so that a slot takes M steps.

    A repeated pick goes to the next free user.
    """

    def _space(self) -> spaces.Space:
        self.picked = np.zeros((self.num_envs, self.n_users), bool)
        self.repaired = np.zeros(self.num_envs, bool)
        return spaces.Discrete(self.n_users)

    def masks(self, actions: Any) -> np.ndarray | None:
        picks, envs = self._choices(actions, self.n_users), np.arange(self.num_envs)
        repeated = self.picked[envs, picks]
        if self.simulator.strict and repeated.any():
            raise ValueError(f"user {picks[repeated][0]} is already picked in this slot")
        self.repaired = repeated
        while repeated.any():
            picks = (picks + repeated) % self.n_users
            repeated = self.picked[envs, picks]
        self.picked[envs, picks] = True
        if np.count_nonzero(self.picked[0]) < self.budget:
            return None
        masks, self.picked = self.picked, np.zeros_like(self.picked)
        return masks

    def allowed(self) -> np.ndarray:
        return ~self.picked

    def reset(self) -> None:
        self.picked[:] = self.repaired[:] = False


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
