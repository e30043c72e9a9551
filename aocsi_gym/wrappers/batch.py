"""A batch of envs with an action form and an observation type: the wrappers, vectorised."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.utils.seeding import np_random

from aocsi_gym.engine.simulator import Simulator
from aocsi_gym.layout import Layout
from aocsi_gym.model.checks import unknown
from aocsi_gym.model.state import DROPPED, REWARD, TRUNCATED
from aocsi_gym.scenario import Scenario
from aocsi_gym.spaces import box_of
from aocsi_gym.wrappers.forms import FORMS, OllaLevels, SequentialForm
from aocsi_gym.wrappers.observations import feature_space


class EnvBatch:
    """Envs of one scenario that take actions of one form, and give raw or feature observations.

    In the sequential form they must be reset together, because they all pick in lockstep. With
    `olla`, the actions choose only users, and OLLA chooses their levels.
    """

    _olla: OllaLevels | None = None

    def __init__(
        self,
        scenario: Scenario,
        num_envs: int,
        form: str,
        features: bool,
        strict: bool = False,
        olla: bool = False,
    ) -> None:
        if form not in FORMS:
            raise ValueError(unknown("form", form, FORMS))
        self.scenario, self.features = scenario, features
        self.simulator = Simulator(scenario, num_envs, strict)
        self.form = FORMS[form](self.simulator, olla)
        self._olla = OllaLevels(self.simulator) if olla else None
        self._picks = self.form if isinstance(self.form, SequentialForm) else None
        self._played = False  # whether the last step completed a slot
        self._generators: dict[int, np.random.Generator] = {}
        self.observation_space = (feature_space if features else box_of)(self.raw_layout)

    @cached_property
    def raw_layout(self) -> Layout:
        """The layout of the observations, before any features are made from them."""
        return Layout.of(self.scenario, self.is_sequential)

    @property
    def started(self) -> bool:
        """Whether every env has been reset."""
        return len(self._generators) == self.form.num_envs

    @property
    def is_sequential(self) -> bool:
        """Whether the action form is the sequential one."""
        return self._picks is not None

    def reset(
        self,
        seed: int | Sequence[int | None] | None = None,
        envs: Sequence[int] | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        """Reset `envs`, or all, as single environments would be. Env i gets `seed + i`."""
        num_envs = self.form.num_envs
        envs = range(num_envs) if envs is None else envs
        if seed is None or isinstance(seed, int | np.integer):
            seeds = {env: None if seed is None else int(seed) + env for env in envs}
        elif len(seed) == num_envs:
            seeds = {env: None if (given := seed[env]) is None else int(given) for env in envs}
        else:
            raise ValueError(f"got {len(seed)} seeds for {num_envs} environments")
        for env, env_seed in seeds.items():
            if env_seed is not None or env not in self._generators:
                self._generators[env] = np_random(env_seed)[0]
        self.simulator.reset({env: self._generators[env] for env in envs}, seeds, options)
        self.form.reset()

    def step(self, actions: Any, idle: np.ndarray | None = None) -> None:
        """Take an action in each env. `idle` is as for `Simulator.step`."""
        simulator, masks = self.simulator, self.form.masks(actions)
        self._played = masks is not None
        if masks is None:
            simulator.outcome[:] = 0
        else:
            simulator.step(
                self._olla.of(masks) if self._olla else masks, simulator.requests.shape, idle
            )

    def observations(self) -> np.ndarray:
        """Return the current observations in a new array of shape `(num_envs, obs_size)`."""
        raw = self.simulator.observations
        if self._picks:
            raw = np.concatenate([raw, self._picks.picked], axis=1, dtype=np.float32)
        if self.features:
            return self.raw_layout.features(raw)
        return raw if self._picks else raw.copy()

    def rewards(self) -> np.ndarray:
        """Return each env's reward in the last step."""
        return self.simulator.outcome[:, REWARD].copy()

    def truncated(self) -> np.ndarray:
        """Return a flag for each env: whether the last step ended its episode."""
        return self.simulator.outcome[:, TRUNCATED] > 0

    def infos(self) -> dict[str, np.ndarray]:
        """Return the single environment's `info`, with a first axis of envs in each value."""
        dropped = self.simulator.outcome[:, DROPPED].astype(np.int64)
        infos = {"aocsi": self.simulator.ages.copy(), "dropped": dropped}
        for name, position, to_type in self.simulator.info_sums:
            infos[name] = self.simulator.sums[:, position].astype(to_type) * self._played
        for name, row in self.simulator.info_rows:
            infos[name] = self.simulator.users[:, row] * self._played
        return infos | {"repaired": self._picks.repaired.astype(np.int64)} if self._picks else infos
