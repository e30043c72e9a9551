"""Runs of SB3 models, which play several episodes side by side."""

import math
from itertools import groupby

import numpy as np

from aocsi_agents.deep import DeepLearner, ModelAgent
from aocsi_agents.sb3 import AoCSIVecEnv
from aocsi_agents.sb3.training import reproducible_torch
from aocsi_bench.meter import measure_step, new_meter, take_reading
from aocsi_bench.runs import PHASES, Protocol, Row
from aocsi_gym import Scenario
from aocsi_gym.draws import next_key

_FROZEN_LANES = 100


def run_model(agent: ModelAgent, scenario: Scenario, seed: int, protocol: Protocol) -> list[Row]:
    """The rows of both phases."""
    rows = []
    with reproducible_torch():
        for phase in PHASES:
            env_seed, statistics = protocol.phase(phase, scenario, seed)
            if phase == "train" and isinstance(agent, DeepLearner):
                env: _MeteredEnv = _TrainingEnv(agent, env_seed, statistics)
                agent.fit(env, len(statistics) * scenario.horizon)
                readings = env.readings
            else:
                readings = _play_frozen(agent, env_seed, statistics)
            rows += [{"phase": phase, "episode": k} | row for k, row in enumerate(readings, 1)]
    return rows


class _MeteredEnv(AoCSIVecEnv):
    """Lanes that play the harness's own episodes, in order, whatever seed SB3 sets."""

    def __init__(self, agent: ModelAgent, scenario: Scenario, lanes: int) -> None:
        super().__init__(scenario, lanes, form=agent.form, features=agent.features)
        self.readings: list[Row] = []


def _keys(env_seed: int, count: int) -> list[int]:
    generator = np.random.default_rng(env_seed)
    return [next_key(generator) for _ in range(count)]


class _TrainingEnv(_MeteredEnv):
    """Reading k covers the k-th `horizon` slots that the learner used, over all its lanes.

    So a curve shows what the policy earned after that many slots, as for any other agent. When
    the statistics change, the lanes' episodes are cut short and new ones begin.
    """

    def __init__(self, agent: DeepLearner, env_seed: int, statistics: list[Scenario]) -> None:
        periods = [len(list(group)) for _, group in groupby(statistics, id)]
        slots = math.gcd(*periods) * statistics[0].horizon  # the lanes must share it evenly
        lanes = max(n for n in range(1, agent.n_envs + 1) if slots % n == 0)
        super().__init__(agent, statistics[0], lanes)
        agent.n_envs = lanes
        self._statistics, self._used = statistics, 0
        self._episode_keys = _keys(env_seed, len(statistics) + lanes + 1)

    def _current(self) -> Scenario:
        return self._statistics[min(len(self.readings), len(self._statistics) - 1)]

    def _start_episodes(self, first: bool = True) -> None:
        keys = self._episode_keys[len(self.readings) :][: self.num_envs]
        self.simulator.start(dict(enumerate(keys)), [self._current()] * self.num_envs)
        self._meter = new_meter(self._current())

    def _play_slot(self, masks: np.ndarray) -> bool:
        simulator, horizon = self.simulator, self.scenario.horizon
        before, ended, lane = simulator.users.copy(), super()._play_slot(masks), 0
        while lane < self.num_envs:
            part = slice(lane, min(self.num_envs, lane + horizon - self._used))
            users, outcome = simulator.users[part], simulator.outcome[part]
            measure_step(self._meter, before[part], users, outcome, simulator.rates)
            lane, self._used = part.stop, (self._used + len(users)) % horizon
            if not self._used:
                self.readings.append(take_reading(self._meter, horizon, self.scenario.is_replay))
        return ended or self._current() is not simulator.current[0]


class _FrozenEnv(_MeteredEnv):
    """One whole episode in each lane, with a reading for each."""

    def __init__(self, agent: ModelAgent, keys: list[int], scenario: Scenario) -> None:
        super().__init__(agent, scenario, len(keys))
        self._episode_keys, meter = keys, new_meter(scenario)
        self._meters = [
            meter._replace(sums=meter.sums.copy(), earned=meter.earned.copy()) for _ in keys
        ]

    def _start_episodes(self, first: bool = True) -> None:
        self.simulator.start(dict(enumerate(self._episode_keys)), [self.scenario] * self.num_envs)

    def _play_slot(self, masks: np.ndarray) -> bool:
        simulator, scenario = self.simulator, self.scenario
        before, ended = simulator.users.copy(), super()._play_slot(masks)
        for lane, meter in enumerate(self._meters):
            own = slice(lane, lane + 1)
            measure_step(
                meter, before[own], simulator.users[own], simulator.outcome[own], simulator.rates
            )
            if ended:
                self.readings.append(take_reading(meter, scenario.horizon, scenario.is_replay))
        return ended


def _play_frozen(agent: ModelAgent, env_seed: int, statistics: list[Scenario]) -> list[Row]:
    keys = _keys(env_seed, len(statistics))
    readings: list[Row] = []
    for _, group in groupby(range(len(keys)), lambda k: (id(statistics[k]), k // _FROZEN_LANES)):
        episodes = list(group)
        env = _FrozenEnv(agent, [keys[k] for k in episodes], statistics[episodes[0]])
        observations = env.reset()
        while not env.readings:
            env.step_async(agent.predict(observations, env))
            observations = np.asarray(env.step_wait()[0])
        readings += env.readings
    return readings
