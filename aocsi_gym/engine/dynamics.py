"""The kernels that play a slot. Every path, single, vector or compiled, runs `play_slot`.

An extension has a member of `Tables`, and a line in each kernel that it adds a stage to. Its stages
test whether that member is None, so numba compiles them away for scenarios without it.

Indices are cast to unsigned, which spares numba's check for negative ones.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32

from aocsi_gym.extensions import (
    acks,
    fairness,
    feedback_delay,
    queues,
    rate_choice,
    replay,
    shared_fading,
)
from aocsi_gym.model.state import (
    AGE,
    AGE_SUM,
    ANSWERED,
    CHOSEN,
    CSI,
    DROPPED,
    EXTRA,
    EXTRA_SERVED,
    FAILED,
    FOUND_ROW,
    KEY,
    LAST_AGE,
    LAST_STATE,
    N_SERVED,
    REWARD,
    ROW,
    SERVED,
    SLOT,
    TRUE,
    TRUNCATED,
    EnvState,
    SlotResult,
)
from aocsi_gym.primitives.draws import FADING, TIES, UNIFORM_BITS, draw_bits, slot_key
from aocsi_gym.primitives.jit import inlined_kernel, lean_kernel
from aocsi_gym.primitives.selection import TIE_BITS, make_key, top_m

OK, INVALID, OVER_BUDGET = range(3)


class Tables(NamedTuple):
    """The channels, with a row for each state of each chain, and each extension's `kernel_data`."""

    thresholds: np.ndarray  # [edge, row] a draw at or above it moves beyond state `edge`
    rates: np.ndarray  # [row]
    replay: "replay.ReplayData | None" = None
    shared_fading: "shared_fading.SharedFadingData | None" = None
    queues: "queues.QueueData | None" = None
    fairness: "fairness.FairnessData | None" = None
    rate_choice: "rate_choice.RateChoiceData | None" = None
    acks: "acks.AckData | None" = None
    feedback_delay: "feedback_delay.DelayData | None" = None


@inlined_kernel
def state_of(every_env: EnvState, env: int) -> EnvState:
    """Return one environment's part of a simulator's arrays."""
    users, clock, earned, sums, work, _ = every_env
    return EnvState(users[env], clock[env], earned[env], sums[env], work, env)


@lean_kernel
def start(
    every_env: EnvState,
    stationary: np.ndarray,
    tables: Tables,
    max_age: int,
    observations: np.ndarray,
    outcome: np.ndarray,
    env: int,
    key: int,
) -> None:
    """Begin an episode in one environment, with each channel drawn from `stationary` and shown."""
    state, fading = state_of(every_env, env), slot_key(key, FADING, 0)
    users = state.users
    state.clock[KEY], state.clock[SLOT] = key, 0
    for position in range(len(state.sums)):
        state.sums[position] = 0
    for position in range(outcome.shape[1]):
        outcome[env, position] = 0
    for user in range(users.shape[1]):
        chance, drawn = draw_bits(fading, user, UNIFORM_BITS), np.int64(0)
        while chance >= stationary[users[ROW, user] + drawn]:
            drawn += 1
        users[TRUE, user] = users[CSI, user] = drawn
        users[AGE, user], users[EXTRA, user] = 1, 0
        users[SERVED, user] = users[ANSWERED, user] = users[FAILED, user] = 0
    replay.start(tables.replay, state)
    shared_fading.start(tables.shared_fading, state)
    fairness.start(tables.fairness, state)
    acks.start(tables.acks, state)
    feedback_delay.start(tables.feedback_delay, state)
    observe(state, tables, max_age, observations[env])


@inlined_kernel
def play_slot(state: EnvState, tables: Tables, n_served: int) -> float:
    """Play one slot for the first `n_served` CHOSEN users, and return its reward."""
    move_channels(state, tables)
    reward = serve(state, tables, n_served)
    shared_fading.after_service(tables.shared_fading, state, n_served)
    reward = queues.after_service(tables.queues, state, n_served, reward)
    reward = rate_choice.after_service(tables.rate_choice, state, tables.rates, n_served, reward)
    reward, paid_users, paid = feedback_delay.after_service(
        tables.feedback_delay, tables.rate_choice, state, n_served, reward
    )
    acks.after_service(tables.acks, state, n_served)
    return fairness.after_service(tables.fairness, state, paid_users, paid, reward)


@inlined_kernel
def observe(state: EnvState, tables: Tables, max_age: int, observation: np.ndarray) -> None:
    """Write the last seen states, the capped ages, and then the extensions' blocks."""
    csi, age, n_users = state.users[CSI], state.users[AGE], state.users.shape[1]
    shown_age, written = observation[n_users:], 2 * n_users
    for user in range(n_users):
        observation[user] = csi[user]
    for user in range(n_users):
        shown_age[user] = min(age[user], max_age)
    written += queues.observe(tables.queues, state, observation[written:])
    written += fairness.observe(tables.fairness, state, observation[written:])
    written += acks.observe(tables.acks, state, observation[written:])
    written += feedback_delay.observe(tables.feedback_delay, state, observation[written:])


@inlined_kernel
def episode_utility(state: EnvState, tables: Tables) -> float:
    """Return the slots played times the objective so far, for one that is no sum over slots.

    Its rises add up to a whole episode's objective, however the slots are cut into rows.
    """
    return fairness.utility(tables.fairness, state)


@inlined_kernel
def slot_result(state: EnvState, n_served: int) -> SlotResult:
    """Return what happened in the last slot, in which `n_served` users were served."""
    users = state.users
    served, known = users[CHOSEN, :n_served], (users[LAST_STATE], users[LAST_AGE])
    return SlotResult(served, *known, users[FOUND_ROW], users[EXTRA_SERVED], state.earned)


