"""A scheduling problem: the users, the budget and the episode length."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from aocsi_gym.extensions import EXTENSIONS, KEYS, can_combine, listing, with_defaults
from aocsi_gym.extensions.base import Extension
from aocsi_gym.extensions.fairness import FAIR_FLOOR
from aocsi_gym.extensions.queues import Queues
from aocsi_gym.extensions.shared_fading import SharedChain, marginals, size_of, true_chains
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
from aocsi_gym.model.random_rayleigh import RandomRayleigh, RandomUser
from aocsi_gym.primitives.draws import episode_key, statistics_draws

SIZES = ("budget", "horizon", "max_age")
_TASK_KEYS = [name for extension in EXTENSIONS if extension.TASK for name in extension.KEYS]


class Scenario:
    """A scheduling problem: N users, of whom at most `budget` are served in each slot.

    Treat it as immutable. Two scenarios are equal if they pose the same problem, under any names.

    Args:
        users: A `Channel` for each user, or a `RandomOnOff` or `RandomRayleigh` to draw one. A
            `SharedChain` stands for all its members.
        budget: Users served per slot (M), in 1..N.
        horizon: Slots per episode (H).
        max_age: The cap on ages in observations and agents' tables (Γ). Channels ignore it.
        name: The label in tables and logs.
        description: One line on what the scenario tests.
        changes: `{episode: channels}`: the users' channels from that episode on, counting
            from 1. Rates stay the same.
        recordings: For each user, a sequence of states to replay in place of simulating the
            chain. `users` then gives the rates, and the channels that known-statistics agents get.
        held_out: Other such sequences, which benchmark runs replay in the eval phase only.
        aligned: The sequences were recorded together, so all users start at the same row.
        objective: `"throughput"`, or `"fair"` for proportional fairness.
        arrivals: Mean packet arrivals per slot: one number, or one for each user. Together with
            `buffer`, it gives every user a queue.
        buffer: The most packets that a queue holds: one number, or one for each user.
        delay_cost: What a packet costs for each slot that it stays queued.
        packet_size: With queues, rates are divided by it and rounded down to packets per slot.
        rate_choice: The action is a level for each user. Level k + 1 sends at `rates[k]`, and earns
            that only if the state is k or better.
        feedback: `"state"` if a service reports the channel's state. With rate choice it may be
            `"ack"`, which reports only whether the packet got through.
        feedback_delay: The slots by which that answer, and the reward, come late: 0 to 32.
        redraw: When users with ranges are drawn: for each `"seed"`, or for each `"episode"`.

    Attributes:
        users: The channels of episode 1; where they are drawn, one draw. For a member of
            a group, its marginal one-step chain.
        units: The same channels, but with one `SharedChain` in place of each group's members.
        templates: The argument `users`, before anything is drawn.
        is_drawn: Whether some channel statistics, or the order of a group, depend on the seed.
        extensions: The extensions of the paper's model that it has, with their settings.

    Raises:
        ScenarioError: If an argument is not valid, or two extensions cannot be combined.

    Example:
        >>> from aocsi_gym import Channel, Scenario
        >>> bursty, steady = Channel.on_off(p=0.9, r=0.1), Channel.on_off(p=0.6, r=0.5)
        >>> scenario = Scenario([bursty] * 3 + [steady] * 2, budget=2, name="mixed")
        >>> scenario
        <Scenario 'mixed': N=5, M=2, H=1000>
        >>> scenario.with_task(arrivals=0.3, buffer=10).task
        'queues'
    """

    _seed = 0  # with new users in every episode, the seed whose episodes `in_episode` gives

    @listing(KEYS)
    def __init__(
        self,
        users: Iterable[Channel | RandomUser | SharedChain],
        budget: int,
        horizon: int = 1000,
        max_age: int = 32,
        *,
        name: str = "custom",
        description: str = "",
        changes: Mapping[int, Sequence[Channel | SharedChain]] | None = None,
        **extension_keys: Any,
    ) -> None:
        keys = with_defaults(extension_keys, KEYS)
        self.templates = _checked_users(
            "users", users, (Channel, RandomOnOff, RandomRayleigh, SharedChain), keys
        )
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
        self.users = marginals(self.units) if _has_groups(self.units) else self.units
        entries = len(set(self.chains)) * max(chain.n_states for chain in self.chains) ** 2
        if entries > MAX_TABLE_ENTRIES:
            raise ScenarioError(
                f"distinct channels × states² is {entries:,}; the limit is {MAX_TABLE_ENTRIES:,}"
            )
        self.changes = self._checked_changes(changes or {}, keys)
        found = (extension.of(self, keys) for extension in EXTENSIONS)
        self.extensions: tuple[Extension, ...] = tuple(filter(None, found))
        for earlier, later in combinations(self.extensions, 2):
            if not can_combine(earlier, later):
                raise ScenarioError(
                    f"{later.TITLE} cannot be combined with {earlier.TITLE}; drop "
                    f"{' and '.join(later.arguments())}, or {' and '.join(earlier.arguments())}"
                )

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
        return any(map(_has_groups, [self.templates, *self.changes.values()]))

    @cached_property
    def chains(self) -> tuple[Channel, ...]:
        """The chain that really moves each user; for a member of a group, the hidden chain."""
        return self.users if self.users is self.units else true_chains(self.units)

    @cached_property
    def extension_keys(self) -> dict[str, Any]:
        """The constructor arguments that set up the scenario's extensions."""
        return {name: value for each in self.extensions for name, value in each.arguments().items()}

    @property
    def is_markov(self) -> bool:
        """Whether the channels follow their stated chains, so that expectations can be computed."""
        return all(extension.MARKOV for extension in self.extensions)

    @property
    def task(self) -> str:
        """The name of what is maximised: `"throughput"`, `"fair"` or `"queues"`."""
        return "+".join(each.TASK for each in self.extensions if each.TASK) or "throughput"

    @property
    def objective(self) -> str:
        """The constructor's argument `objective`: `"throughput"` or `"fair"`."""
        return self.extension_keys.get("objective", "throughput")

    @property
    def rate_choice(self) -> bool:
        """Whether the action chooses a rate for each user."""
        return self.extension_keys.get("rate_choice", False)

    @property
    def feedback(self) -> str:
        """What a service reports: `"state"` or `"ack"`."""
        return self.extension_keys.get("feedback", "state")

    @property
    def feedback_delay(self) -> int:
        """The slots by which a service's answer comes late."""
        return self.extension_keys.get("feedback_delay", 0)

    @property
    def redraws(self) -> bool:
        """Whether every episode has new users."""
        return "redraw" in self.extension_keys

    @cached_property
    def top_levels(self) -> np.ndarray | None:
        """Each user's highest level, which is its number of states; None without rate choice."""
        return np.array([user.n_states for user in self.users]) if self.rate_choice else None

    @property
    def queues(self) -> Queues | None:
        """The queues' `arrivals`, `buffer` and `delay_cost`, or None if users always have data."""
        return next((each for each in self.extensions if isinstance(each, Queues)), None)

    @property
    def recordings(self) -> tuple[np.ndarray, ...] | None:
        """The states that each user replays, or None if channels are simulated."""
        return self.extension_keys.get("recordings")

    @property
    def held_out(self) -> tuple[np.ndarray, ...] | None:
        """The states that each user replays in the eval phase, or None if none are held out."""
        return self.extension_keys.get("held_out")

    @property
    def aligned(self) -> bool:
        """Whether all users start an episode at the same row of their recordings."""
        return self.extension_keys.get("aligned", False)

    @property
    def is_replay(self) -> bool:
        """Whether the channels replay recorded states."""
        return self.recordings is not None

    @cached_property
    def top_rate(self) -> float:
        """The highest rate of any user."""
        return max(float(user.rates.max()) for user in set(self.users))

    @property
    def fair_floor(self) -> float:
        """The constant ε that the fair objective adds to each throughput, to keep it above zero."""
        return FAIR_FLOOR * self.top_rate

    @cached_property
    def for_evaluation(self) -> Scenario:
        """The scenario of the eval phase: this one, with its held-out recordings if it has any."""
        return self.replaced(recordings=self.held_out, held_out=None) if self.held_out else self

    def for_seed(self, seed: int) -> Scenario:
        """Return this scenario with its random statistics drawn and fixed.

        Args:
            seed: Decides the channel of each user with ranges, and each shuffled group's order. A
                scenario with neither is returned as it is. With new users in every episode nothing
                is fixed, but `in_episode` then gives the users of this seed's episodes.

        Raises:
            ScenarioError: If the seed is needed and is not a whole number of at least 0.
        """
        if self.redraws:
            seeded = copy.copy(self)
            seeded._seed = whole_number("seed", seed, 0)
            return seeded
        return self.replaced(users=self._draw(seed)) if self.is_drawn else self

    def in_episode(self, episode: int) -> Scenario:
        """Return the scenario with the channels of one episode, and without `changes` or `redraw`.

        Args:
            episode: The number of the episode, counting from 1.
        """
        if self.redraws:
            return scenario_of_episode(
                self, episode_key(self._seed, whole_number("episode", episode, 1))
            )
        return self._periods[max(start for start in self._periods if start <= episode)]

    def resized(
        self,
        n_users: int | None = None,
        budget: int | None = None,
        horizon: int | None = None,
        max_age: int | None = None,
    ) -> Scenario:
        """Return this scenario with other sizes. None keeps a size as it is.

        Args:
            n_users: The number of users (N). Each user class is scaled to it, and so is the budget
                unless that is given.
            budget: The users served per slot (M).
            horizon: The slots per episode (H).
            max_age: The cap on observed ages (Γ), in slots.

        Raises:
            ScenarioError: If a size is out of range, or if `n_users` would split or lose a group
                that shares a chain.
        """
        sizes = zip(SIZES, (budget, horizon, max_age), strict=True)
        changed: dict[str, Any] = {key: size for key, size in sizes if size is not None}
        if n_users is not None:
            n_users = whole_number("n_users", n_users, 1, MAX_USERS)
            unit_sizes = np.array(list(map(size_of, self.templates)))
            count = max(1, n_users * len(unit_sizes) // self.n_users)
            source = (2 * np.arange(count) + 1) * len(unit_sizes) // (2 * count)  # evenly spaced
            lost = self.is_shared and set(self.templates) - {self.templates[i] for i in source}
            if lost or unit_sizes[source].sum() != n_users:
                raise ScenarioError(
                    f"groups that share a chain are copied whole, which cannot give {n_users} "
                    f"users; try a multiple of {self.n_users}"
                )
            source_users = np.repeat((unit_sizes.cumsum() - unit_sizes)[source], unit_sizes[source])

            def scaled(items: Sequence[Any], indices: np.ndarray = source) -> list[Any]:
                return [items[index] for index in indices.tolist()]

            changed.setdefault("budget", max(1, int(self.budget * n_users / self.n_users + 0.5)))
            changed["users"] = scaled(self.templates)
            changed["changes"] = {start: scaled(users) for start, users in self.changes.items()}
            for name, values in self.extension_keys.items():
                if KEYS[name].per_user and values is not None:
                    changed[name] = scaled(values, source_users)
        return self.replaced(**changed) if changed else self

    def with_task(self, **task: Any) -> Scenario:
        """Return this scenario with another objective or other queues.

        Args:
            **task: New values of `objective`, `arrivals`, `buffer`, `delay_cost` or `packet_size`,
                as the constructor takes them.

        Raises:
            TypeError: If another argument is given.
            ScenarioError: If a value is not valid, or if `packet_size` is given for a scenario
                that already has queues.
        """
        for key in task:
            if key not in _TASK_KEYS:
                raise TypeError(unknown("argument", key, _TASK_KEYS))
        if self.queues and task.get("packet_size") is not None:
            raise ScenarioError("this scenario has queues, so its rates are already in packets")
        return self.replaced(**task)

    def renamed(self, name: str) -> Scenario:
        """Return this scenario under another name.

        Args:
            name: The label in tables and logs.

        Raises:
            ScenarioError: If `name` is blank or not a string.
        """
        return self.replaced(name=name)

    def replaced(self, **changed: Any) -> Scenario:
        """Return this scenario with other values for some of the constructor's arguments.

        Args:
            **changed: The new values, such as `rate_choice=True, feedback_delay=4`.

        Raises:
            ScenarioError: If the result is not valid.
        """
        fields = {name: getattr(self, name) for name in (*SIZES, "name", "description", "changes")}
        fields["users"] = self.templates
        scenario = Scenario(**fields | self.extension_keys | changed)
        scenario._seed = self._seed
        return scenario

    @cached_property
    def _periods(self) -> dict[int, Scenario]:
        """The scenario between each change and the next, by its first episode."""
        if not self.changes:
            return {1: self}
        starts = {1: self.templates, **self.changes}
        return {start: self.replaced(users=users, changes=None) for start, users in starts.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "extensions" not in state:  # releases 0.1 and 0.2 kept the keys as attributes
            keys = {name: state[name] for name in KEYS if name in state}
            self.extension_keys = keys | (vars(state["queues"]) if state.get("queues") else {})
            vars(self).update(
                vars(rebuilt := self.replaced()), extension_keys=rebuilt.extension_keys
            )

    def _draw(self, seed: int) -> tuple[Any, ...]:
        """Return the `units` that this seed draws from the `templates`."""
        if not self.is_drawn:
            return self.templates
        seed = whole_number("seed", seed, 0) % 2**63
        all_draws = statistics_draws(seed, sum(map(size_of, self.templates)))
        drawn, first = [], 0
        for unit in self.templates:
            draws = all_draws[first : (first := first + size_of(unit))]
            if _is_drawn(unit):
                is_group = isinstance(unit, SharedChain)
                unit = unit.in_order(draws[:, 0]) if is_group else unit.at(*draws[0].tolist())
            drawn.append(unit)
        return tuple(drawn)

    def _checked_changes(
        self, changes: Mapping[int, Sequence[Any]], keys: Mapping[str, Any]
    ) -> dict[int, tuple[Any, ...]]:
        checked = {}
        for episode, channels in changes.items():
            start = whole_number("a change's episode", episode, 2)
            field = f"the change at episode {start}"
            units = _checked_users(field, channels, (Channel, SharedChain), keys)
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

    def _identity(self) -> tuple:
        sizes = tuple(getattr(self, name) for name in SIZES)
        settings = tuple(part for extension in self.extensions for part in extension.identity())
        return self.templates, sizes, tuple(self.changes.items()), settings

    def __eq__(self, other: object) -> bool:
        """Return whether both scenarios pose the same problem. Names do not count."""
        return isinstance(other, Scenario) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __deepcopy__(self, memo: dict) -> Scenario:
        return copy.copy(self)

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r}: N={self.n_users}, M={self.budget}, H={self.horizon}>"


def scenario_of_episode(scenario: Scenario, key: int) -> Scenario:
    """Return a scenario that redraws, with the users of the episode that has this random key."""
    return scenario.replaced(users=scenario._draw(key), redraw="seed")


def _is_drawn(unit: Any) -> bool:
    return isinstance(unit, RandomUser) or (isinstance(unit, SharedChain) and unit.shuffle)


def _has_groups(units: Iterable[Any]) -> bool:
    return SharedChain in set(map(type, units))


def _checked_users(
    field: str, users: Any, allowed: tuple[type, ...], keys: Mapping[str, Any]
) -> tuple[Any, ...]:
    if not isinstance(users, Iterable):
        raise ScenarioError(f"{field} must be a list with a Channel for each user")
    users = tuple(users)
    whole_number(f"the number of {field}", len(users), 1, MAX_USERS)
    for number, user in enumerate(users):
        if not isinstance(user, allowed):
            raise ScenarioError(f"{field}: user {number} is {user!r}, not a Channel")
    for extension in EXTENSIONS:
        users = extension.convert_users(users, keys)
    return users
