"""What an agent that trains itself is given."""

from __future__ import annotations

import math
from itertools import groupby
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from aocsi_agents import Problem
from aocsi_bench.play.ledger import Ledger
from aocsi_bench.play.referee import MeteringReferee
from aocsi_gym import AoCSISchedVectorEnv, FeatureObservation
from aocsi_gym.env import simulator_of
from aocsi_gym.wrappers.forms import id_of

if TYPE_CHECKING:
    from aocsi_agents.sb3 import AoCSIVecEnv


class Trial:
    """One run's training budget, and the metered environments to spend it in.

    They play the harness's episodes in order, whatever seeds they are given. `form` is `"mask"`,
    `"scores"`, `"subset"` or `"sequential"`, and `features` observes as `FeatureObservation` does.

    Attributes:
        slots: The budget, over all environments together.
        seed: The run's seed, for the learner's own randomness.
        problem: What a learner is told: the sizes and the rates.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.slots = len(ledger.statistics) * ledger.scenario.horizon
        self.seed, self.problem = ledger.seed, Problem.of(ledger.scenario)

    def make(self, form: str = "mask", features: bool = False) -> gym.Env:
        """A single environment."""
        env = gym.make(id_of(form), scenario=self._ledger.scenario)
        MeteringReferee(self._ledger, simulator_of(env))
        return FeatureObservation(env) if features else env

    def make_vec(
        self, num_envs: int, form: str = "mask", features: bool = False, **options: Any
    ) -> gym.vector.VectorEnv:
        """Copies in Gymnasium's kind of vector environment; it takes `autoreset_mode` too."""
        if odd := options.keys() - {"autoreset_mode", "max_episode_steps", "strict"}:
            raise TypeError(f"a trial's environments take no {min(odd)}")
        scenario = self._ledger.scenario
        env = AoCSISchedVectorEnv(num_envs, scenario, form=form, features=features, **options)
        MeteringReferee(self._ledger, env.simulator)
        return env

    def make_sb3(self, num_envs: int, form: str = "mask", features: bool = False) -> AoCSIVecEnv:
        """Copies in Stable-Baselines3's kind of vector environment."""
        from aocsi_agents.sb3 import AoCSIVecEnv

        env = AoCSIVecEnv(self._ledger.scenario, num_envs, form=form, features=features)
        MeteringReferee(self._ledger, env.simulator)
        return env

    def even_lanes(self, most: int) -> int:
        """The most copies, up to `most`, that share each stretch of the budget evenly.

        They are no more than the episodes, since each start shows all channels for nothing.
        """
        most = min(most, len(self._ledger.statistics))
        periods = [len(list(group)) for _, group in groupby(self._ledger.statistics, id)]
        slots = math.gcd(*periods) * self._ledger.scenario.horizon
        return max(lanes for lanes in range(1, most + 1) if slots % lanes == 0)
