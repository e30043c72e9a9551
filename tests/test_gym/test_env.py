import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector.utils import batch_space

from aocsi_gym import Channel, Scenario, scenario_names
from aocsi_gym.wrappers.forms import id_of
from conftest import mixed_scenario, run_python

ID = "AoCSISched-v0"


def rollout(env, actions):
    return [env.step(action) for action in actions]


def sampled(env, count):
    env.action_space.seed(0)
    return [env.action_space.sample() for _ in range(count)]


@pytest.mark.parametrize("scenario", ["onoff", "random-mix", "drift", mixed_scenario(max_age=1)])
def test_both_checkers_pass_without_warnings(scenario):
    from stable_baselines3.common.env_checker import check_env as check_sb3

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(ID, scenario=scenario).unwrapped)
        check_sb3(gym.make(ID, scenario=scenario))


def test_import_is_light_and_the_module_id_needs_no_import():
    code = (
        "import gymnasium, sys; gymnasium.make('aocsi_gym:AoCSISched-v0').reset();"
        "print([m for m in ('torch', 'matplotlib', 'tensorboard', 'pandas') if m in sys.modules])"
    )
    assert run_python("-c", code).strip() == "[]"


def test_ages_rewards_and_truncation():
    scenario = mixed_scenario(horizon=9, max_age=4)
    env = gym.make(ID, scenario=scenario)
    obs, info = env.reset(seed=0)
    assert obs[7:].tolist() == info["aocsi"].tolist() == [1] * 7
    for slot in range(1, 10):
        new, reward, terminated, truncated, info = env.step([1, 0, 0, 0, 1, 1, 0])
        assert info["aocsi"].tolist() == [1, slot + 1, slot + 1, slot + 1, 1, 1, slot + 1]
        assert new[7:].tolist() == np.minimum(info["aocsi"], 4).tolist()
        assert new[[1, 2, 3, 6]].tolist() == obs[[1, 2, 3, 6]].tolist()
        assert reward == pytest.approx(sum(scenario.users[u].rates[int(new[u])] for u in (0, 4, 5)))
        assert (type(reward), terminated, truncated) == (float, False, slot == 9)
        assert set(info) == {"aocsi", "dropped"}


def test_channels_follow_their_chains_independently():
    scenario = mixed_scenario(budget=7, horizon=40_000)
    env = gym.make(ID, scenario=scenario)
    env.reset(seed=1)
    states = np.array([step[0][:7] for step in rollout(env, [np.ones(7)] * 40_000)], int)
    for user, channel in enumerate(scenario.users):
        counts = np.zeros_like(channel.transition)
        np.add.at(counts, (states[:-1, user], states[1:, user]), 1)
        expected = counts.sum(axis=1, keepdims=True) * channel.transition
        assert (np.abs(counts - expected) <= 4.5 * np.sqrt(expected)).all()
    assert abs(np.corrcoef(states[:, 2], states[:, 3])[0, 1]) < 0.04


def test_starts_are_stationary_and_can_be_fixed():
    env = gym.make(ID, scenario=Scenario([Channel.on_off(0.9, 0.3)] * 20_000, 20_000))
    assert env.reset(seed=0)[0][:20_000].mean() == pytest.approx(0.75, abs=0.012)
    obs, _ = env.reset(options={"csi": np.zeros(20_000), "aocsi": np.full(20_000, 3)})
    assert set(obs[:20_000]) == {0} and set(obs[20_000:]) == {3}
    assert env.step(np.ones(20_000))[1] / 20_000 == pytest.approx(0.75 * (1 - 0.6**3), abs=0.014)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"csi": [2] * 10}, "csi of user 0"), ({"aocsi": [0] * 10}, "aocsi"), ({"cs": 1}, "'csi'")],
)
def test_bad_reset_options(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID).reset(options=options)


def test_fading_does_not_depend_on_actions():
    watcher, other = gym.make(ID, budget=10), gym.make(ID, budget=3)
    for seed, n_slots in ((5, 17), (None, 50)):
        watcher.reset(seed=seed)
        other.reset(seed=seed)
        for request in np.random.default_rng(0).integers(0, 2, (n_slots, 10)):
            obs, *_, info = other.step(request)
            served = info["aocsi"] == 1
            assert (watcher.step(np.ones(10))[0][:10][served] == obs[:10][served]).all()
        rollout(watcher, [np.ones(10)] * 5)


