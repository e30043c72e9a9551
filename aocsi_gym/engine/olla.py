"""Outer-loop link adaptation (OLLA): the industry's rule for choosing each user's level.

A user's state is estimated as its last report less an offset. The offset rises by `step` after a
failure, and falls by `step × target / (1 − target)` after a success, which steers the share of
failed packets towards `target`. With ACK-only feedback the last report is the one that began the
episode. It reads only what observations and `info` show.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32

from aocsi_gym.model.checks import ScenarioError, number_up_to
from aocsi_gym.model.state import ANSWERED, CHOSEN, CSI, FAILED, SENT_LEVEL, SLOT, EnvState
from aocsi_gym.primitives.jit import inlined_kernel, lean_kernel
from aocsi_gym.scenario import Scenario

# The step, in states, and the target, by feedback. `benchmarks/tune_olla.py` finds them.
DEFAULTS = {"state": (0.01, 0.15), "ack": (1.0, 0.2)}


class Olla(NamedTuple):
    """OLLA's settings, and what it keeps for each `[env, user]`."""

    step: float
    target: float
    acks_only: bool
    lowest: np.ndarray  # [user] the worst state whose rate is worth sending at
    highest: np.ndarray  # [user] its best state
    slots: np.ndarray  # [env] the slot that the levels are for
    reports: np.ndarray
    offsets: np.ndarray
    levels: np.ndarray


def new_olla(
    scenario: Scenario, num_envs: int = 1, step: float | None = None, target: float | None = None
) -> Olla:
    """Return OLLA for `num_envs` envs. None takes the default for the scenario's feedback.

    Raises:
        ScenarioError: If the scenario has no rate choice, or a setting is out of range.
    """
    if not scenario.rate_choice:
        raise ScenarioError(f"OLLA chooses rates, and {scenario.name} has no rate_choice = true")
    default_step, default_target = DEFAULTS[scenario.feedback]
    shape = (num_envs, scenario.n_users)
    return Olla(
        number_up_to("step", default_step if step is None else step, 64),
        number_up_to("target", default_target if target is None else target, 0.99),
        scenario.feedback == "ack",
        np.array([np.argmax(user.rates > 0) for user in scenario.users]),
        np.array([user.n_states - 1 for user in scenario.users]),
        np.zeros(num_envs, np.int64),
        np.zeros(shape),
        np.zeros(shape),
        np.zeros(shape, np.int32),
    )


@lean_kernel
def adapt(
    olla: Olla, env: int, slot: int, csi: np.ndarray, answered: np.ndarray, failed: np.ndarray
) -> None:
    """Take in the last step's answers, and set one env's levels.

    `slot` counts the slots played in the episode. A second call for the same slot changes nothing.
    """
    if slot and slot == olla.slots[env]:
        return
    olla.slots[env], fall = slot, olla.step * olla.target / (1 - olla.target)
    reports, offsets = olla.reports[env], olla.offsets[env]
    for user in range(len(csi)):
        lowest, highest, sent = olla.lowest[user], olla.highest[user], answered[user] - 1
        if slot == 0 or not olla.acks_only:
            reports[user] = csi[user]
        if slot == 0:
            offsets[user] = 0
        # The offset stops where no lower or higher level is left, or it would wind up for ever.
        elif failed[user]:
            offsets[user] += olla.step * (sent > lowest)
        elif answered[user]:
            offsets[user] -= fall * (sent < highest)
        estimate = int(np.floor(reports[user] - offsets[user] + 0.5))
        olla.levels[env, user] = 1 + min(max(estimate, lowest), highest)


@inlined_kernel
def _adapt_env(olla: Olla, env: int, users: np.ndarray, clock: np.ndarray) -> None:
    adapt(olla, env, clock[SLOT], users[CSI], users[ANSWERED], users[FAILED])


@lean_kernel
def adapt_all(olla: Olla, users: np.ndarray, clock: np.ndarray) -> None:
    """Call `adapt` for every env of a simulator, given its arrays `users` and `clock`."""
    for env in range(len(users)):
        _adapt_env(olla, env, users[env], clock[env])


@inlined_kernel
def send_at_olla_levels(olla: Olla | None, state: EnvState, n_served: int) -> None:
    """Give each of the first `n_served` CHOSEN users OLLA's level. Call it in every slot."""
    if olla is not None:
        _adapt_env(olla, state.env, state.users, state.clock)
        for service in range(n_served):
            user = uint32(state.users[CHOSEN, service])
            state.users[SENT_LEVEL, service] = olla.levels[state.env, user]
