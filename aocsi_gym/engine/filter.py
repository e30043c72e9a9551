"""The exact filter: what all that has been seen says of each user's channel."""

from collections.abc import Sequence

import numpy as np

from aocsi_gym.engine.kinds import kinds_of
from aocsi_gym.model.channel import Channel
from aocsi_gym.model.shared import SharedChain, leaders, own_states, true_chains
from aocsi_gym.primitives.jit import kernel


class Filter:
    """Keeps the law of each group's hidden state. A user on its own is a group of one.

    Attributes:
        beliefs: `[user, own state]`: the law of the state that serving finds in the next slot.
    """

    def __init__(self, units: Sequence[Channel | SharedChain], n_states: int) -> None:
        self._kinds = kinds = kinds_of(true_chains(units))
        self._shown = own_states(kinds.channels, kinds.rates.shape[1])
        self._firsts = np.append(np.unique(leaders(units)), len(kinds.of_user))
        self.beliefs = np.zeros((len(kinds.of_user), n_states))
        self.restart()

    def restart(self) -> None:
        """Forget all: an episode begins."""
        self._laws = self._kinds.stationary[self._kinds.of_user[self._firsts[:-1]]]

    def take_in(self, csi: np.ndarray, aocsi: np.ndarray) -> None:
        """Learn from the users of age 1, and look one slot ahead. Call it once a slot."""
        kinds, seen = self._kinds, np.where(aocsi == 1, csi, -1).astype(np.int64)
        fixed = (self._firsts, kinds.of_user, kinds.transition, kinds.stationary, self._shown)
        _take_in(self._laws, seen, *fixed, self.beliefs)


@kernel
def _take_in(
    laws: np.ndarray,
    seen: np.ndarray,
    firsts: np.ndarray,
    of_user: np.ndarray,
    transition: np.ndarray,
    stationary: np.ndarray,
    shown: np.ndarray,
    beliefs: np.ndarray,
) -> None:
    width = laws.shape[1]
    fits, now = np.empty(width), np.empty(width)
    for group in range(len(laws)):
        law, kind, total = laws[group], of_user[firsts[group]], 0.0
        for hidden in range(width):
            fits[hidden] = 1.0
            for user in range(firsts[group], firsts[group + 1]):
                fits[hidden] *= seen[user] < 0 or seen[user] == shown[of_user[user], hidden]
            total += fits[hidden] * law[hidden]
        for hidden in range(width):  # a sight that the law rules out, as on replay, restarts it
            now[hidden] = fits[hidden] * (
                law[hidden] if total else stationary[kind, hidden] + 1e-99
            )
            law[hidden] = 0
        total = max(now.sum(), 1e-300)
        for hidden in range(width):
            if now[hidden]:
                for later in range(width):
                    law[later] += now[hidden] / total * transition[kind, hidden, later]
        for user in range(firsts[group], firsts[group + 1]):
            for state in range(beliefs.shape[1]):
                beliefs[user, state] = 0
            for hidden in range(width):
                beliefs[user, shown[of_user[user], hidden]] += law[hidden]
