"""Proportional fairness: the objective is the geometric mean of users' throughputs.

Scenario key: `objective = "fair"`.
Observation: each user's `total` earnings in the episode over H, then the episode's `progress`.
Reward: the rise of Σ log(ε + total), where ε is `FAIR_FLOOR` times the top rate.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy import uint32

from aocsi_gym.extensions.base import Block, Extension, Key
from aocsi_gym.model.checks import ScenarioError, unknown
from aocsi_gym.model.state import SLOT, EnvState
from aocsi_gym.primitives.jit import inlined_kernel

if TYPE_CHECKING:
    from aocsi_gym.scenario import Scenario

OBJECTIVES = ("throughput", "fair")
FAIR_FLOOR = 0.001  # of the top rate


class FairnessData(NamedTuple):
    """The fair objective's constants and users' running totals, as the kernels read them."""

    floor: float  # ε
    top_rate: float
    horizon: int
    totals: np.ndarray  # [env, user] earnings in the episode, over H


def _log_total(totals: np.ndarray, top_rate: np.ndarray) -> np.ndarray:
    return np.log1p(totals / (FAIR_FLOOR * top_rate)) / np.log1p(1 / FAIR_FLOOR)


def _largest_total(totals: np.ndarray, top_rate: np.ndarray) -> float:
    return max(totals.max(), 1e-30)


@dataclass(frozen=True)
class Fairness(Extension):
    """The proportionally fair objective."""

    NAME, TITLE, TASK = "fairness", "fairness", "fair"
    KEYS: ClassVar = {"objective": Key(str, "throughput", known_to="all")}
    COMBINES_WITH = ("replay", "shared_fading")
    OBJECTIVE = "the geometric mean of users' throughputs"
    BLOCKS = (Block("total", _log_total, bar=_largest_total), Block("progress", per_user=False))

    objective: str = "fair"

    @classmethod
    def of(cls, scenario: Scenario, keys: Mapping[str, Any]) -> Fairness | None:
        if keys["objective"] not in OBJECTIVES:
            raise ScenarioError(unknown("objective", keys["objective"], OBJECTIVES))
        if keys["objective"] == "fair" and not scenario.top_rate:
            raise ScenarioError('objective = "fair" needs a rate above 0')
        return cls() if keys["objective"] == "fair" else None

    def identity(self) -> list[Any]:
        return [("fair", None)]  # as released run folders have it

    def describe(self, scenario: Scenario) -> list[str]:
        return [
            f"Objective: the geometric mean over users of {scenario.fair_floor:g} + throughput."
        ]

    def block_bounds(self, scenario: Scenario) -> list[Any]:
        return [scenario.top_rate, 1]

    def kernel_data(self, scenario: Scenario, num_envs: int, first_sum: int) -> FairnessData:
        totals = np.zeros((num_envs, scenario.n_users))
        return FairnessData(scenario.fair_floor, scenario.top_rate, scenario.horizon, totals)

    def measure_episode(self, sums: Mapping[str, float], objective: float) -> dict[str, float]:
        return {"objective": sums["utility"] / sums["slots"]}


@inlined_kernel
def start(data: FairnessData | None, state: EnvState) -> None:
    """Begin an episode with every total at zero."""
    if data is not None:
        for user in range(data.totals.shape[1]):
            data.totals[state.env, user] = 0


@inlined_kernel
def after_service(
    data: FairnessData | None, state: EnvState, users: np.ndarray, paid: np.ndarray, reward: float
) -> float:
    """Add what `users` are `paid` to their totals, and return the fair reward for `reward`."""
    if data is None:
        return reward
    totals, rise = data.totals[state.env], 0.0
    for payment in range(len(users)):
        user, gain = uint32(users[payment]), paid[payment] / data.horizon
        rise += np.log1p(gain / (data.floor + totals[user]))
        totals[user] += gain
    return rise


@inlined_kernel
def observe(data: FairnessData | None, state: EnvState, rest: np.ndarray) -> int:
    """Write the totals and progress at the start of `rest`, and return how many numbers that is."""
    if data is None:
        return 0
    totals = data.totals[state.env]
    for user in range(len(totals)):
        rest[user] = min(totals[user], data.top_rate)
    rest[len(totals)] = min(state.clock[SLOT] / data.horizon, 1.0)
    return len(totals) + 1


@inlined_kernel
def utility(data: FairnessData | None, state: EnvState) -> float:
    """Return the objective that the episode would have if it ended now, times the slots played."""
    if data is None:
        return 0.0
    totals, floor = data.totals[state.env], data.floor * state.clock[SLOT] / data.horizon
    log_sum, product = 0.0, 1.0
    for user in range(len(totals)):
        product *= (floor + totals[user]) / data.top_rate
        if user % 16 == 15:  # before it can underflow
            log_sum, product = log_sum + np.log(product), 1.0
    return np.exp((log_sum + np.log(product)) / len(totals)) * data.top_rate * data.horizon
