"""Feedback delay: what is sent in slot t is answered in the step of slot t + d.

Scenario key: `feedback_delay = d`. A report has age d + 1 when it arrives.
Observation: `in_flight_1` to `in_flight_d`, the levels sent that many slots ago. Without rate
choice, a level is 1. A user's extra state for planners says in which of those slots it was served.
Reward: what the answered packets earned. The last step also pays all that is still in flight.
Info: the level at which each user was `served`, and the level that was `answered`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy import uint32

from aocsi_gym.extensions.base import Block, Extension, Key
from aocsi_gym.extensions.rate_choice import RateChoiceData, outcome_of
from aocsi_gym.model.checks import ScenarioError, whole_number
from aocsi_gym.model.state import (
    AGE,
    ANSWERED,
    CHOSEN,
    CSI,
    EXTRA,
    FAILED,
    LAST_AGE,
    LAST_STATE,
    SERVED,
    SLOT,
    TRUE,
    EnvState,
)
from aocsi_gym.primitives.jit import inlined_kernel

if TYPE_CHECKING:
    from aocsi_gym.scenario import Scenario

MAX_DELAY = 32
PLANNED_SLOTS = 6  # the most slots in flight that an extra state tells apart; bit 0 is the newest
# What is kept of a packet. The last two are the state at the user's service before, and the slots
# between the two services.
_USER, _LEVEL, _FAILED, _STATE, _STATE_BEFORE, _GAP = range(6)


class DelayData(NamedTuple):
    """The packets in flight. Those of slot t are at position t modulo (d + 1) of a ring."""

    delay: int
    horizon: int
    counts: np.ndarray  # [env, position] of packets
    packets: np.ndarray  # [env, position, field, packet]
    unpaid: np.ndarray  # [env, position, packet] what it earned, until that is paid
    last_service: np.ndarray  # [env, state or slot, user], which only the harness's measures read
    paid_so_far: np.ndarray  # [env, user] in this episode
    paid_users: np.ndarray  # [payment] of this step; scratch space that all envs share
    paid: np.ndarray  # [payment]


@dataclass(frozen=True)
class FeedbackDelay(Extension):
    """Answers that come `feedback_delay` slots late."""

    NAME, TITLE = "feedback_delay", "feedback delay"
    KEYS: ClassVar = {"feedback_delay": Key(int, 0, known_to="all")}
    COMBINES_WITH = ("replay", "fairness", "rate_choice", "acks")
    FORMAT_VERSION = 3
    USER_INFO: ClassVar = {"served": SERVED, "answered": ANSWERED}

    feedback_delay: int

    @classmethod
    def of(cls, scenario: Scenario, keys: Mapping[str, Any]) -> FeedbackDelay | None:
        delay = whole_number("feedback_delay", keys["feedback_delay"], 0, MAX_DELAY)
        if delay >= scenario.max_age:
            raise ScenarioError(
                f"feedback_delay is {delay}, so a report has age {delay + 1} when it arrives, and "
                f"max_age is {scenario.max_age}; raise max_age above the delay"
            )
        return cls(delay) if delay else None

    def describe(self, scenario: Scenario) -> list[str]:
        return [f"Feedback delay, in slots: {self.feedback_delay}."]

    def blocks(self) -> tuple[Block, ...]:
        return tuple(Block(f"in_flight_{ago + 1}") for ago in range(self.feedback_delay))

    def block_bounds(self, scenario: Scenario) -> list[Any]:
        top_levels = [user.n_states for user in scenario.users] if scenario.rate_choice else 1
        return [top_levels] * self.feedback_delay

    def kernel_data(self, scenario: Scenario, num_envs: int, first_sum: int) -> DelayData:
        ring, budget, n_users = self.feedback_delay + 1, scenario.budget, scenario.n_users
        return DelayData(
            self.feedback_delay,
            scenario.horizon,
            np.zeros((num_envs, ring), np.int64),
            np.zeros((num_envs, ring, _GAP + 1, budget), np.int32),
            np.zeros((num_envs, ring, budget)),
            np.zeros((num_envs, 2, n_users), np.int64),
            np.zeros((num_envs, n_users)),
            np.zeros(ring * budget, np.int32),
            np.zeros(ring * budget),
        )


@inlined_kernel
def start(data: DelayData | None, state: EnvState) -> None:
    """Begin an episode with nothing in flight."""
    if data is not None:
        last_service = data.last_service[state.env]
        for position in range(data.delay + 1):
            data.counts[state.env, position] = 0
        for user in range(state.users.shape[1]):
            last_service[0, user], last_service[1, user] = state.users[TRUE, user], 0
            data.paid_so_far[state.env, user] = 0


@inlined_kernel
def after_service(
    data: DelayData | None,
    levels: RateChoiceData | None,
    state: EnvState,
    n_served: int,
    reward: float,
) -> tuple[float, np.ndarray, np.ndarray]:
    """Hold back this slot's answers, and deliver those that are due.

    Returns:
        The reward, in place of `reward`; and each payment's user and amount.
    """
    if data is None:
        return reward, state.users[CHOSEN, :n_served], state.earned
    _hold_back(data, levels, state, n_served)
    users, slot, ring = state.users, state.clock[SLOT], data.delay + 1
    due = data.packets[state.env, (slot + 1) % ring]
    for user in range(users.shape[1]):
        users[ANSWERED, user] = users[FAILED, user] = 0
    for packet in range(data.counts[state.env, (slot + 1) % ring]):
        sender = uint32(due[_USER, packet])
        users[ANSWERED, sender], users[FAILED, sender] = due[_LEVEL, packet], due[_FAILED, packet]
        users[CSI, sender], users[AGE, sender] = due[_STATE, packet], ring
    n_paid, total = 0, 0.0
    for ahead in range(1, ring + 1 if slot >= data.horizon else 2):
        position = (slot + ahead) % ring
        for packet in range(data.counts[state.env, position]):
            payee = data.packets[state.env, position, _USER, packet]
            amount = data.unpaid[state.env, position, packet]
            data.unpaid[state.env, position, packet] = 0
            data.paid_users[n_paid], data.paid[n_paid] = payee, amount
            data.paid_so_far[state.env, uint32(payee)] += amount
            n_paid, total = n_paid + 1, total + amount
    return total, data.paid_users[:n_paid], data.paid


@inlined_kernel
def _hold_back(
    data: DelayData, levels: RateChoiceData | None, state: EnvState, n_served: int
) -> None:
    """Put this slot's packets in the ring, and take back the states that serving has revealed."""
    users, slot, last_service = state.users, state.clock[SLOT], data.last_service[state.env]
    position, planned = slot % (data.delay + 1), (1 << min(data.delay, PLANNED_SLOTS)) - 1
    sent, data.counts[state.env, position] = data.packets[state.env, position], n_served
    for user in range(users.shape[1]):
        users[SERVED, user], users[EXTRA, user] = 0, (users[EXTRA, user] << 1) & planned
    for service in range(n_served):
        served, (level, failed) = uint32(users[CHOSEN, service]), outcome_of(levels, state, service)
        users[CSI, served] = users[LAST_STATE, service]
        users[AGE, served] = users[LAST_AGE, service] + 1
        users[SERVED, served], users[EXTRA, served] = level, users[EXTRA, served] | 1
        sent[_USER, service], sent[_LEVEL, service], sent[_FAILED, service] = served, level, failed
        sent[_STATE_BEFORE, service] = users[LAST_STATE, service] = last_service[0, served]
        sent[_GAP, service] = users[LAST_AGE, service] = slot - last_service[1, served]
        sent[_STATE, service] = last_service[0, served] = users[TRUE, served]
        last_service[1, served] = slot
        data.unpaid[state.env, position, service] = state.earned[service]


