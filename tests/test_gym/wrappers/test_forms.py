import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from aocsi_gym import BeliefObservation, DictObservation, FeatureObservation, ScenarioError
from conftest import check_sb3, mixed_scenario


def make(form, **arguments):
    env = gym.make(f"AoCSISched{form and '-'}{form}-v0", **arguments)
    env.reset(seed=0)
    return env


@pytest.mark.parametrize("form", ["", "Sequential", "Subset", "Scores"])
@pytest.mark.parametrize("wrapper", [None, FeatureObservation, DictObservation, BeliefObservation])
def test_checkers_pass(form, wrapper):
    env = make(form, scenario=mixed_scenario())
    env = wrapper(env) if wrapper else env
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # Gymnasium says this of every wrapped environment, and the wrapper is what is checked.
        warnings.filterwarnings("ignore", ".*is different from the unwrapped version")
        check_env(env)
        check_sb3(env)


def test_the_same_users_give_the_same_trajectory():
    mask_env, scores, subset, sequential = (
        make(form, scenario="three-state", horizon=25)
        for form in ("", "Scores", "Subset", "Sequential")
    )
    subsets, rng = subset.get_wrapper_attr("subsets").tolist(), np.random.default_rng(0)
    for _ in range(25):
        score = rng.uniform(-1, 1, 10)
        users = np.argsort(-score)[:4]
        obs, *rest, _ = mask_env.step(np.isin(range(10), users))
        picks = [sequential.step(user) for user in users]
        assert [step[1:4] for step in picks[:-1]] == [(0, False, False)] * 3
        assert np.flatnonzero(picks[-2][0][20:]).tolist() == sorted(users[:3])
        for other in (scores.step(score), subset.step(subsets.index(sorted(users))), picks[-1]):
            assert (other[0][:20].tolist(), list(other[1:4])) == (obs.tolist(), rest)
    assert rest[-1]


def test_tied_scores_favour_no_user():
    env = make("Scores", horizon=5000)
    served = [env.step([1.0] * 8 + [0.9, -1])[4]["aocsi"] == 1 for _ in range(5000)]
    assert np.mean(served, axis=0) == pytest.approx([0.5] * 8 + [0, 0], abs=0.03)


def test_a_repeated_pick_is_repaired_and_counted():
    env = make("Sequential")
    infos = [env.step(user)[4] for user in (9, 9, 4, 9)]
    assert [info["repaired"] for info in infos] == [0, 1, 0, 1]
    assert np.flatnonzero(infos[-1]["aocsi"] == 1).tolist() == [0, 1, 4, 9]
    strict = make("Sequential", strict=True)
    strict.step(2)
    with pytest.raises(ValueError, match="user 2 is already picked"):
        strict.step(2)


def test_action_masks_have_sb3_contribs_shapes_and_are_never_empty():
    for form, size in (("", 20), ("Subset", 210), ("Sequential", 10)):
        assert make(form).get_wrapper_attr("action_masks")().tolist() == [True] * size
    env = make("Sequential", n_users=2, budget=2)
    for pick, left in ((1, [True, False]), (0, [True, True])):
        env.step(pick)
        assert env.get_wrapper_attr("action_masks")().tolist() == left


@pytest.mark.parametrize(
    ("form", "action"),
    [
        ("Scores", [np.nan] * 10),
        ("Scores", [0] * 9),
        ("Subset", 210),
        ("Subset", -1),
        ("Sequential", 1.5),
    ],
)
def test_bad_actions(form, action):
    with pytest.raises(ValueError, match="must"):
        make(form).step(action)


def test_too_many_subsets_are_refused():
    with pytest.raises(ScenarioError, match="1000 choose 100"):
        make("Subset", scenario="crowd")


def test_observation_wrappers():
    start = {"csi": [1, 0, 0, 1], "aocsi": [1, 2, 32, 500]}

    def seen(wrapper):
        return wrapper(make("", scenario="trap-small")).reset(options=start)

    features = [[0, 1, 0], [1, 0, 0.2], [1, 0, 1], [0, 1, 1]]
    assert seen(FeatureObservation)[0].reshape(4, 3) == pytest.approx(np.array(features))
    assert seen(DictObservation)[0]["aocsi"].tolist() == [1, 2, 32, 32]
    beliefs, info = seen(BeliefObservation)
    assert beliefs[1::2] == pytest.approx([0.55, 0.55, 0.4 * (1 - 0.75**32), 0.4])
    assert info["privileged"]
    with pytest.raises(TypeError, match="raw observation"):
        DictObservation(FeatureObservation(make("")))
