"""Rate choice: the base station picks a rate before it sends, and loses the packet if too bold.

Scenario key: `rate_choice = true`.
Action: a level for each user. 0 is not served, and level k + 1 sends at `rates[k]`.
Reward: `rates[k]` if the channel's state is k or better, and otherwise nothing.
Info: the level at which each user was `served`, the level that was `answered`, and if it `failed`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy import uint32

from aocsi_gym.extensions.base import Extension, Key, Measure
from aocsi_gym.model.checks import ScenarioError
from aocsi_gym.model.state import (
    ANSWERED,
    CHOSEN,
    FAILED,
    ROW,
    SENT_LEVEL,
    SERVED,
    TRUE,
    EnvState,
)
from aocsi_gym.primitives.jit import inlined_kernel

if TYPE_CHECKING:
    from aocsi_gym.scenario import Scenario


class RateChoiceData(NamedTuple):
    """The constants of rate choice, as the kernels read them."""

    top_level: np.ndarray  # [user] its number of states
    first_sum: int


def _pooled_failures(episodes: Any) -> float:
    packets = episodes["packets"].sum()
    return (episodes["failed_share"] * episodes["packets"]).sum() / packets if packets else math.nan


@dataclass(frozen=True)
class RateChoice(Extension):
    """The choice of a rate for each service."""

    NAME, TITLE = "rate_choice", "rate choice"
    KEYS: ClassVar = {"rate_choice": Key(bool, False, known_to="all")}
    COMBINES_WITH = ("replay", "fairness")
    FORMAT_VERSION = 3
    SUMS = ("packets", "failures")
    USER_INFO: ClassVar = {"served": SERVED, "answered": ANSWERED, "failed": FAILED}
    MEASURES = (Measure("failed_share", "failed", 3, _pooled_failures), Measure("packets"))

    rate_choice: bool = True

    @classmethod
    def of(cls, scenario: Scenario, keys: Mapping[str, Any]) -> RateChoice | None:
        if not isinstance(keys["rate_choice"], bool | np.bool_):
            raise ScenarioError(f"rate_choice must be true or false, got {keys['rate_choice']!r}")
        if not keys["rate_choice"]:
            return None
        for channel in dict.fromkeys(scenario.users):
            if (np.diff(channel.rates) < 0).any():
                raise ScenarioError(
                    "with rate choice, rates must not fall as states rise, and user "
                    f"{scenario.users.index(channel)} has {channel.rates.tolist()}; list its "
                    "states from worst to best"
                )
        return cls()

    def describe(self, scenario: Scenario) -> list[str]:
        return ["Rate choice: a packet gets through if the state is that of its rate, or better."]

    def kernel_data(self, scenario: Scenario, num_envs: int, first_sum: int) -> RateChoiceData:
        return RateChoiceData(np.array([user.n_states for user in scenario.users]), first_sum)

    def measure_episode(self, sums: Mapping[str, float], objective: float) -> dict[str, float]:
        packets = sums["packets"]
        share = sums["failures"] / packets if packets else math.nan
        return {"failed_share": share, "packets": packets / sums["slots"]}


def earnings_by_level(rates: np.ndarray) -> np.ndarray:
    """Return what each level earns in each state, given `rates[..., state]`.

    The result is indexed `[level - 1, ..., state]`.
    """
    gets_through = np.triu(np.ones((rates.shape[-1],) * 2))
    return np.einsum("...k,ks->k...s", rates, gets_through)


@inlined_kernel
def count_requests(data: RateChoiceData | None, action: np.ndarray) -> int:
    """Return how many users one env's action asks for, or -1 if it has a value that is invalid."""
    asked = valid = 0
    if data is None:
        for user in range(len(action)):
            asked += action[user] == 1
            valid += action[user] == 0
        return asked if asked + valid == len(action) else -1
    for user in range(len(action)):
        level = action[user]
        asked += level > 0
        valid += (level >= 0) & (level <= data.top_level[user]) & (level == np.floor(level))
    return asked if valid == len(action) else -1


@inlined_kernel
def take_levels(
    data: RateChoiceData | None, state: EnvState, action: np.ndarray, n_served: int
) -> None:
    """Give each of the first `n_served` CHOSEN users the level that `action` has for it."""
    if data is not None:
        for service in range(n_served):
            state.users[SENT_LEVEL, service] = action[uint32(state.users[CHOSEN, service])]


@inlined_kernel
def after_service(
    data: RateChoiceData | None, state: EnvState, rates: np.ndarray, n_served: int, reward: float
) -> float:
    """Send each packet at its level, and return what got through in place of `reward`."""
    if data is None:
        return reward
    users, earned, failures = state.users, 0.0, 0
    for user in range(users.shape[1]):
        users[SERVED, user] = users[ANSWERED, user] = users[FAILED, user] = 0
    for service in range(n_served):
        served, level = uint32(users[CHOSEN, service]), users[SENT_LEVEL, service]
        failed = users[TRUE, served] < level - 1
        users[SERVED, served], users[ANSWERED, served], users[FAILED, served] = level, level, failed
        state.earned[service] = 0.0 if failed else rates[uint32(users[ROW, served] + level - 1)]
        earned += state.earned[service]
        failures += failed
    state.sums[data.first_sum], state.sums[data.first_sum + 1] = n_served, failures
    return earned


@inlined_kernel
def outcome_of(data: RateChoiceData | None, state: EnvState, service: int) -> tuple[int, int]:
    """Return the level of a service in this slot, and 1 if it failed. Without rate choice: 1, 0."""
    if data is None:
        return 1, 0
    failed = state.users[FAILED, uint32(state.users[CHOSEN, service])]
    return np.int64(state.users[SENT_LEVEL, service]), np.int64(failed)  # type: ignore[return-value]
