"""How an extension changes the problem of a single user, who pays a price for each service."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aocsi_agents.planning.arms import Arms, Batch, DualSolution
from aocsi_gym import Scenario
from aocsi_gym.model.user_classes import UserClasses


class ExtraStateWeights(NamedTuple):
    """The control variate's weights for random changes of extra states, such as arrivals."""

    first: np.ndarray  # [user] where its extra states begin in `values`
    values: np.ndarray  # [2, class × extra state] the value after the change; its mean before it


class Planner:
    """The planning side of an extension. Each method's default is the paper's model.

    A subclass overrides what it needs, and is listed in `relaxation.PLANNERS`. `mgf` and the
    Lagrangian ceiling then support the extension, so its single-user problem must be exact.

    Attributes:
        NAME: The name of its extension.
        COMBINES_WITH: The extensions together with which the relaxation is still a bound.
        SERVING_ALL_IS_OPTIMAL: Whether, with M = N, no scheduler beats serving every user. The
            value of that is then reported as the optimum, so set this only with a proof.
        SERVICE_CAN_LOSE: Whether serving a user can be worse than idling. `mgf` then idles.
        RESOLUTION: A ceiling that is less than this above random is taken to equal it.
        HAS_CONTROL_VARIATE: False if single users' values do not describe its noise.
        IN_CONTROL_VARIATE: False if the control variate's weights are worked out without it.
        BOUND_AT_ANY_AGE: True if its arms are a bound however few ages they have, and not only
            when those reach the mixing time.
        SEARCH_TOLERANCE: How closely an agent needs the dual's price and weights.
        SCORED_ON_EARNINGS: True if its objective uses what was earned, not what was expected.
        extension: The extension, with the scenario's settings.
    """

    NAME: ClassVar[str]
    COMBINES_WITH: ClassVar[tuple[str, ...]] = ()
    SERVING_ALL_IS_OPTIMAL: ClassVar[bool] = False
    SERVICE_CAN_LOSE: ClassVar[bool] = False
    RESOLUTION: ClassVar[float] = 0.0
    HAS_CONTROL_VARIATE: ClassVar[bool] = True
    IN_CONTROL_VARIATE: ClassVar[bool] = True
    BOUND_AT_ANY_AGE: ClassVar[bool] = False
    SEARCH_TOLERANCE: ClassVar[float] = 1e-9
    SCORED_ON_EARNINGS: ClassVar[bool] = False

    def __init__(self, extension: Any) -> None:
        self.extension = extension

    def n_extra_states(self) -> int:
        """Return how many values a user's extra state can take."""
        return 1

    def extend_arms(self, arms: Arms, users: np.ndarray) -> Arms:
        """Return `arms` under this extension. `users` holds the number of one user in each class.

        Users are in one class if they have the same channel and the same per-user keys.
        """
        return arms

    def for_scheduling(self, arms: Arms) -> Arms:
        """Return the arms on which an agent plans. Unlike a bound's, they need not be exact."""
        return arms

    def group_batches(self, scenario: Scenario, tolerance: float) -> list[Batch]:
        """Return the bound's arms for users who are not independent, mixed within `tolerance`."""
        return []

    def solve_dual(
        self, batches: Sequence[Batch], budget: int, tolerance: float
    ) -> DualSolution | None:
        """Return the dual's solution, or None if it is only a minimum over the price."""
        return None

    def bound_refusal(self, scenario: Scenario, n_beliefs: int, n_slots: int) -> str:
        """Return a description of the bound's work if it exceeds the limit, or else `""`."""
        return ""

    def random_value(self, scenario: Scenario) -> float | None:
        """Return random scheduling's exact objective per slot, or None to have it simulated."""
        return None

    def random_rates(self, rates: np.ndarray) -> np.ndarray:
        """Return what a random service earns on average in each state, given one user's `rates`."""
        return rates

    def noise_of_random(
        self, scenario: Scenario, throughputs: np.ndarray, means: np.ndarray
    ) -> np.ndarray:
        """Return a control variate for a simulated random value, as a share of that value.

        `throughputs` is by `[episode, user]`, and `means` has each user's exact mean of them. The
        result is by episode, and has a mean of 0.
        """
        return np.zeros(len(throughputs))

    def earnings(self, by_extra_state: np.ndarray, at_least: int) -> np.ndarray:
        """Return what a service earns, by `[extra state, class, state]`, given the same for rates.

        The result has `at_least` extra states. Its last one stands for all beyond it. With rate
        choice, the level takes the place of the extra state.
        """
        return by_extra_state

    def objective_scale(self, n_users: int) -> float:
        """Return the factor that converts a single user's value into units of the objective."""
        return 1.0

    def service_values(
        self, values: np.ndarray, classes: UserClasses
    ) -> tuple[np.ndarray, ExtraStateWeights] | None:
        """Return the value of each outcome of a service, and the weights of the extra states.

        `values` and the first result are by `[class, extra state, state]`; `values` are those at
        the start of the next slot. None means that a service does not change the extra state.
        """
        return None
