"""The agent interface: `Agent`, and the `Problem` that an agent is given."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aocsi_gym import Channel, Scenario, SharedChain
from aocsi_gym.extensions import EXTENSIONS, KEYS, listing, unsupported, with_defaults
from aocsi_gym.extensions.base import Extension
from aocsi_gym.extensions.redraw import Redraw
from aocsi_gym.layout import Layout
from aocsi_gym.model.checks import MAX_AGE, MAX_HORIZON, MAX_STATES, MAX_USERS, whole_number

_KNOWN_KEYS = {name: key for name, key in KEYS.items() if key.known_to != "none"}


class CannotRun(ValueError):
    """The error raised when an agent does not apply to a problem. Benchmarks show it as skipped."""


class Problem:
    """The part of a scenario that an agent is allowed to know. `Problem.of` builds one.

    Args:
        rates: What serving each user earns in each of its states: `[user][state]`.
        budget: The users served per slot (M).
        horizon: The slots per episode (H).
        max_age: The cap on observed ages (Γ), in slots.
        channels: Each user's true channel, which is the marginal one where users share a chain.
            None unless the agent declares `known_statistics`.
        units: The same channels with one `SharedChain` for each group, as in `Scenario.units`.
            The default is `channels`.
        objective: `"throughput"` or `"fair"`.
        buffer: With queues, the most packets that a queue holds: one number, or one for each user.
        delay_cost: With queues, what a packet costs for each slot that it stays queued.
        arrivals: With queues, each user's mean packet arrivals per slot. Like `channels`, it is
            None unless the agent declares `known_statistics`.
        rate_choice: Whether each service has a level, which chooses its rate.
        feedback: What a service reports: `"state"`, or with rate choice `"ack"`.
        feedback_delay: The slots by which that answer comes late.
        redraw: `"episode"` if every episode has new users, and otherwise `"seed"`.

    Attributes:
        n_users: The number of users (N).
        n_states: Each user's number of states, with shape `(n_users,)`.

    Raises:
        ValueError: If a size, a rate, the objective or a setting of the queues is not valid.
    """

    objective: str
    buffer: np.ndarray | None
    delay_cost: float
    arrivals: np.ndarray | None
    rate_choice: bool
    feedback: str
    feedback_delay: int
    redraw: str

    @listing(_KNOWN_KEYS)
    def __init__(
        self,
        rates: Sequence[ArrayLike],
        budget: int,
        horizon: int = 1000,
        max_age: int = 32,
        channels: Sequence[Channel] | None = None,
        *,
        units: Sequence[Channel | SharedChain] | None = None,
        **extension_keys: Any,
    ) -> None:
        self.n_users = whole_number("the number of users", len(rates), 1, MAX_USERS)
        self.budget = whole_number("budget (M)", budget, 1, self.n_users)
        self.horizon = whole_number("horizon", horizon, 1, MAX_HORIZON)
        self.max_age = whole_number("max_age", max_age, 1, MAX_AGE)
        self.rates = [np.array(row, np.float64) for row in rates]
        for user, row in enumerate(self.rates):
            shaped = row.ndim == 1 and 1 <= len(row) <= MAX_STATES
            if not shaped or not all(0 <= rate < math.inf for rate in row.tolist()):
                raise ValueError(f"rates of user {user} must list a rate ≥ 0 for each state")
        self.n_states = np.array([len(row) for row in self.rates])
        self.channels, self.units = channels, units or channels
        vars(self).update(with_defaults(extension_keys, _KNOWN_KEYS))
        for extension in self.extensions:  # building them checks the values, for each user
            for name, value in extension.arguments().items():
                if getattr(self, name, None) is not None:
                    setattr(self, name, np.array(value) if KEYS[name].per_user else value)

    @classmethod
    def of(cls, scenario: Scenario, known_statistics: bool = False) -> Problem:
        """Return the problem that an agent is given for a scenario.

        Args:
            scenario: The scenario that the agent will play.
            known_statistics: Include the statistics too: `channels`, `units` and any `arrivals`.

        Raises:
            ValueError: If statistics are asked of a scenario that has new users in every episode.
        """
        if known_statistics and scenario.redraws:
            raise ValueError(
                f"{scenario.name} has new users in every episode, so start an agent with known "
                "statistics after each reset, on env.unwrapped.episode_scenario"
            )
        keys = {
            name: value
            for name, value in scenario.extension_keys.items()
            if KEYS[name].known_to == "all" or (known_statistics and name in _KNOWN_KEYS)
        }
        return cls(
            [user.rates for user in scenario.users],
            scenario.budget,
            scenario.horizon,
            scenario.max_age,
            scenario.users if known_statistics else None,
            units=scenario.units if known_statistics else None,
            **keys,
        )

    @cached_property
    def extensions(self) -> tuple[Extension, ...]:
        """The model extensions that the agent knows of, with stand-ins for `lacking_statistics`."""
        of_stand_in = self.stand_in().extensions if self._given_keys() else ()
        return (*of_stand_in, Redraw()) if self.redraws else of_stand_in

    @property
    def redraws(self) -> bool:
        """Whether every episode has new users."""
        return Redraw.asked_for(self.redraw)

    @property
    def lacking_statistics(self) -> list[str]:
        """The names of the extensions' statistics that are not given, such as `"arrivals"`."""
        given = self._given_keys()
        return [
            name
            for extension in EXTENSIONS
            for name, key in extension.KEYS.items()
            if key.known_to == "known statistics" and name not in given
            if given.keys() & extension.KEYS.keys()
        ]

    @property
    def task(self) -> dict[str, Any]:
        """The extensions' arguments that all agents know, as plain values."""
        return {
            name: list(value) if KEYS[name].per_user else value
            for extension in self.extensions
            for name, value in extension.arguments().items()
            if KEYS[name].known_to == "all"
        }

    @cached_property
    def layout(self) -> Layout:
        """The layout of the observations, whose `blocks` method splits one by name."""
        return Layout.of(self.stand_in())

    def stand_in(self) -> Scenario:
        """Return a scenario with these sizes, rates and extensions, and with made-up channels."""
        distinct = {rates.tobytes(): rates for rates in self.rates}
        uniform = {
            key: Channel(np.full((len(rates),) * 2, 1 / len(rates)), rates)
            for key, rates in distinct.items()
        }
        users = [uniform[rates.tobytes()] for rates in self.rates]
        keys = {name: KEYS[name].stand_in for name in self.lacking_statistics} | self._given_keys()
        keys.pop("redraw", None)  # the made-up channels have no ranges
        return Scenario(users, self.budget, self.horizon, self.max_age, **keys)

    def _given_keys(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in _KNOWN_KEYS}
        return {name: v for name, v in values.items() if not np.array_equal(v, KEYS[name].default)}

    @cached_property
    def rate_table(self) -> np.ndarray:
        """The rates as one `[user, state]` array, padded with zeros."""
        present = np.arange(self.n_states.max()) < self.n_states[:, None]
        table = np.zeros(present.shape)
        table[present] = np.concatenate(self.rates)
        return table


