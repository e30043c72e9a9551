"""The `Trial`, which an agent that trains itself is given."""

from __future__ import annotations

import math
from itertools import groupby
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from aocsi_agents import Problem
from aocsi_bench.rollout.episode_log import EpisodeLog
from aocsi_bench.rollout.recorder import EpisodeRecorder
from aocsi_gym import AoCSISchedVectorEnv, FeatureObservation
from aocsi_gym.env import simulator_of
from aocsi_gym.wrappers.forms import id_of

if TYPE_CHECKING:
    from aocsi_agents.sb3 import AoCSIVecEnv


class Trial:
    """One run's training budget, and the recorded environments to spend it in.

    A `@trainer` function is given one. Its environments play the benchmark's episodes in order,
    whatever seeds they are given.

    Args:
        log: The episode log of the run's training phase, which counts every slot.

    Attributes:
        slots: The budget in slots, over all environments together.
        seed: The run's seed, for the learner's own randomness.
        problem: What a learner may know: the sizes and the rates.
    """

    def __init__(self, log: EpisodeLog) -> None:
        self._log = log
        self.slots = len(log.statistics) * log.scenario.horizon
        self.seed, self.problem = log.seed, Problem.of(log.scenario)

    def make(self, form: str = "mask", features: bool = False) -> gym.Env:
        """Return a single Gymnasium environment whose slots count against the budget.

        Args:
            form: The action form: `"mask"`, `"scores"`, `"subset"` or `"sequential"`.
            features: Whether observations are those of `FeatureObservation`.

        Raises:
            ValueError: If `form` is unknown.
        """
        env = gym.make(id_of(form), scenario=self._log.scenario)
        EpisodeRecorder(self._log, simulator_of(env))
        return FeatureObservation(env) if features else env

    def make_vec(
        self, num_envs: int, form: str = "mask", features: bool = False, **options: Any
    ) -> gym.vector.VectorEnv:
        """Return a Gymnasium vector environment whose slots count against the budget.

        Args:
            num_envs: The number of envs. A slot of each one is counted.
            form: The action form: `"mask"`, `"scores"`, `"subset"` or `"sequential"`.
            features: Whether observations are those of `FeatureObservation`.
            **options: `autoreset_mode`, `max_episode_steps` or `strict`, as for
                `AoCSISchedVectorEnv`.

        Raises:
            TypeError: If there is any other option.
            ValueError: If `form` is unknown.
        """
        if unknown := options.keys() - {"autoreset_mode", "max_episode_steps", "strict"}:
            raise TypeError(f"a trial's environments take no {min(unknown)}")
        env = AoCSISchedVectorEnv(
            num_envs, self._log.scenario, form=form, features=features, **options
        )
        EpisodeRecorder(self._log, env.simulator)
        return env

    def make_sb3(self, num_envs: int, form: str = "mask", features: bool = False) -> AoCSIVecEnv:
        """Return a Stable-Baselines3 `VecEnv` whose slots count against the budget.

        Args:
            num_envs: The number of envs. A slot of each one is counted.
            form: The action form: `"mask"`, `"scores"`, `"subset"` or `"sequential"`.
            features: Whether observations are those of `FeatureObservation`.

        Raises:
            ValueError: If `form` is unknown.
        """
        from aocsi_agents.sb3 import AoCSIVecEnv

        env = AoCSIVecEnv(self._log.scenario, num_envs, form=form, features=features)
        EpisodeRecorder(self._log, env.simulator)
        return env

    def even_lanes(self, most: int) -> int:
        """Return the largest `num_envs` that divides the slots of each period of the statistics.

        It is at most the number of episodes, since each reset shows all channels for free.

        Args:
            most: The upper limit on the number of envs.
        """
        most = min(most, len(self._log.statistics))
        periods = [len(list(group)) for _, group in groupby(self._log.statistics, id)]
        slots = math.gcd(*periods) * self._log.scenario.horizon
        return max(num_envs for num_envs in range(1, most + 1) if slots % num_envs == 0)
