"""Wrappers that change what an agent sees. Each also works over the sequential form."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from aocsi_gym.engine.filter import Filter
from aocsi_gym.engine.state import AGE, CSI
from aocsi_gym.env import simulator_of
from aocsi_gym.model.layout import Layout
from aocsi_gym.model.scenario import Scenario
from aocsi_gym.spaces import observation_space, with_picks


def feature_space(layout: Layout, picks: bool) -> spaces.Box:
    """The space of `Layout.features`."""
    return spaces.Box(0, 1, (layout.n_users * layout.n_features(picks),), np.float32)


class _RawObservationWrapper(gym.ObservationWrapper, RecordConstructorArgs):
    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._scenario = simulator_of(env).scenario
        self._layout = Layout.of(self._scenario)
        raw = observation_space(self._scenario)
        self._has_picks = env.observation_space == with_picks(raw, self._scenario.n_users)
        if env.observation_space != raw and not self._has_picks:
            raise TypeError(f"{type(self).__name__} needs the raw observation, not a wrapped one")
        self.observation_space = self._space()

    def _space(self) -> spaces.Space:
        raise NotImplementedError


class FeatureObservation(_RawObservationWrapper):
    """Features for networks, all in 0..1 and free of channel statistics.

    The observation reshapes to `[user, feature]`: the one-hot last state, log(age) / log(max_age);
    with queues, backlog / buffer; under fairness, log(1 + total / ε) / log(1001) and the share of
    the episode played; and last, in the sequential form, whether it is picked.
    """

    def _space(self) -> spaces.Space:
        return feature_space(self._layout, self._has_picks)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return self._layout.features(observation)


class DictObservation(_RawObservationWrapper):
    """The blocks by name: `csi`, `aocsi`, and any `backlog`, `total`, `progress` or `picked`."""

    def _space(self) -> spaces.Space:
        assert isinstance(self.env.observation_space, spaces.Box)
        highs = self.observation(self.env.observation_space.high)
        return spaces.Dict(
            {key: spaces.Box(np.zeros_like(high), high) for key, high in highs.items()}
        )

    def observation(self, observation: np.ndarray) -> dict[str, np.ndarray]:
        return {key: block.copy() for key, block in self._layout.blocks(observation).items()}


class BeliefObservation(_RawObservationWrapper):
    """PRIVILEGED: each user's true law of the state that serving it now would find.

    It is computed from the channel statistics, so an agent that sees it compares with the
    known-statistics agents, not with learners. The observation reshapes to `[user, state]`, and
    then has the columns that follow the age in `FeatureObservation`. `info["privileged"]` is True.
    """

    privileged = True

    def _space(self) -> spaces.Space:
        scenario = self._scenario
        if scenario.is_replay:
            raise ValueError("a replayed scenario has no true beliefs")
        width = self._layout.n_features(self._has_picks) - 1
        return spaces.Box(0, 1, (scenario.n_users * width,), np.float32)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        simulator, n_users = simulator_of(self.env), self._scenario.n_users
        csi, ages = simulator.users[0, CSI], simulator.users[0, AGE]
        n_states, features = self._scenario.n_states, self._layout.features(observation)
        beliefs = np.delete(features.reshape(n_users, -1), n_states, axis=1)
        if self._scenario.is_shared:
            beliefs[:, :n_states] = self._filtered(
                simulator.current[0], int(simulator.slots[0]), csi, ages
            )
        else:
            for user, channel in enumerate(simulator.current[0].users):
                power = np.linalg.matrix_power(channel.transition, int(ages[user]))
                beliefs[user, : channel.n_states] = power[csi[user]]
        return beliefs.clip(0, 1).ravel()

    def _filtered(
        self, current: Scenario, slot: int, csi: np.ndarray, ages: np.ndarray
    ) -> np.ndarray:
        if not slot:
            self._filter, self._slot = Filter(current.units, current.n_states), -1
        if slot != self._slot:
            self._filter.take_in(csi, ages)
        self._slot = slot
        return self._filter.beliefs

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        return observation, info | {"privileged": True}

    def step(self, action: Any) -> Any:
        *results, info = super().step(action)
        return *results, info | {"privileged": True}
