"""The sampler against importance sampling from the prior."""

import numpy as np
import pytest

from aocsi_agents.index.evidence import pack
from aocsi_agents.learners.posterior import draw_matrices


def sampled(size, observations, prior, n_draws):
    rows = sorted((pack(0, age, last, state), count) for age, last, state, count in observations)
    packed, counts = np.array(rows, np.int64).reshape(-1, 2).T.copy()
    chain, rng = np.full((1, size, size), 1 / size), np.random.default_rng(0)
    return draw_matrices(chain, np.array([size]), packed, counts, prior, n_draws, rng)[50:, 0]


@pytest.mark.parametrize(
    ("size", "prior", "observations"),
    [
        (2, 1.0, []),
        (3, 6.0, []),
        (2, 1.0, [(1, 0, 1, 1), (3, 1, 1, 4), (7, 0, 0, 3), (101, 1, 0, 2)]),
        (2, 2.0, [(2, 0, 0, 25), (2, 0, 1, 5), (2, 1, 1, 20), (5, 1, 0, 2)]),
        (3, 1.0, [(1, 0, 1, 2), (2, 1, 2, 3), (7, 2, 0, 2), (13, 0, 0, 1)]),
        (4, 4.0, [(3, 0, 3, 20), (6, 1, 2, 1)]),
    ],
)
def test_moments_match_the_posterior(size, prior, observations):
    proposals = np.random.default_rng(1).dirichlet([prior / size] * size, (300_000, size))
    weights = np.ones(len(proposals))
    for age, last, state, count in observations:
        weights *= np.linalg.matrix_power(proposals, age)[:, last, state] ** count
    draws = sampled(size, observations, prior, 20_000)
    tolerance = 0.012 + 1.5 / np.sqrt(weights.sum() ** 2 / np.square(weights).sum())
    for moment in (lambda m: m, np.square, lambda m: np.trace(m, axis1=1, axis2=2) / size):
        expected = np.average(moment(proposals), axis=0, weights=weights)
        assert moment(draws).mean(axis=0) == pytest.approx(expected, abs=tolerance)


def test_even_ages_leave_the_sign_open_and_an_odd_one_settles_it():
    even = [(2, 0, 0, 8200), (2, 0, 1, 1800), (2, 1, 1, 8200), (2, 1, 0, 1800)]
    # Both signs fit alike. The region of (p, r) that fits is 1 - correlation wide: 0.2 and 1.8.
    for extra, positive in (([], 0.1), ([(1, 0, 1, 6)], 0), ([(3, 0, 0, 12)], 1)):
        draws = sampled(2, even + extra, 1.0, 2000)
        correlation = draws[:, 1, 1] - draws[:, 0, 1]
        assert np.abs(correlation) == pytest.approx(0.8, abs=0.02)
        assert (correlation > 0).mean() == pytest.approx(positive, abs=0.03)
