"""Rate choice, late reports and ACKs: ceilings against brute force over histories."""

from functools import cache
from itertools import product

import numpy as np
import pytest

from aocsi_agents.planning.relaxation import Relaxation
from aocsi_bench import TooLarge, ceiling, upper_bound
from aocsi_bench.ceilings.baseline import random_value
from aocsi_bench.ceilings.lagrangian import bound_and_price
from aocsi_gym import Channel, Scenario, load_scenario

STICKY, FLIPPING = Channel.on_off(0.9, 0.2), Channel([[0.2, 0.8], [0.7, 0.3]], [1, 2])
THREE = Channel([[0.7, 0.3, 0], [0.2, 0.5, 0.3], [0, 0.4, 0.6]], [0, 1, 1.6])
ACKS = {"rate_choice": True, "feedback": "ack"}


def best_value(scenario, price=None, told_the_state_before=False):
    """The optimum over all policies of the history, by listing every path of the channels.

    With a price, any number of users may be served for it.
    """
    users, horizon, delay = scenario.users, scenario.horizon, scenario.feedback_delay
    paths = np.array(list(product(*[range(u.n_states) for u in users for _ in range(horizon + 1)])))
    paths, chances = paths.reshape(-1, len(users), horizon + 1), 1
    for user, path in zip(users, paths.swapaxes(0, 1), strict=True):
        chances *= user.stationary[path[:, 0]] * user.transition[path[:, :-1], path[:, 1:]].prod(1)
    tops = [user.n_states if scenario.rate_choice else 1 for user in users]
    actions = list(product(*(range(top + 1) for top in tops)))
    actions = [each for each in actions if price or np.count_nonzero(each) <= scenario.budget]

    def split(possible, seen):
        codes = seen @ 8 ** np.arange(seen.shape[1])
        return [(possible[codes == code], codes == code) for code in np.unique(codes)]

    def value(possible, sent, totals):
        if len(sent) == horizon:
            per_user = totals / horizon
            if scenario.objective == "fair":
                return chances[possible] @ np.exp(np.log(scenario.fair_floor + per_user).mean(1))
            cost = (price or 0) * np.count_nonzero(sent) / horizon
            return chances[possible] @ (per_user.sum(1) - cost)
        results, states, slot = [], paths[possible], len(sent) + 1
        for action in actions:
            at = np.broadcast_to(np.array(action) - 1, totals.shape)
            at = at if scenario.rate_choice else states[..., slot]
            rates = np.column_stack([user.rates[at[:, k]] for k, user in enumerate(users)])
            after = totals + rates * (states[..., slot] >= at) * np.sign(action)
            due = np.array([*sent, action][slot - 1 - delay] if slot > delay else 0)
            seen = states[..., max(slot - delay, 0)]
            if scenario.feedback == "ack":
                before = max([0, *(k + 1 for k, levels in enumerate(sent) if any(levels))])
                seen = (seen >= due - 1) + 2 * states[..., before] * told_the_state_before
            groups = split(possible, seen * (due > 0))
            results.append(sum(value(some, [*sent, action], after[kept]) for some, kept in groups))
        return max(results)

    starts = split(np.flatnonzero(chances), paths[chances > 0, :, 0])
    return sum(value(some, [], np.zeros((len(some), len(users)))) for some, _ in starts)


def dual(scenario, price, **options):
    alone = {user: scenario.replaced(users=[user], budget=1) for user in scenario.users}
    values = {user: best_value(each, price, **options) for user, each in alone.items()}
    return sum(map(values.get, scenario.users)) + price * scenario.budget


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario([STICKY, FLIPPING, THREE], 1, 3, rate_choice=True),
        Scenario([STICKY, THREE, THREE], 1, 4, rate_choice=True, feedback_delay=1),
        Scenario([STICKY, FLIPPING, THREE], 2, 5, feedback_delay=2),
        Scenario([STICKY] * 3, 1, 9, feedback_delay=6),
    ],
    ids=["levels", "levels, delay 1", "delay 2", "delay 6"],
)
def test_with_state_reports_the_bound_is_the_least_value_of_the_exact_dual(scenario):
    bound, price = bound_and_price(scenario)
    assert bound == pytest.approx(dual(scenario, price), rel=1e-9)
    assert all(dual(scenario, price * factor) > bound * (1 - 1e-6) for factor in (0.97, 1.03))


