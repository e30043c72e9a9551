"""Many lanes behind an action form and an observation: what the wrappers do, for a batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.utils.seeding import np_random

from aocsi_gym.engine.simulator import Simulator
from aocsi_gym.engine.state import DROPPED, REWARD, TRUNCATED
from aocsi_gym.model.checks import unknown
from aocsi_gym.model.layout import Layout
from aocsi_gym.model.scenario import Scenario
from aocsi_gym.spaces import observation_space, with_picks
from aocsi_gym.wrappers.forms import FORMS, SequentialForm
from aocsi_gym.wrappers.observations import feature_space


class Lanes:
    """Copies of a scenario that take actions of one form, and show raw or feature observations.

    In the sequential form they must be reset together, as they pick in step.
    """

    def __init__(
        self, scenario: Scenario, n_lanes: int, form: str, features: bool, strict: bool = False
    ) -> None:
        if form not in FORMS:
            raise ValueError(unknown("form", form, FORMS))
        self.scenario, self.features, self.layout = scenario, features, Layout.of(scenario)
        self.simulator = Simulator(scenario, n_lanes, strict)
        self.form = FORMS[form](self.simulator)
        self._picks = self.form if isinstance(self.form, SequentialForm) else None
        self._played = False  # whether the last step completed a slot
        self._generators: dict[int, np.random.Generator] = {}
        self.observation_space = observation_space(scenario)
        if features:
            self.observation_space = feature_space(self.layout, self._picks is not None)
        elif self._picks:
            self.observation_space = with_picks(self.observation_space, scenario.n_users)

    @property
    def started(self) -> bool:
        """Whether every lane has been reset."""
        return len(self._generators) == self.form.n_lanes

    @property
    def picks_in_step(self) -> bool:
        """Whether the form is the sequential one."""
        return self._picks is not None

    def reset(
        self,
        seed: int | Sequence[int | None] | None = None,
        lanes: Sequence[int] | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        """Reset `lanes`, or all, as single environments would be. Lane i gets `seed + i`."""
        n_lanes = self.form.n_lanes
        lanes = range(n_lanes) if lanes is None else lanes
        if seed is None or isinstance(seed, int | np.integer):
            seeds = {lane: None if seed is None else int(seed) + lane for lane in lanes}
        elif len(seed) == n_lanes:
            seeds = {lane: None if (own := seed[lane]) is None else int(own) for lane in lanes}
        else:
            raise ValueError(f"got {len(seed)} seeds for {n_lanes} environments")
        for lane, own in seeds.items():
            if own is not None or lane not in self._generators:
                self._generators[lane] = np_random(own)[0]
        self.simulator.reset({lane: self._generators[lane] for lane in lanes}, seeds, options)
        self.simulator.outcome[list(lanes)] = 0
        self.form.reset()

    def step(self, actions: Any, idle: np.ndarray | None = None) -> None:
        """Take an action in each lane. `idle` is as for `Simulator.step`."""
        simulator, masks = self.simulator, self.form.masks(actions)
        self._played = masks is not None
        if masks is None:
            simulator.outcome[:] = 0
        else:
            simulator.step(masks, simulator.requests.shape, idle)

    def observations(self) -> np.ndarray:
        """`[lane, ...]`: what each shows now, in a new array."""
        raw = self.simulator.observations
        if self._picks:
            raw = np.concatenate([raw, self._picks.picked], axis=1, dtype=np.float32)
        if self.features:
            return self.layout.features(raw)
        return raw if self._picks else raw.copy()

    def rewards(self) -> np.ndarray:
        """`[lane]` rewards of the last step."""
        return self.simulator.outcome[:, REWARD].copy()

    def truncated(self) -> np.ndarray:
        """`[lane]` flags: the last step ended the episode."""
        return self.simulator.outcome[:, TRUNCATED] > 0

    def infos(self) -> dict[str, np.ndarray]:
        """The single environment's info, with a first axis of lanes."""
        dropped = self.simulator.outcome[:, DROPPED].astype(np.int64)
        infos = {"aocsi": self.simulator.ages.copy(), "dropped": dropped}
        infos |= {key: own * self._played for key, own in self.simulator.packets().items()}
        return infos | {"repaired": self._picks.repaired.astype(np.int64)} if self._picks else infos
