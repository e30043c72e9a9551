"""Shared fading: users follow one hidden chain, such as a blocker, a beam or an interferer.

A `SharedChain` stands for all its members in a scenario's users. In the kernels, each member holds
the hidden state, and all move with the random draw of the group's first user: its leader. An
independent user is a group of one. A "unit" is a `SharedChain` or an independent user's channel.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy import uint32
from numpy.typing import ArrayLike

from aocsi_gym.extensions.base import Extension
from aocsi_gym.model.channel import Channel
from aocsi_gym.model.checks import MAX_STATES, ScenarioError
from aocsi_gym.model.state import (
    CHOSEN,
    CSI,
    FOUND_ROW,
    LAST_AGE,
    LAST_STATE,
    ROW,
    SLOT,
    TRUE,
    EnvState,
)
from aocsi_gym.model.user_classes import UserClasses
from aocsi_gym.primitives.jit import inlined_kernel

if TYPE_CHECKING:
    from aocsi_gym.scenario import Scenario

_MAX_DESCRIBED = 12  # groups
# The rows of `SharedFadingData.seen`. By leader: the hidden state when a member was last served,
# and that slot. By service: that state before the last slot, and its age.
_STATE, _SLOT, _STATE_BEFORE, _AGE_BEFORE = range(4)


class SharedFadingData(NamedTuple):
    """The groups, and what was last revealed of their chains, as the kernels read them."""

    leaders: np.ndarray  # [user]
    user_states: np.ndarray  # [row] the user's own state, for each row of the simulator's tables
    seen: np.ndarray  # [env, field, user or service]


@dataclass(frozen=True)
class SharedFading(Extension):
    """The extension of a scenario that has a `SharedChain` among its users. It has no keys."""

    NAME, TITLE = "shared_fading", "shared fading"
    FIXED_START_REFUSAL = "users who share a chain start as it puts them; pass no options"

    @classmethod
    def of(cls, scenario: Scenario, keys: Mapping[str, Any]) -> SharedFading | None:
        return cls() if scenario.is_shared else None

    def identity(self) -> list[Any]:
        return []  # the scenario's users already identify the groups

    def describe(self, scenario: Scenario) -> list[str]:
        firsts = np.unique(leaders(scenario.units)).tolist()
        lines = [
            f"Users {first} to {first + len(unit.members) - 1} share a hidden chain of "
            f"{len(unit.transition)} states."
            for first, unit in zip(firsts, scenario.units, strict=True)
            if isinstance(unit, SharedChain)
        ]
        return [
            *lines[:_MAX_DESCRIBED],
            "Below are their marginal chains, which agents that assume independence are given.",
        ]

    def kernel_data(self, scenario: Scenario, num_envs: int, first_sum: int) -> SharedFadingData:
        seen = np.zeros((num_envs, 4, scenario.n_users), np.int32)
        return SharedFadingData(leaders(scenario.templates).astype(np.uint32), np.zeros(0), seen)

    def for_channels(self, data: SharedFadingData, classes: UserClasses) -> SharedFadingData:
        return data._replace(
            user_states=user_state_table(classes.channels, classes.rates.shape[1]).ravel()
        )


class Member(Channel):
    """One user's view of a hidden chain. Its states, and so its rates, are the hidden ones.

    Attributes:
        shown: The user's own state in each hidden state.
        marginal: The one-step Markov chain of the user's own states.
    """

    def __init__(self, hidden: Channel, rates: np.ndarray, shown: np.ndarray) -> None:
        super().__init__(hidden.transition, rates[shown])
        self.shown = shown
        self._identity += shown.tobytes() + rates.tobytes()
        one_hot = np.eye(len(rates))[shown]  # [hidden state, own state]
        flow = one_hot.T @ (hidden.stationary[:, None] * hidden.transition) @ one_hot
        flow[flow.sum(axis=1) == 0] = hidden.stationary @ one_hot  # a state that it never takes
        self.marginal = Channel(flow / flow.sum(axis=1, keepdims=True), rates)


class SharedChain:
    """A group of users whose states all follow from one hidden chain. Treat as immutable.

    Args:
        transition: The hidden chain's `[state, next state]` probabilities, as for `Channel`.
        rates: What serving a member earns in each of its own states.
        members: For each member, its own state in each hidden state: `[member][hidden state]`.
        shuffle: Draw the order of the members anew for each seed.

    Attributes:
        views: Each member's view of the hidden chain, as a `Member`.

    Raises:
        ScenarioError: If the matrix, the rates or a member's states are not valid.
    """

    def __init__(
        self,
        transition: ArrayLike,
        rates: ArrayLike,
        members: Sequence[Sequence[int]],
        shuffle: bool = False,
    ) -> None:
        hidden = Channel(transition, np.zeros(len(transition) if np.iterable(transition) else 0))
        size = np.size(rates)
        if not 1 <= size <= MAX_STATES:
            raise ScenarioError(
                f"rates needs a value for each own state, 1 to {MAX_STATES} of them"
            )
        self.transition, self.shuffle = hidden.transition, bool(shuffle)
        self.rates = Channel(np.full((size, size), 1 / size), rates).rates
        if not np.iterable(members) or not len(members):
            raise ScenarioError("members needs a list of own states for each user of the group")
        rows = [_checked_member(row, k, hidden.n_states, size) for k, row in enumerate(members)]
        views = {row: Member(hidden, self.rates, np.array(row)) for row in set(rows)}
        self.members, self.views = tuple(rows), tuple(views[row] for row in rows)

    def in_order(self, places: ArrayLike) -> SharedChain:
        """Return the group with its members in a fixed order, and with `shuffle` off.

        Args:
            places: A sort key for each member. The member with the lowest comes first.
        """
        order = np.argsort(places).tolist()
        return SharedChain(self.transition, self.rates, [self.members[index] for index in order])

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, SharedChain)
            and other.shuffle == self.shuffle
            and other.views == self.views
        )

    def __hash__(self) -> int:
        return hash((self.views[0], len(self.views), self.shuffle))

    def __repr__(self) -> str:
        return f"<SharedChain: {len(self.members)} members, {len(self.transition)} hidden states>"


def size_of(unit: Any) -> int:
    """Return the number of users that a channel or a group stands for."""
    return len(unit.members) if isinstance(unit, SharedChain) else 1


def true_chains(units: Iterable[Channel | SharedChain]) -> tuple[Channel, ...]:
    """Return the chain that really moves each user: its channel, or its view of a hidden chain."""
    by_unit = (unit.views if isinstance(unit, SharedChain) else (unit,) for unit in units)
    return tuple(chain for chains in by_unit for chain in chains)


def marginals(units: Iterable[Channel | SharedChain]) -> tuple[Channel, ...]:
    """Return each user's marginal channel, as an agent that assumes independence models it."""
    return tuple(getattr(chain, "marginal", chain) for chain in true_chains(units))


