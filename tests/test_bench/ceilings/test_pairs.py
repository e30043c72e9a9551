"""The pair ceiling is a proof: its passes against the optimum and a linear programme."""

from collections import defaultdict
from itertools import combinations, permutations, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.sparse import coo_array

from aocsi_bench import ceiling, optimum, upper_bound
from aocsi_bench.ceilings.lagrangian import bound_and_price
from aocsi_bench.ceilings.pairs import dual as dual_module
from aocsi_bench.ceilings.pairs.cells import cells_of
from aocsi_bench.ceilings.pairs.dual import PairDual, PairProblem
from aocsi_bench.ceilings.pairs.search import _descend, _Stage
from aocsi_bench.ceilings.tightest import at_horizon
from aocsi_gym import Channel, Scenario
from conftest import random_channel

AWKWARD = [
    Channel.on_off(0, 1),
    Channel([[0, 1, 0], [0, 0, 1], [1, 0, 0]], [0.2, 1, 2]),
    Channel.on_off(0.999, 0.002),
    Channel.on_off(0.9, 0.1),
    Channel.on_off(0.1, 0.8),
    Channel([[1]], [0.6]),
    Channel([[0.5, 0.5, 0], [0, 0.8, 0.2], [0, 0.3, 0.7]], [3, 0.5, 1]),  # state 0 never returns
]
seeds = st.integers(0, 10**6)


def seeded(examples):
    return settings(derandomize=True, deadline=None, database=None, max_examples=examples)


def small(seed, n_users, horizon):
    rng = np.random.default_rng(seed)
    pool = [random_channel(rng, 2), random_channel(rng, 3)]
    pool += [AWKWARD[at] for at in rng.integers(len(AWKWARD), size=3)]
    users = [pool[at] for at in rng.integers(len(pool), size=n_users)]
    return Scenario(users, int(rng.integers(1, n_users)), horizon)


def dual_of(scenario, age):
    problem = PairProblem.of(scenario)
    return PairDual(problem, np.full(len(problem.counts), age))


def random_table(dual, seed, spread=0.3):
    return np.random.default_rng(seed).normal(dual.at_price(0.5), spread)


def descended(dual, horizon, softnesses, tries):
    table = dual.at_price(0.5)
    for softness in softnesses:
        table = _descend(dual, table, horizon, _Stage(dual.ages, horizon, softness, tries, 0))[0]
    return table


def linear_programme(scenario):
    """The relaxation as it is defined: the chance of each slot, cells and actions of each pair."""
    users, budget, horizon = scenario.users, scenario.budget, scenario.horizon
    others, rows, reward, right = len(users) - 1, defaultdict(dict), [], {}

    def add(row, amount):
        rows[row][len(reward)] = rows[row].get(len(reward), 0) + amount

    def belief(user, cell):
        return np.linalg.matrix_power(users[user].transition, cell[1])[cell[0]]

    def after(user, cell, served):
        found = [((state, 1), chance) for state, chance in enumerate(belief(user, cell))]
        return found if served else [((cell[0], cell[1] + 1), 1)]

    for pair, slot in product(combinations(range(len(users)), 2), range(horizon)):
        cells = [product(range(users[user].n_states), range(1, slot + 2)) for user in pair]
        for both, served in product(product(*cells), product((0, 1), repeat=2)):
            if not 0 <= budget - sum(served) < others:
                continue
            add((pair, slot, both), 1)
            if slot == 0:
                distributions = [
                    users[user].stationary[cell[0]] for user, cell in zip(pair, both, strict=True)
                ]
                right[pair, slot, both] = np.prod(distributions)
            for (one, p), (other, q) in product(*map(after, pair, both, served)):
                if slot + 1 < horizon:
                    add((pair, slot + 1, (one, other)), -p * q)
            earned = 0
            for me, you in permutations(range(2)):
                user, cell, own = pair[me], both[me], served[me]
                earned += own * belief(user, cell) @ users[user].rates / others / horizon
                add(("budget", user, cell, own), served[you] - (budget - own) / others)
                for partner in set(range(len(users))) - {user}:
                    add(
                        ("marginal", user, partner, cell),
                        own * ((partner == pair[you]) - 1 / others),
                    )
            reward.append(earned)
    row, column, entry = zip(
        *((at, *item) for at, own in enumerate(rows.values()) for item in own.items()), strict=True
    )
    matrix, totals = coo_array((entry, (row, column))), [right.get(key, 0) for key in rows]
    return -linprog(-np.array(reward), A_eq=matrix, b_eq=totals).fun


