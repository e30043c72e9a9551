"""Users who share a hidden chain."""

from itertools import product

import gymnasium as gym
import numpy as np
import pytest

from aocsi_gym import (
    BeliefObservation,
    Channel,
    Scenario,
    ScenarioError,
    SharedChain,
    load_scenario,
    save_scenario,
)
from conftest import SAMPLES

HIDDEN = np.array([[0.6, 0.4, 0], [0.1, 0.5, 0.4], [0.5, 0, 0.5]])
MEMBERS = np.array([[0, 1, 1], [1, 1, 0], [2, 0, 1]])
GROUP = SharedChain(HIDDEN, [0, 1, 3], MEMBERS)
ALONE = Channel.on_off(0.8, 0.3)
MIXED = Scenario([ALONE, GROUP, GROUP], 2, horizon=6)


def paths(scenario, slots):
    """`[slot, user]` states, with everybody served."""
    env = gym.make("AoCSISched-v0", scenario=scenario, budget=scenario.n_users, horizon=slots)
    first = env.reset(seed=0)[0]
    seen = [first, *(env.step(np.ones(scenario.n_users))[0] for _ in range(slots))]
    return np.array(seen, int)[:, : scenario.n_users]


def test_members_follow_one_chain_and_copies_are_independent():
    states = paths(MIXED, 20_000)
    hidden = [(own[:, :, None] == MEMBERS).all(axis=1) for own in (states[:, 1:4], states[:, 4:])]
    assert all((own.sum(axis=1) == 1).all() for own in hidden)
    one, other = (own.argmax(axis=1) for own in hidden)
    moves = np.histogram2d(one[:-1], one[1:], 3)[0]
    assert moves / moves.sum(axis=1, keepdims=True) == pytest.approx(HIDDEN, abs=0.02)
    assert abs(np.corrcoef(one, other)[0, 1]) < 0.04
    assert (states[:, 0] == paths(Scenario([ALONE] * 7, 1), 20_000)[:, 0]).all()
    for user in (1, 2, 3):  # what agents that assume independence are told
        moves = np.histogram2d(states[:-1, user], states[1:, user], [range(4)] * 2)[0]
        taken = moves.sum(axis=1) > 0
        found = moves[taken] / moves[taken].sum(axis=1, keepdims=True)
        assert found == pytest.approx(MIXED.users[user].transition[taken], abs=0.02)


def test_beliefs_are_the_posterior_by_enumeration():
    env = BeliefObservation(gym.make("AoCSISched-v0", scenario=MIXED))
    env.action_space.seed(0)
    start = np.linalg.matrix_power(HIDDEN, 500)[0]
    for seed in range(5):
        beliefs, sights = env.reset(seed=seed)[0], []
        for slot in range(5):
            csi, ages = env.unwrapped._simulator.observations[0].reshape(2, -1)[:, 1:4]
            sights.append(np.where(ages == 1, csi, -1))
            distribution = np.zeros(3)
            for path in map(np.array, product(range(3), repeat=slot + 2)):
                fits = (sights == MEMBERS[:, path[:-1]].T) | (np.array(sights) < 0)
                distribution[path[-1]] += (
                    fits.all() * start[path[0]] * HIDDEN[path[:-1], path[1:]].prod()
                )
            right = [np.bincount(own, distribution / distribution.sum(), 3) for own in MEMBERS]
            assert beliefs.reshape(7, 3)[1:4] == pytest.approx(np.array(right), abs=1e-6)
            beliefs = env.step(env.action_space.sample())[0]


def test_a_shuffled_order_is_drawn_for_each_seed():
    hopping = load_scenario("hopping")
    orders = [hopping.for_seed(seed).units[0].members for seed in range(8)]
    assert len(set(orders)) > 6 and all(sorted(own) == sorted(orders[0]) for own in orders)
    assert hopping.for_seed(3) == hopping.for_seed(3).for_seed(4)


def test_groups_scale_whole_and_round_trip(tmp_path):
    queued = MIXED.with_task(arrivals=[0.1] + [0.2] * 3 + [0.3] * 3, buffer=5).resized(14)
    assert queued.queues.arrivals == (0.1,) * 2 + (0.2,) * 6 + (0.3,) * 6 and queued.budget == 4
    for scenario in (queued, load_scenario("hopping"), load_scenario(SAMPLES / "v2/shared.toml")):
        save_scenario(scenario, tmp_path / "own.toml", overwrite=True)
        assert load_scenario(tmp_path / "own.toml") == scenario
    assert scenario.n_users == 5 and scenario.in_episode(2).users[1].mean_rate == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SharedChain(HIDDEN, [0, 1], MEMBERS), r"members\[2\] has own states outside 0..1"),
        (lambda: SharedChain(HIDDEN, [0, 1], [[0, 1]]), "each of the 3 hidden states"),
        (lambda: SharedChain(HIDDEN, [0, 1], [[0, 1, 0.5]]), "whole number"),
        (lambda: SharedChain(HIDDEN, [0, 1], []), "members needs"),
        (lambda: SharedChain(HIDDEN, [], MEMBERS), "rates needs"),
        (lambda: MIXED.resized(9), "multiple of 7"),
        (lambda: Scenario([ALONE, GROUP, ALONE], 1).resized(3), "multiple of 5"),
        (lambda: MIXED.with_task(arrivals=range(7), buffer=3), "same arrivals"),
        (lambda: Scenario([GROUP], 1, changes={2: MIXED.users[1:4]}), "keep the groups"),
        (lambda: Scenario([GROUP], 1, recordings=[[0]] * 3), "members"),
    ],
)
def test_bad_groups_are_named(make, message):
    with pytest.raises(ScenarioError, match=message):
        make()
