"""Networks under rate choice and feedback, and with a memory of each user."""

import io

import numpy as np
import pytest
from stable_baselines3 import PPO

from aocsi_agents import CannotRun, Problem, make_agent
from aocsi_agents.sb3 import AoCSIVecEnv, IndexPolicy
from aocsi_agents.sb3.credit.cells import Cells
from aocsi_agents.sb3.trained import TrainedModel
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.rollout.run import run
from aocsi_gym import AoCSISchedEnv, Channel, OllaAction, Scenario, load_scenario
from conftest import LINKS, mixed_scenario


def final(agent, scenario, episodes):
    outcome = run(agent, scenario, 0, Protocol(episodes, 3), keep_model=True)
    return np.mean([row["objective"] for row in outcome.rows[-3:]]), outcome


@pytest.mark.parametrize("link", ["late", "ack", "late ack", "delay alone"])
def test_users_credits_add_up_to_the_reward_that_comes_with_their_answers(link):
    scenario = mixed_scenario().replaced(**LINKS[link])
    env, problem = AoCSIVecEnv(scenario, 5, features=True), Problem.of(scenario)
    cells, history, obs = Cells(7, 3, **Cells.arguments_for(problem)), [], env.reset()
    for _ in range(50):
        history.append((cells.read(obs), np.array([env.action_space.sample() for _ in range(5)])))
        obs, rewards, _, _ = env.step(history[-1][1])
        if len(history) > cells.delay:
            credit = cells.credit(problem, *history.pop(0), cells.read(obs), cells.extras(obs))
            assert credit.sum(axis=1) == pytest.approx(rewards, abs=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        *[
            "ppo",
            "ppo(tuned=False, n_steps=10, batch_size=10)",
            "ppo(olla=True)",
            "ppo(form='subset')",
        ],
        *[
            "recurrent-ppo",
            "maskable-ppo",
            "dqn",
            "index-ppo",
            "index-ppo(credit=False)",
            "memory-ppo",
        ],
    ],
)
def test_a_saved_model_scores_alike_and_knows_who_chooses_its_levels(name):
    scenario = mixed_scenario(horizon=20).replaced(**LINKS["late"])
    trained, outcome = final(make_agent(name), scenario, 2)
    loaded, again = final(TrainedModel.loaded(outcome.model[1]), scenario, 2)
    assert loaded == trained
    assert (
        outcome.olla == again.olla == (name in ("ppo(olla=True)", "dqn", "index-ppo(credit=False)"))
    )
    with pytest.raises(CannotRun):
        final(TrainedModel.loaded(outcome.model[1]), scenario.replaced(feedback_delay=1), 1)


def test_index_ppo_learns_levels_from_late_answers():
    user = Channel(0.9 * np.eye(4) + 0.025, [0, 1, 2, 3])
    scenario = Scenario([user] * 4, 2, 200, **LINKS["late"])
    ours, best = (final(make_agent(name), scenario, 200)[0] for name in ("index-ppo", "mgf"))
    assert ours > 0.93 * best


def test_what_cannot_be_played_as_it_was_trained_is_refused():
    with pytest.raises(ValueError, match="OllaAction"):
        PPO(IndexPolicy, AoCSIVecEnv("link", form="scores"))
    with pytest.raises(ValueError, match="another step or target"):
        TrainedModel.live(PPO("MlpPolicy", OllaAction(AoCSISchedEnv("link"), step=2)))


def test_a_model_is_refused_where_blocks_of_its_size_mean_something_else():
    model, file = (
        PPO("MlpPolicy", AoCSIVecEnv("link", features=True, feedback_delay=2)),
        io.BytesIO(),
    )
    model.save(file)
    with pytest.raises(CannotRun, match="in_flight_2, and this scenario shows csi, aocsi, acked"):
        TrainedModel.loaded(file.getvalue()).start(
            Problem.of(load_scenario("link-ack", feedback_delay=1))
        )


def test_memory_ppo_remembers_each_user_within_an_episode_and_nothing_across():
    scenario, agent = load_scenario("newcomers", horizon=30), make_agent("memory-ppo")
    final(agent, scenario, 4)
    policy, env = agent.model.policy, AoCSIVecEnv(scenario, 2, form="scores", features=True)
    assert policy.network.identity is None
    obs, state, served = env.reset(), None, 0
    for _ in range(20):
        actions, state = policy.predict(obs, state, deterministic=True)
        obs, counted, served = env.step(actions)[0], served, served + (actions > -1)
    assert state.sums[..., :2].sum(axis=(2, 3)) == pytest.approx(counted)
    remembered, fresh = (policy.network(*policy.read(obs, each)[:2])[0] for each in (state, None))
    assert ((remembered != fresh).numpy() == (served > 0)).all()
    state = policy.predict(obs, state, episode_start=np.array([True, False]))[1]
    assert not state.sums[0].any() and state.sums[1].any()
