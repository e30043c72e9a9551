"""Train SB3's PPO with an index network, and rank it beside the paper's agents."""

from stable_baselines3 import PPO

from aocsi_agents.sb3 import IndexPolicy
from aocsi_bench import evaluate, trainer


@trainer
def my_ppo(trial):
    env = trial.make_sb3(10, form="scores", features=True)
    settings = dict(n_steps=50, batch_size=250, n_epochs=4, gamma=0.8, ent_coef=0.01)
    model = PPO(IndexPolicy, env, learning_rate=3e-3, seed=trial.seed, **settings)
    return model.learn(trial.slots)


agents = [my_ppo, "mgf", "online-mgf", "online-whittle", "random"]
print(evaluate(agents, "bursty", episodes=30, seeds=3, out="runs/first"))
