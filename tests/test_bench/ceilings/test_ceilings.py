from functools import cache
from itertools import combinations, product

import numpy as np
import pytest

from aocsi_bench import TooLarge, evaluate, optimum, upper_bound
from aocsi_gym import Channel, Scenario, load_scenario
from conftest import random_channel
from reference_values import SCENARIOS


def brute_force(scenario):
    """Recursion over every history, with any number of users up to the budget."""
    users, everyone = scenario.users, range(scenario.n_users)
    actions = [a for size in range(scenario.budget + 1) for a in combinations(everyone, size)]

    @cache
    def value(known, left):
        best = 0.0
        for action in actions * bool(left):
            distributions = [
                np.linalg.matrix_power(users[u].transition, known[u][1])[known[u][0]]
                for u in action
            ]
            total = 0.0
            for found in product(*(range(len(distribution)) for distribution in distributions)):
                seen = dict(zip(action, found, strict=True))
                after = tuple(
                    (seen[u], 1) if u in seen else (c, age + 1) for u, (c, age) in enumerate(known)
                )
                earned = sum(users[u].rates[state] for u, state in seen.items())
                chance = np.prod(
                    [
                        distribution[state]
                        for distribution, state in zip(distributions, found, strict=True)
                    ]
                )
                total += chance * (earned + value(after, left - 1))
            best = max(best, total)
        return best

    return (
        sum(
            np.prod([user.stationary[state] for user, state in zip(users, start, strict=True)])
            * value(tuple((state, 1) for state in start), scenario.horizon)
            for start in product(*(range(user.n_states) for user in users))
        )
        / scenario.horizon
    )


def small_scenario(seed, horizon):
    rng = np.random.default_rng(seed)
    special = [Channel.on_off(0, 1), Channel.on_off(0.999, 0.002), Channel.on_off(0.3, 0.3)]
    pool = [random_channel(rng, 2), random_channel(rng, 3), special[seed % 3]]
    return Scenario([pool[k] for k in rng.integers(0, 3, 3)], int(rng.integers(1, 3)), horizon, 4)


def test_reference_values():
    for name, values in SCENARIOS.items():
        assert upper_bound(name) == pytest.approx(values["bound"], rel=1e-6)
        long_run = upper_bound(load_scenario(name, horizon=10**7))
        assert long_run == pytest.approx(values["long_run_bound"], rel=1e-6)
        if "optimum" in values:
            assert optimum(name) == pytest.approx(values["optimum"], abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_optimum_equals_brute_force(seed):
    scenario = small_scenario(seed, horizon=1 + seed % 4)
    assert optimum(scenario) == pytest.approx(brute_force(scenario), abs=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_agents_optimum_and_bound_are_in_order(seed):
    scenario = small_scenario(seed, horizon=25)
    best = optimum(scenario)
    assert best <= upper_bound(scenario) + 1e-8
    agents = ["random", "maf", "static", "myopic", "whittle(check=False)", "mgf"]
    agents += ["online-mgf", "online-whittle", "pooled-mgf"]
    episodes = evaluate(agents, scenario, episodes=150, seeds=1, eval_episodes=1).episodes
    assert episodes["agent"].nunique() == len(agents)
    for _, own in episodes.groupby("agent")["expected_throughput"]:
        assert own.mean() <= best + 4 * own.sem() + 1e-9


@pytest.mark.parametrize("horizon", [1, 200, 20_001])
def test_periodic_channels_in_closed_form(horizon):
    """Two flipping users are in or out of phase, and the scheduler knows which."""
    scenario = Scenario([Channel.on_off(0, 1)] * 2, 1, horizon, max_age=1)
    assert upper_bound(scenario) == pytest.approx(1, abs=1e-7)
    if horizon < 1000:
        assert optimum(scenario) == pytest.approx(0.75)


def test_the_bound_ignores_max_age_on_a_slow_chain():
    users = [Channel.on_off(0.999, 0.001)] * 3 + [Channel.on_off(0.6, 0.6)]
    bound = upper_bound(Scenario(users, 1, max_age=2))
    assert bound == upper_bound(Scenario(users, 1, max_age=500))
    own = evaluate("mgf", Scenario(users, 1, max_age=500), seeds=1).per_seed["train_throughput"][0]
    assert 0.85 < own < bound


def test_serving_everyone_leaves_no_score():
    scenario = load_scenario("three-state", budget=10)
    assert upper_bound(scenario) == pytest.approx(optimum(scenario), rel=1e-7)
    results = evaluate("maf", scenario, episodes=2, seeds=2)
    assert results.episodes["score"].isna().all()
    assert "no score" in str(results)


@pytest.mark.parametrize(("name", "why"), [("trap", "joint states"), ("crowd", "1000 users")])
def test_large_scenarios_are_refused(name, why):
    with pytest.raises(TooLarge, match=why):
        optimum(name)


def test_ceilings_follow_drawn_and_changing_statistics():
    on, half = Channel.on_off(1, 1), Channel.on_off(0.5, 0.5)
    poor = Channel.on_off(0.1, 0.1)
    changing = Scenario([on, poor], 1, 10, changes={3: [poor, half]})
    episodes = evaluate("static", changing, episodes=4, seeds=1, eval_episodes=1).episodes
    for column in ("best", "mgf", "expected_throughput"):
        assert episodes[column].tolist() == pytest.approx([1, 1, 0.5, 0.5, 0.5])
    bests = evaluate("maf", "random-mix", episodes=1, seeds=2, effort=0).per_seed["best"].tolist()
    assert bests == [upper_bound("random-mix", seed=seed) for seed in range(2)]
    assert bests[0] != bests[1]
