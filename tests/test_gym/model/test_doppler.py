"""Rayleigh fading from a mean SNR, a Doppler shift and a table of rates."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.optimize import brentq
from scipy.special import j0
from scipy.stats import ncx2

from aocsi_gym import Channel, RandomRayleigh, Scenario, ScenarioError, load_scenario, save_scenario

THRESHOLDS = [-2.3, 2.4, 5.9, 10.3, 14.1, 18.7]
RATES = [0.377, 0.877, 1.4766, 2.4063, 3.3223, 4.5234]


@pytest.mark.parametrize(
    ("scenario", "user", "snr", "correlation"),
    [("cell", 0, 4, 0.995), ("cell", 10, 16, 0.97), ("link", 11, 10, 0.85)],
)
def test_it_gives_the_matrices_of_a_separate_implementation(scenario, user, snr, correlation):
    doppler = brentq(lambda hz: j0(2 * np.pi * hz / 1000) - correlation, 1, 300)
    channel = Channel.from_doppler(snr, doppler, 0.001, RATES, THRESHOLDS)
    reference = load_scenario(scenario).users[user]
    # In bands that are hardly ever reached, the reference is off by up to 1e-4: see the next test.
    common = channel.stationary > 0.2
    assert channel.transition[common] == pytest.approx(reference.transition[common], abs=1e-5)
    assert channel.transition == pytest.approx(reference.transition, abs=1e-4)
    assert channel.rates.tolist() == reference.rates.tolist()


def test_every_row_is_the_integral_of_the_rician_law_over_its_band():
    r, edges = j0(2 * np.pi * 0.0225) ** 2, [0, *10 ** ((np.array(THRESHOLDS) - 4) / 10), np.inf]

    def density(x):
        below = ncx2.cdf(2 * np.array(edges) / (1 - r), 2, 2 * r * x / (1 - r))
        return np.exp(-x) * np.diff(below)

    rows = np.array(
        [quad_vec(density, *band, epsrel=1e-10)[0] for band in pairwise([*edges[:-1], 60])]
    )
    channel = Channel.from_doppler(4, 22.5, 0.001, RATES, THRESHOLDS)
    assert channel.transition == pytest.approx(rows / rows.sum(axis=1, keepdims=True), abs=1e-8)


@pytest.mark.parametrize("doppler", [60, 382.7, 600])  # correlations of 0.96, 0 and -0.4
def test_it_matches_simulated_gains_at_any_speed(doppler):
    correlation, gains = (
        j0(2 * np.pi * doppler / 1000),
        np.random.default_rng(0).normal(size=(2, 2, 400_000)),
    )
    gains[1] = correlation * gains[0] + np.sqrt(1 - correlation**2) * gains[1]
    states = np.searchsorted(THRESHOLDS, 8 + 10 * np.log10((gains**2).sum(axis=1) / 2))
    seen = np.bincount(7 * states[0] + states[1], minlength=49).reshape(7, 7) / 400_000
    channel = Channel.from_doppler(8, doppler, 0.001, RATES, THRESHOLDS)
    assert channel.stationary[:, None] * channel.transition == pytest.approx(seen, abs=0.002)


@pytest.mark.parametrize("snr", [-50, -10, 10, 40, 80])
@pytest.mark.parametrize("doppler", [0.1, 5, 5000])
def test_each_cqi_is_as_likely_as_an_exponential_snr_makes_it(snr, doppler):
    user = RandomRayleigh(snr, doppler, 0.001)
    above = np.exp(-(10 ** ((user.thresholds_db - snr) / 10)))
    assert user.at(0, 0).stationary == pytest.approx(-np.diff([1, *above, 0]), abs=1e-5)
    assert user.rates[[0, 1, 15]].tolist() == [0, 0.1523, 5.5547]


def load(tmp_path, keys):
    (tmp_path / "s.toml").write_text(f"budget = 1\n[[users]]\ncount = 2\nslot_s = 0.001\n{keys}")
    return load_scenario(tmp_path / "s.toml")


def test_files_take_the_cqi_table_own_rates_and_ranges(tmp_path):
    fixed = load(tmp_path, 'mean_snr_db = 9\ndoppler_hz = 30\nrates = "cqi"')
    assert fixed == Scenario([Channel.from_doppler(9, 30, 0.001)] * 2, 1)
    own = "mean_snr_db = [3, 9]\ndoppler_hz = 30\nrates = [1, 2]\nthresholds_db = [0, 5]"
    drawn = load(tmp_path, own)
    assert drawn == Scenario([RandomRayleigh((3, 9), 30, 0.001, [1, 2], [0, 5])] * 2, 1)
    low, high = (Channel.from_doppler(snr, 30, 0.001, [1, 2], [0, 5]).mean_rate for snr in (3, 9))
    means = {user.mean_rate for seed in range(3) for user in drawn.for_seed(seed).users}
    assert len(means) == 6 and low < min(means) < max(means) < high
    save_scenario(drawn, tmp_path / "again.toml")
    assert load_scenario(tmp_path / "again.toml") == drawn
    assert (tmp_path / "again.toml").read_text().startswith("format_version = 3")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("rates = [1, 2]", "need thresholds_db"),
        ("rates = [0, 1, 2]\nthresholds_db = [0, 5]", "one value for each of the 2 thresholds_db"),
        ("rates = [1, 2]\nthresholds_db = [5, 0]", "rising numbers"),
        ('rates = "cqi"\nthresholds_db = [0, 5]', '"cqi" alone'),
        ('rates = "mcs"', r"users\[0\].rates: input should be"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, keys, message):
    with pytest.raises(ScenarioError, match=message):
        load(tmp_path, f"mean_snr_db = 9\ndoppler_hz = 30\n{keys}")


def test_bad_ranges_are_refused(tmp_path):
    with pytest.raises(ScenarioError, match="in place of n_states"):
        load(tmp_path, "mean_snr_db = [3, 9]\ndoppler_hz = 30\nn_states = 4")
    with pytest.raises(ScenarioError, match="doppler_hz must be a range"):
        RandomRayleigh(9, (30, 3), 0.001)
    with pytest.raises(ScenarioError, match=r"at least 0\.0001"):
        RandomRayleigh(9, (0.01, 3), 0.001)
