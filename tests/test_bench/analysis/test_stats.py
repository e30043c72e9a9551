import numpy as np
import pytest
from scipy import special, stats

from aocsi_bench.analysis.stats import interquartile_mean, iqm_interval

# Scenarios' means and deviations, the correlation of a seed's scores, and whether they are skewed.
LAYOUTS = {
    "tied": (np.full(9, 0.9), 0.05, 0, False),
    "tied, correlated": (np.full(4, 0.9), 0.05, 0.9, False),
    "separated": (np.linspace(0, 1, 9), 0.01, 0, False),
    "two": (np.array([0.2, 0.9]), 0.02, 0, False),
    "unequal": (np.linspace(0.6, 0.9, 3), np.array([0.2, 0.03, 0.005]), 0.5, False),
    "skewed": (np.linspace(0.5, 0.9, 5), 0.05, 0.5, True),
    "skewed, separated, correlated": (np.linspace(0, 1, 3), 0.01, 0.9, True),
}


def draw(generator, shape, means, deviations, correlation, skewed):
    shared, own = (generator.normal(size=(*shape, size)) for size in (1, len(means)))
    noise = correlation**0.5 * shared + (1 - correlation) ** 0.5 * own
    return means + deviations * (1 + special.log_ndtr(noise) if skewed else noise)


@pytest.mark.parametrize("seeds", [3, 5, 10])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_interval_covers_and_is_not_far_wider_than_students(layout, seeds):
    generator = np.random.default_rng(0)
    truth = stats.trim_mean(draw(generator, [100_000], *LAYOUTS[layout]).ravel(), 0.25)
    samples = draw(generator, [1000, seeds], *LAYOUTS[layout])
    estimates, widths = np.transpose([iqm_interval(scores) for scores in samples])
    assert np.mean(abs(estimates - truth) <= widths) >= 0.93
    assert widths.mean() < 2 * stats.t.ppf(0.975, seeds - 1) * estimates.std()


@pytest.mark.parametrize("seeds", [1, 2, 3, 4, 5, 10])
def test_noise_free_scores_give_one_mean_at_any_seed_count(seeds):
    scores = np.tile([0.1, 0.8, 0.9], (seeds, 1))
    assert interquartile_mean(scores) == pytest.approx((0.1 + 4 * 0.8 + 0.9) / 6)


def test_scenarios_weigh_alike_whatever_their_seed_counts():
    scores = np.random.default_rng(0).normal(size=(6, 3))
    scores[2:, 0] = scores[:3, 1] = np.nan
    evened = [np.repeat(own[own == own], 24 // (own == own).sum()) for own in scores.T]
    assert interquartile_mean(scores) == pytest.approx(stats.trim_mean(np.ravel(evened), 0.25))
