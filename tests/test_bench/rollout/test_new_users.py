"""New users in every episode: references, frozen agents and learners."""

import copy
import threading
from itertools import product

import numpy as np
import pytest

from aocsi_agents import Agent, Problem, load_agent, make_agent
from aocsi_agents.learners.mixture import first_types, fit_mixture
from aocsi_bench import ceiling, evaluate, load_results, upper_bound
from aocsi_bench.rollout.protocol import HELD_OUT, Protocol
from aocsi_bench.rollout.run import run
from aocsi_gym import AoCSISchedEnv, Channel, load_scenario
from conftest import SAMPLES, play, playing_in_copies

SHORT = load_scenario("newcomers", horizon=40)
LEARNERS = [
    "online-mgf(radius_scale=0.1)",
    "online-whittle(radius_scale=0.1)",
    "wiql",
    "pooled-mgf",
]


def first_three(obs):
    return np.arange(12) < 3


def test_each_episode_has_the_references_and_the_statistics_of_its_own_users(tmp_path):
    evaluate(["mgf", "static"], SHORT, 3, [5], eval_episodes=2, out=tmp_path)
    results = load_results(tmp_path)
    for row in results.episodes.query("agent == 'static'").itertuples():
        seed = 5 + HELD_OUT * (row.phase == "eval")
        users = SHORT.for_seed(seed).in_episode(row.episode)
        assert row.random == pytest.approx(sum(user.mean_rate for user in users.users) / 4)
        assert row.best == ceiling(SHORT, seed=seed, episode=row.episode).value
        assert 0 <= row.best - upper_bound(users) + 1e-8 < 2e-4
        env, best = AoCSISchedEnv(users), np.argsort([user.mean_rate for user in users.users])[-3:]
        [env.reset(seed=None if k else seed) for k in range(row.episode)]
        rewards = [env.step(np.isin(range(12), best))[1] for _ in range(40)]
        assert row.throughput == pytest.approx(np.mean(rewards))
    assert results.episodes["best"].nunique() == 5
    assert "an agent that must learn them cannot reach it" in " ".join(str(results).split())


def test_a_row_of_several_envs_has_the_mean_references_of_their_episodes():
    agents = {"single": first_three, "three envs": playing_in_copies(first_three, 3)}
    train = evaluate(agents, SHORT.resized(horizon=42), 6, 1).episodes.query("phase == 'train'")
    single, mixed = (train[train["agent"] == name] for name in agents)
    for column in ("random", "best", "mgf"):
        by_batch = single[column].to_numpy().reshape(2, 3).mean(axis=1)
        assert mixed[column].to_numpy() == pytest.approx(by_batch.repeat(3))
    assert mixed["regret"].iloc[-1] == pytest.approx(single["regret"].iloc[-1])


def test_short_episodes_have_the_higher_ceiling_of_their_length():
    train = evaluate(playing_in_copies(first_three, 40), SHORT, 4, 1).episodes.query(
        "phase == 'train'"
    )
    bounds = [upper_bound(SHORT.resized(horizon=4), episode=k) for k in range(1, 5)]
    assert train["best"].to_numpy() == pytest.approx(np.mean(bounds), rel=1e-3)
    assert train["regret_vs_mgf"].isna().all()


def test_the_table_says_why_short_episodes_have_no_regret_against_mgf():
    agents = {"whole": first_three, "short": playing_in_copies(first_three, 40)}
    text = " ".join(str(evaluate(agents, SHORT, 4, 1)).split())
    assert "short has no regret against mgf" in text and "whole has no" not in text


def test_an_agent_with_known_statistics_draws_afresh_in_each_episode():
    class Drawing(Agent):
        known_statistics, draws = True, frozenset()

        def act(self, obs, info):
            self.draws |= {self.rng.random()}
            return first_three(obs)

    run(agent := Drawing(), SHORT, 0, Protocol(2, 2))
    assert len(agent.draws) == 4 * 40


def test_learners_get_neither_the_statistics_nor_the_ranges():
    problem = Problem.of(SHORT)
    assert problem.redraws and problem.channels is None and not problem.stand_in().is_drawn
    with pytest.raises(ValueError, match="episode_scenario"):
        make_agent("mgf", "newcomers")


class Counting(Agent):
    """Serves only in the 42nd slot of its life."""

    slots = 0

    def act(self, obs, info):
        return np.arange(12) < 3 * (self.slots == 41)

    def observe(self, obs, info, reward, next_obs):
        self.slots += 1


