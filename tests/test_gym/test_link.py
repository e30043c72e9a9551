"""Rate choice, late reports and ACKs in the environment."""

import copy
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from aocsi_gym import (
    AoCSISchedEnv,
    AoCSISchedVectorEnv,
    BeliefObservation,
    Channel,
    DictObservation,
    FeatureObservation,
    OllaAction,
    Scenario,
    ScenarioError,
    ScoresAction,
    SequentialAction,
    SubsetAction,
    load_scenario,
    save_scenario,
)
from aocsi_gym.env import simulator_of
from aocsi_gym.model.state import TRUE
from conftest import LINKS, SAMPLES, check_sb3, mixed_scenario

WRAPPERS = {"scores": ScoresAction, "subset": SubsetAction, "sequential": SequentialAction}
each_link = pytest.mark.parametrize("keys", LINKS.values(), ids=LINKS)


def true_path(scenario, seed):
    """[slot, user] states, from the paper's model with everyone served."""
    env = AoCSISchedEnv(Scenario(scenario.users, scenario.n_users, scenario.horizon))
    observations = [env.reset(seed=seed)[0]]
    observations += [env.step(np.ones(scenario.n_users))[0] for _ in range(scenario.horizon)]
    return np.array(observations)[:, : scenario.n_users].astype(int)


@each_link
def test_an_episode_follows_the_stated_rules_and_pays_all_that_was_earned(keys):
    scenario = mixed_scenario().replaced(**keys)
    env, path, delay = (
        DictObservation(AoCSISchedEnv(scenario)),
        true_path(scenario, 5),
        scenario.feedback_delay,
    )
    env.reset(seed=5), env.action_space.seed(0)
    csi, seen_at, acked, sent, earned, rewards = path[0], 0 * path[0], 1 + 0 * path[0], [], [], []
    for slot in range(1, 61):
        action = env.action_space.sample()
        if slot % 7 == 0:
            action = np.maximum(action, 1)  # over the budget
        obs, reward, _, _, info = env.step(action)
        assert ((info["served"] == action) | (info["served"] == 0)).all()
        assert np.count_nonzero(info["served"]) == 3
        sent.append(info["served"]), rewards.append(reward)
        at_rate = info["served"] - 1 if scenario.rate_choice else path[slot]
        rates = [user.rates[state] for user, state in zip(scenario.users, at_rate, strict=True)]
        earned.append((info["served"] > 0) * (path[slot] >= at_rate) * np.array(rates))
        answered = sent[slot - 1 - delay] if slot > delay else 0 * path[0]
        failed = path[slot - delay] < answered - 1
        report = answered - 1 if scenario.feedback == "ack" else path[slot - delay]
        csi, seen_at = np.where(answered, report, csi), np.where(answered, slot - delay, seen_at)
        acked = np.where(answered, ~failed, acked)
        assert (info["answered"] == answered).all() and (info.get("failed", False) == failed).all()
        assert (obs["csi"] == csi).all() and (info["aocsi"] == slot + 1 - seen_at).all()
        assert (obs["aocsi"] == info["aocsi"].clip(0, 6)).all()
        assert (obs.get("acked", acked) == acked).all()
        for ago in range(1, delay + 1):
            assert (obs[f"in_flight_{ago}"] == (sent[-ago] if ago <= slot else 0)).all()
        paid = np.sum(earned[: slot if slot == 60 else max(slot - delay, 0)], axis=0) + 0 * csi
        if scenario.objective == "fair":
            assert obs["total"] == pytest.approx(paid / 60, abs=1e-6)
            assert sum(rewards) == pytest.approx(np.log1p(paid / 60 / scenario.fair_floor).sum())
        else:
            assert sum(rewards) == pytest.approx(paid.sum())
    assert list(obs)[len(obs) - delay :] == [f"in_flight_{ago + 1}" for ago in range(delay)]
    assert env.step(0 * action)[1] == 0 < np.sum(earned)  # nothing is paid twice


