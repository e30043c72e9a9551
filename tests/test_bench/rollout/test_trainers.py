"""Training code of any kind is recorded, and what it returns is scored."""

import copy
import functools
import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

from aocsi_agents import Agent, make_agent
from aocsi_bench import AgentError, evaluate, load_results, trainer, write_report
from aocsi_gym import Channel, DictObservation, FeatureObservation, Scenario, load_scenario
from aocsi_gym.wrappers.forms import FORMS, id_of

SMALL = {"episodes": 4, "seeds": 2, "horizon": 25, "eval_episodes": 2}
MEASURED = ["throughput", "expected_throughput", "fairness", "mean_age", "slots", "regret", "best"]


def stalest(obs):
    return (-100 * obs[..., :10] - obs[..., 10:]).argsort(kind="stable").argsort() < 2


def play(env, slots, seed=None):
    obs, _ = env.reset(seed=seed)
    for _ in range(slots):
        obs, _, _, truncated, _ = env.step(stalest(obs))
        obs = env.reset(seed=seed)[0] if truncated else obs


def rows(results, agent, columns=MEASURED):
    return results.episodes.query("agent == @agent")[columns].reset_index(drop=True)


@pytest.mark.parametrize("scenario", ["trap", "random-mix"])
def test_a_single_environment_meets_what_an_agent_meets(scenario):
    scenario = load_scenario(scenario, n_users=10, budget=2)

    @trainer
    def loop(trial):
        assert (trial.slots, trial.problem.budget, trial.problem.channels) == (100, 2, None)
        env = gym.wrappers.RecordEpisodeStatistics(trial.make())
        env.reset(seed=99)
        play(env, trial.slots, seed=7)
        return stalest

    results = evaluate([loop, stalest], scenario, **SMALL)
    pd.testing.assert_frame_equal(rows(results, "loop"), rows(results, "stalest"), check_exact=True)
    assert results.per_seed["slots_used"].tolist() == [100, 100, 0, 0]


