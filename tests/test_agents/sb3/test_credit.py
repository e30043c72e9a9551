import io

import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO

from aocsi_agents import Problem, make_agent
from aocsi_agents.base import CannotRun
from aocsi_agents.sb3 import AoCSIVecEnv, IndexPolicy
from aocsi_agents.sb3.credit.algorithm import draw, service_log_prob, surplus
from aocsi_agents.sb3.credit.cells import Cells
from aocsi_agents.sb3.credit.policies import AttentionNetwork, CellNetwork
from aocsi_agents.sb3.index_policy import plackett_luce_log_prob
from aocsi_agents.sb3.trained import TrainedModel
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.rollout.run import run
from aocsi_gym import Channel, Scenario, SharedChain, load_scenario
from aocsi_gym.scenario import FAIR_FLOOR

torch.set_num_threads(1)
FAST = Channel([[0.5, 0.4, 0.1], [0.25, 0.5, 0.25], [0.1, 0.4, 0.5]], [0, 1, 3])
UNEVEN = Scenario(
    [FAST, FAST, Channel.on_off(0.6, 0.5)], 1, arrivals=0.8, buffer=[3, 7, 5], delay_cost=0.1
)


def played(scenario, slots=70, **sizes):
    """Each slot of random play: cells, raw observations after it, credit and rewards."""
    env = AoCSIVecEnv(scenario, 5, form="scores", features=True, **sizes)
    problem, rng = Problem.of(env.scenario), np.random.default_rng(0)
    cells = Cells(problem.n_users, problem.budget, **Cells.arguments_for(problem))
    env.seed(0)
    obs = env.reset()
    for _ in range(slots):
        before, raw = cells.read(obs), env.simulator.observations.copy()
        served = draw(np.zeros(before.shape, np.float32), 1, problem.budget, rng)[0]
        obs, rewards, dones, infos = env.step(served.astype(np.float32))
        last = np.stack([info["terminal_observation"] for info in infos]) if dones.any() else obs
        credit = cells.credit(problem, before, served, cells.read(last))
        yield cells, before, env.lanes.raw_layout.blocks(raw), credit, rewards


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


def reached(agent, scenario, episodes, column="expected_throughput"):
    """The mean over held-out episodes, and the saved model."""
    agent = make_agent(agent) if isinstance(agent, str) else TrainedModel.loaded(agent)
    outcome = run(agent, scenario, 0, Protocol(episodes, 3), keep_model=True)
    mean = np.mean([row[column] for row in outcome.rows if row["phase"] == "eval"])
    return mean, outcome.model and outcome.model[1]


def gain_share(agent, scenario, episodes):
    own, least, most = (reached(one, scenario, episodes)[0] for one in (agent, "maf", "whittle"))
    return (own - least) / (most - least)


def test_credit_scales_to_many_different_users():
    many = Scenario(load_scenario("crowd").for_seed(0).users[:100], 10, horizon=400)
    assert gain_share("index-ppo", many, 50) > 0.8


def test_attention_follows_a_beam():
    turning = 0.1 * np.eye(6) + 0.9 * np.roll(np.eye(6), 1, 1)
    chain = SharedChain(turning, [0, 1], np.eye(6, dtype=int)[[3, 0, 4, 1, 5, 2]])
    assert reached("attention-ppo", Scenario([chain], 1, horizon=300), 100)[0] > 0.85  # of 0.9


@pytest.mark.parametrize("name", ["fair-trap", "latency"])
def test_index_ppo_learns_the_objective(name):
    scenario = load_scenario(name, horizon=400)
    own, *others = (
        reached(agent, scenario, 50, "objective")[0] for agent in ("index-ppo", "maf", "whittle")
    )
    assert own > 1.1 * max(others)


def test_without_identities_a_model_runs_at_any_size():
    small, large = (load_scenario("bursty", n_users=n, horizon=100) for n in (10, 1000))
    anonymous = reached("index-ppo(identity=False)", small, 100)[1]
    assert gain_share(anonymous, large, 1) > 0.9
    with pytest.raises(CannotRun, match="trained for N=10, and this scenario has N=1000"):
        reached(reached("index-ppo", small, 1)[1], large, 1)
    for scenario, cause in [
        (small.resized(max_age=8), "max_age=32, and this scenario has max_age=8"),
        (load_scenario("three-state"), "n_states=2, and this scenario has n_states=3"),
        (load_scenario("fair-trap"), "fair=False, and this scenario has fair=True"),
    ]:
        with pytest.raises(CannotRun, match=cause):
            reached(anonymous, scenario, 1)


@pytest.mark.parametrize("agent", ["index-ppo", "attention-ppo", "recurrent-ppo"])
@pytest.mark.parametrize("name", ["fair-spread", "busy", "hopping"])
def test_saved_models_score_alike_on_every_task(agent, name):
    scenario = load_scenario(name, horizon=20).for_seed(0)
    mean, saved = reached(agent, scenario, 2, "objective")
    assert reached(saved, scenario, 2, "objective")[0] == mean
    algorithm = RecurrentPPO if agent == "recurrent-ppo" else PPO
    assert algorithm.load(io.BytesIO(saved)).num_timesteps == 40


def fitted(**options):
    agent = make_agent("index-ppo", "trap", **options)
    agent.fit(AoCSIVecEnv("trap", 10, form="scores", features=True), 100)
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
    mean, saved = reached(agent, everyone, 2)
    assert mean == pytest.approx(reached("maf", everyone, 2)[0])
    assert np.isfinite(PPO.load(io.BytesIO(saved)).policy.index_table(2, 32)).all()
