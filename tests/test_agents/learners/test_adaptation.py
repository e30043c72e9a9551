import json

import numpy as np
import pytest

from aocsi_agents import Problem, load_agent, make_agent
from aocsi_agents.index.table import constant_table
from aocsi_agents.learners.forced_exploration import spread_probes
from aocsi_agents.learners.simulated_rollouts import simulate_tables
from aocsi_bench import evaluate
from aocsi_bench.rollout.episode_log import EpisodeLog
from aocsi_bench.rollout.phase import episodes_of, play_episode
from aocsi_bench.rollout.protocol import Protocol
from aocsi_gym import AoCSISchedEnv, Channel, Scenario, load_scenario
from conftest import SAMPLES


def on_off(*pairs):
    return [Channel.on_off(p, r) for p, r in pairs]


BEFORE = on_off((0.8, 0.7), (0.5, 0.5), (0.2, 0.2))


def trained(scenario, episodes, seed=0):
    agent = make_agent("pooled-mgf", scenario, seed=seed)
    for env, recorder in episodes_of(EpisodeLog(scenario, seed, Protocol(episodes, 1), "train")):
        play_episode(agent, env, recorder)
    return agent


def steps(agent, users, n_slots, seed=0):
    """Yields the masks of `agent()`, which is asked for in each slot."""
    env = AoCSISchedEnv(Scenario(users, 1, horizon=n_slots))
    obs, info = env.reset(seed=seed)
    for _ in range(n_slots):
        mask = agent().schedule(obs[: len(users)], info["aocsi"])
        obs, *_, info = env.step(mask)
        yield mask.tolist()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("p", "r"), [(0.3, 0.3), (0.95, 0.175)], ids=["mean", "memory alone"])
def test_a_change_in_a_served_user_is_noticed(p, r, seed):
    agent = trained(Scenario(BEFORE, 1, changes={21: on_off((p, r)) + BEFORE[1:]}), 30, seed)
    assert agent.estimated_transitions()[0, :, 1] == pytest.approx([r, p], abs=0.15)
    assert agent.calm < 10_000


def test_an_unserved_user_who_improves_is_found():
    scenario = Scenario(BEFORE, 1, changes={21: BEFORE[:2] + on_off((0.95, 0.9))})
    episodes = evaluate("pooled-mgf", scenario, 50, 5, eval_episodes=1, effort=0).episodes
    earned = episodes.query("phase == 'train'").groupby("episode")["throughput"].mean()
    assert earned.loc[11:20].mean() == pytest.approx(BEFORE[0].mean_rate, abs=0.01)
    assert earned.loc[41:].mean() > 0.92  # 0.78 from the first user, and 0.95 from the last


def test_a_change_inside_an_episode_is_noticed_and_others_keep_their_evidence():
    agent = make_agent("pooled-mgf", Problem([[0, 1]] * 3, budget=1, horizon=100_000))
    list(steps(lambda: agent, BEFORE, 3000))
    agent.to_bytes()
    others = agent.weights[agent.packed >> 44 == 2].sum()
    masks = list(steps(lambda: agent, on_off((0.1, 0.1)) + BEFORE[1:], 1000))
    assert np.mean(masks[-300:], axis=0)[1] > 0.7
    assert agent.weights[agent.packed >> 44 == 0].sum() < 1000
    assert agent.weights[agent.packed >> 44 == 2].sum() > others > 0


@pytest.mark.parametrize("name", ["onoff", "three-state", "trap", "alternating", "fair-trap"])
def test_nothing_is_forgotten_without_a_change(name):
    scenario = load_scenario(name)
    agent = trained(scenario, 30)
    agent.freeze()
    assert agent.weights.sum() == 30 * scenario.horizon * scenario.budget


@pytest.mark.parametrize("n_slots", [1, 8, 100, 1000])
def test_looks_fit_the_budget_and_what_is_owed(n_slots):
    owed = np.array([0, 1.9, 2, 7, 500, 4, 4])
    starts, users = spread_probes(owed, 2, n_slots)
    assert (np.diff(starts) >= 0).all() and 0 <= starts[0] <= starts[-1] < n_slots
    assert np.bincount(starts).max() <= 2 and users[0] == 4
    counts = np.bincount(users, minlength=len(owed))
    assert (2 * counts <= owed).all()
    assert n_slots < 1000 or counts.tolist() == [0, 0, 1, 3, 31, 2, 2]


