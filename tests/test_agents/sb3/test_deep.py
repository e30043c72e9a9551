import importlib.util
from itertools import permutations

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO

from aocsi_agents import make_agent
from aocsi_agents.sb3 import AoCSIVecEnv, IndexPolicy
from aocsi_agents.sb3.index_policy import plackett_luce_entropy, plackett_luce_log_prob
from aocsi_bench import AgentError, evaluate, optimum
from aocsi_bench.rollout.protocol import HELD_OUT
from aocsi_gym import Channel, DictObservation, FeatureObservation, Scenario

DEEP = ["ppo", "a2c", "dqn", "maskable-ppo", "index-ppo"]
torch.set_num_threads(1)


def make(form="", **arguments):
    return gym.make(f"AoCSISched{form}-v0", **{"scenario": "trap", "horizon": 20} | arguments)


def test_stock_ppo_works_as_it_is_and_refuses_another_budget(tmp_path):
    model = PPO("MlpPolicy", gym.make("AoCSISched-v0"), n_steps=64).learn(128)
    model.save(tmp_path / "model")
    assert PPO.load(tmp_path / "model", gym.make("AoCSISched-v0")).num_timesteps == 128
    with pytest.raises(ValueError, match="Action spaces do not match"):
        PPO.load(tmp_path / "model", gym.make("AoCSISched-v0", budget=3))


@pytest.mark.parametrize("budget", [1, 3, 5])
def test_log_probabilities_by_enumeration(budget):
    logits = torch.tensor([0.3, -1.0, 2.0, 0.0, 1.1], dtype=torch.float64, requires_grad=True)
    orders, weights = list(permutations(range(5), budget)), logits.detach().exp().numpy()
    expected = [
        np.prod(
            [
                weights[u] / (weights.sum() - weights[list(order[:k])].sum())
                for k, u in enumerate(order)
            ]
        )
        for order in orders
    ]
    log_prob = plackett_luce_log_prob(logits.expand(len(orders), 5), torch.tensor(orders))
    assert log_prob.exp().tolist() == pytest.approx(expected)
    assert sum(expected) == pytest.approx(1)
    entropy = plackett_luce_entropy(logits.expand(len(orders), 5), torch.tensor(orders))
    assert np.dot(expected, entropy.tolist()) == pytest.approx(-np.dot(expected, np.log(expected)))
    assert torch.autograd.grad((log_prob + entropy).sum(), logits)[0].isfinite().all()


def test_draws_have_the_stated_probabilities():
    env = make("-Scores", n_users=4, budget=2)
    policy = PPO(IndexPolicy, env, seed=0).policy
    obs = torch.tensor([[0, 1, 1, 0, 1, 2, 9, 30.0]]).expand(40_000, -1)
    with torch.no_grad():
        policy.actor.out.weight *= 30
        actions, _, log_prob = policy(obs)
        assert torch.equal(policy.evaluate_actions(obs, actions)[1], log_prob)
    _, first, counts = np.unique(actions, axis=0, return_index=True, return_counts=True)
    assert counts / 40_000 == pytest.approx(log_prob[first].exp().numpy(), abs=0.008)
    assert counts.max() > 1.5 * counts.min()


def test_index_ppo_keeps_the_budget_with_100_users():
    results = evaluate("index-ppo", "three-state", 4, 1, n_users=100, horizon=500, eval_episodes=1)
    assert (results.episodes["dropped"] == 0).all()
    env = AoCSIVecEnv("onoff", 8, form="scores", features=True, n_users=100)
    actions, _ = PPO(IndexPolicy, env).predict(env.reset())
    assert ((actions > 0).sum(axis=1) == 40).all()
    assert [(info["aocsi"] == 1).sum() for info in env.step(actions)[3]] == [40] * 8


@pytest.mark.parametrize(("n_users", "stops"), [(10, False), (1000, True)])
def test_ppo_stops_an_update_that_diverges(n_users, stops, tmp_path):
    evaluate("ppo", "onoff", 40, 1, n_users=n_users, horizon=100, eval_episodes=1, out=tmp_path)
    model = PPO.load(tmp_path / "models/onoff/ppo/seed-0.zip")
    assert (model._n_updates < 2 * model.n_epochs) == stops  # two rollouts


def test_index_ppo_learns_an_index(tmp_path):
    summary = evaluate("index-ppo", "bursty", 60, 1, eval_episodes=2, out=tmp_path).summary()
    assert summary["score"][0] > 0.85
    table = PPO.load(tmp_path / "models/bursty/index-ppo/seed-0.zip").policy.index_table(2, 32)
    assert table[:, 1, 0].min() > table[:, 0, 0].max()


def test_learners_get_exactly_their_slots_and_saved_models_score_alike(tmp_path):
    settings = {"episodes": 7, "seeds": 1, "horizon": 310, "eval_episodes": 2}
    trained = evaluate(DEEP, "trap", **settings, out=tmp_path).episodes
    assert trained.groupby("agent").size().tolist() == [9] * 5
    saved = {name: tmp_path / f"models/trap/{name}/seed-0.zip" for name in DEEP}
    assert PPO.load(saved["ppo"]).num_timesteps == DQN.load(saved["dqn"]).num_timesteps == 2170
    assert MaskablePPO.load(saved["maskable-ppo"]).num_timesteps == 2 * 2170
    loaded = evaluate(saved, "trap", **settings).episodes
    held_out = trained.query("phase == 'eval'").reset_index(drop=True)
    pd.testing.assert_frame_equal(held_out.assign(slots=0), loaded)  # loaded ones play none here


