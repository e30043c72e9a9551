"""Random's value under fairness, which is simulated."""

import numpy as np
import pytest
from scipy import stats

from aocsi_bench import TooLarge, ceiling, optimum
from aocsi_bench.ceilings.baseline import random_value
from aocsi_gym import Channel, Scenario


def test_it_agrees_with_a_closed_form():
    # Two users without memory, of whom one is served: given the share, successes are binomial.
    horizon, means, floor = 200, (0.3, 0.8), 0.001
    users = [Channel.on_off(mean, mean) for mean in means]
    scenario, counts = Scenario(users, 1, horizon, objective="fair"), np.arange(horizon + 1)
    roots = [
        stats.binom.pmf(counts, counts[:, None], mean) @ np.sqrt(counts / horizon + floor)
        for mean in means
    ]
    exact = stats.binom.pmf(counts, horizon, 0.5) @ (roots[0] * roots[1][::-1])
    assert random_value(scenario) == pytest.approx(exact, rel=2e-4)


@pytest.mark.parametrize("mean", [0.3, 0.5, 0.7])
def test_a_simulated_value_is_not_called_an_optimum(mean):
    scenario = Scenario([Channel.on_off(mean, mean)] * 2, 2, 1, objective="fair")
    serving_all = (mean * 1.001**0.5 + (1 - mean) * 0.001**0.5) ** 2
    with pytest.raises(TooLarge, match="only simulated"):
        optimum(scenario)
    assert ceiling(scenario).kind == "bound" and ceiling(scenario).value >= serving_all
