"""The `Trial`, which an agent that trains itself is given."""

from __future__ import annotations

import math
import os
import sys
import types
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from aocsi_agents import Problem
from aocsi_agents.base import checked_flag
from aocsi_bench.isolation.digests import Provenance, content_digest
from aocsi_bench.rollout.episode_log import EpisodeLog
from aocsi_bench.rollout.recorder import EpisodeRecorder, ValidationRecorder
from aocsi_gym import (
    AoCSISchedVectorEnv,
    FeatureObservation,
    OllaAction,
    ScoresAction,
    SequentialAction,
    SubsetAction,
)
from aocsi_gym.engine.simulator import Simulator
from aocsi_gym.env import simulator_of
from aocsi_gym.wrappers.forms import id_of

if TYPE_CHECKING:
    from aocsi_agents.sb3 import AoCSIVecEnv

_FORM_WRAPPERS = {"scores": ScoresAction, "subset": SubsetAction, "sequential": SequentialAction}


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
        scripts: The digests of the scripts that `run` has run, which are stored with the run.
    """

    def __init__(self, log: EpisodeLog) -> None:
        self._log = log
        self.scripts: Provenance = {}
        self.slots = len(log.statistics) * log.scenario.horizon
        self.seed, self.problem = log.seed, Problem.of(log.scenario)

    def make(
        self,
        form: str = "mask",
        features: bool = False,
        *,
        validation: bool = False,
        olla: bool = False,
    ) -> gym.Env:
        """Return a single Gymnasium environment whose slots count against the budget.

        Args:
            form: The action form: `"mask"`, `"scores"`, `"subset"` or `"sequential"`.
            features: Whether observations are those of `FeatureObservation`.
            validation: Give it fading of its own, and count its slots apart from the budget.
            olla: Under rate choice, actions choose only users, as under `OllaAction`.

        Raises:
            ValueError: If `form` is unknown.
        """
        form_id = id_of(form)
        env = gym.make(id_of("mask") if olla else form_id, scenario=self._log.scenario)
        if olla:  # it goes under the form's wrapper
            env = OllaAction(env) if form == "mask" else _FORM_WRAPPERS[form](OllaAction(env))
        self._attach(simulator_of(env), validation)
        return FeatureObservation(env) if features else env

    def make_vec(
        self,
        num_envs: int,
        form: str = "mask",
        features: bool = False,
        *,
        validation: bool = False,
        olla: bool = False,
        **options: Any,
    ) -> gym.vector.VectorEnv:
        """Return a Gymnasium vector environment whose slots count against the budget.

        Args:
            num_envs: The number of envs. A slot of each one is counted.
            form: The action form: `"mask"`, `"scores"`, `"subset"` or `"sequential"`.
            features: Whether observations are those of `FeatureObservation`.
            validation: Give it fading of its own, and count its slots apart from the budget.
            olla: Under rate choice, actions choose only users, as under `OllaAction`.
            **options: `autoreset_mode`, `max_episode_steps` or `strict`, as for
                `AoCSISchedVectorEnv`.

        Raises:
            TypeError: If there is any other option.
            ValueError: If `form` is unknown.
        """
        if unknown := options.keys() - {"autoreset_mode", "max_episode_steps", "strict"}:
            raise TypeError(f"a trial's environments take no {min(unknown)}")
        env = AoCSISchedVectorEnv(
            num_envs, self._log.scenario, form=form, features=features, olla=olla, **options
        )
        self._attach(env.simulator, validation)
        return env

    def make_sb3(
        self,
        num_envs: int,
        form: str = "mask",
        features: bool = False,
        *,
        validation: bool = False,
        olla: bool = False,
    ) -> AoCSIVecEnv:
        """Return a Stable-Baselines3 `VecEnv` whose slots count against the budget.

        Args:
            num_envs: The number of envs. A slot of each one is counted.
            form: The action form: `"mask"`, `"scores"`, `"subset"` or `"sequential"`.
            features: Whether observations are those of `FeatureObservation`.
            validation: Give it fading of its own, and count its slots apart from the budget.
            olla: Under rate choice, actions choose only users, as under `OllaAction`.

        Raises:
            ValueError: If `form` is unknown.
        """
        from aocsi_agents.sb3 import AoCSIVecEnv

        env = AoCSIVecEnv(self._log.scenario, num_envs, form=form, features=features, olla=olla)
        self._attach(env.simulator, validation)
        return env

    def run(self, script: str | os.PathLike[str], *arguments: object) -> dict[str, Any]:
        """Run an unchanged training script in this process, as `python script arguments` would.

        Its environments are counted, and an id that names no scenario gets the trial's.

        Args:
            script: The path of a Python file.
            *arguments: Its command line. Each is turned into text.

        Returns:
            The script's global variables as it ended, such as its trained network.

        Raises:
            SystemExit: If the script exits with an error code. Its other exceptions pass too.
        """
        path, module = Path(script).absolute(), types.ModuleType("__main__")
        source, module.__file__ = path.read_bytes(), str(path)
        self.scripts[f"file {path}"] = content_digest(source)
        before = sys.argv, sys.modules["__main__"]
        sys.argv, sys.modules["__main__"] = [str(script), *map(str, arguments)], module
        sys.path.insert(0, str(path.parent))
        try:
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except SystemExit as stop:
            if stop.code:
                raise
        finally:
            sys.argv, sys.modules["__main__"] = before
            sys.path.remove(str(path.parent))
        return vars(module)

    def _attach(self, simulator: Simulator, validation: bool) -> None:
        is_validation = checked_flag("validation", validation)
        (ValidationRecorder if is_validation else EpisodeRecorder)(self._log, simulator)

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
