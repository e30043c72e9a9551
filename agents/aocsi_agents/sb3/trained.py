"""A user's own trained SB3 model as an agent."""

import io
from typing import Any

import numpy as np
import sb3_contrib
import stable_baselines3
from gymnasium import spaces
from stable_baselines3.common.save_util import load_from_zip_file

from aocsi_agents.base import CannotRun, Problem
from aocsi_agents.policy import stand_in
from aocsi_agents.sb3.model_agent import ModelAgent
from aocsi_gym import ScenarioError
from aocsi_gym.wrappers.forms import FORMS
from aocsi_gym.wrappers.lanes import Lanes

_DICT_KEYS = ("csi", "aocsi", "picked")


class TrainedModel(ModelAgent):
    """A model that is not trained further. Its form is recognised from its spaces.

    Args:
        saved: The content of the file that `model.save` wrote. SB3 unpickles parts of it.
    """

    def __init__(self, saved: bytes) -> None:
        data = load_from_zip_file(io.BytesIO(saved), device="cpu")[0] or {}
        module = getattr(data.get("policy_class"), "__module__", "")
        algorithm: Any = stable_baselines3.PPO if "clip_range" in data else stable_baselines3.A2C
        for part, other in (
            (".maskable.", sb3_contrib.MaskablePPO),
            (".dqn.", stable_baselines3.DQN),
            (".qrdqn.", sb3_contrib.QRDQN),
            (".sac.", stable_baselines3.SAC),
            (".td3.", stable_baselines3.TD3),
            (".tqc.", sb3_contrib.TQC),
        ):
            algorithm = other if part in module else algorithm
        if not module or "recurrent" in module:
            raise ValueError("not an SB3 model without memory; wrap it in an Agent of your own")
        self.model = algorithm.load(io.BytesIO(saved), device="cpu")

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        space = self.model.observation_space
        if isinstance(space, spaces.Dict) and set(space.keys()) <= set(_DICT_KEYS):
            boxes: list[Any] = [space[key] for key in _DICT_KEYS if key in space.spaces]
            high = np.concatenate([box.high for box in boxes])
            space = spaces.Box(np.zeros_like(high), high)
        for form in FORMS:
            for features in (False, True):
                try:
                    env = stand_in(problem, form, features)
                except ScenarioError:  # too many subsets
                    continue
                if env.form.space == self.model.action_space and env.observation_space == space:
                    self.form, self.features = form, features
                    return
        raise CannotRun(
            f"the model's spaces, {self.model.action_space} and {space.shape}, match no form of "
            f"this scenario (N={problem.n_users}, M={problem.budget}, max_age={problem.max_age}) "
            "with raw, Dict or feature observations"
        )

    def predict(self, observations: Any, lanes: Lanes) -> np.ndarray:
        if isinstance(self.model.observation_space, spaces.Dict):
            blocks = observations.reshape(len(observations), -1, self.problem.n_users)
            observations = dict(zip(_DICT_KEYS, blocks.swapaxes(0, 1), strict=False))
        return super().predict(observations, lanes)
