"""Where an observation keeps what, and the features that networks get from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aocsi_gym.model.scenario import FAIR_FLOOR, Scenario


@dataclass(frozen=True, eq=False)
class Layout:
    """Blocks of N: last states, ages, then backlogs, or totals and one share of the episode.

    The sequential form's picks follow all that.

    Attributes:
        high: The upper bounds of the observation, without picks.
    """

    n_users: int
    high: np.ndarray
    n_states: int

    @classmethod
    def of(cls, scenario: Scenario) -> Layout:
        """That of a scenario."""
        n_users = scenario.n_users
        high: list[float] = [max(user.n_states - 1, 1) for user in scenario.users]  # low < high
        high += [scenario.max_age] * n_users
        high += scenario.queues.buffer if scenario.queues else []
        high += [*[scenario.top_rate] * n_users, 1] if scenario.objective == "fair" else []
        return cls(n_users, np.array(high, np.float32), scenario.n_states)

    @property
    def names(self) -> list[str]:
        """Of the blocks."""
        more = {0: [], self.n_users: ["backlog"], self.n_users + 1: ["total", "progress"]}
        return ["csi", "aocsi", *more[len(self.high) - 2 * self.n_users]]

    def blocks(self, observations: np.ndarray) -> dict[str, np.ndarray]:
        """Views of `[..., number]` observations by name, with `picked` if they have picks."""
        names, size, n_users = self.names, len(self.high), self.n_users
        own = observations[..., :size]
        found = {name: own[..., at * n_users : (at + 1) * n_users] for at, name in enumerate(names)}
        return found | (
            {"picked": observations[..., size:]} if observations.shape[-1] > size else {}
        )

    def n_features(self, picks: bool = False) -> int:
        """For each user."""
        return self.n_states + len(self.names) - 1 + picks

    def features(self, observations: np.ndarray) -> np.ndarray:
        """`[..., user × feature]` in 0..1: the one-hot state, then each other block, scaled."""
        blocks, highs = self.blocks(observations), self.blocks(self.high)
        states = blocks.pop("csi")
        features = np.empty((*states.shape, self.n_states + len(blocks)), np.float32)
        features[..., : self.n_states] = states[..., None] == np.arange(self.n_states)
        for at, (name, block) in enumerate(blocks.items(), self.n_states):
            if name == "aocsi":
                block = np.log(block) / np.float32(np.log(max(float(highs[name][0]), 2)))
            elif name == "total":
                block = np.log1p(block / (FAIR_FLOOR * highs[name])) / np.log1p(1 / FAIR_FLOOR)
            elif name == "backlog":
                block = block / highs[name]
            features[..., at] = np.minimum(block, 1)
        return features.reshape(*observations.shape[:-1], -1)
