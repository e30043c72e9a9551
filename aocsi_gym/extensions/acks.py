"""ACK feedback: the base station hears only whether a packet got through, and never the state.

Scenario key: `feedback = "ack"`, with rate choice.
Observation: `csi` is the state whose rate was last answered, and `acked` is 1 if that packet got
through. An episode still starts by showing the true states, with `acked` at 1.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy import uint32

from aocsi_gym.extensions.base import Block, Extension, Key
from aocsi_gym.model.checks import ScenarioError, unknown
from aocsi_gym.model.state import ANSWERED, CHOSEN, CSI, FAILED, LAST_STATE, TRUE, EnvState
from aocsi_gym.primitives.jit import inlined_kernel

if TYPE_CHECKING:
    from aocsi_gym.scenario import Scenario

FEEDBACKS = ("state", "ack")


class AckData(NamedTuple):
    """What is kept for each `[env, user]` under ACK feedback."""

    acked: np.ndarray  # whether its last answered packet got through
    found: np.ndarray  # its true state at its last service, which only the harness's measures read


@dataclass(frozen=True)
class Acks(Extension):
    """Feedback that is an ACK or a NACK."""

    NAME, TITLE = "acks", "ACK-only feedback"
    KEYS: ClassVar = {"feedback": Key(str, "state", known_to="all")}
    COMBINES_WITH = ("replay", "fairness", "rate_choice")
    FORMAT_VERSION = 3
    BLOCKS = (Block("acked"),)

    feedback: str = "ack"

    @classmethod
    def of(cls, scenario: Scenario, keys: Mapping[str, Any]) -> Acks | None:
        if keys["feedback"] not in FEEDBACKS:
            raise ScenarioError(unknown("feedback", keys["feedback"], FEEDBACKS))
        if keys["feedback"] == "ack" and not keys["rate_choice"]:
            raise ScenarioError('feedback = "ack" needs rate_choice = true, or no packet can fail')
        return cls() if keys["feedback"] == "ack" else None

    def describe(self, scenario: Scenario) -> list[str]:
        return ["Feedback: only whether each packet got through."]

    def block_bounds(self, scenario: Scenario) -> list[Any]:
        return [1]

    def kernel_data(self, scenario: Scenario, num_envs: int, first_sum: int) -> AckData:
        return AckData(*np.zeros((2, num_envs, scenario.n_users), np.int32))


@inlined_kernel
def start(data: AckData | None, state: EnvState) -> None:
    """Begin an episode as if a packet at each true state's rate had just got through."""
    if data is not None:
        for user in range(state.users.shape[1]):
            data.acked[state.env, user], data.found[state.env, user] = 1, state.users[TRUE, user]


@inlined_kernel
def after_service(data: AckData | None, state: EnvState, n_served: int) -> None:
    """Replace the states that this step's answers would report by their levels and ACKs."""
    if data is not None:
        users, found, acked = state.users, data.found[state.env], data.acked[state.env]
        for service in range(n_served):
            served = uint32(users[CHOSEN, service])
            users[LAST_STATE, service], found[served] = found[served], users[TRUE, served]
        for user in range(len(acked)):
            if users[ANSWERED, user]:
                users[CSI, user], acked[user] = users[ANSWERED, user] - 1, 1 - users[FAILED, user]


@inlined_kernel
def observe(data: AckData | None, state: EnvState, rest: np.ndarray) -> int:
    """Write the ACK flags at the start of `rest`, and return how many numbers that is."""
    if data is None:
        return 0
    for user in range(state.users.shape[1]):
        rest[user] = data.acked[state.env, user]
    return state.users.shape[1]
