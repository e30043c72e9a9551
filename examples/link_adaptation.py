"""Train SB3's PPO to choose users and rates, beside OLLA. Usage: link_adaptation.py [EPISODES]"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from aocsi_bench import evaluate, trainer


@trainer
def my_ppo(trial):
    # With rate choice, the scores form has a score for each user and then a level for each.
    env = trial.make_sb3(trial.even_lanes(50), form="scores", features=True)
    env = VecNormalize(env, norm_obs=False, gamma=0.8)
    settings = {"n_steps": 20, "batch_size": 250, "n_epochs": 4, "gamma": 0.8, "gae_lambda": 0.5}
    network = {"log_std_init": -1.0}
    model = PPO("MlpPolicy", env, 1e-3, seed=trial.seed, policy_kwargs=network, **settings)
    return model.learn(trial.slots)


if __name__ == "__main__":
    episodes = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    print(evaluate([my_ppo, "olla", "mgf"], "link", episodes, seeds=1))
