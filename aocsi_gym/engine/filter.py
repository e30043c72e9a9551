"""The exact Bayes filter of each user's channel state, given all observations so far."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from aocsi_gym.extensions.shared_fading import SharedChain, leaders, true_chains, user_state_table
from aocsi_gym.layout import was_served
from aocsi_gym.model.channel import Channel
from aocsi_gym.model.user_classes import user_classes_of
from aocsi_gym.moved import RenamedAttributes
from aocsi_gym.primitives.jit import kernel


class Filter(RenamedAttributes):
    """A Bayes filter of each group's hidden state. An independent user is a group of one.

    Attributes:
        beliefs: The distribution of the state that serving each user would find in the next slot,
            indexed `[user, state]`.
    """

    _OLD_NAMES: ClassVar = {"_kinds": "_classes", "_laws": "_distributions"}

    def __init__(self, units: Sequence[Channel | SharedChain], n_states: int) -> None:
        self._classes = classes = user_classes_of(true_chains(units))
        self._shown = user_state_table(classes.channels, classes.rates.shape[1])
        self._firsts = np.append(np.unique(leaders(units)), len(classes.of_user))
        self.beliefs = np.zeros((len(classes.of_user), n_states))
        self.restart()

    def restart(self) -> None:
        """Reset the beliefs to the stationary distributions, for a new episode."""
        self._distributions = self._classes.stationary[self._classes.of_user[self._firsts[:-1]]]

    def update(self, csi: np.ndarray, aocsi: np.ndarray) -> None:
        """Condition on the users of age 1, and predict one slot ahead. Call it once per slot."""
        classes, seen = self._classes, np.where(was_served(aocsi), csi, -1).astype(np.int64)
        fixed = (self._firsts, classes.of_user, classes.transition, classes.stationary, self._shown)
        _update_beliefs(self._distributions, seen, *fixed, self.beliefs)


@kernel
def _update_beliefs(
    distributions: np.ndarray,
    seen: np.ndarray,
    group_starts: np.ndarray,
    of_user: np.ndarray,
    transition: np.ndarray,
    stationary: np.ndarray,
    user_states: np.ndarray,
    beliefs: np.ndarray,
) -> None:
    width = distributions.shape[1]
    likelihood, posterior = np.empty(width), np.empty(width)
    for group in range(len(distributions)):
        distribution, user_class, evidence = distributions[group], of_user[group_starts[group]], 0.0
        for hidden in range(width):
            likelihood[hidden] = 1.0
            for user in range(group_starts[group], group_starts[group + 1]):
                likelihood[hidden] *= (
                    seen[user] < 0 or seen[user] == user_states[of_user[user], hidden]
                )
            evidence += likelihood[hidden] * distribution[hidden]
        # An observation that the belief rules out, as on replay, restarts the belief.
        for hidden in range(width):
            posterior[hidden] = likelihood[hidden] * (
                distribution[hidden] if evidence else stationary[user_class, hidden] + 1e-99
            )
            distribution[hidden] = 0
        evidence = max(posterior.sum(), 1e-300)
        for hidden in range(width):
            if posterior[hidden]:
                for next_hidden in range(width):
                    distribution[next_hidden] += (
                        posterior[hidden] / evidence * transition[user_class, hidden, next_hidden]
                    )
        for user in range(group_starts[group], group_starts[group + 1]):
            for state in range(beliefs.shape[1]):
                beliefs[user, state] = 0
            for hidden in range(width):
                beliefs[user, user_states[of_user[user], hidden]] += distribution[hidden]
