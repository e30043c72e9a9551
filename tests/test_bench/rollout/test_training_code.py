"""Training code as people write it: scripts, validation, short episodes and copies."""

import copy
import sys

import numpy as np
import pandas as pd
import pytest
from stable_baselines3 import PPO

from aocsi_agents import Problem, make_agent
from aocsi_bench import AgentError, evaluate, trainer
from aocsi_gym import AoCSISchedEnv, load_scenario

SMALL = {"episodes": 4, "seeds": 1, "horizon": 25, "eval_episodes": 2, "effort": 0}
FIRST = np.arange(10) < 2
SCRIPT = """
import sys
import gymnasium as gym
import numpy as np

if __name__ == "__main__":
    env, mask = gym.make("aocsi_gym:AoCSISched-v0"), np.arange(10) {}
    for slot in range(int(sys.argv[1])):
        if slot % 25 == 0:
            env.reset()
        env.step(mask)
    sys.exit(int(sys.argv[2]))
"""


def first_users(obs):
    return FIRST


def rewards(env, slots):
    env.reset()
    return [env.step(FIRST)[1] for _ in range(slots)]


@pytest.mark.new_processes
def test_an_unchanged_script_is_ranked_and_an_edit_to_it_counts(tmp_path):
    script, argv = tmp_path / "script.py", list(sys.argv)

    @trainer
    def scripted(trial):
        mask = trial.run(script, trial.slots, 0)["mask"]
        return lambda obs: mask

    for rule, same in (("< 2", True), ("> 7", False)):
        script.write_text(SCRIPT.format(rule))
        results = evaluate([scripted, first_users], "trap", **SMALL, out=tmp_path / "runs")
        table = results.summary().set_index("agent")
        assert table["rank"].notna().all() and table.loc["scripted", "slots_used"] == 100
        assert (table["adjusted"].nunique() == 1) == same
    assert sys.argv == argv


def test_a_script_that_fails_is_no_run(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT.format("< 2"))
    failing = trainer(lambda trial: trial.run(tmp_path / "script.py", 5, 3))
    with pytest.raises(AgentError, match="SystemExit"):
        evaluate({"failing": failing}, "trap", **SMALL)


def test_validation_has_its_own_fading_and_is_off_the_curve_and_the_budget():
    seen = []

    def train(trial, validates):
        env, validation = trial.make(), trial.make(validation=True)
        for _ in range(4):
            seen.append(tuple(rewards(env, 25)))
            if validates:
                seen.append(tuple(rewards(validation, 25)))
        return first_users

    plain = evaluate({"a": trainer(lambda trial: train(trial, False))}, "bursty", **SMALL)
    seen.clear()
    validated = evaluate(
        {"a": trainer(lambda trial: train(trial, True))}, "bursty", **SMALL, in_process=True
    )
    pd.testing.assert_frame_equal(plain.episodes, validated.episodes)
    run = validated.per_seed.iloc[0]
    assert (run["slots_used"], run["validation_slots"], run["unranked"]) == (100, 100, "")
    env = AoCSISchedEnv(load_scenario("bursty", horizon=25))
    env.reset(seed=2**40)  # the first held-out episode
    seen.append(tuple(env.step(FIRST)[1] for _ in range(25)))
    assert len(set(seen)) == len(seen) == 9


def test_the_notice_of_an_overshoot_names_an_n_steps_that_fits():
    def ppo(n_steps):
        options = {"n_steps": n_steps, "batch_size": 8, "n_epochs": 1}
        return trainer(
            lambda trial: PPO("MlpPolicy", trial.make_sb3(4, "scores"), **options).learn(100)
        )

    (reason,) = evaluate({"ppo": ppo(32)}, "trap", **SMALL).per_seed["unranked"]
    assert "n_steps × envs = 128" in reason and "n_steps=25 fits" in reason
    assert evaluate({"ppo": ppo(25)}, "trap", **SMALL).per_seed["unranked"].tolist() == [""]


@pytest.mark.parametrize("name", ["trap", "latency"])
def test_mgf_on_short_episodes_has_no_regret_against_mgf(name):
    short = load_scenario(name, horizon=10)

    @trainer
    def mgf_on_short_episodes(trial):
        env, agent = trial.make(), make_agent("mgf", Problem.of(short, True), seed=trial.seed)
        for _ in range(trial.slots // 10):
            obs, info = env.reset()
            for _ in range(10):
                obs, _, _, _, info = env.step(agent.act(obs, info))
            agent.end_episode()
        return first_users

    table = evaluate(mgf_on_short_episodes, name, 4, 2, horizon=50, effort=0).per_seed
    assert table["regret_vs_mgf"].tolist() == pytest.approx([0, 0], abs=1e-6)


def ends_on_failure(trial, new_envs):
    env, used = trial.make(), 0
    while used < trial.slots:
        env, reward, done = trial.make() if new_envs else env, 1, False
        env.reset()
        while reward and not done and used < trial.slots:
            _, reward, _, done, _ = env.step(FIRST)
            used += 1
    return first_users


def looks_ahead(trial):
    env = trial.make()
    env.reset()
    for _ in range(20):
        copy.deepcopy(env).step(FIRST)
        env.step(FIRST)
    return first_users


@pytest.mark.parametrize(
    "train",
    [lambda t: ends_on_failure(t, False), lambda t: ends_on_failure(t, True), looks_ahead],
    ids=["resets", "new environments", "copies"],
)
def test_a_run_that_picks_its_fading_has_a_final_score_and_no_learning_score(train):
    results = evaluate({"picky": trainer(train)}, "bursty", 10, 1, horizon=50, effort=0)
    run = results.per_seed.iloc[0]
    assert run[["train_score", "regret", "regret_vs_mgf"]].isna().all() and pd.notna(run["score"])
    assert "no learning score" in results.notices[0]


@pytest.mark.parametrize("way", ["a new environment", "a copy that is reset"])
def test_whole_episodes_keep_their_learning_score(way):
    @trainer
    def whole(trial):
        first = trial.make()
        for _ in range(4):
            rewards(trial.make() if way == "a new environment" else copy.deepcopy(first), 25)
        return first_users

    results = evaluate([whole, first_users], "trap", **SMALL)
    assert results.per_seed["train_objective"].nunique() == 1
    assert results.per_seed["train_score"].notna().all() and not results.notices


@pytest.mark.parametrize("name", ["trap", "drift", "fair-trap", "latency", "beams"])
def test_no_way_of_using_environments_aborts_a_sweep(name):
    @trainer
    def erratic(trial):
        generator, envs = np.random.default_rng(trial.seed), [trial.make()]
        envs[0].reset()
        for _ in range(generator.integers(1, 12)):
            env, way = envs[generator.integers(len(envs))], generator.integers(6)
            if way < 2:
                envs.append(env := copy.deepcopy(env) if way else trial.make())
            if way in (0, 2):
                env.reset()
            for _ in range(generator.choice([1, 2, 7, 20, 45])):
                env.unwrapped.step(generator.random(trial.problem.n_users) < 0.3)
        return make_agent("random")

    results = evaluate(erratic, name, 3, 12, horizon=20, eval_episodes=1, effort=0)
    assert len(results.per_seed) == 12 and results.per_seed["adjusted"].notna().all()