for _name, _key in _KNOWN_KEYS.items():  # for pickles from before a key existed
    setattr(Problem, _name, _key.default)


class Agent:
    """The base class of schedulers. A subclass defines `act`, and a learner also `observe`.

    Attributes:
        known_statistics: Set it to True on the class to get `problem.channels`.
        supported_extensions: The names of the model's extensions that it can play, such as
            `("queues",)`; it is skipped on any other. None, the default, means all.
        chooses_levels: Set it to True on the class if, under rate choice, `act` returns a level for
            each user. Otherwise it returns a mask, and benchmark runs let OLLA choose the levels.
        pretrained: True if it was trained elsewhere, so that a benchmark run has no train phase.
        problem: What the agent knows of the scenario. Set by `start`.
        rng: The agent's random generator. Set by `start`.
        training: False once the policy is frozen. Benchmark runs set it, and do not read it.
        price: The price of a service (the budget's Lagrange multiplier), if the agent has one.
            Benchmark runs record it after each episode.

    Example:
        >>> import numpy as np
        >>> from aocsi_agents import Agent, Problem
        >>> from aocsi_gym import AoCSISchedEnv
        >>> class OldestFirst(Agent):
        ...     def act(self, obs, info):
        ...         oldest = np.argsort(-info["aocsi"], kind="stable")[: self.problem.budget]
        ...         return np.isin(np.arange(self.problem.n_users), oldest)
        >>> env, agent = AoCSISchedEnv("onoff", n_users=4, budget=2), OldestFirst()
        >>> agent.start(Problem.of(env.scenario))
        >>> obs, info = env.reset(seed=0, options={"aocsi": [1, 5, 2, 3]})
        >>> agent.act(obs, info).tolist()
        [False, True, False, True]
    """

    known_statistics = False
    supported_extensions: tuple[str, ...] | None = None
    chooses_levels = False
    pretrained = False
    problem: Problem
    rng: np.random.Generator
    training = True
    price: float | None = None

    def start(self, problem: Problem, seed: int = 0) -> None:
        """Begin a run. A known-statistics agent is started again when the statistics change.

        Args:
            problem: What the agent knows of the scenario. It is kept as `self.problem`.
            seed: The seed of `self.rng`.

        Raises:
            CannotRun: If the agent does not apply to the problem, as when that has an extension
                outside `supported_extensions`.
        """
        check_support(self, problem.extensions)
        self.problem, self.training = problem, True
        self.rng = agent_generator(seed)

    def act(self, obs: np.ndarray, info: dict[str, Any]) -> ArrayLike:
        """Choose the users to serve in the next slot.

        Args:
            obs: The environment's raw observation: each user's last seen state, then each user's
                capped age, then any blocks that extensions add.
            info: The environment's `info`. `info["aocsi"]` has the uncapped ages, in slots.

        Returns:
            A mask of shape `(n_users,)`, with 1 for each of at most `budget` users to serve. With
            `chooses_levels` and rate choice, each of those has its level in place of 1.
        """
        raise NotImplementedError(f"{type(self).__name__} must define act(self, obs, info)")

    def observe(
        self, obs: np.ndarray, info: dict[str, Any], reward: float, next_obs: np.ndarray
    ) -> None:
        """Learn from the slot that followed `act(obs, info)`. By default, do nothing.

        Benchmark runs call it in training. Where every episode has new users they also call it in
        evaluation, on a copy of the frozen agent that lasts for one episode.

        Args:
            obs: The observation that the agent acted on.
            info: The `info` that came with `obs`.
            reward: The slot's reward.
            next_obs: The observation after the slot, in which the served users have age 1 unless
                there is a feedback delay.
        """

    def end_episode(self) -> None:
        """Handle the end of an episode. It is called after each, and by default does nothing."""

    def freeze(self) -> None:
        """Stop learning and set `training` to False, because evaluation follows."""
        self.training = False

    def estimated_transitions(self) -> np.ndarray | None:
        """Return the agent's estimate of the transition matrices, or None if it has none.

        The shape is `(n_users, n_states, n_states)`, indexed `[user, state, next state]` and padded
        with zeros. Benchmark runs record its error.
        """
        return None