def user_state_table(chains: Sequence[Channel], width: int) -> np.ndarray:
    """Return the user's own state for each `[chain, chain state]`, padded to `width` states."""
    table = np.zeros((len(chains), width), np.int32)
    for row, chain in zip(table, chains, strict=True):
        row[: chain.n_states] = getattr(chain, "shown", range(chain.n_states))
    return table


def leaders(units: Sequence[Channel | SharedChain]) -> np.ndarray:
    """Return the index of the first user in each user's group. An independent user leads itself."""
    sizes = np.array(list(map(size_of, units)))
    return np.repeat(sizes.cumsum() - sizes, sizes)


def _checked_member(row: Any, member: int, n_hidden: int, n_states: int) -> tuple[int, ...]:
    states = np.asarray(row)
    if states.shape != (n_hidden,) or states.dtype.kind not in "biu":
        raise ScenarioError(
            f"members[{member}] needs a whole number for each of the {n_hidden} hidden states, "
            f"got {row!r:.80}"
        )
    if states.min() < 0 or states.max() >= n_states:
        raise ScenarioError(
            f"members[{member}] has own states outside 0..{n_states - 1}, for which there are rates"
        )
    return tuple(map(int, states))


@inlined_kernel
def start(data: SharedFadingData | None, state: EnvState) -> None:
    """Begin an episode: give all members their leader's hidden state, and reveal their states."""
    if data is not None:
        users, seen = state.users, data.seen[state.env]
        for user in range(users.shape[1]):
            users[TRUE, user] = seen[_STATE, user] = users[TRUE, data.leaders[user]]
            users[CSI, user] = data.user_states[users[ROW, user] + users[TRUE, user]]
            seen[_SLOT, user] = 0


@inlined_kernel
def leader_of(data: SharedFadingData | None, user: int) -> int:
    """Return the user whose draw moves this user's chain, so that a group's copies move as one."""
    if data is None:
        return user
    return data.leaders[user]


@inlined_kernel
def after_service(data: SharedFadingData | None, state: EnvState, n_served: int) -> None:
    """Reveal only the served users' own states, and record their groups' hidden states."""
    if data is not None:
        users, seen, slot = state.users, data.seen[state.env], state.clock[SLOT]
        for service in range(n_served):
            user = uint32(users[CHOSEN, service])
            users[CSI, user] = data.user_states[uint32(users[FOUND_ROW, service])]
            seen[_STATE_BEFORE, service] = seen[_STATE, data.leaders[user]]
            seen[_AGE_BEFORE, service] = slot - seen[_SLOT, data.leaders[user]]
        for service in range(n_served):
            leader = data.leaders[uint32(users[CHOSEN, service])]
            seen[_STATE, leader], seen[_SLOT, leader] = users[TRUE, leader], slot


@inlined_kernel
def last_revealed(data: SharedFadingData | None, state: EnvState) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each service, its chain's state when any member was last served, and its age."""
    if data is None:
        return state.users[LAST_STATE], state.users[LAST_AGE]
    return data.seen[state.env, _STATE_BEFORE], data.seen[state.env, _AGE_BEFORE]


def true_user_states(data: SharedFadingData | None, users: np.ndarray) -> np.ndarray:
    """Return each user's own true state, given an environment's `users` array."""
    return users[TRUE] if data is None else data.user_states[users[ROW] + users[TRUE]]
