import numpy as np
import pytest

from aocsi_agents import CannotRun, NotIndexable, whittle_index
from aocsi_agents.planning.price_sweep import sweep_price
from aocsi_gym import Channel
from aocsi_gym.model.user_classes import matrix_powers
from conftest import random_channel
from reference_values import WHITTLE


def beliefs_of(channel, n_ages):
    return matrix_powers(channel.transition[None].copy(), n_ages)[0]


def serving_gain(beliefs, rates, price, discount=1 - 1e-6):
    """[age - 1, state] gains by policy iteration on the whole cell-to-cell matrices."""
    n_ages, size, _ = beliefs.shape
    cells = np.arange(n_ages * size)
    serve, wait = np.zeros((2, len(cells), len(cells)))
    serve[:, :size] = beliefs.reshape(-1, size)
    wait[cells, np.where(cells + size < len(cells), cells + size, cells)] = 1
    reward, policy = serve[:, :size] @ rates - price, np.ones(len(cells), bool)
    for _ in range(200):
        moves = np.where(policy[:, None], serve, wait)
        value = np.linalg.solve(np.eye(len(cells)) - discount * moves, reward * policy)
        gain = reward + discount * (serve - wait) @ value
        if ((gain > 0) == policy).all():
            break
        policy = gain > 0
    return gain.reshape(n_ages, size)


def test_reference_indices():
    for case in WHITTLE:
        on_off = "p" in case
        channel = (
            Channel.on_off(case["p"], case["r"])
            if on_off
            else Channel.from_snr(case["transition"], case["snr"])
        )
        expected = pytest.approx(np.array(case["index"]), abs=1e-6 if on_off else 2e-4)
        assert whittle_index(channel, 5) == expected


def test_the_closed_form_agrees_with_the_sweep():
    rng = np.random.default_rng(0)
    for p, r in [
        *rng.uniform(0.05, 0.95, (40, 2)),
        (0.4, 0.4),
        (0, 0.5),
        (0.5, 1),
        (0.5, 0),
        (0, 1),
    ]:
        channel = Channel(Channel.on_off(p, r).transition, rng.random(2) * 3)
        index, relapse = sweep_price(beliefs_of(channel, 250), channel.rates.copy())
        assert whittle_index(channel, 12) == pytest.approx(index[:12].T, abs=2e-6), (p, r)
        assert relapse[:12].max() < 1e-6


def test_the_sweep_finds_the_least_idling_price_of_any_rows():
    rng = np.random.default_rng(1)
    for case in range(25):
        size = 2 + case % 2
        beliefs, rates = rng.dirichlet([0.5] * size, (4, size)), np.sort(rng.random(size))
        index, _ = sweep_price(beliefs, rates)
        for price in np.linspace(0, 1, 21):
            assert (serving_gain(beliefs, rates, price)[index > price + 1e-4] > 0).all()
        for cell in np.ndindex(index.shape):
            assert serving_gain(beliefs, rates, index[cell] + 1e-4)[cell] < 0


def test_indices_do_not_depend_on_max_age():
    channel = random_channel(np.random.default_rng(3), 4)
    assert whittle_index(channel, 3) == pytest.approx(whittle_index(channel, 200)[:, :3], abs=1e-6)


def test_a_chain_that_is_not_indexable_is_reported():
    channel = Channel([[0, 0.8, 0.2], [0.9, 0.1, 0], [0, 0.2, 0.8]], [0, 1, 2])
    gains = np.array(
        [serving_gain(beliefs_of(channel, 60), channel.rates, p) for p in (1.515, 1.53)]
    )
    assert ((gains[0] < -1e-4) & (gains[1] > 1e-4)).any()
    with pytest.raises(NotIndexable, match="check=False"):
        whittle_index(channel)
    assert np.isfinite(whittle_index(channel, check=False)).all()


def test_the_printed_formula():
    index = whittle_index(Channel.on_off(0.9, 0.75), 2, formula="paper")
    assert index == pytest.approx(np.array([[0, 0], [0.9, 0.885 / 0.985]]))
    with pytest.raises(CannotRun, match="two states"):
        whittle_index(random_channel(np.random.default_rng(0), 3), formula="paper")
