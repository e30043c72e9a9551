"""A scheduling problem: the users, the budget and the episode length."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aocsi_gym.model.channel import Channel, RandomOnOff
from aocsi_gym.model.checks import (
    MAX_AGE,
    MAX_HORIZON,
    MAX_TABLE_ENTRIES,
    MAX_USERS,
    ScenarioError,
    unknown,
    whole_number,
)
from aocsi_gym.model.queues import Queues, check_packets, checked_queues, in_packets
from aocsi_gym.model.shared import SharedChain, leaders, marginals, size_of, true_chains
from aocsi_gym.primitives.draws import statistics_draws

OBJECTIVES = ("throughput", "fair")
FAIR_FLOOR = 0.001  # of the top rate
_TASK = ("objective", "arrivals", "buffer", "delay_cost", "packet_size")


class Scenario:
    """N users, of whom at most `budget` are served in each of `horizon` slots. Treat as immutable.

    Args:
        users: A `Channel` for each user, or a `RandomOnOff` to draw one for each seed. A
            `SharedChain` stands for all its members.
        budget: Users served per slot (M), in 1..N.
        horizon: Slots per episode (H).
        max_age: The cap on ages in observations and agents' tables (Γ). Channels ignore it.
        name: The label in tables and logs.
        description: One line on what the scenario tests.
        changes: `{episode: channels}`: the users' channels from that episode on, counting
            from 1. Rates stay the same.
        recordings: For each user, a sequence of states to replay in place of simulating the
            chain. `users` then gives the rates, and what known-statistics agents are told.
        held_out: Other such sequences, which the harness plays in phase eval and nowhere else.
        aligned: The sequences were recorded together, so all users start at the same row.
        objective: `"throughput"`, or `"fair"` for proportional fairness.
        arrivals: Mean packets a slot, for all users or for each. With `buffer`, it gives queues.
        buffer: The most packets that a queue holds, likewise.
        delay_cost: What a packet costs for each slot that it stays queued.
        packet_size: Turns rates into whole packets a slot, rounding down.

    Attributes:
        users: The channels of episode 1; where they are drawn, those of seed 0. For a member of
            a group, its marginal one-step chain.
        units: The same, with each group as its `SharedChain`.
        queues: `arrivals`, `buffer` and `delay_cost`, or None if users always have data.
    """

    # Pickles of release 0.1.0 lack these.
    objective, aligned = "throughput", False
    held_out: tuple[np.ndarray, ...] | None = None
    queues: Queues | None = None
    _packet_size: float | None = None

    def __init__(
        self,
        users: Iterable[Channel | RandomOnOff | SharedChain],
        budget: int,
        horizon: int = 1000,
        max_age: int = 32,
        *,
        name: str = "custom",
        description: str = "",
        changes: Mapping[int, Sequence[Channel | SharedChain]] | None = None,
        recordings: Sequence[ArrayLike] | None = None,
        held_out: Sequence[ArrayLike] | None = None,
        aligned: bool = False,
        objective: str = "throughput",
        arrivals: float | Sequence[float] | None = None,
        buffer: int | Sequence[int] | None = None,
        delay_cost: float = 0.0,
        packet_size: float | None = None,
    ) -> None:
        self._packet_size = packet_size
        self.templates = self._checked_users("users", users, (Channel, RandomOnOff, SharedChain))
        n_users = whole_number(
            "the number of users", sum(map(size_of, self.templates)), 1, MAX_USERS
        )
        self.budget = whole_number("budget (M)", budget, 1, n_users)
        self.horizon = whole_number("horizon", horizon, 1, MAX_HORIZON)
        self.max_age = whole_number("max_age", max_age, 1, MAX_AGE)
        if not isinstance(name, str) or not name.strip():
            raise ScenarioError(f"name must be a text that is not empty, got {name!r}")
        self.name, self.description = name, description
        self.is_drawn = any(map(_is_drawn, self.templates))
        self.units = self._draw(0)
        self.users = marginals(self.units) if self._has_groups(self.units) else self.units
        entries = len(set(self.chains)) * self._n_true_states**2
        if entries > MAX_TABLE_ENTRIES:
            raise ScenarioError(
                f"distinct channels × states² is {entries:,}; the limit is {MAX_TABLE_ENTRIES:,}"
            )
        self.changes = self._checked_changes(changes or {})
        if recordings is None and (held_out is not None or aligned):
            raise ScenarioError("held_out and aligned need a recording for every user")
        self.aligned = bool(aligned)
        self.recordings, self.held_out = (
            None if own is None else self._checked_recordings(field, own)
            for field, own in (("recording", recordings), ("held-out recording", held_out))
        )
        self.objective = objective
        self.queues = checked_queues(arrivals, buffer, delay_cost, self.n_users)
        self._check_task()

    @property
    def n_users(self) -> int:
        """The number of users (N)."""
        return len(self.users)

    @cached_property
    def n_states(self) -> int:
        """The largest number of states that a user has."""
        return max(user.n_states for user in self.users)

    @cached_property
    def is_shared(self) -> bool:
        """Whether some users share a hidden chain."""
        return any(map(self._has_groups, [self.templates, *self.changes.values()]))

    @cached_property
    def chains(self) -> tuple[Channel, ...]:
        """The chain that really moves each user: for a member of a group, the hidden one."""
        return self.users if self.users is self.units else true_chains(self.units)

    @property
    def is_replay(self) -> bool:
        """Whether channels play recordings."""
        return self.recordings is not None

    @property
    def task(self) -> str:
        """What is to be maximised: `"throughput"`, `"fair"` or `"queues"`."""
        return "queues" if self.queues else self.objective

    @cached_property
    def top_rate(self) -> float:
        """The highest rate of any user."""
        return max(float(user.rates.max()) for user in set(self.users))

    @property
    def fair_floor(self) -> float:
        """What the fair objective adds to each user's throughput (ε), to keep it above zero."""
        return FAIR_FLOOR * self.top_rate

    @cached_property
    def for_evaluation(self) -> Scenario:
        """This scenario playing its held-out recordings, if it has any."""
        return self._with(recordings=self.held_out, held_out=None) if self.held_out else self

    def for_seed(self, seed: int) -> Scenario:
        """This scenario with all that it draws fixed, once and for all, from `seed`."""
        return self._with(users=self._draw(seed)) if self.is_drawn else self

    def in_episode(self, episode: int) -> Scenario:
        """The unchanging scenario that is in force during `episode`, counting from 1."""
        return self._periods[max(start for start in self._periods if start <= episode)]

    def resized(
        self,
        n_users: int | None = None,
        budget: int | None = None,
        horizon: int | None = None,
        max_age: int | None = None,
    ) -> Scenario:
        """A copy with other sizes. `n_users` scales every group, and the budget unless given."""
        sizes = {"budget": budget, "horizon": horizon, "max_age": max_age}
        changed: dict[str, Any] = {key: size for key, size in sizes.items() if size is not None}
        if n_users is not None:
            n_users = whole_number("n_users", n_users, 1, MAX_USERS)
            sizes_now = np.array(list(map(size_of, self.templates)))
            count = max(1, n_users * len(sizes_now) // self.n_users)
            source = (2 * np.arange(count) + 1) * len(sizes_now) // (2 * count)
            lost = self.is_shared and set(self.templates) - {self.templates[at] for at in source}
            if lost or sizes_now[source].sum() != n_users:
                raise ScenarioError(
                    f"groups that share a chain are copied whole, which cannot give {n_users} "
                    f"users; try a multiple of {self.n_users}"
                )
            firsts = np.repeat((sizes_now.cumsum() - sizes_now)[source], sizes_now[source])

            def scaled(each: Sequence[Any], at: np.ndarray = source) -> list[Any]:
                return [each[place] for place in at.tolist()]

            changed.setdefault("budget", max(1, int(self.budget * n_users / self.n_users + 0.5)))
            changed["users"] = scaled(self.templates)
            changed["changes"] = {start: scaled(users) for start, users in self.changes.items()}
            changed["recordings"] = self.recordings and scaled(self.recordings)
            changed["held_out"] = self.held_out and scaled(self.held_out)
            if self.queues:
                changed |= {
                    key: scaled(getattr(self.queues, key), firsts) for key in ("arrivals", "buffer")
                }
        return self._with(**changed) if changed else self

    def with_task(self, **task: Any) -> Scenario:
        """A copy with another `objective`, `arrivals`, `buffer`, `delay_cost` or `packet_size`."""
        for key in task:
            if key not in _TASK:
                raise TypeError(unknown("argument", key, _TASK))
        if self.queues and task.get("packet_size") is not None:
            raise ScenarioError("this scenario has queues, so its rates are already in packets")
        return self._with(**task)

    def renamed(self, name: str) -> Scenario:
        """A copy with another label."""
        return self._with(name=name)

    @cached_property
    def _periods(self) -> dict[int, Scenario]:
        if not self.changes:
            return {1: self}
        starts = {1: self.templates, **self.changes}
        return {start: self._with(users=users, changes=None) for start, users in starts.items()}

    def _with(self, **changed: Any) -> Scenario:
        return Scenario(**self._arguments() | changed)

    def _arguments(self) -> dict[str, Any]:
        fields = ("budget", "horizon", "max_age", "name", "description", "changes", "recordings")
        own = {
            field: getattr(self, field) for field in (*fields, "held_out", "aligned", "objective")
        }
        return {"users": self.templates} | own | (vars(self.queues) if self.queues else {})

    @property
    def _n_true_states(self) -> int:
        return max(chain.n_states for chain in self.chains)

    @staticmethod
    def _has_groups(units: Iterable[Any]) -> bool:
        return SharedChain in set(map(type, units))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"units": state["users"]} | state)  # release 0.1.0 had no groups

    def _check_task(self) -> None:
        if self.objective not in OBJECTIVES:
            raise ScenarioError(unknown("objective", self.objective, OBJECTIVES))
        if self.objective == "fair" and self.queues:
            raise ScenarioError(
                'objective = "fair" cannot be combined with queues: fairness is of users who '
                "always have data. Drop it, or arrivals and buffer"
            )
        if self.objective == "fair" and not self.top_rate:
            raise ScenarioError('objective = "fair" needs a rate above 0')
        if self._packet_size is not None and not self.queues:
            raise ScenarioError("packet_size needs queues: give every user arrivals and a buffer")
        if self.queues:
            check_packets(self.users)
            if self._packet_size is not None and not self.top_rate:
                raise ScenarioError(f"packet_size {self._packet_size} is above every rate")
            each = list(zip(self.queues.arrivals, self.queues.buffer, strict=True))
            if each != [each[first] for first in leaders(self.templates).tolist()]:
                raise ScenarioError("users who share a chain need the same arrivals and buffer")
            sizes = min(max(self.queues.buffer), int(self.top_rate)) + 1
            entries = len(set(self.chains)) * self._n_true_states * sizes
            entries += len(set(self.queues.arrivals)) * (1 + int(max(self.queues.arrivals)) // 32)
            if entries > MAX_TABLE_ENTRIES // 64:
                raise ScenarioError(
                    f"distinct channels × states × packets that a slot can carry is about "
                    f"{entries:,}; the limit is {MAX_TABLE_ENTRIES // 64:,}"
                )

    def _checked_users(self, field: str, users: Any, allowed: tuple[type, ...]) -> tuple[Any, ...]:
        if not isinstance(users, Iterable):
            raise ScenarioError(f"{field} must be a list with a Channel for each user")
        users = tuple(users)
        whole_number(f"the number of {field}", len(users), 1, MAX_USERS)
        for number, user in enumerate(users):
            if not isinstance(user, allowed):
                raise ScenarioError(f"{field}: user {number} is {user!r}, not a Channel")
        if self._packet_size is None:
            return users
        converted = {user: in_packets(user, self._packet_size) for user in set(users)}
        return tuple(converted[user] for user in users)

    def _draw(self, seed: int) -> tuple[Any, ...]:
        if not self.is_drawn:
            return self.templates
        seed = whole_number("seed", seed, 0) % 2**63
        places = statistics_draws(seed, sum(map(size_of, self.templates)))
        drawn, first = [], 0
        for unit in self.templates:
            own = places[first : (first := first + size_of(unit))]
            if _is_drawn(unit):
                is_group = isinstance(unit, SharedChain)
                unit = unit.in_order(own[:, 0]) if is_group else unit.at(*own[0].tolist())
            drawn.append(unit)
        return tuple(drawn)

    def _checked_changes(self, changes: Mapping[int, Sequence[Any]]) -> dict[int, tuple[Any, ...]]:
        checked = {}
        for episode, channels in changes.items():
            start = whole_number("a change's episode", episode, 2)
            field = f"the change at episode {start}"
            units = self._checked_users(field, channels, (Channel, SharedChain))
            users = marginals(units)
            if len(users) != self.n_users:
                raise ScenarioError(f"{field} has {len(users)} users, not {self.n_users}")
            if list(map(size_of, units)) != list(map(size_of, self.templates)):
                raise ScenarioError(f"{field} must keep the groups that share a chain")
            if any(map(_is_drawn, units)):
                raise ScenarioError(f"{field} cannot shuffle a group")
            for user, (new, old) in enumerate(zip(users, self.users, strict=True)):
                if not np.array_equal(new.rates, old.rates):
                    raise ScenarioError(f"{field} alters the rates of user {user}; they must stay")
            checked[start] = units
        return dict(sorted(checked.items()))

    def _checked_recordings(
        self, field: str, recordings: Sequence[ArrayLike]
    ) -> tuple[np.ndarray, ...]:
        if self.is_drawn or self.changes or self.is_shared:
            raise ScenarioError(
                "recordings cannot be combined with drawn users, members or changes"
            )
        if len(recordings) != self.n_users:
            raise ScenarioError(
                f"every user needs a {field}: got {len(recordings)} for {self.n_users} users"
            )
        checked = []
        for user, (recording, channel) in enumerate(zip(recordings, self.users, strict=True)):
            states = np.asarray(recording)
            if states.ndim != 1 or not states.size or states.dtype.kind not in "iu":
                raise ScenarioError(f"the {field} of user {user} must be a list of states")
            if states.min() < 0 or states.max() >= channel.n_states:
                raise ScenarioError(
                    f"the {field} of user {user} has states outside 0..{channel.n_states - 1}"
                )
            checked.append(states.astype(np.uint8, copy=states.flags.writeable))
            checked[-1].flags.writeable = False
        if self.aligned and len(lengths := set(map(len, checked))) > 1:
            raise ScenarioError(
                f"aligned users need a {field} of one length, and these have {min(lengths)} to "
                f"{max(lengths)} rows"
            )
        return tuple(checked)

    def _identity(self) -> tuple:
        replayed = (*(self.recordings or ()), *(self.held_out or ()))
        recordings = (self.aligned, *(states.tobytes() for states in replayed))
        sizes = (self.budget, self.horizon, self.max_age)
        task = (self.objective, self.queues)
        return (self.templates, sizes, tuple(self.changes.items()), recordings, task)

    def __eq__(self, other: object) -> bool:
        """Equal scenarios pose the same problem; names do not count."""
        return isinstance(other, Scenario) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __deepcopy__(self, memo: dict) -> Scenario:
        return copy.copy(self)

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r}: N={self.n_users}, M={self.budget}, H={self.horizon}>"


def _is_drawn(unit: Any) -> bool:
    return isinstance(unit, RandomOnOff) or (isinstance(unit, SharedChain) and unit.shuffle)
