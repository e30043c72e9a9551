"""The native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aocsi_gym.model.checks import numeric_action, whole_number
from aocsi_gym.scenarios import DEFAULT, ScenarioLike, load_scenario
from aocsi_gym.wrappers.lanes import Lanes


class AoCSISchedVectorEnv(VectorEnv):
    """`num_envs` copies of `AoCSISchedEnv`, stepped by one kernel call.

    It gives what `SyncVectorEnv` of single environments gives, and does not render.
    `autoreset_mode` is one of Gymnasium's `AutoresetMode`s, and `max_episode_steps` truncates as
    `TimeLimit` does, counting slots. `form` and `features` are as the wrappers of those names would
    be. Other arguments are the single environment's.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = DEFAULT,
        n_users: int | None = None,
        budget: int | None = None,
        horizon: int | None = None,
        max_age: int | None = None,
        strict: bool = False,
        render_mode: None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        form: str = "mask",
        features: bool = False,
        objective: str | None = None,
    ) -> None:
        if render_mode is not None:
            raise ValueError('to render, pass vectorization_mode="sync" to make_vec')
        self.scenario = load_scenario(
            scenario,
            n_users=n_users,
            budget=budget,
            horizon=horizon,
            max_age=max_age,
            objective=objective,
        )
        self._lanes = Lanes(self.scenario, num_envs, form, features, strict)
        self.simulator = self._lanes.simulator
        self.num_envs = int(num_envs)
        self.max_episode_steps = None
        if max_episode_steps not in (None, -1):  # -1 is no limit to `gym.make` too
            self.max_episode_steps = whole_number("max_episode_steps", max_episode_steps, 1)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self.autoreset_mode, "render_modes": []}
        self.single_observation_space = self._lanes.observation_space
        self.single_action_space = self._lanes.form.space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._ended = np.zeros(self.num_envs, bool)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Reset all copies, or those in `options["reset_mask"]`. Copy i gets `seed + i`."""
        options = dict(options or {})
        lanes = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if lanes.shape != (self.num_envs,) or lanes.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans")
        if self._lanes.picks_in_step and not lanes.all():
            raise ValueError("in the sequential form, all copies are reset together")
        self._lanes.reset(seed, np.flatnonzero(lanes).tolist(), options)
        first = seed if seed is None or isinstance(seed, int | np.integer) else seed[0]
        super().reset(seed=None if first is None else int(first))
        self._ended[lanes] = False
        return self._lanes.observations(), self._info(lanes)

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Play one slot in every copy."""
        lanes, waiting = self._lanes, self._ended
        if not lanes.started:
            raise gym.error.ResetNeeded("call reset() before step()")
        if not waiting.any():
            lanes.step(actions)
        elif self.autoreset_mode == AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("a copy has ended; reset it with a reset_mask")
        else:
            actions = numeric_action(actions, self.action_space.shape or ()).copy()
            actions[waiting] = 0
            lanes.step(actions, waiting)
            lanes.reset(None, np.flatnonzero(waiting).tolist())
        if self.max_episode_steps is not None:
            lanes.simulator.truncate(lanes.simulator.slots >= self.max_episode_steps)
        rewards, truncated, final = lanes.rewards(), lanes.truncated(), {}
        if self.autoreset_mode != AutoresetMode.SAME_STEP:
            self._ended = truncated.copy()
        elif truncated.any():
            last, observations = np.full(self.num_envs, None), lanes.observations()
            for lane in np.flatnonzero(truncated):
                last[lane] = observations[lane]
            final = {"final_obs": last, "final_info": self._info(truncated)}
            final |= {f"_{key}": truncated.copy() for key in final}
            lanes.reset(None, np.flatnonzero(truncated).tolist())
        info = self._info(np.ones(self.num_envs, bool)) | final
        return lanes.observations(), rewards, np.zeros(self.num_envs, bool), truncated, info

    def action_masks(self) -> np.ndarray:
        """`[copy, choice]` flags, as each single environment's `action_masks` gives."""
        return self._lanes.form.allowed()

    def _info(self, lanes: np.ndarray) -> dict[str, Any]:
        info = self._lanes.infos()
        if not lanes.all():
            for values in info.values():
                values[~lanes] = 0
        return info | {f"_{key}": lanes.copy() for key in info}
