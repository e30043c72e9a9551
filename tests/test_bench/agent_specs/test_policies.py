import sys
import threading

import gymnasium as gym
import numpy as np
import pytest
import torch

from aocsi_agents import Agent, make_agent
from aocsi_bench import AgentError, Policy, evaluate, trainer
from aocsi_bench.agent_specs.parsing import agent_specs_of
from aocsi_bench.agent_specs.saving import saved
from aocsi_bench.rollout.protocol import HELD_OUT
from aocsi_gym import FeatureObservation

H = 15


def played(agent):
    episodes = evaluate(agent, "trap", 3, 1, horizon=H).episodes
    return episodes.query("phase == 'eval'")["throughput"].tolist()


def own_loop(form, act, features=False, reset=lambda: None):
    env = gym.make(f"AoCSISched-{form}-v0", scenario="trap", horizon=H)
    env, totals = FeatureObservation(env) if features else env, [0.0] * 3
    for episode in range(3):
        reset()
        obs, truncated = env.reset(seed=None if episode else HELD_OUT)[0], False
        while not truncated:
            obs, reward, _, truncated, _ = env.step(act(obs, env))
            totals[episode] += reward / H
    return pytest.approx(totals)


def test_a_torch_module_on_features():
    network = torch.nn.Linear(30, 10)
    expected = own_loop("Scores", lambda obs, _: network(torch.tensor(obs)).detach().numpy(), True)
    assert played(Policy(network, form="scores", features=True)) == expected


def test_the_sequential_form_gets_masks():
    def oldest(obs, action_masks):
        return torch.tensor(obs[10:20] * action_masks).argmax()

    def act(obs, env):
        return int(oldest(obs, env.get_wrapper_attr("action_masks")()))

    assert played(Policy(oldest, form="sequential")) == own_loop("Sequential", act)


def test_memory_lasts_for_one_episode():
    seen = []

    def in_turn(obs):
        seen.append(obs)
        return len(seen) % 45

    policy = Policy(in_turn, form="subset", reset=seen.clear)
    assert played(policy) == own_loop("Subset", lambda obs, _: in_turn(obs), reset=seen.clear)


@pytest.mark.parametrize("function", [lambda obs: 7, lambda obs: np.linspace(-1, 1, 10)])
def test_a_bare_function_of_another_form_is_pointed_to_policy(function):
    with pytest.raises(AgentError, match=r"use Policy\(function, form="):
        played(function)


def test_bad_policies_are_named():
    with pytest.raises(ValueError, match="form"):
        Policy(len, form="score")
    with pytest.raises(AgentError, match=r"must return one action of Discrete\(45\)"):
        played(Policy(lambda obs: np.zeros(44), form="subset"))


def test_a_policy_from_a_file_is_saved_with_its_classes(tmp_path):
    (file := tmp_path / "own_file.py").write_text(
        "from aocsi_bench import Policy\n"
        "class Counter:\n"
        "    def reset(self): self.count = 0\n"
        "    def __call__(self, obs):\n"
        "        self.count += 1\n"
        "        return self.count\n"
        "mine = Policy(Counter(), form='subset')\n"
    )
    expected = played(f"{file}:mine")
    with agent_specs_of(f"{file}:mine")[0].for_run(0, {}) as agent:
        assert saved(agent) is None
        suffix, content = saved(agent, anything=True)
    file.unlink()
    assert "own_file" not in sys.modules
    (tmp_path / f"kept{suffix}").write_bytes(content)
    assert played(tmp_path / "kept.pkl") == expected


@pytest.mark.new_processes
def test_a_saved_agent_keeps_what_starting_it_would_wipe(tmp_path):
    class Favourite(Agent):
        def start(self, problem, seed=0):
            super().start(problem, seed)
            self.first = 0

        def act(self, obs, info):
            return np.isin(np.arange(10), [self.first, self.first + 1])

    @trainer
    def mine(trial):
        (agent := Favourite()).start(trial.problem)
        agent.first = 8
        return agent

    evaluate(mine, "trap", 3, 1, horizon=H, out=tmp_path)
    assert played(tmp_path / "models/trap/mine") == played(mine) != played(Favourite)


@pytest.mark.new_processes
def test_a_saved_policy_that_holds_its_training_environment_loads(tmp_path):
    @trainer
    def mine(trial):
        env = trial.make()
        env.reset()
        return lambda obs: np.arange(env.action_space.n) < 2

    evaluate(mine, "trap", 3, 1, horizon=H, out=tmp_path)
    assert played(tmp_path / "models/trap/mine") == played(mine)


def test_what_cannot_be_saved_says_why():
    lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be pickled"):
        saved(Policy(lambda obs: lock), anything=True)
    assert saved(make_agent("pooled-mgf", "trap"))[0] == ".npz"
