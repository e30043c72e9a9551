"""Wrappers that change what an agent sees. Each also works over the sequential form."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from aocsi_gym.engine.dynamics import AGE, CSI
from aocsi_gym.env import simulator_of
from aocsi_gym.model.scenario import Scenario
from aocsi_gym.spaces import observation_space, with_picks


def user_features(
    observations: np.ndarray, n_users: int, n_states: int, max_age: int
) -> np.ndarray:
    """`[..., user × feature]` from raw observations: one-hot state, scaled age, then any pick."""
    blocks = observations.reshape(*observations.shape[:-1], -1, n_users).swapaxes(-1, -2)
    one_hot = blocks[..., :1] == np.arange(n_states)
    scaled_age = np.minimum(np.log(blocks[..., 1:2]) / np.float32(np.log(max(max_age, 2))), 1)
    features = np.concatenate([one_hot, scaled_age, blocks[..., 2:]], axis=-1, dtype=np.float32)
    return features.reshape(*observations.shape[:-1], -1)


def feature_space(scenario: Scenario, picks: bool) -> spaces.Box:
    """The space of `user_features`."""
    return spaces.Box(0, 1, (scenario.n_users * (scenario.n_states + 1 + picks),), np.float32)


class _RawObservationWrapper(gym.ObservationWrapper, RecordConstructorArgs):
    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._scenario = simulator_of(env).scenario
        raw = observation_space(self._scenario)
        self._has_picks = env.observation_space == with_picks(raw, self._scenario.n_users)
        if env.observation_space != raw and not self._has_picks:
            raise TypeError(f"{type(self).__name__} needs the raw observation, not a wrapped one")
        self.observation_space = self._space()

    def _space(self) -> spaces.Space:
        raise NotImplementedError


class FeatureObservation(_RawObservationWrapper):
    """Features for networks, all in 0..1 and free of channel statistics.

    The observation reshapes to `[user, feature]`: the one-hot last state, log(age) / log(max_age)
    and, in the sequential form, whether the user is picked.
    """

    def _space(self) -> spaces.Space:
        return feature_space(self._scenario, self._has_picks)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        scenario = self._scenario
        return user_features(observation, scenario.n_users, scenario.n_states, scenario.max_age)


class DictObservation(_RawObservationWrapper):
    """The raw observation by name: `csi`, `aocsi` and, in the sequential form, `picked`."""

    _KEYS = ("csi", "aocsi", "picked")

    def _space(self) -> spaces.Space:
        assert isinstance(self.env.observation_space, spaces.Box)
        highs = self.observation(self.env.observation_space.high)
        return spaces.Dict(
            {key: spaces.Box(np.zeros_like(high), high) for key, high in highs.items()}
        )

    def observation(self, observation: np.ndarray) -> dict[str, np.ndarray]:
        blocks = observation.reshape(-1, self._scenario.n_users)
        return {key: block.copy() for key, block in zip(self._KEYS, blocks, strict=False)}


class BeliefObservation(_RawObservationWrapper):
    """PRIVILEGED: each user's true law of the state that serving it now would find.

    It is computed from the channel statistics, so an agent that sees it compares with the
    known-statistics agents, not with learners. The observation reshapes to `[user, state]`, with
    a last column of picks in the sequential form. `info["privileged"]` is True.
    """

    privileged = True

    def _space(self) -> spaces.Space:
        scenario = self._scenario
        if scenario.is_replay:
            raise ValueError("a replayed scenario has no true beliefs")
        width = scenario.n_states + self._has_picks
        return spaces.Box(0, 1, (scenario.n_users * width,), np.float32)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        simulator, n_users = simulator_of(self.env), self._scenario.n_users
        csi, ages = simulator.users[0, CSI], simulator.users[0, AGE]
        beliefs = np.zeros((n_users, self._scenario.n_states + self._has_picks), np.float32)
        for user, channel in enumerate(simulator.current[0].users):
            power = np.linalg.matrix_power(channel.transition, int(ages[user]))
            beliefs[user, : channel.n_states] = power[csi[user]]
        if self._has_picks:
            beliefs[:, -1] = observation[2 * n_users :]
        return beliefs.clip(0, 1).ravel()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        return observation, info | {"privileged": True}

    def step(self, action: Any) -> Any:
        *results, info = super().step(action)
        return *results, info | {"privileged": True}
