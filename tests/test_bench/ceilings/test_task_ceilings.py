"""Fairness and queues: ceilings and agents against brute force."""

import math
from functools import cache
from itertools import combinations, product

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import poisson

from aocsi_agents import make_agent
from aocsi_bench import TooLarge, upper_bound
from aocsi_bench.ceilings.lagrangian import bound_and_price
from aocsi_bench.report.describe import describe
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.rollout.run import run
from aocsi_gym import Channel, Scenario, load_scenario
from reference_values import TASK_BOUNDS

STICKY, FLIPPING = Channel.on_off(0.9, 0.2), Channel([[0.2, 0.8], [0.7, 0.3]], [1, 2])
THREE = Channel([[0.7, 0.3, 0], [0.2, 0.5, 0.3], [0, 0.4, 0.6]], [0, 1, 3])
TINY = {
    "fair": Scenario([STICKY, FLIPPING, THREE], 1, 5, objective="fair"),
    "fair pairs": Scenario([STICKY, STICKY, FLIPPING], 2, 4, objective="fair"),
    "queues": Scenario([STICKY, THREE], 1, 5, arrivals=[0.4, 0.9], buffer=[1, 3]),
    "delay": Scenario([FLIPPING, FLIPPING], 1, 5, arrivals=[0.6, 1.5], buffer=2, delay_cost=2),
}


def best_value(scenario, price=None):
    """The optimum over all histories. With a price, any number of users may be served for it."""
    users, queues, horizon = scenario.users, scenario.queues, scenario.horizon
    counts = range(len(users) + 1) if price is not None else range(scenario.budget + 1)
    choices = [own for count in counts for own in combinations(range(len(users)), count)]

    @cache
    def outcomes(user, state, age, held, served):
        """(chance, reward, what is then known); `held` is a backlog or a total."""
        distribution = np.linalg.matrix_power(users[user].transition, age)[state]
        found = [(distribution[s], s, 1, users[user].rates[s]) for s in range(len(distribution))]
        results = []
        for chance, s, a, rate in found if served else [(1, state, age + 1, 0)]:
            if not queues:
                results.append((chance, 0, (s, a, held + rate)))
                continue
            left, mean, room = max(0, held - rate), queues.arrivals[user], queues.buffer[user]
            for then in range(int(left), room + 1):
                count = then - left
                comes = poisson.pmf(count, mean) if then < room else poisson.sf(count - 1, mean)
                reward = held - left - queues.delay_cost * left
                results.append((chance * comes, reward, (s, a, then)))
        return results

    @cache
    def value(slot, known):
        if slot == horizon:
            shares = [0.001 * scenario.top_rate + own[2] / horizon for own in known]
            return 0 if queues else math.prod(shares) ** (1 / len(users))
        totals = []
        for served in choices:
            totals.append(-(price or 0) * len(served) / horizon)
            for joint in product(*(outcomes(u, *own, u in served) for u, own in enumerate(known))):
                chances, rewards, then = zip(*joint, strict=True)
                totals[-1] += math.prod(chances) * (sum(rewards) / horizon + value(slot + 1, then))
        return max(totals)

    return sum(
        math.prod(user.stationary[state] for user, state in zip(users, states, strict=True))
        * value(0, tuple((state, 1, 0) for state in states))
        for states in product(*(range(user.n_states) for user in users))
    )


@pytest.mark.parametrize("name", TINY)
def test_no_agent_beats_the_optimum_and_no_ceiling_undercuts_it(name):
    scenario = TINY[name]
    best, means = best_value(scenario), {}
    assert best <= upper_bound(scenario) + 1e-9
    rivals = ["random", "myopic", "pf", "pf(stale=True)"]
    for agent in ["mgf", *rivals, *["max-weight", "longest-queue"] * bool(scenario.queues)]:
        rows = run(make_agent(agent), scenario, 0, Protocol(1500, 1)).rows
        values = np.array([row["objective"] for row in rows])
        means[agent] = values.mean()
        assert means[agent] <= best + 4 * values.std() / len(values) ** 0.5, agent
    assert means["mgf"] > (means["random"] + best) / 2


