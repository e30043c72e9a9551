import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from aocsi_gym import AoCSISchedVectorEnv, Channel, FeatureObservation, Scenario, load_scenario

ID = "AoCSISched-v0"
IDS = {"mask": ID} | {f: f"AoCSISched-{f.title()}-v0" for f in ("scores", "subset", "sequential")}
USERS = load_scenario("onoff").users
CHANGING = Scenario(USERS, 4, changes={2: USERS[::-1]})
REPLAYED = Scenario(
    [Channel.on_off(0.5, 0.5)] * 5, 2, recordings=np.random.default_rng(0).integers(0, 2, (5, 9))
)
SCENARIOS = ["three-state", "random-mix", CHANGING, REPLAYED]


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, list | tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        for own, other in zip(ours, theirs, strict=True):
            assert_same(own, other)
    else:
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("limit", [None, 1, 3, 7])
def test_native_equals_sync_across_episode_ends(scenario, mode, limit):
    settings = {"scenario": scenario, "horizon": 5, "max_episode_steps": limit}
    native = gym.make_vec(ID, 3, autoreset_mode=mode, **settings)
    sync = gym.make_vec(ID, 3, "sync", {"autoreset_mode": mode}, **settings)
    assert isinstance(native, AoCSISchedVectorEnv)
    assert native.metadata["autoreset_mode"] == mode
    assert_same(native.reset(seed=4), sync.reset(seed=4))
    requests = np.random.default_rng(0).integers(0, 2, (23, *native.action_space.shape))
    for slot, actions in enumerate(requests):
        result = native.step(actions)
        assert_same(result, sync.step(actions))
        lanes = result[3] & (mode == AutoresetMode.DISABLED) | (np.arange(3) == 1) & (slot == 1)
        if lanes.any():
            assert_same(*(env.reset(options={"reset_mask": lanes}) for env in (native, sync)))


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("form", IDS)
@pytest.mark.parametrize("features", [False, True])
def test_native_vec_env_equals_dummy_across_episode_ends(scenario, form, features):
    from stable_baselines3.common.vec_env import DummyVecEnv

    from aocsi_agents.sb3 import AoCSIVecEnv

    def single():
        env = gym.make(IDS[form], scenario=scenario, horizon=3)
        return FeatureObservation(env) if features else env

    envs = (
        AoCSIVecEnv(scenario, 3, form=form, features=features, horizon=3),
        DummyVecEnv([single] * 3),
    )
    assert envs[0].observation_space == envs[1].observation_space
    assert envs[0].has_attr("action_masks") and not envs[0].has_attr("nothing")
    for env in envs:
        env.seed(7)
    assert_same(*(env.reset() for env in envs))
    envs[0].action_space.seed(0)
    for _ in range(30):
        actions = np.array([envs[0].action_space.sample() for _ in range(3)])
        assert_same(*(env.step(actions) for env in envs))
        assert_same(*(env.env_method("action_masks") for env in envs))


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_subprocess_workers(method):
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import SubprocVecEnv

    from aocsi_agents.sb3 import AoCSIVecEnv

    remote = make_vec_env(
        f"aocsi_gym:{ID}", 2, 0, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": method}
    )
    native = AoCSIVecEnv("onoff", 2)
    native.seed(0)
    try:
        assert_same(native.reset(), remote.reset())
        assert_same(native.step(np.ones((2, 10)))[:3], remote.step(np.ones((2, 10)))[:3])
    finally:
        remote.close()


def test_neighbouring_seeds_share_copies_as_gymnasium_prescribes():
    env = gym.make_vec(ID, 2, n_users=100)
    assert (env.reset(seed=0)[0][1] == env.reset(seed=1)[0][0]).all()


def test_the_seed_is_kept_as_cartpole_keeps_it():
    ours, theirs = gym.make_vec(ID, 2), gym.make_vec("CartPole-v1", 2)
    for seed in (5, None, 0):
        ours.reset(seed=seed), theirs.reset(seed=seed)
        assert ours.np_random_seed == theirs.np_random_seed
    ours.reset(seed=[7, 3])
    assert ours.np_random_seed == 7
    with pytest.raises(ValueError, match="max_episode_steps"):
        gym.make_vec(ID, 2, max_episode_steps=0)