def agent_generator(seed: int) -> np.random.Generator:
    """Return an agent's generator for `seed`. It is independent of an environment's for it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))


def check_support(agent: Agent, extensions: Sequence[Extension]) -> None:
    """Raise `CannotRun` if one of `extensions` is not among those that the agent declares."""
    declared = agent.supported_extensions
    if declared is not None and (names := unsupported(extensions, declared)):
        raise CannotRun(f"it does not support {names}")


def uses_olla(agent: Agent, setting: Scenario | Problem) -> bool:
    """Return whether OLLA must choose the levels, because the agent chooses only users."""
    return setting.rate_choice and not agent.chooses_levels


def inherits(agent: Agent, method: str, *bases: type) -> bool:
    """Return whether the agent's `method` is that of one of `bases`, and is not overridden.

    An override on the instance counts, as well as one on its class.
    """
    function = getattr(getattr(agent, method), "__func__", None)
    return any(function is getattr(base, method) for base in bases)


def checked_number(option: str, value: object, low: float, high: float = math.inf) -> float:
    """Return an option's value as a float, or raise `ValueError` unless finite and in range."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and low <= number <= high:
            return number
    within = f"in {low}..{high}" if high < math.inf else f"of at least {low}"
    raise ValueError(f"{option} must be a finite number {within}, got {value!r}")


def checked_flag(option: str, value: object) -> bool:
    """Return an option's value as a bool, or raise `ValueError` if it is not True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{option} must be True or False, got {value!r}")
    return bool(value)
