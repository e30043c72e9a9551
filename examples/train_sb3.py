"""Train an SB3 model of your own, then compare it. Usage: train_sb3.py [SLOTS]"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from aocsi_agents.sb3 import AoCSIVecEnv, IndexPolicy
from aocsi_bench import evaluate

slots = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
env = VecMonitor(AoCSIVecEnv("trap", 50, form="scores", features=True))  # for SB3's reward curve
env = VecNormalize(env, norm_obs=False, gamma=0.95)
settings = {"n_steps": 40, "batch_size": 500, "n_epochs": 3, "gamma": 0.95, "gae_lambda": 0.5}
model = PPO(IndexPolicy, env, learning_rate=5e-3, seed=0, **settings).learn(slots)
model.save("trap_model.zip")  # also: aocsi bench --scenario trap --agent trap_model.zip

print(evaluate({"my model": model, "mgf": "mgf", "myopic": "myopic"}, "trap", episodes=5, seeds=2))
