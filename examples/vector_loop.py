"""One episode in each of 256 environments, stepped together."""

import gymnasium as gym
import numpy as np

envs = gym.make_vec("aocsi_gym:AoCSISched-v0", num_envs=256, scenario="bursty")
scenario = envs.unwrapped.scenario
obs, info = envs.reset(seed=0)
total = np.zeros(envs.num_envs)
for _ in range(scenario.horizon):
    priority = scenario.horizon * obs[:, : scenario.n_users] + info["aocsi"]  # ON, then the stalest
    masks = (-priority).argsort(axis=1).argsort(axis=1) < scenario.budget
    obs, rewards, terminated, truncated, info = envs.step(masks)
    total += rewards
print(f"throughput per slot: {total.mean() / scenario.horizon:.3f}")