@inlined_kernel
def observe(data: DelayData | None, state: EnvState, rest: np.ndarray) -> int:
    """Write the levels in flight at the start of `rest`, and return how many numbers that is."""
    if data is None:
        return 0
    n_users, ring = state.users.shape[1], data.delay + 1
    for place in range(data.delay * n_users):
        rest[place] = 0
    for block in range(data.delay):
        position = (state.clock[SLOT] + ring - block) % ring
        sent = data.packets[state.env, position]
        for packet in range(data.counts[state.env, position]):
            rest[uint32(block * n_users + sent[_USER, packet])] = sent[_LEVEL, packet]
    return data.delay * n_users


@inlined_kernel
def last_answers(
    data: DelayData | None, state: EnvState, n_served: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the users whom the last step answered, their reports before, and the slots between."""
    if data is None:
        return state.users[CHOSEN, :n_served], state.users[LAST_STATE], state.users[LAST_AGE]
    position = (state.clock[SLOT] + 1) % (data.delay + 1)
    due, count = data.packets[state.env, position], data.counts[state.env, position]
    return due[_USER, :count], due[_STATE_BEFORE], due[_GAP]


@inlined_kernel
def paid_so_far(data: DelayData | None, state: EnvState, earned: np.ndarray) -> tuple[np.ndarray]:
    """Return the part of each user's `earned` in this episode of which the scheduler has heard."""
    if data is None:
        return (earned,)
    return (data.paid_so_far[state.env],)
