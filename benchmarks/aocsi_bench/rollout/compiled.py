"""Episodes played inside a kernel, with the trajectories that `env.step` gives."""

import numpy as np

from aocsi_agents.base import uses_olla
from aocsi_agents.index.agent import IndexAgent
from aocsi_agents.index.evidence import Evidence, new_evidence, record_arrivals, record_services
from aocsi_agents.index.levels import LevelTable, choose_levels
from aocsi_agents.index.table import IndexTable, UserKnowledge, advance, choose, seek
from aocsi_bench.rollout.forecast import Forecast
from aocsi_bench.rollout.measures import RunningSums, close_episode, measure
from aocsi_bench.rollout.recorder import EpisodeRecorder
from aocsi_gym.engine.olla import Olla, new_olla, send_at_olla_levels
from aocsi_gym.engine.recording import (
    EnvState,
    Tables,
    extra_states,
    last_answers,
    paid_so_far,
    play_slot,
    user_arrays,
)
from aocsi_gym.primitives.jit import lean_kernel

_NO_EVIDENCE = new_evidence()
_USER_SLOTS_PER_CALL = 50_000_000  # so that Ctrl-C is heard


def play_compiled(agent: IndexAgent, recorder: EpisodeRecorder, learning: bool) -> None:
    """Play an index agent's episode, leaving the kernel only when it wants to plan."""
    simulator = recorder.simulator
    scenario = simulator.scenario
    cursor = np.empty(scenario.n_users, np.int32)
    olla = new_olla(scenario) if uses_olla(agent, scenario) else None
    while agent.slot < scenario.horizon:
        table, stop = agent.span()
        stop = min(stop, agent.slot + _USER_SLOTS_PER_CALL // scenario.n_users)
        _play_span(
            table,
            agent.level_table,
            olla,
            agent.evidence if learning else _NO_EVIDENCE,
            recorder.forecast,
            recorder.running,
            simulator.state(0),
            simulator.tables,
            scenario.budget,
            scenario.horizon,
            agent.slot,
            stop,
            int(recorder.periods[0]),
            cursor,
        )
        agent.slot = stop
    recorder.log.close_row(recorder.running, 0)


@lean_kernel
def _play_span(
    table: IndexTable,
    level_table: LevelTable | None,
    olla: Olla | None,
    evidence: Evidence,
    forecast: Forecast,
    running: RunningSums,
    state: EnvState,
    tables: Tables,
    budget: int,
    horizon: int,
    start: int,
    stop: int,
    period: int,
    cursor: np.ndarray,
) -> None:
    (csi, age, chosen, levels), (extra, extra_left) = user_arrays(state), extra_states(state)
    sums, earned = running.sums[0], running.earned[0]
    knowledge = UserKnowledge(csi, age, extra, paid_so_far(tables.feedback_delay, state, earned)[0])
    guess = 0
    learning = evidence.by_age.size + evidence.log.size > 0
    steady_until = table.end  # before this slot, no user's row of indices changes
    for user in range(len(cursor)):
        steady = table.period[user] == 1
        steady_until = min(steady_until, table.end + 1 - table.depth[user] if steady else 0)
    seek(table, start, cursor)
    for slot in range(start, stop):
        n_served, guess = choose(
            table, slot, cursor, knowledge, budget, chosen, state.work, guess, evidence.totals
        )
        choose_levels(level_table, slot, csi, age, chosen[:n_served], levels)
        send_at_olla_levels(olla, state, n_served)
        play_slot(state, tables, n_served)
        measure(forecast, sums, earned, state, n_served, tables, horizon)
        if learning:
            answered, last_states, gaps = last_answers(tables.feedback_delay, state, n_served)
            record_services(evidence, answered, last_states, gaps, csi)
            record_arrivals(evidence, extra, extra_left)
        if slot + 1 >= steady_until:
            advance(table, slot + 1, cursor)
    if stop == horizon:
        close_episode(sums, state, tables, period, horizon)
