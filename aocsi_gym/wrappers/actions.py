"""Wrappers that change how an action names the users to serve."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from aocsi_gym.env import METADATA, AoCSISchedEnv, simulator_of
from aocsi_gym.spaces import with_picks
from aocsi_gym.wrappers.forms import MaskForm, ScoresForm, SequentialForm, SubsetForm


class _FormWrapper(gym.Wrapper, RecordConstructorArgs):
    _form_type: type[MaskForm]
    _form: Any

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._form = self._form_type(simulator_of(env))
        self.action_space = self._form.space

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Play one slot, serving the users that the action selects.

        Args:
            action: An action in this wrapper's `action_space`.

        Returns:
            `(observation, reward, terminated, truncated, info)` from the wrapped environment.

        Raises:
            ValueError: If `action` has the wrong shape or a value that is not valid.
        """
        return self.env.step(self._masks(action)[0])

    def _masks(self, action: Any) -> Any:
        action = np.asarray(action)
        if action.shape != self.action_space.shape:
            raise ValueError(
                f"the action must have shape {self.action_space.shape}, got {action.shape}"
            )
        return self._form.masks(action[None])


class ScoresAction(_FormWrapper):
    """Act with a score for each user, in `Box(-1, 1, (N,))`. The M highest are served.

    Scores are compared as float32, and ties are broken uniformly at random. Finite scores outside
    the box are ranked as they are.

    Args:
        env: An `AoCSISchedEnv`, which may already be wrapped.

    Raises:
        TypeError: If `env` is another environment.
    """

    _form_type = ScoresForm


class SubsetAction(_FormWrapper):
    """Act with the index of a subset, in `Discrete(N choose M)`. Action k serves `subsets[k]`.

    Args:
        env: An `AoCSISchedEnv`, which may already be wrapped.

    Raises:
        TypeError: If `env` is another environment.
        ScenarioError: If there are over 100,000 subsets, or over 50 million members in all.
    """

    _form_type = SubsetForm

    @property
    def subsets(self) -> np.ndarray:
        """The users that each action serves, in lexicographic order: `(n_actions, budget)`."""
        return self._form.subsets

    def action_masks(self) -> np.ndarray:
        """Return `(n_actions,)` flags for sb3-contrib. All are True: every subset is allowed."""
        return self._form.allowed()[0]


class SequentialAction(_FormWrapper):
    """Act by picking one user per step, in `Discrete(N)`. The M-th pick plays the slot.

    The observation gains N flags for the picks so far. A repeated pick is moved to the next free
    user, wrapping round, and counted in `info["repaired"]`; with `strict=True` it raises.

    Args:
        env: An `AoCSISchedEnv`, which may already be wrapped.

    Raises:
        TypeError: If `env` is another environment, or if its observation space is not a `Box`.
    """

    _form_type = SequentialForm

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        if not isinstance(env.observation_space, gym.spaces.Box):
            raise TypeError("apply SequentialAction first, then DictObservation")
        self.observation_space = with_picks(env.observation_space, self._form.n_users)
        self._latest: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode, with no user picked.

        Args:
            seed: The seed for `AoCSISchedEnv.reset`.
            options: The options for `AoCSISchedEnv.reset`.

        Returns:
            The wrapped observation followed by N zeros, and `info` with `"repaired"` added.
        """
        self._latest, info = self.env.reset(seed=seed, options=options)
        self._form.reset()
        return self._observation(), info | {"repaired": 0}

    def step(self, action: Any) -> tuple[np.ndarray, Any, bool, bool, dict[str, Any]]:
        """Pick one user, and play the slot if that completes the budget.

        Args:
            action: The index of the user, in `0..n_users - 1`.

        Returns:
            `(observation, reward, terminated, truncated, info)`. The reward is the slot's on the
            M-th pick, and 0 on the others.

        Raises:
            ValueError: If `action` is not a user or, with `strict`, is already picked in this slot.
            gymnasium.error.ResetNeeded: If `reset` has not been called.
        """
        if self._latest is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        masks = self._masks(action)
        reward: Any = 0.0
        if masks is None:
            terminated = truncated = False
            info = self._form.simulator.info_between_slots()
        else:
            self._latest, reward, terminated, truncated, info = self.env.step(masks[0])
        info["repaired"] = int(self._form.repaired[0])
        return self._observation(), reward, terminated, truncated, info

    def action_masks(self) -> np.ndarray:
        """Return `(n_users,)` flags, True for the users not yet picked. Never all False."""
        return self._form.allowed()[0]

    def _observation(self) -> np.ndarray:
        return np.concatenate([self._latest, self._form.picked[0]], dtype=np.float32)


class _EntryPoint:
    """A factory of wrapped environments. `gym.make` reads render modes from its `metadata`."""

    metadata = METADATA

    def __init__(self, wrapper: type[_FormWrapper]) -> None:
        self._wrapper = wrapper

    def __call__(self, **arguments: Any) -> gym.Env:
        return self._wrapper(AoCSISchedEnv(**arguments))


make_scores = _EntryPoint(ScoresAction)
make_subset = _EntryPoint(SubsetAction)
make_sequential = _EntryPoint(SequentialAction)