@pytest.mark.parametrize("horizon", [1, 2, 4])
@pytest.mark.parametrize("name", ["queues", "delay"])
def test_the_bound_with_queues_is_the_least_of_the_relaxed_problems(name, horizon):
    scenario = TINY[name].resized(horizon=horizon)
    bound, price = bound_and_price(scenario)
    duals = [best_value(scenario, own) + own for own in (price, max(price - 0.1, 0), price + 0.1)]
    assert bound == pytest.approx(duals[0], abs=1e-9) and bound <= min(duals) + 1e-7


def test_a_delay_cost_can_raise_the_price_beyond_the_top_rate():
    scenario = Scenario([Channel([[1]], [1])] * 2, 1, 4, arrivals=0.9, buffer=3, delay_cost=9)
    least = minimize_scalar(lambda price: best_value(scenario, price) + price, bounds=(0, 50))
    bound, price = bound_and_price(scenario)
    assert price > 5 and bound == pytest.approx(least.fun, abs=1e-4)


@pytest.mark.parametrize("horizon", [1, 6])
def test_the_fair_bound_is_the_least_over_weights(horizon):
    def weighted(logs):
        weights = np.exp([logs[0], logs[0], -2 * logs[0]])
        pairs = zip([STICKY, STICKY, THREE], weights, strict=True)
        users = [Channel(user.transition, user.rates * weight) for user, weight in pairs]
        return (upper_bound(Scenario(users, 1, horizon)) + 0.003 * weights.sum()) / 3

    least = minimize(weighted, [0.1], method="Nelder-Mead", options={"xatol": 1e-6}).fun
    scenario = Scenario([STICKY, STICKY, THREE], 1, horizon, objective="fair")
    assert upper_bound(scenario) == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize(
    ("rates", "budget", "shares"),
    [([1, 4, 0], 3, [1, 1, 1]), ([2, 2, 0], 1, [0.5, 0.5, 0]), ([5] * 40, 1, [1 / 40] * 40)],
)
def test_the_fair_bound_of_constant_channels(rates, budget, shares):
    scenario = Scenario([Channel([[1]], [rate]) for rate in rates], budget, objective="fair")
    expected = np.exp(np.log(0.001 * max(rates) + np.multiply(rates, shares)).mean())
    assert upper_bound(scenario) == pytest.approx(expected, rel=1e-5)


def test_reference_bounds():
    for name in ("busy", "latency"):
        assert upper_bound(name) == pytest.approx(TASK_BOUNDS[name], abs=1e-5)
    for name in ("fair-trap", "fair-spread"):
        assert upper_bound(name) == pytest.approx(TASK_BOUNDS[name], rel=0.003)


@pytest.mark.parametrize("task", [{"objective": "fair"}, {"arrivals": 0.3, "buffer": 3}])
def test_drawn_and_changing_statistics_are_bounded_and_shown(task):
    drawn = load_scenario("random-mix", horizon=30).with_task(**task)
    changing = Scenario([STICKY] * 3, 1, 30, changes={2: [Channel.on_off(0.3, 0.1)] * 3}, **task)
    for scenario, seed, episode in ((drawn, 1, 1), (changing, 0, 2)):
        bound = upper_bound(scenario, seed=seed, episode=episode)
        assert bound != upper_bound(scenario)
        text = describe(scenario, seed, episode)
        assert f"{bound:.6f}" in text and "Objective: " in text


def test_bounds_out_of_reach_say_why():
    with pytest.raises(TooLarge, match="backlogs"):
        upper_bound(load_scenario("busy").with_task(buffer=1000, arrivals=100))
    with pytest.raises(TooLarge, match="has not mixed"):
        upper_bound(Scenario([Channel.on_off(0, 1)] * 2, 1, 10_001, objective="fair"))