@each_link
def test_nothing_depends_on_an_answer_that_is_not_yet_due(keys):
    sticky = Channel(0.9 * np.eye(3) + 0.1 / 3, [0, 1, 2])
    env = AoCSISchedEnv(Scenario([sticky] * 2, 2, **keys))
    action, delay = np.full(2, 3 if env.scenario.rate_choice else 1), env.scenario.feedback_delay
    env.reset(seed=0), [env.step(action) for _ in range(9)]
    twins = env, copy.deepcopy(env)
    for twin, state in zip(twins, (0, 2), strict=True):
        simulator_of(twin).users[0, TRUE] = state
    same = [data_equivalence(*(twin.step(action) for twin in twins)) for _ in range(delay + 1)]
    assert same == [True] * delay + [False]


def test_an_ack_shows_no_more_than_whether_the_packet_got_through():
    env = AoCSISchedEnv(
        Scenario([Channel(0.999 * np.eye(3) + 0.001 / 3, [0, 1, 2])], 1, **LINKS["ack"])
    )
    results = []
    for state in (1, 2):
        env.reset(seed=0), simulator_of(env).users[0, TRUE].fill(state)
        results.append(env.step([2]))
    assert data_equivalence(*results) and results[0][1] == 1


def test_on_off_channels_with_rate_choice_and_acks_are_the_papers_model():
    paper, acks = AoCSISchedEnv("trap"), AoCSISchedEnv("trap", rate_choice=True, feedback="ack")
    (obs, _), (ack_obs, _), n_users = (
        paper.reset(seed=1),
        acks.reset(seed=1),
        paper.scenario.n_users,
    )
    for _ in range(300):
        shown, ages, acked = ack_obs.reshape(3, n_users)
        assert (np.append(shown * acked, ages) == obs).all()
        obs, reward, *_ = paper.step(mask := paper.action_space.sample())
        ack_obs, ack_reward, *_ = acks.step(2 * mask)
        assert reward == ack_reward


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["mask", *WRAPPERS])
@pytest.mark.parametrize("name", ["link-ack", "cell"])
def test_both_checkers_pass(name, form):
    env = gym.make(f"aocsi/{name}-{form}-v0", render_mode="rgb_array")
    check_env(env.env.env), check_sb3(env), check_sb3(FeatureObservation(env))
    with_olla = WRAPPERS.get(form, gym.Wrapper)(OllaAction(AoCSISchedEnv(name)))
    check_env(with_olla, skip_render_check=True), check_sb3(with_olla)


@pytest.mark.parametrize("olla", [False, True])
@pytest.mark.parametrize("form", ["mask", *WRAPPERS])
def test_the_vector_env_is_many_single_ones(form, olla):
    scenario = mixed_scenario(horizon=9).replaced(**LINKS["late ack"])

    def single():
        env = OllaAction(AoCSISchedEnv(scenario)) if olla else AoCSISchedEnv(scenario)
        return FeatureObservation(WRAPPERS[form](env) if form in WRAPPERS else env)

    native = AoCSISchedVectorEnv(
        3, scenario, form=form, features=True, olla=olla, autoreset_mode="SameStep"
    )
    sync = gym.vector.SyncVectorEnv([single] * 3, autoreset_mode="SameStep")
    assert native.action_space == sync.action_space
    assert data_equivalence(native.reset(seed=2)[0], sync.reset(seed=2)[0])
    for _ in range(60):
        actions = native.action_space.sample()
        (*ours, info), (*theirs, their_info) = native.step(actions), sync.step(actions)
        assert data_equivalence(ours, theirs)
        assert all((info[key] == their_info[key]).all() for key in ("served", "answered", "failed"))


def test_each_form_names_the_same_levels():
    scenario = Scenario(
        [Channel.on_off(0.9, 0.1), *load_scenario("link").users[:2]], 2, rate_choice=True
    )
    for wrapper, actions in [
        (ScoresAction, [[1, -1, 0, 1, 0, -0.4]]),
        (SubsetAction, [[1, 6, 2]]),
        (SequentialAction, [2 * 7 + 2, 6]),
    ]:
        (env := wrapper(AoCSISchedEnv(scenario))).reset()
        assert [env.step(action) for action in actions][-1][4]["served"].tolist() == [2, 0, 3]
        if wrapper is not ScoresAction:
            assert len(env.action_masks()) == (21 if wrapper is SequentialAction else 3 + 7 + 7)


