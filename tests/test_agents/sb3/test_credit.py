import numpy as np
import pandas as pd
import pytest
import torch
from stable_baselines3 import PPO

from aocsi_agents import Problem, make_agent
from aocsi_agents.sb3 import AoCSIVecEnv, IndexPolicy
from aocsi_agents.sb3.credit.algorithm import draw, service_log_prob, surplus
from aocsi_agents.sb3.credit.cells import Cells
from aocsi_agents.sb3.credit.policies import AttentionNetwork, CellNetwork
from aocsi_agents.sb3.index_policy import plackett_luce_log_prob
from aocsi_bench import evaluate
from aocsi_gym import Channel, Scenario, SharedChain, load_scenario
from aocsi_gym.model.scenario import FAIR_FLOOR

torch.set_num_threads(1)
FAST = Channel([[0.5, 0.4, 0.1], [0.25, 0.5, 0.25], [0.1, 0.4, 0.5]], [0, 1, 3])
UNEVEN = Scenario(
    [FAST, FAST, Channel.on_off(0.6, 0.5)], 1, arrivals=0.8, buffer=[3, 7, 5], delay_cost=0.1
)


def played(scenario, slots=70, **sizes):
    """Each slot of random play: cells, raw observations after it, credit and rewards."""
    env = AoCSIVecEnv(scenario, 5, form="scores", features=True, **sizes)
    problem, rng = Problem.of(env.scenario), np.random.default_rng(0)
    cells = Cells(problem.n_users, problem.budget, **Cells.kind_of(problem))
    env.seed(0)
    obs = env.reset()
    for _ in range(slots):
        before, raw = cells.read(obs), env.simulator.observations.copy()
        served = draw(np.zeros(before.shape, np.float32), 1, problem.budget, rng)[0]
        obs, rewards, dones, infos = env.step(served.astype(np.float32))
        last = np.stack([info["terminal_observation"] for info in infos]) if dones.any() else obs
        credit = cells.credit(problem, before, served, cells.read(last))
        yield cells, before, env.lanes.layout.blocks(raw), credit, rewards


@pytest.mark.parametrize("max_age", [1, 5, 1000])
@pytest.mark.parametrize("scenario", ["rayleigh", "latency", "beams", UNEVEN])
def test_credit_sums_to_the_reward(scenario, max_age):
    for cells, before, raw, credit, rewards in played(scenario, horizon=30, max_age=max_age):
        assert credit.sum(1) == pytest.approx(rewards, abs=1e-5)
        users, states, ages, _ = cells.split(before)
        assert (users == np.arange(cells.n_users)).all()
        assert (states == raw["csi"]).all() and (ages + 1 == raw["aocsi"]).all()


def test_fair_weights_end_as_the_slopes_of_the_objective():
    *_, (cells, before, raw, credit, _) = played("fair-trap", slots=1000)
    slopes = 1 / (FAIR_FLOOR + raw["total"])
    slopes /= np.exp(np.log(slopes).mean(1, keepdims=True))
    assert slopes.max() > 1.2
    assert cells.weights(cells.split(before)[3]) == pytest.approx(slopes, rel=0.02)
    assert credit[credit > 0] == pytest.approx(slopes[credit > 0], rel=0.02)


@pytest.mark.parametrize("budget", [1, 2, 3])
def test_service_probabilities_and_gradients_by_enumeration(budget):
    indices = torch.tensor([0.15, -0.5, 1.0, 0.0], requires_grad=True)
    orders = torch.cartesian_prod(*[torch.arange(4)] * budget).reshape(-1, budget)
    orders = orders[[len(set(order)) == budget for order in orders.tolist()]]
    chances = plackett_luce_log_prob((indices / 0.5).expand(len(orders), 4), orders).exp()
    exact = chances @ torch.nn.functional.one_hot(orders, 4).sum(1).float()
    slopes = [torch.autograd.grad(exact[u], indices, retain_graph=True)[0][u] for u in range(4)]

    many = np.tile(indices.detach().numpy(), (200_000, 1))
    served, rivals = map(torch.as_tensor, draw(many, 0.5, budget, np.random.default_rng(0)))
    assert (served.sum(1) == budget).all()
    assert served.float().mean(0).tolist() == pytest.approx(exact.tolist(), abs=0.004)
    margins = (indices - rivals) / 0.5
    stated = service_log_prob(margins, torch.tensor(True)).exp()
    assert stated.mean(0).tolist() == pytest.approx(exact.tolist(), abs=0.004)
    (served * service_log_prob(margins, served)).mean(0).sum().backward()
    assert indices.grad.tolist() == pytest.approx(np.array(slopes), abs=0.005)


@pytest.mark.parametrize("budget", [1, 3, 5])
def test_surplus_is_what_the_best_sum_loses_without_a_user(budget):
    indices = np.random.default_rng(0).random((3, 5))
    for own, found in zip(indices, surplus(indices, budget), strict=True):
        without = [np.sort(np.delete(own, user))[-budget:].sum() for user in range(5)]
        assert found == pytest.approx(np.sort(own)[-budget:].sum() - without)


@pytest.mark.parametrize("kind", [CellNetwork, AttentionNetwork])
def test_distinct_cells_give_what_each_slot_alone_gives(kind):
    slots = list(played("latency"))
    cells, batch = slots[0][0], np.concatenate([slot[1] for slot in slots])
    assert len(cells.distinct(batch)[0]) < batch.size / 2
    network = kind(cells, 8, True)
    alone = torch.cat([network(batch[at : at + 1]) for at in range(0, 350, 50)], 1)
    assert torch.allclose(network(batch)[:, ::50], alone, atol=1e-5)
    changed = batch[:1].copy()
    changed[0, 0] += 1
    same = torch.equal(network(changed)[0, 0, 1:], network(batch[:1])[0, 0, 1:])
    assert same == (kind is CellNetwork)


