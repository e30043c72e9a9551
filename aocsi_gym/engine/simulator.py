"""The state of one or more environments, and the calls into the kernels."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from aocsi_gym.engine import dynamics
from aocsi_gym.engine.recording import Recorder
from aocsi_gym.extensions.redraw import DrawnUsers
from aocsi_gym.extensions.shared_fading import true_user_states
from aocsi_gym.io.active_run import active_harness
from aocsi_gym.layout import Layout
from aocsi_gym.model.checks import (
    MAX_HORIZON,
    MAX_TABLE_ENTRIES,
    check_levels,
    numeric_action,
    per_user_integers,
    unknown,
    whole_number,
)
from aocsi_gym.model.state import (
    AGE,
    CHOSEN,
    CSI,
    KEY,
    N_CLOCK,
    N_FIELDS,
    N_SERVED,
    ROW,
    SLOT,
    TRUE,
    TRUNCATED,
    EnvState,
)
from aocsi_gym.model.user_classes import UserClasses, thresholds_of, user_classes_of
from aocsi_gym.primitives.draws import UNIFORM_BITS, next_key
from aocsi_gym.primitives.jit import bound
from aocsi_gym.scenario import Scenario, scenario_of_episode


class Simulator:
    """A simulator of `num_envs` independent envs of one scenario. `EnvState` describes its arrays.

    Attributes:
        recorder: If set, it chooses the episodes in place of seeds, and records each slot.
        classes: The distinct true chains of all environments, in the order of the tables' rows.
        sum_names: The names of the columns of `sums`.
        info_sums: The name, column and type of each of those that `info` shows.
        info_rows: The name and the row of `users` of each array that `info` shows.
        requests: The actions of the last step, with shape `(num_envs, n_users)`.
        outcome: Each env's `REWARD`, `N_SERVED`, `DROPPED` and `TRUNCATED` in the last step.
        episodes: The number of each env's current episode, counting from 1.
        drawn: Each env's scenario with its random statistics drawn, for all its episodes.
        current: Each env's scenario in its current episode, after any changes. With new users in
            every episode, both are `scenario` itself; `episode_scenario` has the users.
    """

    recorder: Recorder | None = None
    classes: UserClasses
    tables: dynamics.Tables
    _stationary: np.ndarray
    _step: Callable[[], int] | None
    _start_env: Callable[[int, int], None] | None
    _drops = False  # whether it has had to drop a request

    def __init__(self, scenario: Scenario, num_envs: int = 1, strict: bool = False) -> None:
        n_users = scenario.n_users
        num_envs = whole_number("num_envs", num_envs, 1, MAX_TABLE_ENTRIES // n_users)
        self.scenario, self.strict = scenario, strict
        self.sum_names: list[str] = []
        self._kernel_data = {}
        for extension in scenario.extensions:
            data = extension.kernel_data(scenario, num_envs, len(self.sum_names))
            self._kernel_data[extension.NAME] = data
            self.sum_names += extension.SUMS
        self.info_sums = [
            (name, self.sum_names.index(name), to_type)
            for extension in scenario.extensions
            for name, to_type in extension.INFO.items()
        ]
        rows = (row for extension in scenario.extensions for row in extension.USER_INFO.items())
        self.info_rows = list(dict(rows).items())
        self.users = np.zeros((num_envs, N_FIELDS, n_users), np.int32)
        self.clock = np.zeros((num_envs, N_CLOCK), np.int64)
        self.earned = np.zeros((num_envs, scenario.budget))
        self.sums = np.zeros((num_envs, len(self.sum_names)))
        self.work = np.zeros((3, n_users), np.int64)
        self.requests = np.zeros((num_envs, n_users))
        self.observations = np.zeros((num_envs, len(Layout.of(scenario).high)), np.float32)
        self.outcome = np.zeros((num_envs, 4))
        self.episodes = [0] * num_envs
        self.drawn = [scenario] * num_envs
        self.current = [scenario if scenario.redraws else scenario.in_episode(1)] * num_envs
        self._drawn_users = DrawnUsers(scenario, num_envs) if scenario.redraws else None
        self._build_tables()

    @property
    def ages(self) -> np.ndarray:
        """A view of the true ages, with shape `(num_envs, n_users)`."""
        return self.users[:, AGE]

    @property
    def slots(self) -> np.ndarray:
        """A view of the slots that each environment has played in its current episode."""
        return self.clock[:, SLOT]

    def state(self, env: int | None = None) -> EnvState:
        """Return views of one environment's arrays for a kernel; with None, the arrays of all."""
        part = slice(None) if env is None else env
        arrays = (self.users[part], self.clock[part], self.earned[part], self.sums[part])
        return EnvState(*arrays, self.work, env or 0)

    def episode_scenario(self, env: int) -> Scenario:
        """Return the unchanging scenario that an env plays in its current episode."""
        if self._drawn_users is None:
            return self.current[env]
        return scenario_of_episode(self.scenario, int(self.clock[env, KEY]))

    def true_states(self, env: int) -> np.ndarray:
        """Return the true state of each user's channel, which agents do not see."""
        return true_user_states(self.tables.shared_fading, self.users[env])

    def served(self, env: int) -> np.ndarray:
        """Return the level at which each user was served in the last step: 0, or else 1 or more."""
        levels = np.zeros(self.scenario.n_users, np.int32)
        users = self.users[env, CHOSEN, : int(self.outcome[env, N_SERVED])]
        levels[users] = self.requests[env, users]
        return levels

    def info_between_slots(self) -> dict[str, Any]:
        """Return the first environment's `info` for a reset, or for a step that plays no slot."""
        zeros = {name: to_type(0) for name, _, to_type in self.info_sums}
        zeros |= {name: np.zeros_like(self.users[0, row]) for name, row in self.info_rows}
        return {"aocsi": self.users[0, AGE].copy(), "dropped": 0} | zeros

    def truncate(self, envs: ArrayLike) -> None:
        """End the episodes of `envs` with the step that was just played."""
        self.outcome[envs, TRUNCATED] = 1  # type: ignore[index]

    def set_observations(self, observations: np.ndarray, key: int) -> None:
        """Overwrite the observations and the random key, so that an action form can act on them."""
        self.observations[:], self.clock[:, KEY] = observations, key

    def reset(
        self,
        generators: Mapping[int, np.random.Generator],
        seeds: Mapping[int, int | None] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """Start the next episode in the envs that `generators` names.

        An env with a seed starts over: at episode 1, with the statistics of that seed.
        """
        csi, aocsi = self._checked_start(options or {})
        if self.recorder is None and (harness := active_harness()):
            harness.capture(self)
        if self.recorder is not None:
            if csi is not None or aocsi is not None:
                raise ValueError("a benchmark run chooses how episodes start: pass no options")
            keys, statistics = zip(*self.recorder.episodes(list(generators)), strict=True)
            self._start(dict(zip(generators, keys, strict=True)), statistics)
            return
        redraws = self._drawn_users is not None
        for env, generator in generators.items():
            seed = seeds and seeds.get(env)
            if isinstance(seed, int):
                self.episodes[env], self.drawn[env] = 0, self.scenario.for_seed(seed)
            elif self.drawn[env].is_drawn and not redraws:  # never seeded
                self.drawn[env] = self.scenario.for_seed(next_key(generator))
            self.episodes[env] += 1
        self._start(
            {env: next_key(generator) for env, generator in generators.items()},
            [
                self.scenario if redraws else self.drawn[env].in_episode(self.episodes[env])
                for env in generators
            ],
            csi,
            aocsi,
        )

    def _start(
        self,
        keys: Mapping[int, int],
        statistics: Iterable[Scenario],
        csi: np.ndarray | None = None,
        aocsi: np.ndarray | None = None,
    ) -> None:
        """Start an episode in each env of `keys`, with that key and those statistics."""
        changed = False
        for env, scenario in zip(keys, statistics, strict=True):
            changed |= scenario.users is not self.current[env].users
            self.current[env] = scenario
        if self._drawn_users is not None:
            self._draw_users(self._drawn_users, keys)
        elif changed:
            self._build_tables()
        if self._start_env is None:
            fixed = (self.state(), self._stationary, self.tables, self.scenario.max_age)
            self._start_env = bound(
                dynamics.start, *fixed, self.observations, self.outcome, then=(0, 0)
            )
        for env, key in keys.items():
            self._start_env(env, key)
            if csi is not None or aocsi is not None:
                self._fix_start(env, csi, aocsi)

    def _draw_users(self, users: DrawnUsers, keys: Mapping[int, int]) -> None:
        """Draw new users for the envs of `keys`, and write them into the kernels' tables."""
        drawn, (n_classes, width) = (
            users.draw(list(keys), list(keys.values())),
            self.classes.rates.shape,
        )
        edges = thresholds_of(users.classes.transition[drawn])
        by_class = self.tables.thresholds.reshape(-1, n_classes, width)
        by_class[:, drawn] = edges.transpose(2, 0, 1)[:-1]
        self._stationary.reshape(n_classes, width)[drawn] = thresholds_of(
            users.classes.stationary[drawn]
        )
        # The arrays are the same, but new tuples tell a recorder that their content has changed.
        self.classes, self.tables = self.classes._replace(), self.tables._replace()

    def step(self, action: Any, shape: tuple[int, ...], idle: np.ndarray | None = None) -> None:
        """Play one slot in every env. `action`, of the given shape, holds their masks or levels.

        `idle` flags the envs that are about to be reset, and whose slot is not recorded.
        """
        self.requests[...] = numeric_action(action, shape)
        status = (self._step or self._bind_step())()
        if status == dynamics.OVER_BUDGET and not self.strict:
            status = self._bind_step()()
        if status == dynamics.INVALID:
            check_levels(self.requests, self.scenario.top_levels)
        if status == dynamics.OVER_BUDGET:
            raise ValueError(
                f"the action asks for {(self.requests > 0).sum(axis=1).max()} users "
                f"and the budget is {self.scenario.budget}"
            )
        if self.recorder is not None:
            self.recorder.slot_played(idle)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_step": None, "_start_env": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_start_env" in state:
            vars(self).update(state)
        else:  # earlier releases laid the arrays out differently
            vars(self).update(
                vars(Simulator(state["scenario"], len(state["users"]), state["strict"]))
            )
            self.episodes, self.drawn = state["episodes"], state["drawn"]

    def _bind_step(self) -> Callable[[], int]:
        """Bind the step kernel to the arrays. The code that drops requests is compiled lazily."""
        if not self.ages.all():
            raise ResetNeeded("call reset() before step()")
        scenario = self.scenario
        if not (self.strict or self._drops):
            self._drops = bool((self.requests > 0).sum(axis=1).max() > scenario.budget)
        sizes = (scenario.budget, scenario.horizon, scenario.max_age)
        inputs = (self.requests, self.state(), self.tables, sizes)
        drop_scratch = self.work[2] if self._drops else None
        self._step = bound(dynamics.step, *inputs, drop_scratch, self.observations, self.outcome)
        return self._step

    def _build_tables(self) -> None:
        """Build the kernels' tables for the channels that the environments have now."""
        if self._drawn_users is None:
            distinct = {id(scenario.users): scenario.chains for scenario in self.current}
            classes = user_classes_of([chain for users in distinct.values() for chain in users])
            of_users = dict(zip(distinct, classes.of_user.reshape(len(distinct), -1), strict=True))
            class_of = np.array([of_users[id(scenario.users)] for scenario in self.current])
        else:
            classes = self._drawn_users.classes
            class_of = classes.of_user.reshape(len(self.current), -1)
        self.classes, width = classes, classes.rates.shape[1]
        self.users[:, ROW] = class_of * width
        edges = thresholds_of(classes.transition.reshape(-1, width))
        thresholds = np.full((max(width - 1, 1), len(edges)), 2**UNIFORM_BITS)
        thresholds[: width - 1] = edges.T[:-1]
        self._stationary = thresholds_of(classes.stationary).ravel()
        data = {
            extension.NAME: extension.for_channels(self._kernel_data[extension.NAME], classes)
            for extension in self.scenario.extensions
            if self._kernel_data[extension.NAME] is not None
        }
        self.tables = dynamics.Tables(thresholds, classes.rates.ravel(), **data)
        self._step = self._start_env = None

    def _checked_start(self, options: Mapping[str, Any]) -> list[np.ndarray | None]:
        """Return the checked reset options `csi` and `aocsi`, with None for one not given."""
        if not options:
            return [None, None]
        for key in options:
            if key not in ("csi", "aocsi"):
                raise ValueError(unknown("reset option", key, ("csi", "aocsi")))
        for extension in self.scenario.extensions:
            if extension.FIXED_START_REFUSAL:
                raise ValueError(extension.FIXED_START_REFUSAL)
        top_state = np.array([user.n_states - 1 for user in self.scenario.users])
        return [
            None if options.get(key) is None else per_user_integers(key, options[key], low, high)
            for key, low, high in (
                ("csi", 0, top_state),
                ("aocsi", 1, np.full_like(top_state, MAX_HORIZON)),
            )
        ]

    def _fix_start(self, env: int, csi: np.ndarray | None, aocsi: np.ndarray | None) -> None:
        """Set the last seen states and ages, and draw the hidden states that follow from them."""
        users = self.users[env]
        if csi is not None:
            users[TRUE] = users[CSI] = csi
        if aocsi is not None:
            users[AGE] = aocsi
            generator = np.random.default_rng(self.clock[env, KEY])
            for user, channel in enumerate(self.episode_scenario(env).users):
                belief = np.linalg.matrix_power(channel.transition, aocsi[user] - 1)
                edges = thresholds_of(belief[users[CSI, user]])
                users[TRUE, user] = (next_key(generator) >> (63 - UNIFORM_BITS) >= edges).sum()
        dynamics.observe(
            self.state(env), self.tables, self.scenario.max_age, self.observations[env]
        )
