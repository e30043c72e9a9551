"""MaskablePPO on the sequential form. Usage: maskable_ppo.py [STEPS]"""

import sys

import gymnasium as gym
from sb3_contrib import MaskablePPO
from stable_baselines3.common.monitor import Monitor

from aocsi_gym import FeatureObservation

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 40_000
env = Monitor(FeatureObservation(gym.make("AoCSISched-Sequential-v0", scenario="trap")))
scenario = env.unwrapped.scenario
gamma = 0.95 ** (1 / scenario.budget)  # a slot takes M steps
model = MaskablePPO("MlpPolicy", env, gamma=gamma, gae_lambda=0.7, n_steps=512, seed=0).learn(steps)

(obs, _), total, truncated = env.reset(seed=1), 0.0, False
while not truncated:
    allowed = env.get_wrapper_attr("action_masks")()  # predict does not fetch masks by itself
    user, _ = model.predict(obs, action_masks=allowed, deterministic=True)
    obs, reward, _, truncated, _ = env.step(user)
    total += reward
print(f"throughput per slot: {total / scenario.horizon:.3f}")