@pytest.mark.parametrize("form", ["", "-Sequential", "-Scores", "-Subset"])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically(form, clone):
    env = gym.make(f"AoCSISched{form}-v0", scenario="random-mix", render_mode="ansi")
    env.reset(seed=3)
    actions = sampled(env, 20)
    rollout(env, actions[:7])
    results = [
        (*rollout(own, actions), own.render(), own.reset(), *rollout(own, actions))
        for own in (clone(env), env)
    ]
    assert data_equivalence(*results, exact=True)


def test_seeds_repeat_and_differ():
    env = gym.make(ID, scenario="random-mix")
    actions = sampled(env, 30)
    first, again, other = ((env.reset(seed=s), *rollout(env, actions)) for s in (1, 1, 2))
    assert data_equivalence(first, again, exact=True)
    assert not data_equivalence(first, other)


def test_drift_counts_episodes_from_the_seeded_reset():
    on, off = Channel.on_off(1, 1), Channel.on_off(0, 0)
    env = gym.make(ID, scenario=Scenario([on], 1, changes={3: [off]}))
    assert [env.reset(seed=s)[0][0] for s in (0, None, None, None, 0)] == [1, 1, 0, 0, 1]


def test_excess_requests_are_dropped_uniformly():
    env = gym.make(ID, budget=2, horizon=6000)
    env.reset(seed=0)
    infos = [step[4] for step in rollout(env, [[True] * 5 + [False] * 5] * 6000)]
    assert {info["dropped"] for info in infos} == {3}
    served = np.mean([info["aocsi"] == 1 for info in infos], axis=0)
    assert served == pytest.approx([0.4] * 5 + [0] * 5, abs=0.025)


@pytest.mark.parametrize(
    "action",
    [[1] * 9, [[0] * 10], 1, None, ["1"] * 10, [np.nan] * 10, [0.5] * 10, [-1] * 10, [1] * 10],
)
def test_a_bad_action_raises_and_changes_nothing(action):
    env = gym.make(ID, strict=True).unwrapped
    env.reset(seed=0)
    twin, actions = copy.deepcopy(env), sampled(env, 5)
    with pytest.raises(ValueError, match="action"):
        env.step(action)
    assert data_equivalence(tuple(rollout(env, actions)), tuple(rollout(twin, actions)), exact=True)


def test_the_action_space_knows_its_budget():
    space = gym.make(ID, n_users=np.int64(10)).action_space
    assert space == gym.make(ID).action_space != gym.make(ID, budget=3).action_space
    assert (batch_space(space, 50).sample().sum(axis=1) == 4).all()
    sample = space.sample(mask=np.array([1, 0, 0, 0, 0, 2, 2, 2, 2, 2], np.int8))
    assert sample[:5].tolist() == [1, 0, 0, 0, 0] and sample.sum() == 4


def test_rendering_shows_states_and_service():
    scenario = Scenario([Channel.on_off(1, 1), Channel.on_off(0, 0)], 1)
    text, image = (gym.make(ID, scenario=scenario, render_mode=m) for m in ("ansi", "rgb_array"))
    for env in (text, image):
        env.reset(seed=0)
        rollout(env, [[1, 0], [0, 1]])
    assert text.render().splitlines()[1:] == ["user 0   # [#] # ", "user 1   _  _ [_]"]
    centres = image.render()[10::20, 5:30:10].astype(int)
    assert (centres[..., 2] == 0).tolist() == [[False, True, False], [False, False, True]]
    assert centres[0, 0].sum() > centres[1, 0].sum()


@pytest.mark.parametrize("form", ["mask", "scores", "subset", "sequential"])
def test_each_scenario_and_form_has_an_id(form):
    assert all(f"aocsi/{name}-{form}-v0" in gym.registry for name in scenario_names())
    short, long = gym.make(f"aocsi/trap-{form}-v0"), gym.make(id_of(form), scenario="trap")
    assert short.unwrapped.scenario.name == "trap" and short.action_space == long.action_space