@pytest.mark.parametrize("channel", AWKWARD)
@pytest.mark.parametrize("age", [1, 4])
def test_the_tail_is_a_mixture_that_keeps_the_belief(channel, age):
    beliefs, tail = cells_of(channel, age)
    oldest = beliefs.T[-len(tail) :]
    assert tail.min() >= 0 and tail.sum(axis=1) == pytest.approx(1)
    assert tail @ oldest == pytest.approx(oldest @ channel.transition, abs=1e-12)


@seeded(25)
@given(seeds, st.integers(1, 12))
def test_two_users_are_solved_exactly_whatever_the_multipliers(seed, horizon):
    scenario = small(seed, 2, horizon)
    dual = dual_of(scenario, horizon)
    assert dual.proven(random_table(dual, seed), horizon) == pytest.approx(optimum(scenario))


@seeded(15)
@given(seeds, st.integers(3, 9), st.integers(1, 12))
def test_one_price_proves_the_lagrangian(seed, n_users, horizon):
    scenario = small(seed, n_users, horizon)
    scenario = Scenario([*scenario.users, AWKWARD[3]], 2, horizon)  # no choice is forbidden
    dual, (bound, price) = dual_of(scenario, horizon), bound_and_price(scenario)
    assert dual.proven(dual.at_price(price), horizon) == pytest.approx(bound)


@seeded(40)
@given(seeds, st.integers(2, 4), st.sampled_from([1, 2, 5, 9]), st.integers(1, 3))
def test_no_multipliers_go_below_the_optimum_even_on_few_ages(seed, n_users, horizon, age):
    scenario = small(seed, n_users, horizon)
    dual = dual_of(scenario, age)
    good = descended(dual, horizon, [0.02, 0.002], 25)
    shaken = np.random.default_rng(seed).normal(good, 0.003)
    for table in (good, shaken, random_table(dual, seed)):
        assert dual.proven(table, horizon) >= optimum(scenario) - 1e-7


@seeded(25)
@given(seeds, st.integers(2, 4), st.sampled_from([1, 2, 3, 7, 14]), st.integers(1, 12))
def test_the_ceiling_lies_between_the_optimum_and_the_lagrangian(seed, n_users, horizon, other):
    scenario = small(seed, n_users, horizon)
    value = ceiling(scenario, "pairs", effort=4).value
    assert optimum(scenario) - 1e-7 <= value <= upper_bound(scenario)
    resized = scenario.resized(horizon=other)
    assert (
        optimum(resized) - 1e-7 <= at_horizon(scenario, "pairs", other, 4) <= upper_bound(resized)
    )


@pytest.mark.parametrize("budget", [1, 2, 3])
def test_the_best_multipliers_reach_the_linear_programme(budget):
    three = Channel(random_channel(np.random.default_rng(0), 3).transition, [0, 0.5, 1])
    scenario = Scenario([AWKWARD[3]] * 2 + [AWKWARD[4]] * 2 + [three], budget, 4)
    dual, value = dual_of(scenario, 4), linear_programme(scenario)
    assert optimum(scenario) - 1e-9 <= value < upper_bound(scenario) - 0.003
    best = dual.proven(descended(dual, 4, [0.03, 0.003, 0.0003], 300), 4)
    assert value - 1e-7 <= best <= value + 2e-4


@pytest.mark.parametrize(("horizon", "steps"), [(1, 1), (7, 7), (100, 11)])
def test_the_gradient_is_that_of_the_estimate(horizon, steps):
    dual = dual_of(Scenario([AWKWARD[1], AWKWARD[3], AWKWARD[3], AWKWARD[6]], 2), 2)
    table, move = random_table(dual, 0), random_table(dual, 1, spread=3) * 1e-6
    ends = [dual.estimate(table + sign * move, horizon, steps, 0.1)[0] for sign in (1, -1)]
    slope = (dual.estimate(table, horizon, steps, 0.1)[1] * move).sum()
    assert slope == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-4)


@seeded(20)
@given(seeds, st.sampled_from([125, 1001, 5003]))
def test_skipping_slots_errs_upwards(seed, horizon):
    dual = dual_of(small(seed, 3, horizon), 3)
    table = random_table(dual, seed)
    skipping = dual.proven(table, horizon)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dual_module, "_BLOCKS", [])
        whole = dual.proven(table, horizon)
    assert skipping >= whole - 1e-10
    assert horizon > dual_module.LONGEST_PASS or skipping <= whole + 1e-4
