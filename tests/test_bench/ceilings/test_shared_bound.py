"""The bound for users who share a chain."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest

from aocsi_agents.planning import shared_fading
from aocsi_bench import evaluate, upper_bound
from aocsi_bench.ceilings.baseline import random_value
from aocsi_bench.ceilings.lagrangian import bound_and_price
from aocsi_gym import Channel, Scenario, SharedChain, load_scenario


@pytest.mark.parametrize(
    ("name", "random", "bound"),
    [("rotation", 0.0625, 0.9), ("beams", 1, 2.8), ("hopping", 1.75 / 6, 1.75)],
)
def test_reference_values(name, random, bound):
    assert (random_value(load_scenario(name)), upper_bound(name)) == pytest.approx(
        (random, bound), abs=1e-5
    )


@pytest.mark.parametrize("objective", ["throughput", "fair"])
def test_groups_of_one_have_the_usual_bound(objective):
    trap = load_scenario("trap-small", horizon=200, objective=objective)
    alone = [SharedChain(user.transition, user.rates, [[0, 1]]) for user in trap.users[1:]]
    mixed = Scenario([trap.users[0], *alone], 1, 200, objective=objective)
    assert upper_bound(mixed) == pytest.approx(upper_bound(trap), rel=1e-4)


def brute_force(transition, own, rates, budget, horizon):
    """The optimum over all histories, for `own[user, joint hidden state]`."""

    def outcomes(distribution, served):
        for sight in {tuple(column) for column in own[list(served)].T}:
            part = distribution * (sight == own[list(served)].T).all(axis=1)
            if part.sum() > 0:
                yield part.sum(), tuple(part / part.sum()), rates[list(sight)].sum()

    @cache
    def best(distribution, left):
        ahead = np.array(distribution) @ transition
        return left and max(
            sum(
                chance * (earned + best(after, left - 1))
                for chance, after, earned in outcomes(ahead, served)
            )
            for served in combinations(range(len(own)), budget)
        )

    start = Channel(transition, np.zeros(len(transition))).stationary
    return (
        sum(
            chance * best(distribution, horizon)
            for chance, distribution, _ in outcomes(start, range(len(own)))
        )
        / horizon
    )


@pytest.mark.parametrize("seed", range(12))
def test_no_scheduler_beats_it(seed, monkeypatch):
    monkeypatch.setattr(shared_fading, "_BELIEFS", 0)
    monkeypatch.setattr(
        shared_fading, "_FEWEST_AGES", 1 + seed % 4
    )  # so that ages are cut short too
    bound_and_price.cache_clear()
    rng, rates, budget = np.random.default_rng(seed), np.array([0, 1.0]), 1 + seed % 2
    hidden = 0.8 * np.roll(np.eye(3), seed % 3, axis=1) + 0.2 * rng.dirichlet([1] * 3, 3)
    members, alone = rng.integers(2, size=(2, 3)), Channel.on_off(*rng.random(2))
    own = np.vstack([members.repeat(2, axis=1), [0, 1] * 3])
    optimum = brute_force(np.kron(hidden, alone.transition), own, rates, budget, 4)
    scenario = Scenario([SharedChain(hidden, rates, members), alone], budget, 4)
    assert optimum - 1e-9 <= upper_bound(scenario) <= budget


def test_with_fairness_there_is_a_ceiling_and_with_queues_none_is_claimed():
    fair = evaluate(["joint-myopic", "pf"], "beams", 2, 2, horizon=300, objective="fair")
    assert fair.per_seed["best"].tolist() == pytest.approx([2.8 / 12 + 0.001] * 4, rel=1e-3)
    assert fair.per_seed["score"].between(0, 1).all()
    queued = load_scenario("beams", horizon=50).with_task(arrivals=0.2, buffer=4)
    assert "no ceiling is proven" in str(evaluate(["max-weight", "mgf"], queued, 1, 1))