def test_samples_serve_the_budget_at_uniform_levels():
    space = AoCSISchedEnv("link").action_space
    space.seed(0)
    samples = np.array([space.sample() for _ in range(3000)])
    assert (np.count_nonzero(samples, axis=1) == 3).all()
    assert (samples > 0).mean(axis=0) == pytest.approx(0.25, abs=0.03)
    assert np.bincount(samples.ravel())[1:] / 9000 == pytest.approx([1 / 7] * 7, abs=0.015)


@pytest.mark.parametrize("keys", [LINKS["late"], LINKS["ack"]])
@pytest.mark.parametrize("target", [0.1, 0.3])
def test_olla_holds_its_target(keys, target):
    user = Channel.from_doppler(14, 20, 0.001)
    env = OllaAction(AoCSISchedEnv(Scenario([user], 1, **keys)), step=0.5, target=target)
    env.reset(seed=0)
    assert np.mean([env.step([1])[4]["failed"] for _ in range(3000)]) == pytest.approx(
        target, abs=0.03
    )


def test_beliefs_from_acks_are_bayes_rule_over_all_paths():
    user = Channel([[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.1, 0.3, 0.6]], [0, 1, 2])
    env = BeliefObservation(AoCSISchedEnv(Scenario([user], 1, **LINKS["late ack"])))
    paths, delay = (
        np.array(list(product(range(3), repeat=8))),
        env.unwrapped.scenario.feedback_delay,
    )
    env.reset(seed=3)
    weights = user.transition[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    weights *= paths[:, 0] == simulator_of(env).true_states(0)[0]
    for slot, level in enumerate([2, 3, 0, 2, 3, 3], 1):
        beliefs, *_, info = env.step([level])
        if info["answered"][0]:
            weights *= (paths[:, slot - delay] < info["answered"][0] - 1) == info["failed"][0]
        assert beliefs[:3] == pytest.approx(
            np.bincount(paths[:, slot + 1], weights) / weights.sum()
        )


def test_rendering_marks_lost_packets():
    text, image = (AoCSISchedEnv("link", render_mode=mode) for mode in ("ansi", "rgb_array"))
    for env in (text, image):
        env.reset(seed=0), env.step([7, 1] + [0] * 10)
    first, second = text.render().splitlines()[1:3]
    assert "x" in first and first.endswith("level 7") and "[" in second and "x" not in second
    assert (image.render() == (200, 0, 60)).all(axis=2).any()


@pytest.mark.parametrize("level", [8, -1, 1.5, np.nan])
def test_a_bad_level_is_refused_and_changes_nothing(level):
    env, twin, good = AoCSISchedEnv("link-late"), AoCSISchedEnv("link-late"), [3] + [0] * 11
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(ValueError, match=r"from 0 \(not served\) to 7, got .* for user 1"):
        env.step([3, level] + [0] * 10)
    assert data_equivalence(env.step(good), twin.step(good))


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("trap", {"feedback_delay": 33, "max_age": 64}, r"in 0\.\.32, got 33"),
        ("trap", {"feedback_delay": 32}, "raise max_age above the delay"),
        ("link-late", {"max_age": 4}, "raise max_age above the delay"),
        ("trap", {"feedback": "ack"}, "needs rate_choice"),
        ("link", {"feedback": "nack"}, "did you mean 'ack'"),
        ("trap", {"rate_choice": "yes"}, "true or false"),
        ("busy", {"rate_choice": True}, "rate choice cannot be combined with queues"),
        ("beams", {"rate_choice": True}, "rate choice cannot be combined with shared fading"),
        ("busy", {"feedback_delay": 1}, "feedback delay cannot be combined with queues"),
        (Scenario([Channel([[0.5] * 2] * 2, [2, 1])], 1), {"rate_choice": True}, "must not fall"),
    ],
)
def test_bad_settings_are_refused(name, keys, message):
    with pytest.raises(ScenarioError, match=message):
        load_scenario(name, **keys)


def test_the_keys_are_stored_in_version_3(tmp_path):
    stored = load_scenario(SAMPLES / "v3/link.toml")
    assert (stored.rate_choice, stored.feedback, stored.feedback_delay) == (True, "ack", 2)
    save_scenario(stored, tmp_path / "again.toml")
    assert (tmp_path / "again.toml").read_text().startswith("format_version = 3")
    assert load_scenario(tmp_path / "again.toml") == stored != stored.replaced(feedback_delay=3)