def test_a_frozen_agent_observes_within_an_episode_and_keeps_nothing():
    rows = run(agent := Counting(), SHORT, 0, Protocol(1, 3)).rows
    assert [row["objective"] > 0 for row in rows] == [False, True, True, True] and agent.slots == 40
    agent.lock = threading.Lock()
    with pytest.raises(ValueError, match="Give it a __deepcopy__"):
        run(agent, SHORT, 0, Protocol(1, 1))


def actions_of(agent, seed, blind=False):
    env, actions = AoCSISchedEnv(SHORT), []
    agent.rng.bit_generator.state = np.random.default_rng(0).bit_generator.state
    obs, info = env.reset(seed=seed)
    for _ in range(40):
        actions.append((mask := agent.act(obs, info)).tolist())
        next_obs, reward, *_, next_info = env.step(mask)
        agent.observe(obs, info, reward, next_obs)
        obs, info = next_obs, next_info
        if blind and agent.delegate:
            agent.delegate.known[1] = 0  # so that it takes in no report
    agent.end_episode()
    return actions


@pytest.mark.parametrize("name", LEARNERS)
def test_a_frozen_learner_remembers_within_an_episode_and_not_across(name):
    agent = make_agent(name, SHORT)
    play(agent, AoCSISchedEnv(SHORT), 120), agent.freeze()
    alone, blind = actions_of(copy.deepcopy(agent), 1), copy.deepcopy(agent)
    actions_of(agent, 2)
    assert actions_of(agent, 1) == alone
    blind.observe = lambda *_: None
    assert actions_of(blind, 1, blind=True) != alone
    if name != "pooled-mgf":  # the others start afresh
        assert actions_of(make_agent(name, SHORT), 1) == alone


@pytest.mark.parametrize("name", [LEARNERS[0], "pooled-mgf"])
def test_a_learner_plays_alike_compiled_stepwise_and_reloaded(name, tmp_path):
    def reloaded(agent):
        agent.save(tmp_path / "agent.npz")
        return load_agent(tmp_path / "agent.npz")

    rewards = play(make_agent(name, SHORT), AoCSISchedEnv(SHORT), 120, {6: reloaded, 61: reloaded})
    rows = run(make_agent(name), SHORT, 0, Protocol(3, 1)).rows[:3]
    assert [row["throughput"] for row in rows] == pytest.approx(
        np.reshape(rewards, (3, 40)).mean(1)
    )


def test_a_mixture_is_recovered_from_observations_at_several_ages():
    rng, truth = np.random.default_rng(0), [Channel.on_off(0.95, 0.05), Channel.on_off(0.3, 0.7)]
    counts = np.zeros((300, 4, 2, 2))
    for user, age, last in product(range(300), (1, 3), range(2)):
        row = np.linalg.matrix_power(truth[user % 3 == 0].transition, age)[last]
        counts[user, age - 1, last] = rng.multinomial(5 if age == 1 else 30, row)
    start = first_types(np.full(2, 2), rng), np.ones(2)
    types, weights = fit_mixture(*start, counts, np.ones((300, 2), bool), 200, rng)
    order = np.argsort(-weights)
    assert weights[order] / 300 == pytest.approx([2 / 3, 1 / 3], abs=0.02)
    assert types[order] == pytest.approx(np.array([each.transition for each in truth]), abs=0.03)


def test_pooled_mgf_does_far_better_than_a_rule_without_memory():
    scores = evaluate(["pooled-mgf", "pf(stale=True)"], "newcomers", 10, 1).per_seed["score"]
    assert scores[0] > scores[1] + 0.1


def test_pooled_mgf_says_what_it_cannot_learn_with_new_users():
    results = evaluate("pooled-mgf", SHORT.with_task(arrivals=0.2, buffer=2), 1, 1, eval_episodes=1)
    assert "new users together with queues" in results.skipped["newcomers", "pooled-mgf"]


def test_a_stored_population_and_a_stored_run_open():
    assert (
        evaluate(load_agent(SAMPLES / "v4/pooled-new-users.npz"), SHORT, 1, 1).per_seed["score"][0]
        > 0.3
    )
    runs = load_results(SAMPLES / "v3/link-run").per_seed.set_index(["scenario", "agent"])
    assert (
        0 < runs["failed_share"]["link-late", "maf"] < 1 and runs["score"]["newcomers", "mgf"] > 0.5
    )
