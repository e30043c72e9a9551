"""The state of one or more environments, and the calls into the kernels."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aocsi_gym.engine import dynamics
from aocsi_gym.engine.kinds import kinds_of, thresholds_of
from aocsi_gym.engine.refereeing import Referee
from aocsi_gym.engine.state import (
    AGE,
    CSI,
    FIRST,
    KEY,
    LEADER,
    LOST,
    N_CLOCK,
    N_FIELDS,
    ROW,
    SENT,
    SLOT,
    STOP,
    TRUE,
    TRUNCATED,
    FairTables,
    Lane,
    Tables,
)
from aocsi_gym.engine.tasks import queue_tables
from aocsi_gym.io.active_run import active_harness
from aocsi_gym.model.checks import (
    MAX_HORIZON,
    MAX_TABLE_ENTRIES,
    numeric_action,
    per_user_integers,
    unknown,
    whole_number,
)
from aocsi_gym.model.layout import Layout
from aocsi_gym.model.scenario import Scenario
from aocsi_gym.model.shared import leaders, own_states
from aocsi_gym.primitives.draws import UNIFORM_BITS, next_key
from aocsi_gym.primitives.jit import bound


class Simulator:
    """`n_lanes` independent copies of a scenario. `state` describes the arrays.

    Attributes:
        referee: If set, it chooses the episodes in place of seeds, and is told of each slot.
        kinds: The distinct true chains of all lanes, in the order of the rows of `tables`.
    """

    referee: Referee | None = None
    _step: Callable[[], int] | None
    _drops = False  # whether it has had to drop a request

    def __init__(self, scenario: Scenario, n_lanes: int = 1, strict: bool = False) -> None:
        n_users = scenario.n_users
        n_lanes = whole_number("num_envs", n_lanes, 1, MAX_TABLE_ENTRIES // n_users)
        self.scenario, self.strict = scenario, strict
        self.sizes = (scenario.budget, scenario.horizon, scenario.max_age)
        self.users = np.zeros((n_lanes, N_FIELDS, n_users), np.int32)
        self.clock = np.zeros((n_lanes, N_CLOCK), np.int64)
        self.totals = np.zeros((n_lanes, n_users))
        self.work = np.zeros((3, n_users), np.int64)
        self.requests = np.zeros((n_lanes, n_users))
        self.observations = np.zeros((n_lanes, len(Layout.of(scenario).high)), np.float32)
        self.outcome = np.zeros((n_lanes, 4))
        self.episodes = [0] * n_lanes
        self.drawn = [scenario] * n_lanes  # each lane's statistics, over all its episodes
        self.current = [scenario.in_episode(1)] * n_lanes  # and in its present episode
        if not scenario.aligned:
            self.users[:, LEADER] = (
                leaders(scenario.templates) if scenario.is_shared else range(n_users)
            )
        self._tape = self._load_tape()
        self._queues = queue_tables(scenario.queues) if scenario.queues else None
        fair = FairTables(scenario.fair_floor, scenario.top_rate, scenario.horizon)
        self._fair = fair if scenario.objective == "fair" else None
        self._tabulate()

    @property
    def ages(self) -> np.ndarray:
        """`[lane, user]` true ages: a view."""
        return self.users[:, AGE]

    @property
    def slots(self) -> np.ndarray:
        """`[lane]` slots played in the present episode: a view."""
        return self.clock[:, SLOT]

    def lane(self, lane: int | slice) -> Lane:
        """A lane's arrays, for a kernel that plays in it."""
        return Lane(self.users[lane], self.clock[lane], self.totals[lane], self.work)

    def true_states(self, lane: int) -> np.ndarray:
        """`[user]` own states, hidden from agents."""
        users, shown = self.users[lane], self.tables.shown
        return users[TRUE] if shown is None else shown[users[ROW] + users[TRUE]]

    def packets(self) -> dict[str, np.ndarray]:
        """`[lane]` packets sent and lost in the last slot, if there are queues."""
        fields = {"sent": SENT, "lost": LOST} if self._queues else {}
        return {name: self.clock[:, field].copy() for name, field in fields.items()}

    def truncate(self, lanes: ArrayLike) -> None:
        """Make the step just played the last of these lanes' episodes."""
        self.outcome[lanes, TRUNCATED] = 1  # type: ignore[index]

    def show(self, observations: np.ndarray, key: int) -> None:
        """Pretend to be where these were observed, so that a form can act on them."""
        self.observations[:], self.clock[:, KEY] = observations, key

    def reset(
        self,
        generators: Mapping[int, np.random.Generator],
        seeds: Mapping[int, int | None] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """Start the next episode in the lanes that `generators` names.

        A lane with a seed starts over: at episode 1, with the statistics of that seed.
        """
        csi, aocsi = self._checked_start(options or {})
        if self.referee is None and (harness := active_harness()):
            harness.capture(self)
        if self.referee is not None:
            if csi is not None or aocsi is not None:
                raise ValueError(
                    "a metered environment plays the harness's starts: pass no options"
                )
            keys, statistics = zip(*self.referee.episodes(list(generators)), strict=True)
            self._start(dict(zip(generators, keys, strict=True)), statistics)
            return
        for lane, generator in generators.items():
            seed = seeds and seeds.get(lane)
            if isinstance(seed, int):
                self.episodes[lane], self.drawn[lane] = 0, self.scenario.for_seed(seed)
            elif self.drawn[lane].is_drawn:  # never seeded
                self.drawn[lane] = self.scenario.for_seed(next_key(generator))
            self.episodes[lane] += 1
        self._start(
            {lane: next_key(generator) for lane, generator in generators.items()},
            [self.drawn[lane].in_episode(self.episodes[lane]) for lane in generators],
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
        """Start an episode in each lane of `keys`, with that key and those statistics."""
        changed = False
        for lane, scenario in zip(keys, statistics, strict=True):
            changed |= scenario.users is not self.current[lane].users
            self.current[lane] = scenario
        if changed:
            self._tabulate()
        for lane, key in keys.items():
            dynamics.start(self.users[lane], self.clock[lane], key, self._stationary, self.tables)
            if csi is not None or aocsi is not None:
                self._fix_start(lane, csi, aocsi)
            dynamics.observe(self.users[lane], self.scenario.max_age, self.observations[lane])
        if (
            self._queues or self._fair
        ):  # all that these add to the state and to the observation is 0
            self.totals[list(keys)] = self.observations[list(keys), 2 * self.scenario.n_users :] = 0

    def step(self, action: Any, shape: tuple[int, ...], idle: np.ndarray | None = None) -> None:
        """Play one slot in every lane. `action`, of the given shape, holds their masks.

        `idle` flags lanes that are about to be reset, and whose slot nobody will see.
        """
        self.requests[...] = numeric_action(action, shape)
        problem = (self._step or self._bind_step())()
        if problem == dynamics.OVER_BUDGET and not self.strict:
            problem = self._bind_step()()
        if problem == dynamics.NOT_A_MASK:
            lane, user = np.argwhere((self.requests != 0) & (self.requests != 1))[0]
            raise ValueError(
                f"the action must be a mask of 0s and 1s, "
                f"got {self.requests[lane, user]} for user {user}"
            )
        if problem == dynamics.OVER_BUDGET:
            raise ValueError(
                f"the action asks for {self.requests.sum(axis=1).max():.0f} users "
                f"and the budget is {self.scenario.budget}"
            )
        if self.referee is not None:
            self.referee.slot_played(idle)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_step": None}

    def _bind_step(self) -> Callable[[], int]:
        if not (self.strict or self._drops):
            self._drops = bool((self.requests == 1).sum(axis=1).max() > self.scenario.budget)
        state = (self.requests, self.users, self.clock, self.totals, self.tables, self.sizes)
        scratch = (self.work, self.work[2] if self._drops else None)
        self._step = bound(dynamics.step, *state, *scratch, self.observations, self.outcome)
        return self._step

    def _tabulate(self) -> None:
        distinct = {id(scenario.users): scenario.chains for scenario in self.current}
        self.kinds = kinds = kinds_of([user for users in distinct.values() for user in users])
        width = kinds.rates.shape[1]
        rows = dict(zip(distinct, (kinds.of_user * width).reshape(len(distinct), -1), strict=True))
        self.users[:, ROW] = [rows[id(scenario.users)] for scenario in self.current]
        edges = thresholds_of(kinds.transition.reshape(-1, width))
        thresholds = np.full((max(width - 1, 1), len(edges)), 2**UNIFORM_BITS)
        thresholds[: width - 1] = edges.T[:-1]
        self._stationary = thresholds_of(kinds.stationary).ravel()
        shown = own_states(kinds.channels, width).ravel() if self.scenario.is_shared else None
        rates = kinds.rates.ravel()
        self.tables = Tables(thresholds, rates, self._tape, self._queues, self._fair, shown)
        self._step = None

    def _load_tape(self) -> np.ndarray:
        recordings = self.scenario.recordings or ()
        distinct = {id(states): states for states in recordings}
        if recordings:
            stops = dict(zip(distinct, np.cumsum(list(map(len, distinct.values()))), strict=True))
            self.users[:, STOP] = [stops[id(states)] for states in recordings]
            self.users[:, FIRST] = self.users[:, STOP] - list(map(len, recordings))
        return np.concatenate([np.zeros(0, np.uint8), *distinct.values()])

    def _checked_start(self, options: Mapping[str, Any]) -> list[np.ndarray | None]:
        if not options:
            return [None, None]
        for key in options:
            if key not in ("csi", "aocsi"):
                raise ValueError(unknown("reset option", key, ("csi", "aocsi")))
        if self.scenario.is_replay:
            raise ValueError("a replayed scenario starts at a recorded row; it takes no options")
        if self.scenario.is_shared:
            raise ValueError("users who share a chain start as it puts them; pass no options")
        top_state = np.array([user.n_states - 1 for user in self.scenario.users])
        return [
            None if options.get(key) is None else per_user_integers(key, options[key], low, high)
            for key, low, high in (
                ("csi", 0, top_state),
                ("aocsi", 1, np.full_like(top_state, MAX_HORIZON)),
            )
        ]

    def _fix_start(self, lane: int, csi: np.ndarray | None, aocsi: np.ndarray | None) -> None:
        """Impose what was last seen, and draw the hidden states that may have followed it."""
        users = self.users[lane]
        if csi is not None:
            users[TRUE] = users[CSI] = csi
        if aocsi is not None:
            users[AGE] = aocsi
            generator = np.random.default_rng(self.clock[lane, KEY])
            for user, channel in enumerate(self.current[lane].users):
                belief = np.linalg.matrix_power(channel.transition, aocsi[user] - 1)
                edges = thresholds_of(belief[users[CSI, user]])
                users[TRUE, user] = (next_key(generator) >> (63 - UNIFORM_BITS) >= edges).sum()
