"""Wrappers that change how an action names the users to serve."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from aocsi_gym.env import METADATA, AoCSISchedEnv, simulator_of
from aocsi_gym.model.checks import numeric_action
from aocsi_gym.spaces import BudgetMask, with_picks
from aocsi_gym.wrappers.forms import MaskForm, OllaLevels, ScoresForm, SequentialForm, SubsetForm


class _FormWrapper(gym.Wrapper, RecordConstructorArgs):
    _form_type: type[MaskForm]
    _form: Any

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._form = self._form_type(simulator_of(env), isinstance(env.action_space, BudgetMask))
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

    With rate choice the box has 2N numbers. Number N + i chooses user i's level: -1..1 is cut into
    equal parts, one for each state's rate. A state that a user lacks stands for its best.

    Args:
        env: An `AoCSISchedEnv`, which may already be wrapped.

    Raises:
        TypeError: If `env` is another environment.
    """

    _form_type = ScoresForm


class SubsetAction(_FormWrapper):
    """Act with the index of a subset, in `Discrete(N choose M)`. Action k serves `subsets[k]`.

    With rate choice the space is `MultiDiscrete`: the subset's index, and then for each member the
    state whose rate is sent. A state that a user lacks stands for its best.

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
        """Return the flags that sb3-contrib expects. All are True: every subset is allowed."""
        return self._form.allowed()[0]


class SequentialAction(_FormWrapper):
    """Act by picking one user per step, in `Discrete(N)`. The M-th pick plays the slot.

    The observation gains N flags for the picks so far. A repeated pick is moved to the next free
    user, wrapping round, and counted in `info["repaired"]`; with `strict=True` it raises.

    With rate choice the space is `Discrete(N × C)`, for the largest number of states C. Action
    `user × C + k` sends at the rate of state k. A state that a user lacks stands for its best.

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
            action: The index of the user, in `0..n_users - 1`; with rate choice, also its level.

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
        """Return a flag for each action, True for the users not yet picked. Never all False."""
        return self._form.allowed()[0]

    def _observation(self) -> np.ndarray:
        return np.concatenate([self._latest, self._form.picked[0]], dtype=np.float32)


class OllaAction(gym.ActionWrapper, RecordConstructorArgs):
    """Act with a mask in a scenario with rate choice, and let OLLA choose the levels.

    Outer-loop link adaptation (OLLA) sends at the rate of a user's last report less an offset. A
    failure raises the offset and a success lowers it, to aim for a `target` share of failures.
    Apply it first: `ScoresAction(OllaAction(env))` has a score for each user, and no levels.

    Args:
        env: An `AoCSISchedEnv` with rate choice, and without another action wrapper.
        step: The states by which a failure raises the offset. None takes the tuned default.
        target: The share of failed packets to aim for. None takes the tuned default.

    Raises:
        TypeError: If `env` is another environment, or its actions are not levels.
        ScenarioError: If the scenario has no rate choice, or a setting is out of range.
    """

    def __init__(
        self, env: gym.Env, step: float | None = None, target: float | None = None
    ) -> None:
        RecordConstructorArgs.__init__(self, step=step, target=target)
        gym.ActionWrapper.__init__(self, env)
        self._levels = OllaLevels(simulator := simulator_of(env), step, target)
        if env.action_space != env.unwrapped.action_space:
            raise TypeError("apply OllaAction first, and then the wrapper of the action form")
        self._form = MaskForm(simulator, olla=True)
        self.action_space, self.has_defaults = self._form.space, step is None and target is None

    def action(self, action: Any) -> np.ndarray:
        """Return OLLA's level for each user of a mask, and 0 for the others.

        Args:
            action: A mask of shape `(n_users,)`.

        Raises:
            ValueError: If `action` is not such a mask.
        """
        return self._levels.of(numeric_action(action, (self._form.n_users,))[None])[0]

    def action_masks(self) -> np.ndarray:
        """Return the `(2 * n_users,)` flags that sb3-contrib expects. All are True."""
        return self._form.allowed()[0]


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
