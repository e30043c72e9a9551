"""The native Stable-Baselines3 vector environment."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from aocsi_gym.checks import unknown
from aocsi_gym.dynamics import AGE, DROPPED, REWARD, TRUNCATED
from aocsi_gym.forms import FORMS, SequentialForm
from aocsi_gym.observations import feature_space, user_features
from aocsi_gym.scenarios import ScenarioLike, load_scenario
from aocsi_gym.simulator import Simulator
from aocsi_gym.spaces import observation_space, with_picks
from aocsi_gym.vector import reseed


class AoCSIVecEnv(VecEnv):
    """`num_envs` copies stepped by one kernel call; equal to `DummyVecEnv` of single ones.

    Args:
        form: `"mask"`, `"scores"`, `"subset"` or `"sequential"`.
        features: Observe as through `FeatureObservation`.
        strict: As for the single environment.
        **sizes: `n_users`, `budget`, `horizon` and `max_age`, likewise.
    """

    render_mode = None

    def __init__(
        self,
        scenario: ScenarioLike = "onoff",
        num_envs: int = 1,
        *,
        form: str = "mask",
        features: bool = False,
        strict: bool = False,
        **sizes: int,
    ) -> None:
        if form not in FORMS:
            raise ValueError(unknown("form", form, FORMS))
        self.scenario = scenario = load_scenario(scenario, **sizes)
        self.simulator = Simulator(scenario, num_envs, strict)
        self.form = FORMS[form](self.simulator)
        self._picks = self.form if isinstance(self.form, SequentialForm) else None
        self._features = features
        self._generators: dict[int, np.random.Generator] = {}
        space = observation_space(scenario)
        if features:
            space = feature_space(scenario, self._picks is not None)
        elif self._picks:
            space = with_picks(space, scenario.n_users)
        self.num_envs = int(num_envs)
        super().__init__(self.num_envs, space, self.form.space)

    def reset(self) -> np.ndarray:
        self._start_episodes()
        self._reset_seeds()
        self._reset_options()
        return self._first_observations()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        simulator = self.simulator
        masks = self.form.masks(self._actions)
        if masks is None:
            simulator.outcome[:] = 0
        ended = masks is not None and self._play_slot(masks)
        observations, infos = self.observations(), self._infos()
        rewards = simulator.outcome[:, REWARD].astype(np.float32)
        for lane, info in enumerate(infos):
            info["TimeLimit.truncated"] = ended
            if ended:
                info["terminal_observation"] = observations[lane]
        if ended:  # the copies share a horizon, so they end together
            self._start_episodes(first=False)
            observations = self._first_observations()
        return observations, rewards, np.full(self.num_envs, ended), infos

    def observations(self) -> np.ndarray:
        """What each copy shows now."""
        blocks = [self.simulator.observations, *([self._picks.picked] if self._picks else [])]
        raw, scenario = np.concatenate(blocks, axis=1, dtype=np.float32), self.scenario
        if self._features:
            return user_features(raw, scenario.n_users, scenario.n_states, scenario.max_age)
        return raw

    def _play_slot(self, masks: np.ndarray) -> bool:
        """Play one slot, and say whether the episodes are over."""
        self.simulator.step(masks, self.simulator.requests.shape)
        return bool(self.simulator.outcome[0, TRUNCATED])

    def _start_episodes(self, first: bool = True) -> None:
        seeds, lanes = self._seeds if first else None, list(range(self.num_envs))
        if first and any(self._options):
            for lane in lanes:
                reseed(self._generators, self.simulator, seeds, [lane], self._options[lane])
        else:
            reseed(self._generators, self.simulator, seeds, lanes)

    def _first_observations(self) -> np.ndarray:
        self.form.reset()
        self.simulator.outcome[:] = 0
        self.reset_infos = self._infos()
        return self.observations()

    def _infos(self) -> list[dict[str, Any]]:
        ages = self.simulator.users[:, AGE].copy()
        dropped = self.simulator.outcome[:, DROPPED].astype(int).tolist()
        infos = [{"aocsi": own, "dropped": lost} for own, lost in zip(ages, dropped, strict=True)]
        if self._picks:
            for info, repaired in zip(infos, self._picks.repaired.tolist(), strict=True):
                info["repaired"] = int(repaired)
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
