import numpy as np
import pytest
from scipy.special import exp1

from aocsi_gym import Channel, ScenarioError


def jakes_snr(doppler_per_slot, n_slots, rng, n_paths=200):
    """Unit-mean SNR of independent receivers, each summing waves from random directions."""
    time = np.arange(n_slots)[:, None]
    for _ in range(60):
        shift = 2 * np.pi * doppler_per_slot * np.cos(rng.uniform(0, 2 * np.pi, n_paths))
        waves = np.exp(1j * (time * shift + rng.uniform(0, 2 * np.pi, n_paths)))
        yield np.abs(waves.sum(axis=1)) ** 2 / n_paths


@pytest.mark.parametrize(("doppler_hz", "n_states"), [(20, 4), (45, 3), (10, 6)])
def test_chain_matches_a_simulated_jakes_process(doppler_hz, n_states):
    channel = Channel.rayleigh(10, doppler_hz, 1e-3, n_states)
    edges = -np.log(1 - np.arange(1, n_states) / n_states)
    counts, earned = np.zeros((n_states, n_states)), np.zeros(n_states)
    for snr in jakes_snr(doppler_hz * 1e-3, 2500, np.random.default_rng(0)):
        states = np.digitize(snr, edges)
        np.add.at(counts, (states[:-1], states[1:]), 1)
        np.add.at(earned, states[:-1], np.log2(1 + 10 * snr[:-1]))
    visits = counts.sum(axis=1)
    assert channel.transition == pytest.approx(counts / visits[:, None], abs=0.015)
    assert channel.stationary == pytest.approx(visits / visits.sum(), abs=0.02)
    assert channel.rates == pytest.approx(earned / visits, abs=0.04)


def test_mean_rate_is_the_ergodic_capacity():
    capacity = np.exp(0.1) * exp1(0.1) / np.log(2)
    assert Channel.rayleigh(10, 10, 1e-3, 5).mean_rate == pytest.approx(capacity, rel=1e-7)


def test_fast_fading_is_refused():
    with pytest.raises(ScenarioError, match=r"too fast.*shorter slot or fewer states"):
        Channel.rayleigh(10, 200, 1e-3, 4)
