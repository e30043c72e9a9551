"""The native Stable-Baselines3 vector environment."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from aocsi_gym.scenarios import DEFAULT, ScenarioLike, load_scenario
from aocsi_gym.wrappers.batch import EnvBatch


class AoCSIVecEnv(VecEnv):
    """An SB3 `VecEnv` that steps all its envs in one compiled call.

    It gives the same results as a `DummyVecEnv` of single envs.

    Args:
        scenario: A built-in scenario's name, a scenario file or a `Scenario`.
        num_envs: The number of envs.
        form: The action form: `"mask"`, `"scores"`, `"subset"` or `"sequential"`.
        features: Whether to observe as through `FeatureObservation`.
        strict: Whether requesting more than M users raises a `ValueError`.
        olla: Under rate choice, whether the actions choose only users, as under `OllaAction`.
        **sizes: Overrides of the scenario's `n_users`, `budget`, `objective` and so on, as
            `load_scenario` takes them.

    Attributes:
        lanes: The `EnvBatch` that holds the envs.

    Raises:
        ValueError: If the scenario, a size, `num_envs` or `form` is not valid.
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
        olla: bool = False,
        **sizes: Any,
    ) -> None:
        self.scenario = load_scenario(scenario, **sizes)
        self.lanes = EnvBatch(self.scenario, num_envs, form, features, strict, olla)
        self.simulator, self.form = self.lanes.simulator, self.lanes.form
        super().__init__(int(num_envs), self.lanes.observation_space, self.form.space)

    def reset(self) -> np.ndarray:
        """Start a new episode in every env, with any seeds and options that have been set.

        Returns:
            The observations, with shape `(num_envs, observation_size)`.
        """
        if any(self._options):
            for env, options in enumerate(self._options):
                self.lanes.reset(self._seeds, [env], options)
        else:
            self.lanes.reset(self._seeds)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = self._infos()
        return self.observations()

    def step_async(self, actions: np.ndarray) -> None:
        """Store the actions that the next `step_wait` takes.

        Args:
            actions: An action for each env, with shape `(num_envs, *action_shape)`.
        """
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step every env with the stored actions, and reset them all if the episode ends.

        Returns:
            Observations, rewards, done flags and info dicts, each of length `num_envs`. At an
            episode's end, each info holds the last observation as `"terminal_observation"`.

        Raises:
            ValueError: If an action is not valid.
        """
        self.lanes.step(self._actions)
        observations, infos = self.observations(), self._infos()
        rewards, ended = self.lanes.rewards().astype(np.float32), bool(self.lanes.truncated().any())
        for env, info in enumerate(infos):
            info["TimeLimit.truncated"] = ended
            if ended:
                info["terminal_observation"] = observations[env]
        if ended:  # the envs start together, so they end together
            self.lanes.reset()
            observations, self.reset_infos = self.observations(), self._infos()
        return observations, rewards, np.full(self.num_envs, ended), infos

    def observations(self) -> np.ndarray:
        """Return the current observations, with shape `(num_envs, observation_size)`."""
        return self.lanes.observations()

    def _infos(self) -> list[dict[str, Any]]:
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for key, values in self.lanes.infos().items():
            for info, value in zip(
                infos, values if values.ndim > 1 else values.tolist(), strict=True
            ):
                info[key] = value
        return infos

    def action_masks(self) -> np.ndarray:
        """Return each env's flags of the allowed choices, with shape `(num_envs, n_choices)`."""
        return self.form.allowed()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return a list with an attribute's value for each selected env. The envs share it.

        Args:
            attr_name: The name of the attribute, such as `"scenario"`.
            indices: The env or envs to select. None selects all.

        Raises:
            AttributeError: If there is no such attribute.
        """
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute, which all the envs share.

        Args:
            attr_name: The name of the attribute.
            value: Its new value.
            indices: None, or the indices of all the envs.

        Raises:
            ValueError: If `indices` selects only some of the envs.
        """
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise ValueError("the envs share their attributes; set one for all of them")
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Return a list with the action mask of each selected env, as MaskablePPO asks for it.

        Args:
            method_name: Must be `"action_masks"`.
            *method_args: Ignored.
            indices: The env or envs to select. None selects all.
            **kwargs: Ignored.

        Raises:
            AttributeError: If `method_name` is any other.
        """
        if method_name != "action_masks":
            raise AttributeError(f"the only method of a single env is action_masks: {method_name}")
        masks = self.action_masks()
        return [masks[env] for env in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Return a list with False for each selected env, since none has a Gymnasium wrapper.

        Args:
            wrapper_class: The wrapper to look for.
            indices: The env or envs to select. None selects all.
        """
        return [False for _ in self._get_indices(indices)]

    def close(self) -> None:
        """Do nothing, since the envs hold no resources to release."""