def test_credit_scales_to_many_different_users():
    crowd = load_scenario("crowd").for_seed(0)
    few = Scenario(crowd.users[:100], 10, horizon=500)
    summary = evaluate(["index-ppo", "whittle"], few, 40, 1, eval_episodes=4).summary()
    scores = summary.set_index("agent")["score"]
    assert scores["index-ppo"] > 0.8 * scores["whittle"]


def test_attention_follows_a_beam_that_an_index_cannot():
    turning = 0.1 * np.eye(6) + 0.9 * np.roll(np.eye(6), 1, 1)
    beam = Scenario([SharedChain(turning, [0, 1], np.eye(6, dtype=int)[[3, 0, 4, 1, 5, 2]])], 1)
    episodes = evaluate(["attention-ppo", "index-ppo"], beam, 40, 1, eval_episodes=2).episodes
    earned = episodes.query("phase == 'eval'").groupby("agent")["throughput"].mean()
    assert earned["attention-ppo"] > 0.85  # of 0.9
    assert earned["attention-ppo"] > earned["index-ppo"]


@pytest.mark.parametrize("scenario", ["fair-trap", "latency"])
def test_index_ppo_learns_the_objective(scenario):
    episodes = evaluate(["index-ppo", "maf", "whittle"], scenario, 30, 1, eval_episodes=3).episodes
    reached = episodes.query("phase == 'eval'").groupby("agent")["objective"].mean()
    assert reached["index-ppo"] > 1.1 * reached.drop("index-ppo").max()


def test_without_identities_a_model_runs_at_any_size(tmp_path):
    agents = {"any": "index-ppo(identity=False)", "named": "index-ppo"}
    evaluate(agents, "bursty", 20, 1, eval_episodes=1, out=tmp_path)
    saved = {name: tmp_path / f"models/bursty/{name}/seed-0.zip" for name in agents}
    results = evaluate(saved, "bursty", 1, 1, n_users=1000, horizon=200, eval_episodes=1)
    assert results.summary()["score"].item() > 0.85
    assert "trained for N=10, and this scenario has N=1000" in results.skipped["bursty", "named"]
    for scenario, sizes, cause in [
        ("bursty", {"max_age": 8}, "max_age=32, and this scenario has max_age=8"),
        ("three-state", {}, "n_states=2, and this scenario has n_states=3"),
        ("fair-trap", {}, "fair=False, and this scenario has fair=True"),
    ]:
        assert cause in str(evaluate(saved["any"], scenario, 1, 1, horizon=5, **sizes))


@pytest.mark.parametrize("scenario", ["fair-spread", "busy", "hopping"])
def test_saved_models_score_alike_on_every_task(scenario, tmp_path):
    agents = ["index-ppo", "attention-ppo", "recurrent-ppo"]
    settings = {"episodes": 3, "seeds": 1, "horizon": 50, "eval_episodes": 2}
    trained = evaluate(agents, scenario, **settings, out=tmp_path).episodes
    saved = {name: tmp_path / f"models/{scenario}/{name}/seed-0.zip" for name in agents}
    assert PPO.load(saved["attention-ppo"]).num_timesteps == 150
    loaded = evaluate(saved, scenario, **settings).episodes
    held_out = trained.query("phase == 'eval'").reset_index(drop=True)
    pd.testing.assert_frame_equal(held_out.assign(slots=0), loaded)


def fitted(**options):
    agent = make_agent("index-ppo", "trap", **options)
    agent.fit(env := AoCSIVecEnv("trap", 10, form="scores", features=True), 1000)
    assert env.simulator.clock.any()
    return agent.model


@pytest.mark.parametrize(
    "option",
    [
        {"ent_coef": 0.5},
        {"target_kl": 1e-9},
        {"clip_range": 0.001},
        {"clip_range_vf": 0.001},
        {"normalize_advantage": True},
        {"gae_lambda": 0.9},
        {"temperature": 1.0},
        {"policy_kwargs": {"width": 8}},
    ],
    ids=lambda option: min(option),
)
def test_each_of_ppos_options_counts(option):
    usual, again, other = (fitted(**own).policy.index_table(2, 32) for own in ({}, {}, option))
    assert np.array_equal(usual, again) and not np.allclose(usual, other, atol=1e-4)


def test_another_policy_gets_stock_ppo():
    assert type(fitted(policy="MlpPolicy")) is PPO
    assert type(fitted(credit=False).policy) is IndexPolicy
    with pytest.raises(ValueError, match="need credit"):
        make_agent("attention-ppo", policy="MlpPolicy")
    with pytest.raises(ValueError, match="temperature must be"):
        fitted(temperature=0)


@pytest.mark.parametrize("agent", ["index-ppo", "attention-ppo"])
@pytest.mark.parametrize("n_users", [1, 3])
def test_everyone_may_be_served(agent, n_users):
    everyone = Scenario([Channel.on_off(0.9, 0.4)] * n_users, n_users, horizon=20)
    episodes = evaluate([agent, "maf"], everyone, 4, 1, eval_episodes=1).episodes
    assert episodes.query("phase == 'eval'")["throughput"].nunique() == 1