def through_gymnasium(mode):
    def run(trial):
        envs, played = trial.make_vec(2, autoreset_mode=mode), 0
        obs, _ = envs.reset(seed=3)
        for played in range(trial.slots // 2 + (mode == "NextStep")):  # noqa: B007
            obs = envs.step(stalest(obs))[0]

    return run


def through_sb3(make):
    def run(trial):
        envs = make(trial)
        obs = envs.reset()
        for _ in range(trial.slots // 2):
            obs = envs.step(stalest(obs))[0]
        envs.close()

    return run


def own_environment(trial):
    return gym.make("aocsi/trap-mask-v0", horizon=25)


ROUTES = {
    "next step": through_gymnasium("NextStep"),
    "same step": through_gymnasium("SameStep"),
    "sb3": through_sb3(lambda trial: VecMonitor(trial.make_sb3(2))),
    "dummy": through_sb3(lambda trial: DummyVecEnv([trial.make] * 2)),
    "forked": through_sb3(lambda trial: SubprocVecEnv([trial.make] * 2, "fork")),
    "spawned": through_sb3(lambda trial: SubprocVecEnv([trial.make] * 2, "spawn")),
    "its own gym.make": lambda trial: play(own_environment(trial), trial.slots),
    "a copy": lambda trial: play(copy.deepcopy(trial.make()), trial.slots),
    "a pickle": lambda trial: play(pickle.loads(pickle.dumps(trial.make())), trial.slots),
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_slot_counts_on_every_route(route):
    mine = trainer(lambda trial: ROUTES[route](trial) or stalest)
    results = evaluate({"mine": mine, "plain": stalest}, "trap", **SMALL | {"seeds": 1})
    own, plain = results.per_seed.to_dict("records")
    assert own["slots_used"] == 100
    for figure in ("train_throughput", "regret", "regret_vs_mgf", "score"):
        assert own[figure] == pytest.approx(plain[figure])


@pytest.mark.parametrize("features", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_all_three_kinds_of_environment_agree_in_every_form(form, features):
    def steps(trial):
        env = gym.make(id_of(form), scenario="trap")
        env.action_space.seed(0)
        return [
            env.action_space.sample() for _ in range(trial.slots * (1 + (form == "sequential")))
        ]

    def summed(observations):
        return lambda obs: np.arange(10) == int(np.sum(observations) * 1000) % 10

    @trainer
    def single(trial):
        env, seen = trial.make(form, features), []
        env.reset()
        for action in steps(trial):
            obs, _, _, truncated, _ = env.step(action)
            seen.append(env.reset()[0] if truncated else obs)
        return summed(seen)

    @trainer
    def vector(trial):
        env = trial.make_vec(1, form, features, autoreset_mode="SameStep")
        env.reset()
        return summed([env.step(np.array([action]))[0][0] for action in steps(trial)])

    @trainer
    def sb3(trial):
        env = trial.make_sb3(1, form=form, features=features)
        env.reset()
        return summed([env.step(np.array([action]))[0][0] for action in steps(trial)])

    results = evaluate([single, vector, sb3], "trap", **SMALL | {"seeds": 1})
    for other in ("vector", "sb3"):
        pd.testing.assert_frame_equal(rows(results, "single"), rows(results, other))


@trainer
def spending(trial, share=1.0):
    play(trial.make(), round(share * trial.slots))
    return stalest


def test_budgets(tmp_path):
    shares = {"short": 0.6, "within": 1.05, "over": 1.06, "none": 0}
    agents = {name: functools.partial(spending, share=share) for name, share in shares.items()}
    evaluate(agents | {"plain": stalest}, "trap", **SMALL, out=tmp_path)
    results = load_results(tmp_path)
    summary = results.summary().set_index("agent")
    assert summary["rank"].isna().to_dict() == {
        name: name in ("over", "none") for name in summary.index
    }
    assert "over is not ranked: it trained on 106 slots" in str(results)
    assert "as few as 60 of 100" in str(results)
    assert summary["slots_used"][["short", "within", "over"]].tolist() == [60, 105, 106]
    assert summary["regret"][["within", "over"]].tolist() == [summary["regret"]["plain"]] * 2
    assert summary.loc["none", ["slots_used", "regret", "train_score"]].isna().all()
    short = results.episodes.query("agent == 'short' and phase == 'train' and seed == 0")
    assert short["slots"].tolist() == [25, 50, 60]
    figures = results.per_seed.query("agent == 'short' and seed == 0").iloc[0]
    assert figures["train_throughput"] == pytest.approx(
        np.average(short["expected_throughput"], weights=[25, 25, 10])
    )
    assert figures["regret"] == pytest.approx(
        60 * (short["best"].mean() - figures["train_throughput"])
    )
    assert results.runs[0]["hyperparameters"] == {"share": 0.6}
    assert write_report(results, tmp_path).exists()


def test_resetting_at_every_slot_earns_no_more_than_its_ceiling():
    @trainer
    def restarting(trial):
        env = trial.make()
        for _ in range(trial.slots):
            env.step(np.arange(2) == env.reset()[0][:2].argmax())
        return lambda obs: [1, 0]

    slow = Scenario([Channel.on_off(0.99, 0.01)] * 2, 1, horizon=200)
    results = evaluate(restarting, slow, 100, 1)
    assert results.episodes["best"][0] == pytest.approx(0.75 * 0.99 + 0.25 * 0.01)
    assert results.per_seed["train_score"].item() == pytest.approx(1, abs=0.05)  # 4 σ


def test_all_environments_follow_a_change_of_statistics():
    good, bad = Channel.on_off(1, 1), Channel.on_off(0, 0)
    changing = Scenario([good] * 10, 2, horizon=10, changes={3: [bad] * 10})
    mine = trainer(lambda trial: ROUTES["dummy"](trial) or stalest)
    assert evaluate(mine, changing, 4, 1, eval_episodes=1).episodes[
        "throughput"
    ].tolist() == pytest.approx([2, 2, 0, 0, 0], abs=0.2)


def test_an_agent_that_a_trainer_has_taught_is_not_started_again():
    class Taught(Agent):
        def start(self, problem, seed=0):
            super().start(problem, seed)
            self.count = 1

        def act(self, obs, info):
            return np.arange(10) < self.count

        def observe(self, *_):
            self.count = 0

    @trainer
    def teaching(trial):
        agent = Taught()
        agent.start(trial.problem)
        agent.count = 2
        return agent

    results = evaluate([teaching, trainer(lambda trial: make_agent("mgf")), "mgf"], "trap", **SMALL)
    own, returned, mgf = results.per_seed.groupby("agent", sort=False)["throughput"].mean()
    assert own == pytest.approx(1.1) and returned == mgf


@pytest.mark.new_processes
def test_a_returned_model_is_saved_and_scores_alike(tmp_path):
    @trainer
    def mine(trial):
        env = VecNormalize(VecMonitor(trial.make_sb3(2, form="scores")))
        return PPO("MlpPolicy", env, n_steps=25, batch_size=50, seed=trial.seed).learn(trial.slots)

    results = evaluate(mine, "trap", **SMALL, out=tmp_path)
    again = evaluate(tmp_path / "models/trap/mine/seed-1.zip", "trap", **SMALL | {"seeds": [1]})
    assert again.per_seed["throughput"].item() == results.per_seed["throughput"][1]
    assert again.per_seed[["slots_used", "train_score", "regret"]].isna().all(axis=None)
    assert "was not trained here" in str(again)


def test_observation_wrappers_go_over_a_trials_environment():
    @trainer
    def mine(trial):
        assert set(DictObservation(trial.make("subset")).reset()[0]) == {"csi", "aocsi"}
        assert FeatureObservation(trial.make()).reset()[0].shape == (30,)
        play(trial.make(), 10)

    assert "the trainer returned no policy" in str(evaluate(mine, "trap", **SMALL))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda trial: trial.make("score"), "did you mean 'scores'"),
        (lambda trial: trial.make_vec(2, horizon=5), "take no horizon"),
        (lambda trial: trial.make().reset(options={"csi": [1] * 10}), "pass no options"),
        (lambda trial: 3, "the int that the trainer returned is not an agent"),
        (lambda trial: None, "returned no policy"),
        (lambda trial: gym.make("aocsi/trap-mask-v0").reset(), "cannot count the slots"),
        (lambda trial: lambda obs, env=trial.make(): env.reset(), "trial is over"),  # noqa: B008
    ],
)
def test_mistakes_are_named(function, message):
    with pytest.raises(AgentError, match=message):
        evaluate(trainer(function), "trap", **SMALL)


def test_a_policy_that_cannot_be_scored_loses_no_training():
    results = evaluate(
        trainer(lambda trial: play(trial.make(), 100) or (lambda obs: obs)), "trap", **SMALL
    )
    assert (
        results.per_seed["regret"].notna().all() and "bad mask" in results.summary()["unranked"][0]
    )


def test_wrappers_in_closed_workers_are_not_ignored_in_silence():
    env = SubprocVecEnv([lambda: gym.make("aocsi/trap-mask-v0")], "fork")
    model = PPO("MlpPolicy", env)
    env.close()
    with pytest.warns(UserWarning, match="cannot be checked"):
        evaluate(model, "trap", **SMALL)


def test_a_trainer_without_its_mark_is_told_so():
    with pytest.raises(ValueError, match="put @trainer"):
        evaluate(lambda trial: None, "trap")


@pytest.mark.new_processes
def test_a_trainer_in_a_file_runs_in_workers_with_options_and_resumes(cli, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from aocsi_bench import trainer\n@trainer\ndef mine(trial, count=1):\n"
        "    env, mask = trial.make(), [user < count for user in range(10)]\n"
        "    env.reset()\n"
        "    for _ in range(trial.slots): env.step(mask)[3] and env.reset()\n"
        "    return lambda obs: mask\n"
    )
    command = ["bench", "--scenario", "trap", "--episodes", 2, "--horizon", 20, "--seeds", 2]
    command += ["--agent", "mine.py:mine(count=2)", "--jobs", 2]
    assert "mine(count=2)  1.1000" in cli(*command)[1]
    assert "2 of 2 runs were reused" in cli(*command, "--reuse")[1]
