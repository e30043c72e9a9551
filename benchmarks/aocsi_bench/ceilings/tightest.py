"""Choosing the tightest ceiling that can be computed."""

from contextlib import suppress
from typing import NamedTuple

from aocsi_bench.ceilings.lagrangian import TooLarge, markov_scenario, upper_bound
from aocsi_bench.ceilings.optimum import optimum
from aocsi_bench.ceilings.pairs.bound import NO_GAIN, pair_bound
from aocsi_gym import Scenario, load_scenario
from aocsi_gym.model.checks import MAX_HORIZON, unknown, whole_number
from aocsi_gym.scenarios import ScenarioLike

KINDS = ("optimum", "pairs", "bound")  # from the tightest
MAX_EFFORT = 10_000


class Ceiling(NamedTuple):
    """A value that no scheduler exceeds in expectation, and how it was computed.

    Attributes:
        value: The ceiling, in the units of the scenario's objective, such as throughput per slot.
        kind: `"optimum"` for the exact optimum, `"pairs"` for the pair ceiling, or `"bound"` for
            the Lagrangian bound.
    """

    value: float
    kind: str


def ceiling(
    scenario: ScenarioLike,
    kind: str | None = None,
    *,
    effort: int = 1,
    seed: int = 0,
    episode: int = 1,
) -> Ceiling:
    """Return the tightest ceiling that can be computed for a scenario, or one of a given kind.

    Args:
        scenario: A built-in name, a TOML file or a `Scenario`.
        kind: `"optimum"`, `"pairs"` or `"bound"`. By default, the first of those that can be
            computed, and pairs only if they are below the bound. With new users in every episode
            the default is the bound, as in benchmark runs.
        effort: Multiplies the work of searching for the pair ceiling, a few seconds at 1. More
            is never looser. At 0, only multipliers that ship with the package are used.
        seed: The seed whose channel statistics are used, if they are drawn at random.
        episode: The episode, from 1, whose statistics are used, if they change or are redrawn.

    Returns:
        The ceiling's value per slot, and its kind.

    Raises:
        TooLarge: If the `kind` asked for, or by default every kind, cannot be computed. The
            message says why.
        ValueError: If the scenario replays measured traces, or `kind` is unknown.

    Example:
        >>> from aocsi_bench import ceiling, upper_bound
        >>> from aocsi_gym import load_scenario
        >>> scenario = load_scenario("trap").resized(horizon=10)
        >>> bound = ceiling(scenario, "bound")
        >>> bound.kind
        'bound'
        >>> bound.value == upper_bound(scenario)
        True
    """
    if (scenario := load_scenario(scenario)).redraws and kind in (None, "bound"):
        return Ceiling(upper_bound(scenario, seed=seed, episode=episode), "bound")
    scenario = markov_scenario(scenario, seed, episode)
    if kind is not None:
        return Ceiling(at_horizon(scenario, kind, scenario.horizon, effort), kind)
    with suppress(TooLarge):
        return ceiling(scenario, "optimum", effort=effort)
    bound = ceiling(scenario, "bound")
    with suppress(TooLarge):
        pairs = ceiling(scenario, "pairs", effort=effort)
        if pairs.value < bound.value * (1 - NO_GAIN):
            return pairs
    return bound


def at_horizon(scenario: Scenario, kind: str, horizon: int, effort: int = 1) -> float:
    """Return the ceiling of this `kind` for episodes of `horizon` slots.

    The pair ceiling keeps the multipliers of the scenario's own horizon.
    """
    if kind not in KINDS:
        raise ValueError(unknown("kind of ceiling", kind, KINDS))
    effort = whole_number("effort", effort, 0, MAX_EFFORT)
    horizon = whole_number("horizon", horizon, 1, MAX_HORIZON)
    scenario = markov_scenario(scenario, 0, 1)
    if kind == "pairs":
        return pair_bound(scenario, horizon, effort)
    if horizon != scenario.horizon:
        scenario = scenario.resized(horizon=horizon)
    return optimum(scenario) if kind == "optimum" else upper_bound(scenario)
