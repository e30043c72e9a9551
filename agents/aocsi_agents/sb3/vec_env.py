"""The native Stable-Baselines3 vector environment."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from aocsi_gym.scenarios import DEFAULT, ScenarioLike, load_scenario
from aocsi_gym.wrappers.lanes import Lanes


class AoCSIVecEnv(VecEnv):
    """`num_envs` copies stepped by one kernel call; equal to `DummyVecEnv` of single ones.

    Args:
        form: `"mask"`, `"scores"`, `"subset"` or `"sequential"`.
        features: Observe as through `FeatureObservation`.
        strict: As for the single environment.
        **sizes: `n_users`, `budget`, `horizon`, `max_age` and `objective`, likewise.
    """

    render_mode = None

    def __init__(
        self,
        scenario: ScenarioLike = DEFAULT,
        num_envs: int = 1,
        *,
        form: str = "mask",
        features: bool = False,
        strict: bool = False,
        **sizes: Any,
    ) -> None:
        self.scenario = load_scenario(scenario, **sizes)
        self.lanes = Lanes(self.scenario, num_envs, form, features, strict)
        self.simulator, self.form = self.lanes.simulator, self.lanes.form
        self.num_envs = int(num_envs)
        super().__init__(self.num_envs, self.lanes.observation_space, self.form.space)

    def reset(self) -> np.ndarray:
        if any(self._options):
            for lane, options in enumerate(self._options):
                self.lanes.reset(self._seeds, [lane], options)
        else:
            self.lanes.reset(self._seeds)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = self._infos()
        return self.observations()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        lanes = self.lanes
        lanes.step(self._actions)
        observations, infos = self.observations(), self._infos()
        rewards, ended = lanes.rewards().astype(np.float32), bool(lanes.truncated().any())
        for lane, info in enumerate(infos):
            info["TimeLimit.truncated"] = ended
            if ended:
                info["terminal_observation"] = observations[lane]
        if ended:  # the copies start together, so they end together
            lanes.reset()
            observations, self.reset_infos = self.observations(), self._infos()
        return observations, rewards, np.full(self.num_envs, ended), infos

    def observations(self) -> np.ndarray:
        """What each copy shows now."""
        return self.lanes.observations()

    def _infos(self) -> list[dict[str, Any]]:
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for key, values in self.lanes.infos().items():
            for info, own in zip(
                infos, values if values.ndim > 1 else values.tolist(), strict=True
            ):
                info[key] = own
        return infos

    def action_masks(self) -> np.ndarray:
        """`[copy, choice]` flags, as each single environment's `action_masks` gives."""
        return self.form.allowed()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise ValueError("the copies share their attributes; set one for all of them")
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "action_masks":
            raise AttributeError(f"the only method of a single copy is action_masks: {method_name}")
        masks = self.action_masks()
        return [masks[lane] for lane in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def close(self) -> None:
        """There is nothing to release."""
