"""Queues and the fair objective, against their definitions."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from scipy import stats

from aocsi_gym import (
    BeliefObservation,
    Channel,
    DictObservation,
    FeatureObservation,
    RandomOnOff,
    Scenario,
    ScenarioError,
    load_scenario,
    save_scenario,
)
from aocsi_gym.wrappers.forms import FORMS, id_of
from conftest import SAMPLES, check_sb3

TASKS = ["latency", "fair-rayleigh", "hopping"]
ON = Channel.on_off(0.9, 0.3)


def test_queues_follow_the_definition_and_packets_are_conserved():
    queued = load_scenario("latency", horizon=3000).with_task(
        buffer=[3] * 5 + [12] * 5, arrivals=0.6
    )
    env = gym.make("AoCSISched-v0", scenario=queued)
    plain = gym.make("AoCSISched-v0", scenario=Scenario(queued.users, 3, 3000))
    (obs, _), _ = env.reset(seed=0), plain.reset(seed=0)
    assert not obs[20:].any()
    arrived = sent = lost = 0
    for _ in range(3000):
        mask, backlog = env.action_space.sample(), obs[20:]
        obs, reward, _, _, info = env.step(mask)
        assert (obs[:20] == plain.step(mask)[0]).all()
        own = mask * np.minimum(backlog, np.array([0, 1, 3])[obs[:10].astype(int)])
        assert (info["sent"], reward) == (
            own.sum(),
            pytest.approx(own.sum() - 0.03 * (backlog - own).sum()),
        )
        admitted = obs[20:] - (backlog - own)
        assert admitted.min() >= 0 and (obs[20:] <= queued.queues.buffer).all()
        assert not info["lost"] or (obs[20:] == queued.queues.buffer).any()
        arrived, sent, lost = (
            arrived + admitted.sum() + info["lost"],
            sent + own.sum(),
            lost + info["lost"],
        )
    assert arrived == sent + lost + obs[20:].sum() and lost > 1000
    assert arrived == pytest.approx(0.6 * 30_000, abs=4 * np.sqrt(18_000))


@pytest.mark.parametrize("mean", [0, 0.02, 0.45, 7, 800])
def test_arrivals_are_poisson(mean):
    env = gym.make("AoCSISched-v0", scenario=Scenario([ON] * 50_000, 1, arrivals=mean, buffer=1000))
    env.reset(seed=1)
    counts = env.step(np.zeros(50_000))[0][100_000:]
    levels = np.arange(1001)
    found = np.bincount(counts.astype(int), minlength=1001).cumsum() / 50_000
    assert np.abs(found - stats.poisson.cdf(levels, mean)).max() < 0.008


def test_arrivals_do_not_depend_on_actions():
    scenario, arrivals = Scenario([ON] * 4, 2, arrivals=0.5, buffer=1000), []
    for mask in ([0, 0, 0, 0], [1, 0, 1, 0]):
        env = gym.make("AoCSISched-v0", scenario=scenario)
        obs, sent = env.reset(seed=3)[0], 0
        for _ in range(50):
            before, obs = obs, env.step(mask)[0]
            sent += mask * np.minimum(before[8:], obs[:4])
        arrivals.append((obs[8:] + sent).tolist())
    assert arrivals[0] == arrivals[1]


def test_fair_rewards_add_up_to_the_objective():
    env = gym.make("AoCSISched-v0", scenario="rayleigh", objective="fair", horizon=50)
    rates = np.array([user.rates for user in env.unwrapped.scenario.users])
    for _ in range(2):
        assert not env.reset()[0][24:].any()
        totals, rewards = np.zeros(12), 0
        for slot in range(1, 51):
            mask = env.action_space.sample()
            obs, reward, *_ = env.step(mask)
            totals += mask * rates[range(12), obs[:12].astype(int)] / 50
            rewards += reward
            assert obs[24:] == pytest.approx([*totals, slot / 50])
        floor = 0.001 * rates.max()
        assert rewards == pytest.approx(np.log((floor + totals) / floor).sum())


@pytest.mark.filterwarnings("error", "ignore:.*different from the unwrapped")
@pytest.mark.parametrize("wrapper", [None, FeatureObservation, DictObservation, BeliefObservation])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", TASKS)
def test_both_checkers_are_silent(name, form, wrapper):
    env = gym.make(id_of(form), scenario=name, horizon=8)
    env = wrapper(env) if wrapper else env
    check_env(env, skip_render_check=wrapper is not None or form != "mask")
    check_sb3(env)


@pytest.mark.parametrize("features", [False, True])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", TASKS)
def test_vector_environments_equal_single_ones(name, form, features):
    from aocsi_agents.sb3 import AoCSIVecEnv

    given = {"scenario": name, "horizon": 6}
    native = gym.make_vec(
        "AoCSISched-v0", 3, form=form, features=features, autoreset_mode="SameStep", **given
    )
    singles = gym.make_vec(
        id_of(form),
        3,
        "sync",
        {"autoreset_mode": "SameStep"},
        [FeatureObservation] * features,
        **given,
    )
    sb3 = AoCSIVecEnv(num_envs=3, form=form, features=features, **given)
    sb3.seed(5), sb3.reset()
    np.testing.assert_equal(native.reset(seed=5), singles.reset(seed=5))
    for _ in range(60):
        action = singles.action_space.sample()
        ours, theirs = native.step(action), singles.step(action)
        assert data_equivalence(ours, theirs, exact=True)
        np.testing.assert_equal(sb3.step(action)[0], theirs[0])


@pytest.mark.parametrize("name", TASKS)
def test_a_copy_continues_and_renders_alike(name):
    env = gym.make("AoCSISched-v0", scenario=name, render_mode="ansi")
    env.reset(seed=0)
    for _ in range(20):
        env.step(mask := env.action_space.sample())
    twin = copy.deepcopy(env)
    np.testing.assert_equal(twin.step(mask), env.step(mask))
    assert twin.render() == env.render() and ("backlog" in env.render()) == (name == "latency")


@pytest.mark.parametrize("name", TASKS)
def test_files_round_trip_under_a_new_version(name, tmp_path):
    scenario = load_scenario(name, n_users=24).for_seed(1)
    save_scenario(scenario, tmp_path / "own.toml")
    assert (
        load_scenario(tmp_path / "own.toml")
        == scenario
        != Scenario(scenario.users, scenario.budget)
    )
    assert (tmp_path / "own.toml").read_text().startswith("format_version = 2")


def test_version_2_files_open():
    queued = load_scenario(SAMPLES / "v2/queues.toml")
    assert [user.rates.tolist() for user in queued.users] == [[0, 3], [0, 3], [0, 10]]
    assert (queued.queues.arrivals, queued.queues.buffer) == ((0.5, 0.5, 2), (4, 4, 20))
    assert queued.in_episode(3).queues.delay_cost == 0.01
    assert load_scenario(SAMPLES / "v2/fair.toml").for_seed(1).objective == "fair"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"arrivals": 1}, "both arrivals and a buffer"),
        ({"arrivals": 1, "buffer": 1001}, r"buffer must be a whole number in 1\.\.1000"),
        ({"arrivals": -1, "buffer": 5}, "arrivals must be a number"),
        ({"arrivals": float("nan"), "buffer": 5}, "arrivals must be a number"),
        ({"arrivals": [1] * 3, "buffer": 5}, "3 values for 2 users"),
        ({"arrivals": 1, "buffer": 5, "objective": "fair"}, "cannot be combined with queues"),
        ({"arrivals": 1, "buffer": 5, "packet_size": 0}, "must be positive"),
        ({"arrivals": 1, "buffer": 5, "packet_size": 2}, "above every rate"),
        ({"delay_cost": 0.1}, "needs queues"),
        ({"packet_size": 2}, "needs queues"),
        ({"objective": "fiar"}, "did you mean 'fair'"),
        ({"users": [Channel([[1]], [0.5])], "arrivals": 1, "buffer": 5}, "give a packet_size"),
        ({"users": [Channel([[1]], [0])], "objective": "fair"}, "a rate above 0"),
        ({"users": [RandomOnOff((0.4, 0.5), (0, 0))], "packet_size": 2}, "packet_size must be 1"),
    ],
)
def test_bad_tasks_are_named(arguments, message):
    with pytest.raises(ScenarioError, match=message):
        Scenario(**{"users": [ON, ON], "budget": 1} | arguments)


def test_rates_are_not_turned_into_packets_twice():
    with pytest.raises(ScenarioError, match="already in packets"):
        load_scenario("busy").with_task(packet_size=0.5)


def test_queues_in_only_some_groups_are_refused(tmp_path):
    groups = "{p = 0.9, r = 0.1, arrivals = 1, buffer = 4}, {p = 0.9, r = 0.1}"
    (tmp_path / "some.toml").write_text(f"budget = 1\nusers = [{groups}]")
    with pytest.raises(ScenarioError, match=r"users\[1\] lacks arrivals, which other users have"):
        load_scenario(tmp_path / "some.toml")
