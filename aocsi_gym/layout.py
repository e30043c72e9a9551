"""The named blocks of an observation, and the features that networks get from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numba.extending import register_jitable

from aocsi_gym.extensions import EXTENSIONS
from aocsi_gym.extensions.base import Block
from aocsi_gym.scenario import Scenario


def _log_age(ages: np.ndarray, max_age: np.ndarray) -> np.ndarray:
    return np.log(ages) / np.float32(np.log(max(float(max_age[0]), 2)))


_BASE_BLOCKS = (Block("csi"), Block("aocsi", _log_age))
_PICKED = Block("picked")


@dataclass(frozen=True, eq=False)
class Layout:
    """The blocks of an observation: users' last seen states, their ages, then the extensions'.

    In the sequential form, a flag for each user who has been picked comes last.

    Attributes:
        n_users: The length of a block that has a number for each user.
        high: The upper bound of each number in the observation.
        n_states: The largest number of states that a user has.
        parts: The blocks, in order.
    """

    n_users: int
    high: np.ndarray
    n_states: int
    parts: tuple[Block, ...] = _BASE_BLOCKS

    @classmethod
    def of(cls, scenario: Scenario, picks: bool = False) -> Layout:
        """Return the layout of a scenario's observations. `picks` adds the sequential flags."""
        top_states = [max(user.n_states - 1, 1) for user in scenario.users]  # Box needs low < high
        parts, bounds = list(_BASE_BLOCKS), [top_states, scenario.max_age]
        for extension in scenario.extensions:
            parts += extension.blocks()
            bounds += extension.block_bounds(scenario)
        parts, bounds = parts + [_PICKED] * picks, bounds + [1] * picks
        sizes = [_size(part, scenario.n_users) for part in parts]
        high = np.concatenate(
            [np.full(size, bound, np.float32) for size, bound in zip(sizes, bounds, strict=True)]
        )
        return cls(scenario.n_users, high, scenario.n_states, tuple(parts))

    @classmethod
    def of_bounds(cls, n_users: int, high: np.ndarray) -> Layout | None:
        """Return the layout of a bare `Box`, which is all that a saved SB3 model keeps.

        It is that of the first extension whose blocks have this length, or None if none has.
        """
        for extension in EXTENSIONS:
            parts = _BASE_BLOCKS + extension.BLOCKS
            if sum(_size(part, n_users) for part in parts) == len(high):
                return cls(n_users, high, int(high[:n_users].max()) + 1, parts)
        return None

    @cached_property
    def slices(self) -> dict[str, slice]:
        """The position of each block in the observation, by name."""
        stops = np.cumsum([_size(part, self.n_users) for part in self.parts]).tolist()
        spans = map(slice, [0, *stops], stops)
        return {part.name: span for part, span in zip(self.parts, spans, strict=True)}

    @property
    def n_features(self) -> int:
        """The number of network inputs for each user."""
        return self.n_states + len(self.parts) - 1

    def blocks(self, observations: np.ndarray) -> dict[str, np.ndarray]:
        """Return views of the blocks by name. `observations` may have leading batch axes."""
        return {name: observations[..., span] for name, span in self.slices.items()}

    def features(self, observations: np.ndarray) -> np.ndarray:
        """Return each user's one-hot state and then its other blocks, scaled into 0..1.

        The last axis of the result has `n_users * n_features` numbers, user by user.
        """
        states = observations[..., self.slices["csi"]]
        features = np.empty((*states.shape, self.n_features), np.float32)
        features[..., : self.n_states] = states[..., None] == np.arange(self.n_states)
        for column, part in enumerate(self.parts[1:], self.n_states):
            span = self.slices[part.name]
            features[..., column] = np.minimum(
                part.feature(observations[..., span], self.high[span]), 1
            )
        return features.reshape(*observations.shape[:-1], -1)

    def bars(self, observation: np.ndarray) -> list[tuple[str, np.ndarray, Any]]:
        """Return the name, the values and the value of a full bar, for each block drawn as one."""
        values, highs = self.blocks(observation), self.blocks(self.high)
        return [
            (name, values[name], bar(values[name], highs[name]))
            for name, *_, bar in self.parts
            if bar
        ]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "parts" not in state:  # release 0.2 had none
            state = vars(Layout.of_bounds(state["n_users"], state["high"])) | state
        vars(self).update(state)


def _size(block: Block, n_users: int) -> int:
    return n_users if block.per_user else 1


@register_jitable
def was_served(ages: Any) -> Any:
    """Return who was served in the last slot, for an agent that has only their ages after it."""
    return ages == 1