def test_a_rehearsal_earns_what_the_rule_does():
    users = on_off((0.9, 0.1), (0.6, 0.6))
    problem, matrices = Problem.of(Scenario(users, 1)), np.array([u.transition for u in users])
    indices = np.zeros((2, 2, problem.max_age, 2))
    indices[0, 0] = indices[1, 1] = 1  # each table always serves one user
    tables = [constant_table(own, np.arange(2), problem.horizon) for own in indices]
    assert simulate_tables(tables, matrices, problem, 200_000, 1) == pytest.approx(
        [0.5, 0.6], abs=0.01
    )


def test_it_does_not_inherit_the_weakness_of_one_price():
    users = on_off(*[(0.62, 0.58)] * 3, *[(0.95, 0.04)] * 4, *[(0.15, 0.8)] * 2)
    agents = ["mgf", "whittle", "pooled-mgf"]
    results = evaluate(agents, Scenario(users, 2), seeds=2, eval_episodes=100, effort=0)
    score = results.summary().set_index("agent")["score"]
    assert score["pooled-mgf"] > score["whittle"] - 0.01 > score["mgf"] + 0.03


def test_reloading_in_looks_and_alarms_changes_nothing(tmp_path):
    path, problem = tmp_path / "agent.npz", Problem([[0, 1]] * 3, budget=1, horizon=300)
    kept, in_look = make_agent("pooled-mgf", problem), []
    agents = [make_agent("pooled-mgf", problem)]

    def reloaded():
        agent = agents[-1]
        now = agent.elapsed + agent.slot
        if now % 37 == 0 or now in agent.look_at or now - 1 in agent.look_at:
            in_look.append(now - 1 in agent.look_at)
            agent.save(path)
            agents.append(load_agent(path))
        return agents[-1]

    for users in (BEFORE, BEFORE[::-1]):
        assert list(steps(reloaded, users, 700)) == list(steps(lambda: kept, users, 700))
    assert any(in_look) and kept.calm == agents[-1].calm < kept.drawn_at
    kept.freeze()
    kept.save(path)
    frozen = load_agent(path)
    assert list(steps(lambda: frozen, BEFORE, 100)) == list(steps(lambda: kept, BEFORE, 100))


def test_the_sample_of_version_3_opens():
    agent = load_agent(SAMPLES / "v3/pooled-mgf.npz")  # user 2 was the best, and then failed
    assert agent.calm < agent.elapsed - 2000 and len(agent.look_at)
    assert (
        np.mean(list(steps(lambda: agent, on_off((0.2, 0.2), (0.5, 0.5), (0.1, 0.1)), 300)), 0)[1]
        > 0.8
    )


@pytest.mark.parametrize("training", [True, False])
def test_a_learner_of_version_1_goes_on(tmp_path, training):
    arrays = dict(np.load(SAMPLES / "v1/pooled-mgf.npz"))
    np.savez(path := tmp_path / "old.npz", **arrays | {"training": training})
    agent = load_agent(path)
    assert (agent.sway > 0) == training
    users = on_off((0.3, 0.3), (0.3, 0.3), (0.85, 0.85), (0.3, 0.3))
    assert np.mean(list(steps(lambda: agent, users, 500)), axis=0)[2] > 0.5
    agent.save(path)
    assert json.loads(np.load(path)["header"].tobytes())["format_version"] == 3
    assert (load_agent(path).weights.sum() > arrays["weights"].sum()) == training


@pytest.mark.parametrize(
    "change",
    [
        {"sway": np.nan},
        {"calm": -1.0},
        {"owed": np.full(3, np.inf)},
        {"recent": np.zeros(1)},
        {"look_at": [1], "look_user": [3]},
        {"look_at": [2, 1], "look_user": [0, 1]},
    ],
)
def test_a_damaged_file_of_version_3_is_refused(tmp_path, change):
    np.savez(
        path := tmp_path / "agent.npz", **dict(np.load(SAMPLES / "v3/pooled-mgf.npz")) | change
    )
    with pytest.raises(ValueError, match="cannot read"):
        load_agent(path)
