"""Wrappers that change how the users to serve are named."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from aocsi_gym.engine.state import AGE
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
        return self.env.step(self._masks(action)[0])

    def _masks(self, action: Any) -> Any:
        action = np.asarray(action)
        if action.shape != self.action_space.shape:
            raise ValueError(
                f"the action must have shape {self.action_space.shape}, got {action.shape}"
            )
        return self._form.masks(action[None])


class ScoresAction(_FormWrapper):
    """`Box(-1, 1, (N,))`: the M highest scores are served, and ties are drawn uniformly.

    Scores are compared as float32. Finite scores outside the box are ranked as they are.
    """

    _form_type = ScoresForm


class SubsetAction(_FormWrapper):
    """`Discrete(N choose M)`, up to 100,000: action k serves the users `subsets[k]`."""

    _form_type = SubsetForm

    @property
    def subsets(self) -> np.ndarray:
        """`[action, M]` user numbers, in lexicographic order."""
        return self._form.subsets

    def action_masks(self) -> np.ndarray:
        """All True: every subset is allowed."""
        return self._form.allowed()[0]


class SequentialAction(_FormWrapper):
    """`Discrete(N)`: pick one user a step. The M-th pick plays the slot and earns its reward.

    The observation gains N flags for the picks so far. A repeated pick is moved to the next free
    user number, wrapping round, and counted in `info["repaired"]`; with `strict=True` it raises.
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
        self._latest, info = self.env.reset(seed=seed, options=options)
        self._form.reset()
        return self._observation(), info | {"repaired": 0}

    def step(self, action: Any) -> tuple[np.ndarray, Any, bool, bool, dict[str, Any]]:
        if self._latest is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        masks = self._masks(action)
        reward: Any = 0.0
        if masks is None:
            terminated = truncated = False
            info = {"aocsi": self._form.simulator.users[0, AGE].copy(), "dropped": 0}
            info |= dict.fromkeys(self._form.simulator.packets(), 0)
        else:
            self._latest, reward, terminated, truncated, info = self.env.step(masks[0])
        info["repaired"] = int(self._form.repaired[0])
        return self._observation(), reward, terminated, truncated, info

    def action_masks(self) -> np.ndarray:
        """`[user]` flags: True for users not yet picked in this slot. Never all False."""
        return self._form.allowed()[0]

    def _observation(self) -> np.ndarray:
        return np.concatenate([self._latest, self._form.picked[0]], dtype=np.float32)


class _EntryPoint:
    """Builds a wrapped environment. `gym.make` reads render modes from its `metadata`."""

    metadata = METADATA

    def __init__(self, wrapper: type[_FormWrapper]) -> None:
        self._wrapper = wrapper

    def __call__(self, **arguments: Any) -> gym.Env:
        return self._wrapper(AoCSISchedEnv(**arguments))


make_scores = _EntryPoint(ScoresAction)
make_subset = _EntryPoint(SubsetAction)
make_sequential = _EntryPoint(SequentialAction)
