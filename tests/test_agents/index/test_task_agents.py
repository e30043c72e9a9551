"""Index agents under fairness and with queues."""

import json

import numpy as np
import pytest

from aocsi_agents import CannotRun, Problem, load_agent, make_agent
from aocsi_agents.index.evidence import new_evidence, record_arrivals
from aocsi_agents.learners.arrivals import draw_arrivals
from aocsi_bench import evaluate
from aocsi_bench.rollout.compiled import play_compiled
from aocsi_bench.rollout.episode_log import EpisodeLog
from aocsi_bench.rollout.phase import episodes_of, play_stepwise
from aocsi_bench.rollout.protocol import Protocol
from aocsi_gym import AoCSISchedEnv, load_scenario
from conftest import SAMPLES, mixed_scenario

PLAIN = mixed_scenario()
FAIR = PLAIN.with_task(objective="fair")
QUEUES = PLAIN.with_task(
    arrivals=[0, 0.2, 0.5, 0.9, 2, 0.4, 0.4],
    buffer=[2, 1, 5, 5, 3, 9, 4],
    delay_cost=0.05,
    packet_size=0.5,
)
ANYWHERE = [
    *["random", "maf", "static", "myopic", "whittle(check=False)", "pf", "pf(stale=True)"],
    *["mgf", "mgf(positive_only=True)", "online-mgf", "online-whittle"],
    *["pooled-mgf", "pooled-mgf(half_life=50)"],
]
CASES = [(name, scenario) for name in ANYWHERE for scenario in (FAIR, QUEUES)]
CASES += [("max-weight", QUEUES), ("longest-queue", QUEUES), ("pf", PLAIN)]


def told(env, obs, info):
    """The arguments of `schedule`."""
    n_users = env.scenario.n_users
    return obs[:n_users], info["aocsi"], obs[2 * n_users :] if env.scenario.queues else None


def drive(agent, env, state, n_slots):
    masks = []
    for _ in range(n_slots):
        masks.append(agent.schedule(*told(env, state[0], state[-1])).tolist())
        state = env.step(masks[-1])
    return masks, state


@pytest.mark.parametrize(("name", "scenario"), CASES)
def test_stepwise_compiled_and_scheduled_episodes_agree(name, scenario):
    def scheduled(agent, env, recorder):
        start = recorder.simulator.observations[0].copy(), {"aocsi": np.ones(scenario.n_users)}
        obs, *_ = drive(agent, env, start, scenario.horizon)[1]
        agent.observe(None, None, 0, obs)

    def played(play):
        agent = make_agent(name, scenario, seed=1)
        log = EpisodeLog(scenario, 0, Protocol(3, 1), "train")
        for env, recorder in episodes_of(log):
            play(agent, env, recorder)
            agent.end_episode()
        keys = ("objective", "throughput", "mean_age", "fairness", "worst_throughput")
        return np.array([[row[key] for key in keys] for row in log.rows])

    compiled = played(lambda agent, _, recorder: play_compiled(agent, recorder, True))
    for play in (lambda agent, env, _: play_stepwise(agent, env, True), scheduled):
        np.testing.assert_allclose(played(play), compiled, rtol=1e-9)


@pytest.mark.parametrize("name", ["pf", "pf(stale=True)", "max-weight", "longest-queue"])
def test_the_baselines_follow_their_definitions(name):
    env, agent = AoCSISchedEnv(QUEUES), make_agent(name, QUEUES)
    (obs, info), earned = env.reset(seed=0), np.zeros(7)
    for _ in range(QUEUES.horizon):
        (states, ages, backlog), mask = obs.reshape(3, -1).astype(int), agent.act(obs, info) == 1
        known = list(zip(QUEUES.users, states, ages, strict=True))
        mean = np.array([np.linalg.matrix_power(u.transition, a)[s] @ u.rates for u, s, a in known])
        floored = 0.001 * QUEUES.top_rate * QUEUES.horizon + earned
        index = {
            "pf": mean / floored,
            "pf(stale=True)": [user.rates[state] for user, state, _ in known] / floored,
            "max-weight": backlog * mean,
            "longest-queue": backlog,
        }[name]
        assert mask.sum() == 3 and index[mask].min() >= index[~mask].max() * (1 - 1e-6)
        obs, *_, info = env.step(mask)
        found = [user.rates[int(obs[at])] for at, user in enumerate(QUEUES.users)]
        earned += mask * np.minimum(found, backlog)


