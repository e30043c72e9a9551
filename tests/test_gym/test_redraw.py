"""New users in every episode, in the environment."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from aocsi_gym import (
    AoCSISchedEnv,
    AoCSISchedVectorEnv,
    Channel,
    RandomOnOff,
    RandomRayleigh,
    Scenario,
    ScenarioError,
    load_scenario,
    save_scenario,
)
from conftest import SAMPLES

USERS = [
    *[RandomOnOff((0.3, 0.6), (-0.3, 0.9))] * 2,
    Channel.on_off(0.9, 0.1),
    RandomRayleigh((2, 12), (20, 90), 0.001, [1, 2, 4], [0, 5, 10]),
]
TASKS = {"throughput": {}, "fair": {"objective": "fair"}, "queues": {"arrivals": 0.4, "buffer": 3}}


@pytest.mark.parametrize("task", TASKS.values(), ids=TASKS)
def test_each_episode_is_played_as_the_fixed_scenario_of_its_users(task):
    scenario = Scenario(USERS, 2, 40, redraw="episode", **task)
    env, drawn = AoCSISchedEnv(scenario), []
    for episode in (1, 2, 3):
        first, _ = env.reset(seed=7 if episode == 1 else None)
        drawn.append(env.episode_scenario)
        assert drawn[-1] == scenario.for_seed(7).in_episode(episode)
        fixed = AoCSISchedEnv(drawn[-1])
        starts = [fixed.reset(seed=7 if k == 0 else None)[0] for k in range(episode)]
        assert (starts[-1] == first).all()
        for _ in range(40):
            assert data_equivalence(env.step(mask := env.action_space.sample()), fixed.step(mask))
    assert len({user for each in drawn for user in each.users}) == 3 * 3 + 1


def test_a_draw_is_uniform_and_depends_on_no_other_user():
    many, few = (load_scenario("newcomers", n_users=n).for_seed(1) for n in (600, 4))
    assert many.in_episode(5).users[:4] == few.in_episode(5).users
    means = np.sort([user.mean_rate for user in many.in_episode(2).users])
    assert means == pytest.approx(np.linspace(0.35, 0.6, 600), abs=0.015)


def test_the_vector_env_is_many_single_ones_even_when_some_are_reset():
    scenario = Scenario(USERS, 2, 7, redraw="episode")
    both = (
        AoCSISchedVectorEnv(3, scenario),
        gym.make_vec("AoCSISched-v0", 3, "sync", scenario=scenario),
    )
    assert data_equivalence(*(envs.reset(seed=4)[0] for envs in both))
    for step in range(40):
        masks = both[0].action_space.sample()
        assert data_equivalence(*(envs.step(masks)[:4] for envs in both))
        if step == 3:
            some = np.array([False, True, False])
            assert data_equivalence(*(envs.reset(options={"reset_mask": some})[0] for envs in both))


@pytest.mark.parametrize("name", ["newcomers", "cell-mix"])
def test_the_checker_passes(name):
    check_env(AoCSISchedEnv(name), skip_render_check=True)


def test_what_cannot_be_redrawn_is_refused(tmp_path):
    for name, redraw, message in [
        ("trap", "episode", "nothing to draw"),
        ("hopping", "episode", "cannot be combined with shared fading"),
        ("random-mix", "slot", "unknown redraw 'slot'"),
    ]:
        with pytest.raises(ScenarioError, match=message):
            load_scenario(name, redraw=redraw)
    with pytest.raises(ScenarioError, match="cannot be combined with changes"):
        Scenario(USERS[:1], 1, redraw="episode", changes={2: USERS[2:3]})
    (tmp_path / "s.toml").write_text(
        "statistics_seed = 1\n" + (SAMPLES / "v3/new-users.toml").read_text()
    )
    with pytest.raises(ScenarioError, match="statistics_seed fixes the users"):
        load_scenario(tmp_path / "s.toml")


def test_the_key_is_stored_in_version_3(tmp_path):
    stored = load_scenario(SAMPLES / "v3/new-users.toml")
    assert stored == Scenario(USERS, 2, 40, redraw="episode") != Scenario(USERS, 2, 40)
    save_scenario(stored, tmp_path / "again.toml")
    assert load_scenario(tmp_path / "again.toml") == stored
