"""The pair ceiling of a scenario: which multipliers it uses, and what they prove."""

import math
from functools import lru_cache

from aocsi_bench.ceilings.lagrangian import TooLarge, bound_and_price, proven_relaxation
from aocsi_bench.ceilings.pairs.dual import Multipliers, PairDual, PairProblem
from aocsi_bench.ceilings.pairs.files import SHIPPED_EFFORT, SHIPPED_HORIZON, searched, shipped
from aocsi_gym import Scenario
from aocsi_gym.extensions import unsupported

SUPPORTED_EXTENSIONS = ()
_MAX_USERS, _MAX_CLASSES, _MAX_STATES = 100, 16, 8
NO_GAIN = 1e-6  # a relative difference from the Lagrangian that may be rounding error


def pair_bound(scenario: Scenario, horizon: int, effort: int) -> float:
    """Return the pair ceiling on throughput per slot, or the Lagrangian bound if that is lower.

    The multipliers are those for the scenario's own horizon, searched for with `effort`, and are
    evaluated over `horizon` slots. Raises `TooLarge` if the scenario has no pair ceiling.
    """
    _check_supported(scenario)
    value, multipliers = _best(scenario, effort)
    if horizon != scenario.horizon:
        value = _proven(PairProblem.of(scenario), multipliers, horizon)
        scenario = scenario.resized(horizon=horizon)
    return min(value, bound_and_price(scenario)[0])


def _check_supported(scenario: Scenario) -> None:
    def refusal(reason: str) -> TooLarge:
        """Return the error for a scenario that has no pair ceiling."""
        return TooLarge(f"{scenario.name} has no pair ceiling: {reason}. Use upper_bound")

    if names := unsupported(scenario.extensions, SUPPORTED_EXTENSIONS):
        proven_relaxation(scenario)  # if there is no ceiling at all, say that
        raise refusal(f"it has {names}, and pairs are for the throughput of independent users")
    for what, size, limit in (
        ("users", scenario.n_users, _MAX_USERS),
        ("distinct channels", len(set(scenario.users)), _MAX_CLASSES),
        ("states", scenario.n_states, _MAX_STATES),
    ):
        if size > limit:
            raise refusal(f"it has {size:,} {what}, and the limit is {limit}")


@lru_cache(maxsize=64)
def _best(scenario: Scenario, effort: int) -> tuple[float, Multipliers | None]:
    """Return the lowest ceiling that shipped or searched multipliers prove, and the multipliers."""
    problem, horizon = PairProblem.of(scenario), scenario.horizon
    bound, price = bound_and_price(scenario)
    static = sum(sorted(user.mean_rate for user in scenario.users)[-scenario.budget :])
    if static >= bound * (1 - NO_GAIN):  # a fixed set of users reaches the Lagrangian
        return math.inf, None
    candidates = [shipped(problem)]
    enough = candidates[0] and horizon >= SHIPPED_HORIZON and effort <= SHIPPED_EFFORT
    if effort and not enough:
        candidates.append(searched(problem, horizon, bound, price, effort))
    return min(
        ((_proven(problem, found, horizon), found) for found in candidates),
        key=lambda pair: pair[0],
    )


def _proven(problem: PairProblem, multipliers: Multipliers | None, horizon: int) -> float:
    if multipliers is None:
        return math.inf
    return PairDual(problem, multipliers.ages).proven(multipliers.table, horizon)
