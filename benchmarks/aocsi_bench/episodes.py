"""Playing one episode: compiled for index agents, and through `env.step` for any agent."""

import numpy as np

from aocsi_agents import Agent
from aocsi_agents.index import IndexAgent
from aocsi_agents.learner import Learner
from aocsi_agents.tables import Evidence, IndexTable, advance, choose, new_evidence, note, seek
from aocsi_bench.meter import Meter, measure, measure_step
from aocsi_gym import AoCSISchedEnv
from aocsi_gym.dynamics import AGE, CHOSEN, CSI, KEY, ROW, SLOT, TRUE, move_channels, serve
from aocsi_gym.env import simulator_of
from aocsi_gym.jit import lean_kernel
from aocsi_gym.selection import top_m
from aocsi_gym.simulator import Simulator

_NO_EVIDENCE = new_evidence()
_USER_SLOTS_PER_CALL = 50_000_000  # so that Ctrl-C is heard


def play(agent: Agent, env: AoCSISchedEnv, meter: Meter) -> None:
    """Play the episode that `env` was just reset to."""
    stock = isinstance(agent, IndexAgent) and type(agent).act is IndexAgent.act
    if stock and type(agent).observe in (Agent.observe, Learner.observe):
        assert isinstance(agent, IndexAgent)
        play_compiled(agent, simulator_of(env), meter)
    else:
        play_stepwise(agent, env, meter)
    agent.end_episode()


def play_stepwise(agent: Agent, env: AoCSISchedEnv, meter: Meter) -> None:
    """The plain Gymnasium loop."""
    simulator = simulator_of(env)
    obs = simulator.observations[0].copy()
    info = {"aocsi": simulator.users[0, AGE].copy(), "dropped": 0}
    for _ in range(env.scenario.horizon):
        mask, before = agent.act(obs, info), simulator.users.copy()
        try:
            next_obs, reward, _, _, next_info = env.step(mask)
        except ValueError as error:
            raise ValueError(f"it returned a bad mask: {error}") from None
        measure_step(meter, before, simulator.users, simulator.outcome, simulator.rates)
        if agent.training:
            agent.observe(obs, info, reward, next_obs)
        obs, info = next_obs, next_info


def play_compiled(agent: IndexAgent, simulator: Simulator, meter: Meter) -> None:
    """The same loop inside a kernel, leaving it only when the agent wants to plan."""
    scenario = simulator.scenario
    cursor = np.empty(scenario.n_users, np.int32)
    while agent.slot < scenario.horizon:
        table, stop = agent.span()
        stop = min(stop, agent.slot + _USER_SLOTS_PER_CALL // scenario.n_users)
        _play_span(
            table,
            agent.evidence if agent.training else _NO_EVIDENCE,
            meter,
            simulator.users[0],
            simulator.clock[0],
            simulator.thresholds,
            simulator.rates,
            simulator.tape,
            scenario.budget,
            stop,
            cursor,
            simulator.work,
        )
        agent.slot = stop


@lean_kernel
def _play_span(
    table: IndexTable,
    evidence: Evidence,
    meter: Meter,
    users: np.ndarray,
    clock: np.ndarray,
    thresholds: np.ndarray,
    rates: np.ndarray,
    tape: np.ndarray,
    budget: int,
    stop: int,
    cursor: np.ndarray,
    work: np.ndarray,
) -> None:
    csi, age, chosen = users[CSI], users[AGE], users[CHOSEN]
    guess = int(clock[SLOT])  # any will do, but a constant would compile `choose` twice
    learning = evidence.counts.size + evidence.log.size > 0
    steady_until = table.end  # before this slot, no user's row of indices changes
    for user in range(len(cursor)):
        steady = table.period[user] == 1
        steady_until = min(steady_until, table.end + 1 - table.depth[user] if steady else 0)
    seek(table, clock[SLOT], cursor)
    for slot in range(clock[SLOT], stop):
        count, guess = choose(
            table, slot, cursor, csi, age, budget, chosen, work, guess, evidence.totals
        )
        move_channels(users, clock[KEY], slot + 1, thresholds, tape, work[0])
        measure(meter, users[ROW], chosen[:count], csi, age, users[TRUE], rates)
        if learning:
            note(evidence, chosen[:count], csi, age, users[TRUE])
        serve(users, count, rates)
        if slot + 1 >= steady_until:
            advance(table, slot + 1, cursor)
    clock[SLOT] = stop


def play_clairvoyant(simulator: Simulator) -> tuple[float, float]:
    """Per-slot throughput of the top M on this fading, and the mean of a random M on it."""
    scenario, rates = simulator.scenario, simulator.rates
    ranks = np.unique(rates, return_inverse=True)[1]
    best, everyone = _clairvoyant(
        simulator.users[0],
        simulator.clock[0, KEY],
        simulator.thresholds,
        rates,
        ranks,
        simulator.tape,
        scenario.budget,
        scenario.horizon,
        simulator.work,
    )
    return best / scenario.horizon, everyone / scenario.horizon * scenario.budget / scenario.n_users


@lean_kernel
def _clairvoyant(
    users: np.ndarray,
    key: int,
    thresholds: np.ndarray,
    rates: np.ndarray,
    ranks: np.ndarray,
    tape: np.ndarray,
    budget: int,
    horizon: int,
    work: np.ndarray,
) -> tuple[float, float]:
    best, everyone, guess = 0.0, 0.0, 0
    for slot in range(1, horizon + 1):
        move_channels(users, key, slot, thresholds, tape, work[0])
        for user in range(users.shape[1]):
            at = users[ROW, user] + users[TRUE, user]
            work[0, user] = ranks[at]
            everyone += rates[at]
        guess = top_m(work[0], budget, users[CHOSEN], work[1], guess)
        best += serve(users, budget, rates)
    return best, everyone
