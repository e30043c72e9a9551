"""What the meter reports under fairness and queues, against plain loops."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import gmean

from aocsi_agents import make_agent
from aocsi_bench import evaluate, load_results, trainer, upper_bound, write_report
from aocsi_bench.ceilings.baseline import random_value
from aocsi_gym import Channel, Scenario, load_scenario
from conftest import SAMPLES


def by_hand(name, horizon, episodes):
    """Each episode's earnings `[slot, user]`, rewards, backlogs before each slot, and infos."""
    env = gym.make("AoCSISched-v0", scenario=name, horizon=horizon)
    scenario = env.unwrapped.scenario
    agent, n_users = make_agent("myopic", scenario), scenario.n_users
    rates = np.array([user.rates for user in scenario.users])
    for episode in range(episodes):
        (obs, info), slots = env.reset(seed=None if episode else 0), []
        for _ in range(horizon):
            mask, backlog = agent.act(obs, info), obs[2 * n_users : 3 * n_users]
            obs, reward, _, _, info = env.step(mask)
            found = rates[range(n_users), obs[:n_users].astype(int)]
            earned = mask * (np.minimum(found, backlog) if scenario.queues else found)
            slots.append((earned, reward, backlog, info.get("lost")))
        yield *map(np.array, zip(*slots, strict=True)), obs[2 * n_users :]


def test_queue_measures():
    rows = evaluate("myopic", "latency", 3, 1, horizon=200).episodes
    for row, (earned, _, backlog, lost, last) in zip(
        rows.itertuples(), by_hand("latency", 200, 3), strict=False
    ):
        assert row.throughput == pytest.approx(earned.sum() / 200)
        assert row.worst_throughput == pytest.approx(earned.sum(axis=0).min() / 200)
        assert row.mean_delay == pytest.approx(backlog.sum() / earned.sum())
        assert row.lost == pytest.approx(lost.sum() / (lost.sum() + earned.sum() + last.sum()))
        queued = backlog.sum() / 200 - row.expected_throughput
        assert row.objective == pytest.approx(row.expected_throughput - 0.03 * queued)


def test_expected_packets_are_unbiased_at_old_ages_too():
    slow = Channel([[0.995, 0.005], [0.01, 0.99]], [1, 4])
    scenario = Scenario([slow] * 100, 1, 2000, arrivals=0.02, buffer=3)
    rows = evaluate(["maf", "random"], scenario, 40, 1, eval_episodes=1).episodes
    for _, own in rows.groupby("agent"):
        luck = own["throughput"] - own["expected_throughput"]
        assert abs(luck.mean()) < 4 * luck.sem() < 0.02


def test_the_fair_objective_is_of_whole_episodes_however_they_are_played():
    @trainer
    def side_by_side(trial):
        envs, scenario = trial.make_vec(3), load_scenario("fair-rayleigh", horizon=50)
        (obs, info), agents = envs.reset(), [make_agent("myopic", scenario) for _ in range(3)]
        for _ in range(50):
            masks = [one.act(obs[k], {"aocsi": info["aocsi"][k]}) for k, one in enumerate(agents)]
            obs, *_, info = envs.step(np.array(masks))

    results = evaluate(["myopic", side_by_side], "fair-rayleigh", 3, 1, horizon=50)
    floor = load_scenario("fair-rayleigh").fair_floor
    right = [gmean(floor + own[0].mean(axis=0)) for own in by_hand("fair-rayleigh", 50, 3)]
    assert results.episodes["objective"][:3].tolist() == pytest.approx(right)
    assert results.per_seed["train_objective"].tolist() == pytest.approx([np.mean(right)] * 2)


@pytest.mark.parametrize(("name", "value"), [("busy", 3.363515), ("latency", 1.402763)])
def test_randoms_value_with_queues(name, value):
    assert random_value(load_scenario(name)) == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize("name", ["latency", "fair-trap"])
def test_the_agent_random_earns_randoms_value(name):
    rows = evaluate("random", name, 300, 1, horizon=100, eval_episodes=1).episodes
    assert rows["objective"].mean() == pytest.approx(
        rows["random"][0], abs=4 * rows["objective"].sem()
    )


def test_agents_are_ranked_by_the_objective(tmp_path):
    evaluate(["myopic", "maf"], "fair-trap", 2, 3, horizon=200, out=tmp_path)
    results = load_results(tmp_path)
    summary = results.summary()
    assert (
        summary["agent"].tolist() == ["maf", "myopic"]
        and summary["throughput"].is_monotonic_increasing
    )
    assert "geometric mean" in write_report(results, tmp_path).read_text()


@pytest.mark.parametrize("task", [{"objective": "fair"}, {"arrivals": 0.3, "buffer": 3}])
def test_replayed_channels_have_no_proven_ceiling(task):
    scenario = load_scenario(SAMPLES / "v1/replayed.toml", horizon=30).with_task(**task)
    results = evaluate(["maf", "mgf"], scenario, 2, 2)
    assert results.per_seed["objective"].notna().all() and results.per_seed["score"].isna().all()
    assert "no ceiling is proven" in str(results)


def test_a_runs_delay_and_loss_are_of_sums():
    slow = Scenario([Channel.on_off(0.99, 0.01)] * 2, 1, 50, arrivals=0.05, buffer=2)
    results = evaluate("maf", slow, 1, 1, eval_episodes=200)
    rows, run = results.episodes.query("phase == 'eval'"), results.per_seed.iloc[0]
    assert rows["mean_delay"].isna().any()  # nothing was sent, yet packets waited
    assert run["mean_delay"] == pytest.approx(rows["queued"].sum() / rows["throughput"].sum())
    assert run["lost"] == pytest.approx(np.average(rows["lost"], weights=rows["arrived"]))


def test_episodes_of_mixed_lengths_each_have_their_own_yardsticks():
    @trainer
    def mixed(trial):
        env = trial.make()
        for length in [100] * 3 + [1] * 60 + [20] * 2:
            env.reset()
            for _ in range(length):
                env.step(env.action_space.sample())

    scenario = load_scenario("latency", horizon=100)
    rows = evaluate(mixed, scenario, 4, 1).episodes
    for column, figure in (("random", random_value), ("best", upper_bound)):
        own = [figure(scenario.resized(horizon=length)) for length in (100, 1, 20)]
        assert rows[column].mean() == pytest.approx(np.average(own, weights=[300, 60, 40]))


@pytest.mark.parametrize(
    "scenario",
    [load_scenario("fair-trap", budget=10, horizon=30), load_scenario("busy", horizon=1)],
)
def test_there_is_no_score_where_there_is_nothing_to_win(scenario):
    assert evaluate("maf", scenario, 2, 2).per_seed["score"].isna().all()
