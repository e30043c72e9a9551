"""The exact Bayes filter of each user's channel state, given its ACKs and NACKs."""

import numpy as np

from aocsi_gym.primitives.jit import lean_kernel


class AckFilter:
    """A Bayes filter of independent users' states, under ACK-only feedback.

    Args:
        transition: Each user's matrix, indexed `[user, state, next state]`.
        delay: The feedback delay, in slots.

    Attributes:
        answered: The distribution of each user's state in the latest slot whose answers are due.
        beliefs: The distribution of the state that serving each user would find in the next slot.
            Both are indexed `[user, state]`.
    """

    def __init__(self, transition: np.ndarray, delay: int) -> None:
        self.transition, self.delay = transition, delay
        self.answered, self.beliefs = np.zeros((2, *transition.shape[:2]))
        self._scratch = np.zeros(transition.shape[1])

    def update(self, slot: int, csi: np.ndarray, levels: np.ndarray, failed: np.ndarray) -> None:
        """Take in one observation. Call it once for each `slot`, from 0 at the episode's start.

        `levels` and `failed` are `info["answered"]` and `info["failed"]`.
        """
        known = (self.answered, self.beliefs, self._scratch)
        _update(self.transition, self.delay, slot, csi, levels, failed, *known)


@lean_kernel
def _update(
    transition: np.ndarray,
    delay: int,
    slot: int,
    csi: np.ndarray,
    levels: np.ndarray,
    failed: np.ndarray,
    answered: np.ndarray,
    beliefs: np.ndarray,
    scratch: np.ndarray,
) -> None:
    for user in range(len(answered)):
        settled, belief, matrix = answered[user], beliefs[user], transition[user]
        if slot == 0:
            condition(settled, csi[user], csi[user] + 1)
        elif slot > delay:
            predict(settled, matrix, scratch)
            if levels[user]:
                low, high = (
                    (0, levels[user] - 1) if failed[user] else (levels[user] - 1, len(belief))
                )
                condition(settled, low, high)
        for state in range(len(belief)):
            belief[state] = settled[state]
        for _ in range(min(slot, delay) + 1):
            predict(belief, matrix, scratch)


@lean_kernel
def predict(belief: np.ndarray, transition: np.ndarray, scratch: np.ndarray) -> None:
    """Move a distribution over states one slot ahead, in place."""
    for state in range(len(belief)):
        scratch[state], belief[state] = belief[state], 0
    for state in range(len(belief)):
        for after in range(len(belief)):
            belief[after] += scratch[state] * transition[state, after]


@lean_kernel
def condition(belief: np.ndarray, low: int, high: int) -> None:
    """Condition a distribution, in place, on the state being in `range(low, high)`.

    If it ruled that out, as a wrong model can, the state nearest to what it expected gets it all.
    """
    inside, below = 0.0, 0.0
    for state in range(len(belief)):
        below += belief[state] * (state < low)
        belief[state] *= low <= state < high
        inside += belief[state]
    if inside < 1e-200:
        belief[low if below else high - 1] = inside = 1.0
    for state in range(len(belief)):
        belief[state] /= inside
