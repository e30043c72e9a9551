"""Helpers around SB3's training loop."""

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn


class CentredRewards(VecEnvWrapper):
    """Standardises each slot's reward by the running mean and standard deviation.

    Episodes have a fixed length, so the best policy is the same; values start near their targets.
    """

    def __init__(self, venv: VecEnv, steps_per_slot: int = 1) -> None:
        super().__init__(venv)
        self._steps_per_slot, self._steps = steps_per_slot, 0
        self._moments = RunningMeanStd()

    def reset(self) -> VecEnvObs:
        self._steps = 0
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        self._steps += 1
        if self._steps % self._steps_per_slot == 0:
            self._moments.update(rewards)
            rewards = (rewards - self._moments.mean) / np.sqrt(self._moments.var + 1e-12)
        return observations, rewards.astype(np.float32), dones, infos


def learn_exactly(model: BaseAlgorithm, steps: int) -> None:
    """Train for `steps` environment steps, where SB3 would round up to a whole rollout."""
    frequency = getattr(getattr(model, "train_freq", None), "frequency", 1)
    rollout = getattr(model, "n_steps", 1) if hasattr(model, "rollout_buffer") else frequency
    ends_on_a_rollout = steps % (rollout * model.n_envs) == 0
    if not model.verbose and model.tensorboard_log is None:
        model.set_logger(Logger(None, []))  # the default leaves a temporary folder behind
    model.learn(steps, callback=lambda *_: ends_on_a_rollout or model.num_timesteps < steps)
