"""The native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aocsi_gym.model.checks import numeric_action, whole_number
from aocsi_gym.moved import RenamedAttributes
from aocsi_gym.scenarios import DEFAULT, ScenarioLike, load_scenario
from aocsi_gym.wrappers.batch import EnvBatch


class AoCSISchedVectorEnv(VectorEnv, RenamedAttributes):
    """A vector of `AoCSISchedEnv`s, all stepped by one kernel call.

    It gives the same results as a `SyncVectorEnv` of single environments.

    Args:
        num_envs: The number of envs.
        scenario: A built-in name, the path of a TOML file or a `Scenario`.
        n_users: The number of users (N), in place of the scenario's. The budget scales with it.
        budget: The users served per slot (M), in place of the scenario's.
        horizon: The slots per episode (H), in place of the scenario's.
        max_age: The cap on observed ages (Γ), in slots, in place of the scenario's.
        strict: Raise `ValueError` on more than M requests, or on a repeated sequential pick.
        render_mode: Must be None. To render, pass `vectorization_mode="sync"` to `make_vec`.
        autoreset_mode: When an env that has ended is reset: one of Gymnasium's `AutoresetMode`s.
        max_episode_steps: Truncate as `TimeLimit` does, but counting slots. None or -1 is no limit.
        form: The action form: `"mask"`, or `"scores"`, `"subset"` or `"sequential"` for the
            actions of `ScoresAction`, `SubsetAction` or `SequentialAction`.
        features: Give the observations of `FeatureObservation`.
        objective: `"throughput"` or `"fair"`, in place of the scenario's.
        olla: With rate choice, the actions only choose users, as under `OllaAction`.
        **settings: `rate_choice`, `feedback`, `feedback_delay` or `redraw`, as for `load_scenario`.

    Raises:
        ScenarioError: If the scenario, a size or the objective is not valid.
        ValueError: If `render_mode`, `autoreset_mode` or `form` is not valid.
    """

    _OLD_NAMES: ClassVar = {"_lanes": "_batch"}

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
        olla: bool = False,
        **settings: Any,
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
            **settings,
        )
        self._batch = EnvBatch(self.scenario, num_envs, form, features, strict, olla)
        self.simulator = self._batch.simulator
        self.num_envs = int(num_envs)
        self.max_episode_steps = None
        if max_episode_steps not in (None, -1):  # -1 is no limit to `gym.make` too
            self.max_episode_steps = whole_number("max_episode_steps", max_episode_steps, 1)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self.autoreset_mode, "render_modes": []}
        self.single_observation_space = self._batch.observation_space
        self.single_action_space = self._batch.form.space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._ended = np.zeros(self.num_envs, bool)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start the next episode in all envs, or in some of them.

        Args:
            seed: One seed, of which env i gets `seed + i`, or a seed or None for each env.
            options: The options of `AoCSISchedEnv.reset`, and `"reset_mask"`: `(num_envs,)`
                booleans that select the envs to reset.

        Returns:
            The observations of all envs, with shape `(num_envs, obs_size)`, and the batched `info`.

        Raises:
            ValueError: If an option or the number of seeds is not valid, or if only some envs are
                reset in the sequential form.
        """
        options = dict(options or {})
        selected = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if selected.shape != (self.num_envs,) or selected.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans")
        if self._batch.is_sequential and not selected.all():
            raise ValueError("in the sequential form, all envs are reset together")
        self._batch.reset(seed, np.flatnonzero(selected).tolist(), options)
        first_seed = seed if seed is None or isinstance(seed, int | np.integer) else seed[0]
        super().reset(seed=None if first_seed is None else int(first_seed))
        self._ended[selected] = False
        return self._batch.observations(), self._info(selected)

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Take one step in every env. It plays a slot or, in the sequential form, makes a pick.

        Args:
            actions: An action for each env, with the shape of `action_space`.

        Returns:
            `(observations, rewards, terminated, truncated, info)`, batched along a first axis of
            length `num_envs`. `terminated` is all False.

        Raises:
            ValueError: If an action is not valid.
            gymnasium.error.ResetNeeded: If an env has not been reset, or if it has ended while
                autoreset is disabled.
        """
        batch, ended = self._batch, self._ended
        if not batch.started:
            raise gym.error.ResetNeeded("call reset() before step()")
        if not ended.any():
            batch.step(actions)
        elif self.autoreset_mode == AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("an env has ended; reset it with a reset_mask")
        else:
            actions = numeric_action(actions, self.action_space.shape or ()).copy()
            actions[ended] = 0
            batch.step(actions, ended)
            batch.reset(None, np.flatnonzero(ended).tolist())
        if self.max_episode_steps is not None:
            batch.simulator.truncate(batch.simulator.slots >= self.max_episode_steps)
        rewards, truncated, final = batch.rewards(), batch.truncated(), {}
        if self.autoreset_mode != AutoresetMode.SAME_STEP:
            self._ended = truncated.copy()
        elif truncated.any():
            final_obs, observations = np.full(self.num_envs, None), batch.observations()
            for env in np.flatnonzero(truncated):
                final_obs[env] = observations[env]
            final = {"final_obs": final_obs, "final_info": self._info(truncated)}
            final |= {f"_{key}": truncated.copy() for key in final}
            batch.reset(None, np.flatnonzero(truncated).tolist())
        info = self._info(np.ones(self.num_envs, bool)) | final
        return batch.observations(), rewards, np.zeros(self.num_envs, bool), truncated, info

    def action_masks(self) -> np.ndarray:
        """Return each env's `action_masks` for sb3-contrib, with shape `(num_envs, n_choices)`."""
        return self._batch.form.allowed()

    def _info(self, selected: np.ndarray) -> dict[str, Any]:
        """Return the batched `info`, with zeros for the envs that are not `selected`."""
        info = self._batch.infos()
        if not selected.all():
            for values in info.values():
                values[~selected] = 0
        return info | {f"_{key}": selected.copy() for key in info}
