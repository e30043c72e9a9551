import numpy as np
import pytest
from scipy.optimize import linprog

from aocsi_agents import make_agent
from aocsi_agents.index import gains
from aocsi_agents.index.table import seek
from aocsi_agents.planning import prices
from aocsi_agents.planning.arms import make_arms
from aocsi_agents.planning.induction import optimistic_rows
from aocsi_gym import Channel, Scenario, load_scenario
from aocsi_gym.model.user_classes import matrix_powers, user_classes_of
from conftest import mixed_scenario, random_channel


def best_in_ball(centre, radius, worth):
    """max worth·x over the simplex with |x - centre|₁ ≤ radius, as a linear programme."""
    size, eye = len(centre), np.eye(len(centre))
    return -linprog(
        np.append(-worth, np.zeros(size)),
        A_ub=np.block([[eye, -eye], [-eye, -eye], [np.zeros(size), np.ones(size)]]),
        b_ub=[*centre, *-centre, radius],
        A_eq=[[1] * size + [0] * size],
        b_eq=[1],
    ).fun


def textbook_indices(beliefs, rates, price, horizon, radius=None):
    """[slot, age - 1, state] gains + price, with no early stop."""
    value, tables = np.zeros(beliefs.shape[:2]), []
    for _ in range(horizon):
        serve = beliefs @ (rates + value[0])
        if radius is not None:
            for cell in np.ndindex(serve.shape):
                serve[cell] = best_in_ball(beliefs[cell], radius[cell], rates + value[0])
        wait = np.vstack([value[1:], value[-1:]])
        tables.append(serve - wait)
        value = np.maximum(serve - price, wait)
    return np.array(tables[::-1]), value


def planned_indices(arms, price, horizon):
    n_classes, width, cells = arms.rows.shape
    planner, cursor, rows = (
        gains.GainPlanner(np.arange(n_classes), horizon),
        np.empty(n_classes, np.int32),
        [],
    )
    planner.use(arms, price)
    for slot in range(horizon):
        table = planner.table(slot)
        seek(table, slot, cursor)
        rows.append(table.bits.view(np.float32)[cursor[:, None] + np.arange(cells)])
    return np.array(rows).reshape(horizon, n_classes, -1, width)


def test_optimistic_rows_agree_with_a_linear_programme():
    rng = np.random.default_rng(0)
    for _ in range(150):
        size = rng.integers(2, 7)
        centre, worth, radius = (
            rng.dirichlet([0.4] * size),
            rng.normal(size=size),
            rng.random(1) * 2.2,
        )
        best = np.empty((size, 1))
        optimistic_rows(centre[:, None].copy(), radius, np.argsort(worth), best)
        assert best.min() >= 0 and best.sum() == pytest.approx(1)
        assert worth @ best[:, 0] == pytest.approx(best_in_ball(centre, radius[0], worth), abs=1e-7)


def test_optimistic_induction_chooses_rows_anew_at_each_step():
    rng = np.random.default_rng(1)
    beliefs, radius = rng.dirichlet([0.3] * 3, (1, 3, 3)), rng.random((1, 3, 3)) / 2
    rates = np.array([[1.0, 1.02, 1.05]])  # close, so that values reorder the states
    arms = make_arms(beliefs, rates, np.array([3]), radius)
    expected, _ = textbook_indices(beliefs[0], rates[0], 1.02, 8, radius[0])
    assert planned_indices(arms, 1.02, 8)[:, 0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("room", [None, 3])
@pytest.mark.parametrize("horizon", [1, 2, 301, 302])
def test_early_stops_and_windows_give_the_textbook_tables(monkeypatch, room, horizon):
    if room:
        monkeypatch.setattr(gains, "TABLE_ENTRIES", 1)
        monkeypatch.setattr(gains, "TABLE_SLOTS", room)
    cycle = Channel(np.roll(np.eye(3), 1, axis=1), [0, 0.2, 2])
    classes = user_classes_of([*mixed_scenario().users, cycle, Channel.on_off(0.999, 0.001)])
    beliefs = matrix_powers(classes.transition, 7)
    arms = make_arms(beliefs, classes.rates, classes.n_states)
    planned, values = planned_indices(arms, 0.6, horizon), prices.values_after(arms, 0.6, horizon)
    for user_class, size in enumerate(classes.n_states):
        own = beliefs[user_class, :, :size, :size]
        indices, value = textbook_indices(own, classes.rates[user_class, :size], 0.6, horizon)
        assert planned[:, user_class, :, :size] == pytest.approx(indices, rel=1e-6, abs=1e-6)
        assert values[user_class].reshape(7, -1)[:, :size] == pytest.approx(value, abs=1e-6)


def test_tables_do_not_grow_with_the_horizon_or_with_identical_users():
    spans = [
        make_agent("mgf", load_scenario("three-state", n_users=100, horizon=horizon)).span()
        for horizon in (10_000, 1_000_000)
    ]
    assert [stop for _, stop in spans] == [10_000, 1_000_000]
    for table, _ in spans:
        assert table.depth.max() < 400
        assert len(set(table.first)) == 2


def test_a_periodic_model_is_found_to_repeat():
    users = [Channel.on_off(0, 1), random_channel(np.random.default_rng(0), 2)]
    classes = user_classes_of(users)
    planner = gains.GainPlanner(np.arange(2), 10**6)
    planner.use(
        make_arms(matrix_powers(classes.transition, 8), classes.rates, classes.n_states), 0.5
    )
    assert planner.table(0).period[0] == 2
    assert make_agent("mgf", Scenario(users, 1)).price > 0
