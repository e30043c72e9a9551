"""Wrappers that change what an agent sees. Each also works over the sequential form."""

from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from aocsi_gym.engine.ack_filter import AckFilter
from aocsi_gym.engine.filter import Filter
from aocsi_gym.engine.simulator import Simulator
from aocsi_gym.env import simulator_of
from aocsi_gym.layout import Layout
from aocsi_gym.model.state import AGE, ANSWERED, CSI, FAILED
from aocsi_gym.model.user_classes import user_classes_of
from aocsi_gym.scenario import Scenario
from aocsi_gym.spaces import box_of, named, with_picks


def feature_space(layout: Layout) -> spaces.Box:
    """Return the space of `layout.features`."""
    return named(spaces.Box(0, 1, (layout.n_users * layout.n_features,), np.float32), layout.slices)


class _RawObservationWrapper(gym.ObservationWrapper, RecordConstructorArgs):
    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._scenario = simulator_of(env).scenario
        raw = box_of(Layout.of(self._scenario))
        self._has_picks = env.observation_space == with_picks(raw, self._scenario.n_users)
        if env.observation_space != raw and not self._has_picks:
            raise TypeError(f"{type(self).__name__} needs the raw observation, not a wrapped one")
        self.observation_space = self._space()

    @cached_property
    def _raw_layout(self) -> Layout:
        return Layout.of(self._scenario, self._has_picks)

    def _space(self) -> spaces.Space:
        raise NotImplementedError


class FeatureObservation(_RawObservationWrapper):
    """Observe features for neural networks, all in 0..1 and free of channel statistics.

    The observation reshapes to `[user, feature]`: the one-hot last state, log(age) / log(max_age);
    with queues, backlog / buffer; under fairness, log(1 + total / ε) / log(1001) and the share of
    the episode played; with ACK-only feedback, the last ACK; with a feedback delay, each level in
    flight over the top level; and last, in the sequential form, whether it is picked.

    Args:
        env: An `AoCSISchedEnv` with its raw observation. It may have an action wrapper.

    Raises:
        TypeError: If `env` is another environment, or its observation is already transformed.
    """

    def _space(self) -> spaces.Space:
        return feature_space(self._raw_layout)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        """Return the features of an observation.

        Args:
            observation: A raw observation of the wrapped environment.

        Returns:
            A float32 array of shape `(n_users * n_features,)`, user by user.
        """
        return self._raw_layout.features(observation)


class DictObservation(_RawObservationWrapper):
    """Observe a dict of named blocks in place of the flat array.

    The keys are `csi` and `aocsi`, then `backlog` with queues, `total` and `progress` under the
    fair objective, `acked` with ACK-only feedback, `in_flight_1` to `in_flight_d` with a feedback
    delay of d, and `picked` in the sequential form.

    Args:
        env: An `AoCSISchedEnv` with its raw observation. It may have an action wrapper.

    Raises:
        TypeError: If `env` is another environment, or its observation is already transformed.
    """

    def _space(self) -> spaces.Space:
        assert isinstance(self.env.observation_space, spaces.Box)
        highs = self.observation(self.env.observation_space.high)
        return spaces.Dict(
            {key: spaces.Box(np.zeros_like(high), high) for key, high in highs.items()}
        )

    def observation(self, observation: np.ndarray) -> dict[str, np.ndarray]:
        """Split an observation into its named blocks.

        Args:
            observation: A raw observation of the wrapped environment.

        Returns:
            A new array for each block, of shape `(n_users,)`; that of `progress` is `(1,)`.
        """
        return {key: block.copy() for key, block in self._raw_layout.blocks(observation).items()}


class BeliefObservation(_RawObservationWrapper):
    """Observe each user's true distribution of the state that serving it would find. PRIVILEGED.

    It is computed from the channel statistics, so an agent that sees it compares with the
    known-statistics agents, not with learners. The observation reshapes to `[user, state]`, and
    then has the columns that follow the age in `FeatureObservation`. `info["privileged"]` is True.

    Args:
        env: An `AoCSISchedEnv` with its raw observation. It may have an action wrapper.

    Raises:
        TypeError: If `env` is another environment, or its observation is already transformed.
        ValueError: If the scenario replays recordings, which have no true beliefs.
    """

    privileged = True

    def _space(self) -> spaces.Space:
        if not self._scenario.is_markov:
            raise ValueError("a replayed scenario has no true beliefs")
        width = self._raw_layout.n_features - 1
        return spaces.Box(0, 1, (self._scenario.n_users * width,), np.float32)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        """Return the beliefs about the next slot, from the environment's current state.

        Args:
            observation: A raw observation of the wrapped environment.

        Returns:
            A float32 array with each user's `n_states` probabilities and then its other features.
        """
        simulator, n_users = simulator_of(self.env), self._scenario.n_users
        csi, ages = simulator.users[0, CSI], simulator.users[0, AGE]
        if not simulator.slots[0] or not hasattr(self, "_users"):
            self._users = simulator.episode_scenario(0).users
        n_states, features = self._scenario.n_states, self._raw_layout.features(observation)
        beliefs = np.delete(features.reshape(n_users, -1), n_states, axis=1)
        if self._scenario.is_shared:
            beliefs[:, :n_states] = self._filtered_beliefs(
                simulator.current[0], int(simulator.slots[0]), csi, ages
            )
        elif self._scenario.feedback == "ack":
            beliefs[:, :n_states] = self._beliefs_from_acks(simulator)
        else:
            for user, channel in enumerate(self._users):
                power = np.linalg.matrix_power(channel.transition, int(ages[user]))
                beliefs[user, : channel.n_states] = power[csi[user]]
        return beliefs.clip(0, 1).ravel()

    def _filtered_beliefs(
        self, current: Scenario, slot: int, csi: np.ndarray, ages: np.ndarray
    ) -> np.ndarray:
        if not slot:
            self._filter, self._slot = Filter(current.units, current.n_states), -1
        if slot != self._slot:
            self._filter.update(csi, ages)
        self._slot = slot
        return self._filter.beliefs

    def _beliefs_from_acks(self, simulator: Simulator) -> np.ndarray:
        users, slot = simulator.users[0], int(simulator.slots[0])
        if not slot:
            if (users[AGE] > 1).any():
                raise ValueError("with ACK-only feedback, beliefs need a start at age 1")
            classes = user_classes_of(self._users)
            transition, self._slot = classes.transition[classes.of_user], -1
            self._ack_filter = AckFilter(transition, self._scenario.feedback_delay)
        if slot != self._slot:
            self._ack_filter.update(slot, users[CSI], users[ANSWERED], users[FAILED])
        self._slot = slot
        return self._ack_filter.beliefs

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: The seed for `AoCSISchedEnv.reset`.
            options: The options for `AoCSISchedEnv.reset`.

        Returns:
            The first beliefs, and `info` with `"privileged"` set to True.
        """
        observation, info = super().reset(seed=seed, options=options)
        return observation, info | {"privileged": True}

    def step(self, action: Any) -> Any:
        """Step the wrapped environment.

        Args:
            action: An action of the wrapped environment.

        Returns:
            `(beliefs, reward, terminated, truncated, info)`, with `info["privileged"]` set to True.
        """
        *results, info = super().step(action)
        return *results, info | {"privileged": True}
