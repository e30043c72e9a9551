"""Forced exploration: every user is probed now and then, so that none is written off for good.

A probe is two slots in a row, since only the second shows whether a channel has memory.
"""

import numpy as np

from aocsi_agents.base import Problem

PROBE_SLOTS = 2
# Services owed to a user in each slot, times √(M/N over the slots that the evidence spans).
_PACE, _PACE_ONCE_CHANGED = 0.3, 0.6
_GAP = 32  # slots between probes, at least, on average


def probes_owed(problem: Problem, memory: float, changed: bool, odds: np.ndarray) -> np.ndarray:
    """Return how often each user must be served, so that an improved channel is noticed.

    Args:
        problem: Gives N and M.
        memory: The number of slots that the observations span.
        changed: Whether any user's channel has been seen to change.
        odds: For each user, the odds that its channel has improved.

    Returns:
        Services per slot, with shape `(n_users,)`.
    """
    share = problem.budget / problem.n_users
    pace = (_PACE_ONCE_CHANGED if changed else _PACE) * np.sqrt(share / max(memory, 1))
    return np.asarray(np.minimum(pace * odds, PROBE_SLOTS / _GAP))


def spread_probes(owed: np.ndarray, budget: int, n_slots: int) -> tuple[np.ndarray, np.ndarray]:
    """Spread evenly over `n_slots` the whole probes that fit, given the services `owed` per user.

    Returns:
        The first slot of each probe, in order, and the user that it serves.
    """
    rounds = max(1, n_slots // _GAP)
    counts = (owed / PROBE_SLOTS).clip(max=rounds).astype(np.int64)
    user = np.repeat(np.arange(len(counts)), counts)
    number = np.arange(len(user)) - (counts.cumsum() - counts)[user]
    order = np.argsort((number + 0.5) / owed[user], kind="stable")[: rounds * budget]
    rounds = min(rounds, len(order))
    in_round = np.arange(len(order)) * rounds // max(len(order), 1)
    return (2 * in_round + 1) * n_slots // max(2 * rounds, 1), user[order]
