"""Scheduling, and measuring, users who share a chain."""

import numpy as np
import pandas as pd
import pytest

from aocsi_agents import make_agent
from aocsi_bench import evaluate
from aocsi_gym import Channel, Scenario, SharedChain, load_scenario

STICKY = SharedChain([[0.95, 0.05, 0], [0, 0.9, 0.1], [0.2, 0, 0.8]], [0, 2], np.eye(3, dtype=int))
MIXED = Scenario([STICKY, Channel.on_off(0.9, 0.1), STICKY], 2, horizon=100)


@pytest.mark.parametrize(
    ("name", "joint", "myopic"), [("rotation", 0.9, 0.062), ("beams", 2.71, 1.37)]
)
def test_the_exact_filter_earns_the_reference_figures(name, joint, myopic):
    rows = evaluate(["joint-myopic", "myopic"], name, 10, 1, eval_episodes=1).episodes
    means = rows.groupby("agent")["expected_throughput"].mean()
    assert means.tolist() == pytest.approx([joint, myopic], abs=0.03)


def test_on_independent_channels_it_is_myopic():
    rows = evaluate(
        ["joint-myopic", "myopic"], "three-state", 2, 1, horizon=100, max_age=100
    ).episodes
    joint, myopic = (own["throughput"].reset_index(drop=True) for _, own in rows.groupby("agent"))
    pd.testing.assert_series_equal(joint, myopic)


@pytest.mark.parametrize("task", [{}, {"arrivals": 0.4, "buffer": 3}])
def test_expected_throughput_is_unbiased_for_those_who_know_more_than_the_last_state(task):
    agents = ["joint-myopic", "pooled-mgf", "maf"]
    rows = evaluate(agents, MIXED.with_task(**task), 150, 1, eval_episodes=1).episodes
    for _, own in rows.groupby("agent"):
        luck = own["throughput"] - own["expected_throughput"]
        assert abs(luck.mean()) < 4 * luck.sem() < 0.05


def test_learners_are_not_told_who_belongs_together():
    assert make_agent("pooled-mgf", "beams").problem.units is None


def test_on_hopping_the_last_states_and_ages_are_not_enough():
    """The premises of the bound in docs/scenarios.md, and the gap."""
    group = load_scenario("hopping").units[0]
    members, lit = np.array(group.members), np.array(group.members).argmax(axis=0)
    for short, long in np.arange(24).reshape(6, 4)[:, 2:]:
        assert (members[:, short] == members[:, long]).all()
        assert not set(lit[group.transition[short] > 0]) & set(lit[group.transition[long] > 0])

    rows = evaluate(["joint-myopic", "mgf"], "hopping", 2, 2, eval_episodes=1).per_seed
    joint, mgf = rows.groupby("agent")["throughput"].mean()
    assert joint == pytest.approx(1.75, abs=0.02) and mgf < 1.375
