import copy
import json

import numpy as np
import pytest

from aocsi_agents import CannotRun, Problem, load_agent, make_agent
from aocsi_agents.index.table import seek
from aocsi_bench import evaluate
from aocsi_bench.rollout.episode_log import EpisodeLog
from aocsi_bench.rollout.phase import episodes_of, play_episode
from aocsi_bench.rollout.protocol import Protocol
from aocsi_gym import AoCSISchedEnv, Channel, Scenario, load_scenario
from conftest import mixed_scenario

LEARNERS = ["online-mgf", "online-whittle", "pooled-mgf", "pooled-mgf(half_life=40, draws=2)"]


def drive(agent, env, state, n_slots):
    """Schedules from states and ages alone; gives the masks and the last state."""
    masks, n_users = [], env.scenario.n_users
    for _ in range(n_slots):
        masks.append(agent.schedule(state[0][:n_users], state[-1]["aocsi"]).tolist())
        state = env.step(masks[-1])
    return masks, state


def gains_at(agent, slot):
    """[user, age - 1, state] for all ages up to the problem's max_age."""
    table, cursor = agent.span()[0], np.empty(agent.problem.n_users, np.int32)
    seek(table, slot, cursor)
    ages = np.minimum(np.arange(agent.problem.max_age), table.max_age - 1)[:, None]
    cells = ages * table.width + np.arange(table.width)
    return table.bits.view(np.float32)[cursor[:, None, None] + cells]


@pytest.mark.parametrize(("scenario", "target"), [("onoff", 0.98), ("three-state", 0.87)])
def test_online_mgf_approaches_mgf(scenario, target):
    episodes = evaluate("online-mgf", scenario, horizon=10_000, eval_episodes=1).episodes
    late = episodes[episodes["episode"] > 90][["expected_throughput", "random", "mgf"]].mean()
    assert late["expected_throughput"] - late["random"] >= target * (late["mgf"] - late["random"])


def test_the_first_price_step_and_the_radius():
    agent, env = make_agent("online-mgf", load_scenario("onoff", horizon=50)), AoCSISchedEnv()
    drive(agent, env, env.reset(seed=0), 51)
    assert agent.price == pytest.approx((10 - 4) / 10)  # at price 0, all ten users ask
    visits, radius = agent.counts.sum(axis=-1), agent.confidence_sets()[1]
    assert visits.sum() == 50 * 4
    expected = np.sqrt(2 * 2 * np.log(2 * 32 * 2 * 10 * 2**2 / 0.05) / visits[visits > 0])
    assert radius[visits > 0] == pytest.approx(expected)
    assert (radius[visits == 0] == 2).all()


@pytest.mark.parametrize("options", [{}, {"radius_scale": 0.3, "positive_only": True}])
@pytest.mark.parametrize(
    "scenario", [mixed_scenario(horizon=300, max_age=20), load_scenario("three-state")]
)
def test_leaving_out_the_ages_that_are_alike_changes_no_gain(scenario, options):
    agent, kept = make_agent("online-mgf", scenario, **options), []
    for env, recorder in episodes_of(EpisodeLog(scenario, 0, Protocol(12, 1), "train")):
        whole = copy.deepcopy(agent)
        whole._distinct_ages = lambda: scenario.max_age
        kept.append(agent.span()[0].max_age)
        for slot in (0, scenario.horizon // 2, scenario.horizon - 1):
            assert gains_at(agent, slot) == pytest.approx(gains_at(whole, slot), 1e-6, 1e-9)
        play_episode(agent, env, recorder)
    assert kept[0] == 1 and 1 < kept[1] < scenario.max_age


@pytest.mark.parametrize("scenario", ["three-state", "trap", "alternating"])
def test_pooled_mgf_has_a_tenth_of_the_regret(scenario):
    results = evaluate(["online-mgf", "pooled-mgf"], scenario, seeds=3, eval_episodes=1)
    regret = results.summary().set_index("agent")["regret_vs_mgf"]
    assert regret["pooled-mgf"] < regret["online-mgf"] / 10


def test_forgetting_helps_on_drift():
    agents = {"keeps": "pooled-mgf(half_life=1e9)", "forgets": "pooled-mgf(half_life=2000)"}
    agents |= {"notices": "pooled-mgf", "knows": "myopic"}
    results = evaluate(agents, "drift", episodes=45, seeds=2, eval_episodes=1, effort=0)
    regret = results.summary().set_index("agent")["regret_vs_mgf"]
    assert regret["knows"] < regret["notices"] < regret["forgets"] < regret["keeps"] / 2


def test_a_user_who_looked_bad_is_tried_again():
    good, poor = Channel.on_off(0.9, 0.9), Channel.on_off(0.5, 0.5)
    env = AoCSISchedEnv(Scenario([good, poor], 1, horizon=5000))
    for seed in range(3):
        agent, ages = make_agent("pooled-mgf", env.scenario, seed=seed), np.ones(2, int)
        for slot in range(1000):  # user 0 is always found OFF, and user 1 ON half the time
            ages = np.where(agent.schedule([0, slot // 2 % 2], ages), 1, ages + 1)
        agent.end_episode()
        masks, _ = drive(agent, env, env.reset(seed=seed), 10_000)
        assert np.mean(masks[-500:], axis=0)[0] > 0.9


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.parametrize("at", [0, 30, 77])
def test_a_saved_learner_continues_identically(tmp_path, name, at):
    scenario = mixed_scenario(horizon=30)
    agent, envs = make_agent(name, scenario), [AoCSISchedEnv(scenario) for _ in range(2)]
    masks, state = drive(agent, envs[0], envs[0].reset(seed=0), at)
    envs[1].reset(seed=0)
    for mask in masks:
        envs[1].step(mask)
    agent.save(tmp_path / "agent.npz")
    loaded = load_agent(tmp_path / "agent.npz")
    assert drive(loaded, envs[1], state, 100)[0] == drive(agent, envs[0], state, 100)[0]
    assert (loaded.estimated_transitions() == agent.estimated_transitions()).all()


def test_unreadable_saved_learners(tmp_path):
    path = tmp_path / "agent.npz"
    make_agent("pooled-mgf", "trap").save(path)
    arrays = dict(np.load(path, allow_pickle=False))
    newer = json.dumps(json.loads(arrays["header"].tobytes()) | {"format_version": 5})
    for change, message in (
        ({"header": np.frombuffer(newer.encode(), np.uint8)}, "upgrade"),
        ({"chains": np.zeros((2, 2, 2))}, "chains does not fit"),
        ({"chains": np.array([{}])}, "cannot read"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(ValueError, match=message):
            load_agent(path)
    path.write_text("hello")
    with pytest.raises(ValueError, match=r"not an \.npz"):
        load_agent(path)


def test_a_saved_learner_is_evaluated_frozen(tmp_path):
    trained = evaluate("pooled-mgf", "trap", 5, 1, horizon=200, out=tmp_path).summary()
    saved = tmp_path / "models/trap/pooled-mgf/seed-0.npz"
    again = evaluate(saved, "trap", 5, 1, horizon=200).summary()
    assert again["throughput"][0] == trained["throughput"][0] and again["slots_used"].isna().all()
    assert evaluate(saved, "onoff", 1, 1).skipped


def test_bad_input_and_sizes():
    agent = make_agent("pooled-mgf", Problem([[0, 1]] * 3, budget=1))
    with pytest.raises(ValueError, match="csi of user 2"):
        agent.schedule([0, 1, 2], [1, 1, 1])
    with pytest.raises(CannotRun, match="lower max_age"):
        make_agent("online-mgf", load_scenario("onoff", n_users=10_000, max_age=4096))
