"""Writes the samples of a release. Run it once, with that release installed.

Usage, from `tests`: python -m released.write_samples samples/release-X.Y
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym

import aocsi_gym
from aocsi_bench import evaluate
from released import observed

OWN_FILE = """from aocsi_agents import Agent
from aocsi_bench import trainer


class Mine(Agent):
    def act(self, obs, info):
        return (-info["aocsi"]).argsort(kind="stable").argsort() < self.problem.budget


@trainer
def halves(trial):
    env, mask = trial.make(), [1, 1] + [0] * 8
    for slot in range(trial.slots):
        if slot % 20 == 0:
            env.reset()
        env.step(mask)
    return Mine()


if __name__ == "__main__":
    import gymnasium as gym

    env = gym.make("aocsi_gym:AoCSISched-v0")
    env.reset()
    for _ in range(40):
        env.step([0] * 8 + [1, 1])
"""
# Compiled under a plain file name, so that the pickles hold no path.
TRAINERS = """
import functools
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from aocsi_agents import Agent, Policy, TableAgent, make_agent

def taught(agent, trial):
    env = trial.make()
    agent.start(trial.problem, trial.seed)
    for _ in range(trial.slots // trial.problem.horizon):
        obs, info = env.reset()
        for _ in range(trial.problem.horizon):
            next_obs, reward, _, _, next_info = env.step(agent.act(obs, info))
            agent.observe(obs, info, reward, next_obs)
            obs, info = next_obs, next_info
        agent.end_episode()
    return agent

class Optimist(TableAgent):
    learns = True
    def index_table(self):
        counts = self.transition_counts()
        tries = counts.sum(axis=-1) + 1
        return np.einsum("usaf,uf->usa", counts, self.problem.rate_table) / tries + tries**-0.5

class BestSoFar(Agent):
    def start(self, problem, seed=0):
        super().start(problem, seed)
        self.total = np.arange(problem.n_users) / 100
    def act(self, obs, info):
        return (-self.total).argsort().argsort() < self.problem.budget
    def observe(self, obs, info, reward, next_obs):
        self.total += (next_obs[:10] - 0.9) * (next_obs[10:20] == 1)

def policy(trial):
    return Policy(torch.nn.Linear(30, 10), form="scores", features=True)

def used_policy(trial):
    return taught(Policy(lambda obs: obs[10:20] + obs[:10], form="scores"), trial)

def table_agent(trial):
    return taught(Optimist(), trial)

def agent(trial):
    return taught(BestSoFar(), trial)

def function(trial):
    shuffled, count = np.random.permutation, functools.cache(lambda: 2)
    return lambda obs: shuffled(10) < count()

def mgf(trial):
    return make_agent("mgf")

def normalised(trial):
    env = VecNormalize(VecFrameStack(trial.make_sb3(2, "scores"), 2))
    options = {"n_steps": 40, "batch_size": 80, "policy_kwargs": {"net_arch": [4]}}
    return PPO("MlpPolicy", env, seed=0, **options).learn(trial.slots)
"""
RETURNED = ["policy", "used_policy", "table_agent", "agent", "function", "mgf", "normalised"]
TINY = "policy_kwargs={'net_arch': [4]}"
BUILT_IN = {  # by file name: the scenario and the agent
    "online-mgf": ("trap", "online-mgf"),
    "online-whittle": ("trap", "online-whittle"),
    "wiql": ("latency", "wiql"),
    "pooled-mgf": ("trap", "pooled-mgf"),
    "pooled-fair": ("fair-trap", "pooled-mgf"),
    "pooled-queues": ("latency", "pooled-mgf"),
    "ppo": ("trap", f"ppo({TINY})"),
    "a2c": ("fair-trap", f"a2c({TINY})"),
    "dqn": ("trap", f"dqn({TINY})"),
    "maskable-ppo": ("trap", f"maskable-ppo({TINY})"),
    "recurrent-ppo": (
        "trap",
        "recurrent-ppo(policy_kwargs={'net_arch': [], 'lstm_hidden_size': 4})",
    ),
    "stock-index-ppo": ("trap", "index-ppo(credit=False)"),
    "index-ppo": ("trap", "index-ppo"),
    "index-ppo-fair": ("fair-trap", "index-ppo"),
    "index-ppo-queues": ("latency", "index-ppo(identity=False)"),
    "attention-ppo": ("beams", "attention-ppo"),
}


def write_agents():
    """Every kind of saved agent. Returns its scenario and what it earns, by file name."""
    from aocsi_bench import trainer

    code = {"__name__": "__main__"}
    exec(compile(TRAINERS, "trainers.py", "exec"), code)
    returned = {name.replace("_", "-"): ("trap", trainer(code[name])) for name in RETURNED}
    Path("agents").mkdir()
    played = {}
    for name, (scenario, agent) in (BUILT_IN | returned).items():
        evaluate({name: agent}, scenario, 10, 1, horizon=40, effort=0, out="scratch")
        (model,) = Path("scratch/models").rglob("seed-0.*")
        file = model.rename(f"agents/{name}{model.suffix}")
        played[file.name] = [scenario, observed.saved_agent_results(file, scenario)]
        shutil.rmtree("scratch")
    return played


def write_run_folder():
    """Built-in agents, an agent file, a trainer on short episodes and a recorded script."""
    Path("run").mkdir()
    os.chdir("run")
    Path("mine.py").write_text(OWN_FILE)
    agents = ["mine.py:Mine", "mine.py:halves", "whittle"]
    evaluate(agents, "trap", 3, 2, horizon=40, out=".")
    shutil.rmtree("models")  # they hold the file's whole path
    record = ["record", "--name", "script", "--scenario", "trap", "--horizon", "40", "--out", "."]
    script = ["python", "-c", "exec(open('mine.py').read())"]
    subprocess.run([sys.executable, "-m", "aocsi_bench", *record, "--", *script], check=True)
    for name in (".lock", "report.html", "table.md", "table.tex"):
        Path(name).unlink(missing_ok=True)
    shutil.rmtree("figures")
    os.chdir("..")


def env_specs():
    """The trajectory of each `EnvSpec`, by its JSON."""
    sizes = {"scenario": "latency", "horizon": 12}
    envs = [
        wrapper(gym.make(id_, **sizes))
        for id_ in observed.IDS
        for wrapper in (aocsi_gym.FeatureObservation, aocsi_gym.BeliefObservation)
    ]
    envs.append(aocsi_gym.ScoresAction(gym.make(observed.IDS[0], **sizes)))
    return {env.spec.to_json(): observed.trajectory(env) for env in envs}


def write(folder):
    folder.mkdir(parents=True)
    os.chdir(folder)
    write_run_folder()
    parts = {
        "surface": observed.surface(),
        "agents": observed.agent_options(),
        "commands": observed.commands(),
        "trajectories": {
            f"{id_}/{kind}": observed.trajectory(observed.environment(id_, kind))
            for id_ in observed.IDS
            for kind in observed.SCENARIOS
        },
        "vectors": {
            f"{form}/{kind}": observed.vector_trajectory(form, kind)
            for form in ("scores", "sequential")
            for kind in ("fair", "queues", "shared")
        },
        "tasks": observed.results_by_task(),
        "saved": write_agents(),
        "specs": env_specs(),
    }
    lines = [
        f" {json.dumps(name)}: {{\n"
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        + "\n }"
        for name, part in parts.items()
    ]
    Path("observed.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