def test_training_meets_the_same_fading_as_other_agents():
    on, off = Channel.on_off(0.9, 0.4), Channel.on_off(0.2, 0.1)
    everyone = Scenario([on, on], 2, horizon=12, changes={5: [off, on]})
    episodes = evaluate(["maf", "ppo(n_envs=4)"], everyone, 12, 1).episodes
    episodes["later"] = episodes["episode"] > 4
    totals = episodes.groupby(["agent", "phase", "later"])[
        ["throughput", "expected_throughput"]
    ].sum()
    pd.testing.assert_frame_equal(totals.loc["maf"], totals.loc["ppo(n_envs=4)"])


def test_a_learner_updates_within_its_budget_or_is_skipped(tmp_path):
    agents = {"few": "ppo(n_steps=512, n_epochs=1)", "many": "ppo(n_steps=512, n_envs=10)"}
    results = evaluate(agents, "trap", 10, 1, horizon=110, eval_episodes=1, out=tmp_path)
    assert PPO.load(tmp_path / "models/trap/few/seed-0.zip")._n_updates == 2
    assert "made no update in 1,100 slots" in results.skipped["trap", "many"]


def test_many_lanes_get_no_free_looks():
    slow = Scenario([Channel.on_off(0.99, 0.01)] * 2, 1, horizon=20)
    results = evaluate(["ppo", "maf"], slow, 3, 1, eval_episodes=1)
    assert results.runs[0]["hyperparameters"]["n_envs"] == 3
    assert results.episodes["best"].nunique() == 1


def test_episodes_cut_short_are_measured_against_their_own_ceiling():
    slow = Scenario([Channel.on_off(0.99, 0.01)] * 2, 1, horizon=20)
    train = evaluate("ppo(n_envs=2)", slow, 3, 1).episodes.query("phase == 'train'")
    assert train["best"].tolist() == pytest.approx([optimum(slow.resized(horizon=15))] * 3)


def test_results_do_not_depend_on_jobs():
    one, two = (evaluate("a2c", "trap", 4, 2, horizon=500, eval_episodes=1, jobs=j) for j in (1, 2))
    pd.testing.assert_frame_equal(one.episodes, two.episodes, check_exact=True)


@pytest.mark.parametrize(
    ("algorithm", "form", "wrapper"),
    [
        (PPO, "", None),
        (A2C, "-Scores", FeatureObservation),
        (DQN, "-Subset", DictObservation),
        (MaskablePPO, "-Sequential", None),
        (MaskablePPO, "-Sequential", DictObservation),
    ],
)
def test_a_users_model_scores_as_in_its_own_loop(algorithm, form, wrapper):
    env = wrapper(make(form)) if wrapper else make(form)
    model = algorithm(
        "MultiInputPolicy" if wrapper is DictObservation else "MlpPolicy", env, seed=0
    )
    (obs, _), total, truncated = env.reset(seed=HELD_OUT), 0, False
    while not truncated:
        masked = algorithm is MaskablePPO
        masks = {"action_masks": env.get_wrapper_attr("action_masks")()} if masked else {}
        obs, reward, _, truncated, _ = env.step(model.predict(obs, deterministic=True, **masks)[0])
        total += reward
    episodes = evaluate(model, "trap", 1, 1, horizon=20).episodes
    assert episodes["throughput"].iloc[-1] == pytest.approx(total / 20)
    assert "trained for N=10, and this scenario has N=" in str(evaluate(model, "onoff-small", 1, 1))


def test_a_fitted_agent_acts_on_raw_observations():
    env, agent = make(), make_agent("maskable-ppo", "trap")
    agent.fit(AoCSIVecEnv("trap", 10, form=agent.form, features=True), 100)
    assert agent.act(*env.reset(seed=0)).sum() == 2


def test_agents_that_cannot_run_are_skipped_with_the_reason():
    results = evaluate(["dqn", "maf"], "onoff", 1, 1, n_users=100, horizon=5)
    assert "dqn skipped: 100 choose 40" in str(results)
    assert results.summary()["agent"].tolist() == ["maf"]


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r'pip install "\.\[sb3\]"'):
        make_agent("ppo")


def test_a_network_that_has_diverged_gets_no_score():
    with pytest.raises(AgentError, match="diverged"):
        evaluate("index-ppo(learning_rate=1e30)", "trap", 8, 1, horizon=100)


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        ("recurrent-ppo(form='mask')", "unknown form"),
        ("index-ppo(form='subset')", "always has"),
        ("ppo(n_steps=0)", "n_steps must be"),
        ("ppo(gamma=2.0)", "gamma must be"),
    ],
)
def test_bad_options_are_named(agent, message):
    with pytest.raises(ValueError, match=message):
        make_agent(agent)