def test_with_acks_the_bound_is_the_dual_of_being_told_the_state_before():
    scenario = Scenario([THREE] * 3, 1, 4, **ACKS)
    bound, price = bound_and_price(scenario)
    assert bound == pytest.approx(dual(scenario, price, told_the_state_before=True), rel=1e-9)
    assert dual(scenario, price) <= bound + 1e-12
    assert bound < 0.999 * upper_bound(scenario.replaced(feedback="state"))


def told_at_most_6_slots_back(scenario, price):
    """One user's value as `planning/acks.py` states it, with beliefs in place of its tables."""
    (user,), size = scenario.users, scenario.n_states
    power, eye = cache(lambda n: np.linalg.matrix_power(user.transition, n)), np.eye(size)

    @cache
    def value(left, belief, age):
        """`belief` is of the state at the last service, `age` slots ago."""
        if not left:
            return 0
        wait, gap = value(left - 1, belief, age + 1), min(age, 6)
        if age == 16:
            wait = belief @ np.array([value(left - 1, tuple(known), 17) for known in eye])
        serve = np.full(size, -price)
        for (told, chance), level, acked in product(
            enumerate(belief @ power(age - gap)), range(size), (0, 1)
        ):
            joint = power(gap)[told] * ((np.arange(size) >= level) == acked)
            if chance * joint.sum():
                ahead = value(left - 1, tuple(joint / joint.sum()), 1)
                serve[level] += chance * joint.sum() * (acked * user.rates[level] + ahead)
        return max(wait, serve.max())

    return (
        user.stationary
        @ [value(scenario.horizon, tuple(known), 1) for known in eye]
        / scenario.horizon
    )


def test_with_acks_the_bound_holds_its_definition_at_long_gaps():
    slow = Channel(0.85 * np.eye(3) + 0.15 * THREE.transition, THREE.rates)
    scenario = Scenario([slow], 1, 21, **ACKS)
    relaxation = Relaxation(scenario.extensions)
    user = relaxation.users(relaxation.user_classes(scenario.users), 32, 21)
    assert user.total(0.95) == pytest.approx(told_at_most_6_slots_back(scenario, 0.95), rel=1e-9)


@pytest.mark.parametrize(
    "keys",
    [
        {"rate_choice": True, "feedback_delay": 1},
        {"rate_choice": True, "feedback_delay": 1, "objective": "fair"},
        {**ACKS, "objective": "fair"},
        {**ACKS, "feedback_delay": 1},
    ],
    ids=str,
)
def test_no_policy_of_the_history_beats_the_bound(keys):
    scenario = Scenario([FLIPPING, THREE], 1, 3, **keys)
    best = best_value(scenario)
    assert best <= upper_bound(scenario) < (1.4 if "objective" in keys else 1.1) * best


def test_a_longer_delay_has_a_lower_bound_and_beyond_6_that_of_6():
    bounds = [
        upper_bound(Scenario([THREE] * 3, 1, 99, rate_choice=True, feedback_delay=d))
        for d in (0, 1, 5, 6, 20)
    ]
    assert bounds[0] > bounds[1] > bounds[2] > bounds[3] == bounds[4]


@pytest.mark.parametrize("budget", [4, 12, 20])
def test_slow_channels_are_followed_beyond_the_first_ages(budget):
    """With two states and no delay, rate choice changes nothing; that bound has all ages."""
    plain = Scenario([Channel.on_off(0.998, 0.001)] * 40, budget, 400)
    assert upper_bound(plain.replaced(rate_choice=True)) == pytest.approx(
        upper_bound(plain), rel=1e-5
    )


def test_the_values_of_a_separate_implementation():
    for name, bound, price in [("link", 5.81008, 1.596557), ("link-late", 4.507723, 1.233967)]:
        assert bound_and_price(load_scenario(name))[0] == pytest.approx(bound, rel=1e-5)
        assert bound_and_price(load_scenario(name))[1] == pytest.approx(price, rel=1e-3)
    for name in ("link", "link-late", "link-ack"):
        assert random_value(load_scenario(name)) == pytest.approx(1.360372, rel=1e-5)
    assert upper_bound("cell") == pytest.approx(0.363814, rel=0.003)
    assert 5.2 < ceiling("link-ack").value < 0.97 * 5.81008


def test_other_ceilings_refuse_by_name_and_so_does_too_much_work():
    for kind in ("optimum", "pairs"):
        with pytest.raises(TooLarge, match="rate choice"):
            ceiling(Scenario([THREE] * 2, 2, 5, rate_choice=True), kind)
    with pytest.raises(TooLarge, match="patterns in flight"):
        upper_bound(load_scenario("crowd", rate_choice=True, feedback_delay=6, horizon=9000))
