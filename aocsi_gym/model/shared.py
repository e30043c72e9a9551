"""Users who share one hidden chain: a blocker, a sweeping beam, a hopping interferer."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aocsi_gym.model.channel import Channel
from aocsi_gym.model.checks import MAX_STATES, ScenarioError


class Member(Channel):
    """One user's view of a hidden chain. Its states, and so its rates, are the hidden ones.

    Attributes:
        shown: `[hidden state]`: the user's own state.
        marginal: The one-step chain of its own states.
    """

    def __init__(self, hidden: Channel, rates: np.ndarray, shown: np.ndarray) -> None:
        super().__init__(hidden.transition, rates[shown])
        self.shown = shown
        self._identity += shown.tobytes() + rates.tobytes()
        is_in = np.eye(len(rates))[shown]  # [hidden state, own state]
        flow = is_in.T @ (hidden.stationary[:, None] * hidden.transition) @ is_in
        flow[flow.sum(axis=1) == 0] = hidden.stationary @ is_in  # a state that it never takes
        self.marginal = Channel(flow / flow.sum(axis=1, keepdims=True), rates)


class SharedChain:
    """A group of users whose states all follow from one hidden chain. Treat as immutable.

    Args:
        transition: The hidden chain, as for `Channel`.
        rates: What serving a member earns in each of its own states.
        members: `[member][hidden state]`: that member's own state.
        shuffle: Draw the order of the members anew for each seed.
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
        rows = [_checked_row(row, k, hidden.n_states, size) for k, row in enumerate(members)]
        views = {row: Member(hidden, self.rates, np.array(row)) for row in set(rows)}
        self.members, self.views = tuple(rows), tuple(views[row] for row in rows)

    def in_order(self, places: ArrayLike) -> SharedChain:
        """The group with its members sorted by these numbers, once and for all."""
        order = np.argsort(places).tolist()
        return SharedChain(self.transition, self.rates, [self.members[at] for at in order])

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, SharedChain) and other.shuffle == self.shuffle
        return same and other.views == self.views  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash((self.views[0], len(self.views), self.shuffle))

    def __repr__(self) -> str:
        return f"<SharedChain: {len(self.members)} members, {len(self.transition)} hidden states>"


def size_of(unit: Any) -> int:
    """How many users a channel, or a group, stands for."""
    return len(unit.members) if isinstance(unit, SharedChain) else 1


def true_chains(units: Iterable[Channel | SharedChain]) -> tuple[Channel, ...]:
    """The chain that really moves each user: its own, or its view of its group's."""
    each = (unit.views if isinstance(unit, SharedChain) else (unit,) for unit in units)
    return tuple(chain for chains in each for chain in chains)


def marginals(units: Iterable[Channel | SharedChain]) -> tuple[Channel, ...]:
    """Each user's channel, as one who takes users to be independent would describe it."""
    return tuple(getattr(chain, "marginal", chain) for chain in true_chains(units))


def own_states(chains: Sequence[Channel], width: int) -> np.ndarray:
    """`[chain, its state]`: the user's own state, padded to `width`."""
    shown = np.zeros((len(chains), width), np.int32)
    for row, chain in zip(shown, chains, strict=True):
        row[: chain.n_states] = getattr(chain, "shown", range(chain.n_states))
    return shown


def leaders(units: Sequence[Channel | SharedChain]) -> np.ndarray:
    """`[user]`: the first user of its group, or itself."""
    sizes = np.array(list(map(size_of, units)))
    return np.repeat(sizes.cumsum() - sizes, sizes)


def _checked_row(row: Any, member: int, n_hidden: int, n_own: int) -> tuple[int, ...]:
    states = np.asarray(row)
    if states.shape != (n_hidden,) or states.dtype.kind not in "biu":
        raise ScenarioError(
            f"members[{member}] needs a whole number for each of the {n_hidden} hidden states, "
            f"got {row!r:.80}"
        )
    if states.min() < 0 or states.max() >= n_own:
        raise ScenarioError(
            f"members[{member}] has own states outside 0..{n_own - 1}, for which there are rates"
        )
    return tuple(map(int, states))
