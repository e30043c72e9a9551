"""The native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aocsi_gym.dynamics import AGE, DROPPED, REWARD, TRUNCATED
from aocsi_gym.scenarios import ScenarioLike, load_scenario
from aocsi_gym.simulator import Simulator, numeric_action
from aocsi_gym.spaces import BudgetMask, observation_space


class AoCSISchedVectorEnv(VectorEnv):
    """`num_envs` copies of `AoCSISchedEnv`, stepped by one kernel call.

    It gives what `SyncVectorEnv` of single environments gives, and does not render.
    `autoreset_mode` is one of Gymnasium's `AutoresetMode`s; other arguments are the single
    environment's.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "onoff",
        n_users: int | None = None,
        budget: int | None = None,
        horizon: int | None = None,
        max_age: int | None = None,
        strict: bool = False,
        render_mode: None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        if render_mode is not None:
            raise ValueError('to render, pass vectorization_mode="sync" to make_vec')
        self.scenario = load_scenario(
            scenario, n_users=n_users, budget=budget, horizon=horizon, max_age=max_age
        )
        self._simulator = Simulator(self.scenario, num_envs, strict)
        self.num_envs = int(num_envs)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self.autoreset_mode, "render_modes": []}
        self.single_observation_space = observation_space(self.scenario)
        self.single_action_space = BudgetMask(self.scenario.n_users, self.scenario.budget)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._generators: dict[int, np.random.Generator] = {}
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
        reseed(self._generators, self._simulator, seed, np.flatnonzero(lanes).tolist(), options)
        self._ended[lanes] = False
        self._simulator.outcome[lanes] = 0
        return self._simulator.observations.copy(), self._info(lanes)

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Play one slot in every copy."""
        if len(self._generators) < self.num_envs:
            raise gym.error.ResetNeeded("call reset() before step()")
        simulator, waiting = self._simulator, self._ended
        any_waiting = waiting.any()
        if any_waiting:
            if self.autoreset_mode == AutoresetMode.DISABLED:
                raise gym.error.ResetNeeded("a copy has ended; reset it with a reset_mask")
            actions = np.where(
                waiting[:, None], 0, numeric_action(actions, simulator.requests.shape)
            )
        simulator.step(actions, simulator.requests.shape)
        if any_waiting:
            self._restart(waiting)
        rewards, truncated = (
            simulator.outcome[:, REWARD].copy(),
            simulator.outcome[:, TRUNCATED] > 0,
        )
        final = {}
        if self.autoreset_mode != AutoresetMode.SAME_STEP:
            self._ended = truncated.copy()
        elif truncated.any():
            last = np.full(self.num_envs, None)
            for lane in np.flatnonzero(truncated):
                last[lane] = simulator.observations[lane].copy()
            final = {"final_obs": last, "final_info": self._info(truncated)}
            final |= {f"_{key}": truncated.copy() for key in final}
            self._restart(truncated)
        info = self._info(np.ones(self.num_envs, bool)) | final
        terminated = np.zeros(self.num_envs, bool)
        return simulator.observations.copy(), rewards, terminated, truncated, info

    def _restart(self, lanes: np.ndarray) -> None:
        reseed(self._generators, self._simulator, None, np.flatnonzero(lanes).tolist())
        self._simulator.outcome[lanes] = 0

    def _info(self, lanes: np.ndarray) -> dict[str, Any]:
        ages = self._simulator.users[:, AGE].copy()
        dropped = self._simulator.outcome[:, DROPPED].astype(np.int64)
        if not lanes.all():
            ages[~lanes] = dropped[~lanes] = 0
        return {"aocsi": ages, "_aocsi": lanes.copy(), "dropped": dropped, "_dropped": lanes.copy()}


def reseed(
    generators: dict[int, np.random.Generator],
    simulator: Simulator,
    seed: int | Sequence[int | None] | None,
    lanes: list[int],
    options: dict[str, Any] | None = None,
) -> None:
    """Reset `lanes` as single environments would be, keeping their generators in `generators`."""
    n_lanes = len(simulator.users)
    if seed is None or isinstance(seed, int | np.integer):
        seeds = {lane: None if seed is None else int(seed) + lane for lane in lanes}
    elif len(seed) == n_lanes:
        seeds = {lane: None if (own := seed[lane]) is None else int(own) for lane in lanes}
    else:
        raise ValueError(f"got {len(seed)} seeds for {n_lanes} environments")
    for lane, own in seeds.items():
        if own is not None or lane not in generators:
            generators[lane] = np_random(own)[0]
    simulator.reset({lane: generators[lane] for lane in lanes}, seeds, options)