@pytest.mark.parametrize("name", ["online-mgf", "pooled-mgf", "pooled-mgf(half_life=40)"])
@pytest.mark.parametrize(("scenario", "version"), [(PLAIN, 1), (FAIR, 2), (QUEUES, 2)])
def test_a_saved_learner_continues_exactly(name, scenario, version, tmp_path):
    agent, envs = make_agent(name, scenario), [AoCSISchedEnv(scenario) for _ in range(2)]
    masks, state = drive(agent, envs[0], envs[0].reset(seed=0), 25)
    envs[1].reset(seed=0)
    for mask in masks:
        envs[1].step(mask)
    agent.save(path := tmp_path / "agent.npz")
    written = json.loads(np.load(path)["header"].tobytes())["format_version"]
    assert written == (3 if name.startswith("pooled") else version)
    assert drive(load_agent(path), envs[1], state, 35)[0] == drive(agent, envs[0], state, 35)[0]


def test_the_samples_of_version_2_open():
    queues, fair = (load_agent(SAMPLES / f"v2/pooled-{name}.npz") for name in ("queues", "fair"))
    assert queues.arrivals == pytest.approx([0.2, 0.8], abs=0.1)
    assert queues.schedule([1, 1], [1, 1], [3, 0]).tolist() == [1, 0]
    assert fair.problem.objective == "fair" and fair.earned.min() > 0
    assert fair.schedule([0, 1], [2, 2]).tolist() == [0, 1]


def test_arrivals_are_learned_through_a_full_buffer():
    rng, means, buffer = (
        np.random.default_rng(0),
        np.array([0.05, 1.5, 2, 30]),
        np.array([9, 1, 3, 32]),
    )
    evidence = new_evidence(buffer=buffer)
    for _ in range(8000):
        left = rng.integers(0, buffer + 1)
        record_arrivals(evidence, np.minimum(left + rng.poisson(means), buffer), left)
    assert draw_arrivals(evidence.arrivals, 100, rng) == pytest.approx(means, rel=0.03, abs=0.01)


@pytest.mark.parametrize(("scenario", "rival"), [("fair-trap", "pf"), ("latency", "max-weight")])
def test_planning_for_the_objective_pays(scenario, rival):
    episodes = evaluate(["mgf", "pooled-mgf", rival], scenario, 20, 2, eval_episodes=1).episodes
    scores = episodes[episodes["episode"] > 10].groupby("agent")["score"].mean()
    assert scores["pooled-mgf"] >= 0.95 * scores["mgf"] > scores[rival]


def test_refusals():
    for name in ("max-weight", "longest-queue"):
        with pytest.raises(CannotRun, match="no queues"):
            make_agent(name, "trap")
    with pytest.raises(CannotRun, match="lower max_age or buffer"):
        make_agent("pooled-mgf", load_scenario("busy", max_age=4096).with_task(buffer=1000))
    with pytest.raises(ValueError, match="backlog needs queues"):
        make_agent("mgf", "trap").schedule([0] * 10, [1] * 10, [0] * 10)
    agent = make_agent("longest-queue", Problem([[0, 1]] * 2, 1, buffer=3))
    for backlog, message in ((None, "backlog needs a number"), ([0, 4], "backlog of user 1")):
        with pytest.raises(ValueError, match=message):
            agent.schedule([0, 0], [1, 1], backlog)
    assert make_agent("pf(stale=True)", "trap").problem.channels is None
    assert make_agent("pooled-mgf", "busy").problem.arrivals is None
