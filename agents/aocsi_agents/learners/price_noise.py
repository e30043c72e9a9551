"""Planning for a price that moves from slot to slot, as it does when there are few users.

The price noise is how far it moves, in standard deviations of a user's expected rate at age 1.
"""

import numpy as np

from aocsi_agents.base import Problem
from aocsi_agents.index.gains import GainPlanner
from aocsi_agents.index.table import IndexTable
from aocsi_agents.learners.simulated_rollouts import simulate_tables
from aocsi_agents.planning.arms import Arms
from aocsi_gym.model.user_classes import stationary_distributions

USUAL_PRICE_NOISE = 0.25
_PRICE_NOISES = (0.0, 0.15, 0.3, 0.5, 0.8)
_MAX_ROLLOUT = 2_000_000  # user-slots
_MIN_ROLLOUT = 2000  # slots
_ROLLOUT_SLOTS_PER_SEEN = 4  # so that a short run stays quick


def with_price_noise(arms: Arms, matrices: np.ndarray, price: float, noise: float) -> Arms:
    """Return `arms`, of users who follow `matrices`, set to plan for `noise` around `price`."""
    if price <= 0:
        return arms
    stationary, rates = stationary_distributions(matrices, arms.n_states), arms.rates
    excess = (matrices @ rates[..., None])[..., 0] - (stationary * rates).sum(axis=1, keepdims=True)
    deviation = np.sqrt((stationary * excess**2).sum(axis=1)).mean()
    return arms._replace(spread=float(noise * deviation / price))


def best_price_noise(
    arms: Arms, matrices: np.ndarray, price: float, problem: Problem, slots_seen: int, key: int
) -> float:
    """Return the price noise that earns most in simulated rollouts, which `key` seeds.

    If the rollouts that can be afforded are too short to tell, return `USUAL_PRICE_NOISE`.
    """
    n_slots = min(_ROLLOUT_SLOTS_PER_SEEN * slots_seen, _MAX_ROLLOUT // problem.n_users)
    if n_slots < _MIN_ROLLOUT:
        return USUAL_PRICE_NOISE
    planner = GainPlanner(np.arange(problem.n_users), problem.horizon)

    def table(noise: float) -> IndexTable:
        planner.use(with_price_noise(arms, matrices, price, noise), price)
        return planner.table(0)

    throughputs = simulate_tables(map(table, _PRICE_NOISES), matrices, problem, n_slots, key)
    return _PRICE_NOISES[int(throughputs.argmax())]
