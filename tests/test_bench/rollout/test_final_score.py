"""A final score is that of the policy as its author means it, whoever else is in the table."""

import pickle
from functools import partial

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from aocsi_agents import Agent, make_agent
from aocsi_bench import Policy, evaluate, load_results, trainer
from aocsi_gym import Channel, Scenario

HELD_OUT = ["adjusted", "score", "best", "best_kind", "random"]


@trainer
def fixed(trial, copies=1, lengths=()):
    envs = trial.make_vec(copies, "subset", autoreset_mode="SameStep")
    for length in (*lengths, trial.slots // copies - sum(lengths)):
        envs.reset()
        for _ in range(length):
            envs.step([0] * copies)
    return Policy(lambda obs: 0, "subset")


@pytest.mark.parametrize("case", range(4))
def test_a_final_score_depends_on_no_other_agent(case):
    generator = np.random.default_rng(case)
    agents = {"mgf": "mgf"}
    for name in "abc":
        lengths = tuple(generator.integers(1, 40, generator.integers(0, 4)).tolist())
        agents[name] = partial(fixed, copies=int(generator.integers(1, 4)), lengths=lengths)
    settings = {"scenario": "trap", "episodes": 1, "seeds": 1, "eval_episodes": 1}
    together = evaluate(agents, **settings).per_seed.set_index("agent")[HELD_OUT]
    assert set(together["best_kind"]) == {"pairs"}
    for name, agent in agents.items():
        alone = evaluate({name: agent}, **settings).per_seed.set_index("agent")[HELD_OUT]
        assert alone.loc[name].tolist() == together.loc[name].tolist()


class Myopic(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.dropout = torch.nn.Dropout(0.5)

    def forward(self, obs):
        return self.dropout(obs[:10] + obs[10:] / 64)


@pytest.mark.parametrize("hidden", [False, True])
def test_a_torch_module_plays_in_eval_mode_and_is_left_as_it_was(hidden):
    def policy(module):
        return Policy((lambda obs: module(torch.as_tensor(obs))) if hidden else module, "scores")

    training = Myopic()
    agents = {"as left": policy(training), "eval mode": policy(Myopic().eval())}
    table = evaluate(agents, "bursty", 2, 1, horizon=50, effort=0, in_process=True).per_seed
    assert table["adjusted"].nunique() == 1
    assert training.training and training.dropout.training


class BestMean(Agent):
    known_statistics = True

    def start(self, problem, seed=0):
        super().start(problem, seed)
        rates = [channel.mean_rate for channel in problem.channels]
        self.mask = np.arange(2) == np.argmax(rates)

    def act(self, obs, info):
        return self.mask


class PretrainedBestMean(BestMean):
    pretrained = True


def test_an_agent_gets_the_statistics_that_it_is_evaluated_on(tmp_path):
    good, bad = Channel.on_off(0.9, 0.9), Channel.on_off(0.1, 0.1)
    scenario = Scenario([good, bad], 1, 20, changes={2: [bad, good]})
    (tmp_path / "saved.pkl").write_bytes(pickle.dumps(make_agent("mgf")))

    @trainer
    def started_early(trial):
        return make_agent("mgf", scenario)

    agents = [BestMean, PretrainedBestMean, started_early, str(tmp_path / "saved.pkl")]
    table = evaluate(agents, scenario, 3, 1, effort=0).per_seed
    assert table["objective"].tolist() == pytest.approx([0.9] * 4)


def untrained_ppo(trial, sample):
    env = trial.make_sb3(1, "subset", features=True)
    model = PPO("MlpPolicy", env, n_steps=trial.slots, batch_size=trial.slots, learning_rate=0)
    torch.nn.init.zeros_(model.policy.action_net.weight)  # greedy serves one subset for ever
    return Policy(model.learn(trial.slots), sample=sample)


def test_a_model_is_measured_both_ways_and_a_clear_difference_gets_a_notice(tmp_path):
    agents = {
        name: trainer(partial(untrained_ppo, sample=name == "sampled"))
        for name in ("greedy", "sampled")
    }
    evaluate(agents, "fair-trap", 1, 2, horizon=100, eval_episodes=3, out=tmp_path)
    results = load_results(tmp_path)
    greedy, sampled = (results.summary().set_index("agent").loc[name] for name in agents)
    assert (greedy["sampled"], sampled["sampled"]) == (0, 1)
    assert greedy["score"] < -0.5 < sampled["score"]
    assert sampled["other_score"] == pytest.approx(greedy["score"])
    assert greedy["other_score"] == pytest.approx(sampled["score"], abs=0.2)
    assert "greedy acts greedily. Sampling would change" in " ".join(str(results).split())


def test_a_built_in_learner_chooses_on_validation_episodes_and_its_model_keeps_that(tmp_path):
    settings = {"scenario": "fair-trap", "episodes": 2, "seeds": 1, "horizon": 50}
    trained = evaluate("ppo", **settings, out=tmp_path).per_seed.iloc[0]
    assert trained["sampled"] == 1 and trained["score"] > trained["other_score"]
    assert (trained["slots_used"], trained["validation_slots"]) == (100, 2 * 10 * 50)
    (model,) = (tmp_path / "models").rglob("*.zip")
    assert evaluate(str(model), **settings).per_seed["sampled"].tolist() == [1]


def test_a_function_that_returns_logits_is_measured_both_ways():
    agents = {
        "logits": Policy(lambda obs: np.zeros(45), "subset"),
        "action": Policy(lambda obs: 0, "subset"),
    }
    results = evaluate(agents, "fair-trap", 1, 1, horizon=100, eval_episodes=3)
    logits, action = (results.per_seed.set_index("agent").loc[name] for name in agents)
    assert logits["score"] == action["score"] < -0.5 < logits["other_score"]
    assert np.isnan(action["other_score"])
