"""The Lagrangian relaxation of a scenario, put together from its extensions' planners."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from aocsi_agents.planning.acks import AckPlanner
from aocsi_agents.planning.arms import Arms, Batch, DualSolution, make_arms
from aocsi_agents.planning.fairness import FairnessPlanner
from aocsi_agents.planning.link import DelayPlanner, RateChoicePlanner
from aocsi_agents.planning.planner import Planner
from aocsi_agents.planning.prices import IndependentUsers, minimise_dual
from aocsi_agents.planning.queues import QueuePlanner
from aocsi_agents.planning.redraw import RedrawPlanner
from aocsi_agents.planning.shared_fading import SharedFadingPlanner
from aocsi_gym import Channel
from aocsi_gym.extensions import can_combine, unsupported
from aocsi_gym.extensions.base import Extension
from aocsi_gym.model.user_classes import UserClasses, matrix_powers, user_classes_of

PLANNERS = {
    each.NAME: each
    for each in (
        SharedFadingPlanner,
        QueuePlanner,
        FairnessPlanner,
        RateChoicePlanner,
        AckPlanner,
        DelayPlanner,
        RedrawPlanner,
    )
}
# The extensions in which an agent that only chooses users, knowing nothing of them, still plays a
# valid game. Agents such as `random`, `whittle` and `ppo` declare these. One that learns from
# states declares only the first.
WITH_STATE_REPORTS = (
    "replay",
    "shared_fading",
    "queues",
    "fairness",
    "rate_choice",
    "feedback_delay",
    "redraw",
)
PLAYABLE_UNAWARE = (*WITH_STATE_REPORTS, "acks")


class Relaxation:
    """The problem in which each user is scheduled independently, and pays a price for each service.

    Attributes:
        planners: The planners of the given extensions, for those that have one.
        n_extra_states: How many values a user's extra state can take.
    """

    def __init__(self, extensions: Sequence[Extension]) -> None:
        self._extensions = extensions
        self.planners: list[Planner] = [
            PLANNERS[each.NAME](each) for each in extensions if each.NAME in PLANNERS
        ]
        self.n_extra_states = math.prod(planner.n_extra_states() for planner in self.planners)

    def not_a_bound_for(self) -> str:
        """Return the titles of the extensions for which it is no proven bound, or `""`."""
        for one, other in combinations(self.planners, 2):
            if not can_combine(one, other):
                return f"{other.extension.TITLE} with {one.extension.TITLE}"
        return unsupported(self._extensions, PLANNERS)

    def user_classes(self, channels: Sequence[Channel]) -> UserClasses:
        """Return the classes of users who have the same channel and the same per-user keys."""
        classes, extensions = user_classes_of(channels), [p.extension for p in self.planners]
        settings = [
            values
            for extension in extensions
            for name, values in extension.arguments().items()
            if extension.KEYS[name].per_user
        ]
        if not settings:
            return classes
        users = np.column_stack([classes.of_user, *settings])
        distinct, of_user = np.unique(users, axis=0, return_inverse=True)
        of_channel = distinct[:, 0].astype(int)
        listed = [classes.channels[number] for number in of_channel]
        return UserClasses(of_user.ravel(), listed, *(table[of_channel] for table in classes[2:]))

    def users(
        self,
        classes: UserClasses,
        max_age: int,
        horizon: int,
        chosen: np.ndarray | slice = np.s_[:],
    ) -> IndependentUsers:
        """Return the `chosen` classes as arms that follow ages up to `max_age`, and their start."""
        beliefs = matrix_powers(classes.transition[chosen], max_age)
        arms = make_arms(beliefs, classes.rates[chosen], classes.n_states[chosen])
        arms = self.extended(arms, classes.first_users[chosen])
        start = classes.stationary * np.bincount(classes.of_user)[:, None]
        return IndependentUsers(arms, start[chosen], horizon)

    def extended(self, arms: Arms, users: np.ndarray) -> Arms:
        """Return plain `arms` under the extensions. `users` holds one user of each class."""
        for planner in self.planners:
            arms = planner.extend_arms(arms, users)
        return arms

    def earnings(self, rates: np.ndarray, at_least: int) -> np.ndarray:
        """Return what a service earns, as `Planner.earnings` does, given `rates[class, state]`."""
        earnings = rates[None]
        for planner in self.planners:
            earnings = planner.earnings(earnings, at_least)
        return earnings

    def random_rates(self, rates: np.ndarray) -> np.ndarray:
        """Return what a random service earns on average in each state, given one user's `rates`."""
        for planner in self.planners:
            rates = planner.random_rates(rates)
        return rates

    def for_scheduling(self, arms: Arms) -> Arms:
        """Return the arms on which an agent plans."""
        for planner in self.planners:
            arms = planner.for_scheduling(arms)
        return arms

    def solve(self, batches: Sequence[Batch], budget: int, tolerance: float = 1e-9) -> DualSolution:
        """Return the bound per slot, and the price at which the arms demand the budget."""
        for planner in self.planners:
            if solution := planner.solve_dual(batches, budget, tolerance):
                return solution
        top_rate = max(batch.top_rate for batch in batches)
        price, bound = minimise_dual(
            lambda price: sum(batch.total(price) for batch in batches), budget, top_rate, tolerance
        )
        return DualSolution(bound, price)