@inlined_kernel
def last_revealed(state: EnvState, tables: Tables) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each service, the last state of its chain that any service found, and its age."""
    return shared_fading.last_revealed(tables.shared_fading, state)


@inlined_kernel
def move_channels(state: EnvState, tables: Tables) -> None:
    """Move every channel into the next slot."""
    state.clock[SLOT] += 1
    if replay.move_channels(tables.replay, state):
        return
    row, true, thresholds = state.users[ROW], state.users[TRUE], tables.thresholds
    fading, low = slot_key(state.clock[KEY], FADING, state.clock[SLOT]), thresholds[0]
    if len(thresholds) == 1:  # two and three states have loops of their own, for speed
        for user in range(len(true)):
            true[user] = _fading_draw(tables, fading, user) >= low[uint32(row[user] + true[user])]
    elif len(thresholds) == 2:
        high = thresholds[1]
        for user in range(len(true)):
            chance, at = _fading_draw(tables, fading, user), uint32(row[user] + true[user])
            true[user] = np.int32(chance >= low[at]) + (chance >= high[at])
    else:
        for user in range(len(true)):
            chance, at, moved = (
                _fading_draw(tables, fading, user),
                uint32(row[user] + true[user]),
                0,
            )
            for edge in range(len(thresholds)):
                moved += chance >= thresholds[edge, at]
            true[user] = moved


@inlined_kernel
def _fading_draw(tables: Tables, fading: int, user: int) -> int:
    return draw_bits(fading, shared_fading.leader_of(tables.shared_fading, user), UNIFORM_BITS)


@inlined_kernel
def serve(state: EnvState, tables: Tables, n_served: int) -> float:
    """Serve the first `n_served` CHOSEN users, age the others, and return the sum of the rates."""
    users, age_sum, reward = state.users, 0, 0.0
    age, csi = users[AGE], users[CSI]
    for user in range(len(age)):
        age_sum += age[user]
        age[user] += 1
    state.clock[AGE_SUM] = age_sum
    for service in range(n_served):
        served = uint32(users[CHOSEN, service])
        last_state, last_age, found = csi[served], age[served] - 1, users[TRUE, served]
        found_row = uint32(users[ROW, served] + found)
        rate = tables.rates[found_row]
        users[LAST_STATE, service], users[LAST_AGE, service] = last_state, last_age
        users[FOUND_ROW, service], state.earned[service] = found_row, rate
        csi[served], age[served] = found, 1
        reward += rate
    return reward


@lean_kernel
def choose_by_score(
    score_bits: np.ndarray, budget: int, clock: np.ndarray, chosen: np.ndarray, work: np.ndarray
) -> None:
    """Choose the best of one environment's float32 scores. Ties are drawn from their own stream."""
    ties = slot_key(clock[KEY], TIES, clock[SLOT])
    for user in range(len(score_bits)):
        work[0, user] = make_key(score_bits[user], draw_bits(ties, user, TIE_BITS))
    top_m(work[0], budget, chosen, work[1], 0)


@lean_kernel
def masks_from_scores(
    score_bits: np.ndarray,
    budget: int,
    users: np.ndarray,
    clock: np.ndarray,
    work: np.ndarray,
    masks: np.ndarray,
) -> None:
    """Set `masks[env, user]`, given as zeros, for each environment's `budget` best scores."""
    for env in range(len(masks)):
        choose_by_score(score_bits[env], budget, clock[env], users[env, CHOSEN], work)
        for service in range(budget):
            masks[env, users[env, CHOSEN, service]] = 1


@inlined_kernel
def _drop_excess(
    asking: np.ndarray | None, requests: np.ndarray, budget: int, state: EnvState
) -> None:
    """Choose `budget` of one environment's requests at random."""
    if asking is not None:
        for user in range(len(requests)):
            asking[user] = requests[user] > 0
        choose_by_score(asking, budget, state.clock, state.users[CHOSEN], state.work)


@lean_kernel
def step(
    requests: np.ndarray,
    every_env: EnvState,
    tables: Tables,
    sizes: tuple[int, int, int],
    asking: np.ndarray | None,
    observations: np.ndarray,
    outcome: np.ndarray,
) -> int:
    """Play one slot in every environment, or change nothing and say what is wrong with `requests`.

    `sizes` is the budget, the horizon and max_age. `asking[user]` is int64 scratch for dropping
    requests beyond the budget. With None they are refused, and there is far less to compile.
    """
    budget, horizon, max_age = sizes
    num_envs, n_users = requests.shape
    for env in range(num_envs):
        asked = rate_choice.count_requests(tables.rate_choice, requests[env])
        if asked < 0:
            return INVALID
        if asking is None and asked > budget:
            return OVER_BUDGET
    for env in range(num_envs):
        state, asked = state_of(every_env, env), 0
        for user in range(n_users):
            state.users[CHOSEN, asked] = user
            asked += requests[env, user] > 0
        if asked > budget:
            _drop_excess(asking, requests[env], budget, state)
        n_served = min(asked, budget)
        rate_choice.take_levels(tables.rate_choice, state, requests[env], n_served)
        outcome[env, REWARD] = play_slot(state, tables, n_served)
        outcome[env, N_SERVED], outcome[env, DROPPED] = n_served, asked - n_served
        outcome[env, TRUNCATED] = state.clock[SLOT] >= horizon
        observe(state, tables, max_age, observations[env])
    return OK
