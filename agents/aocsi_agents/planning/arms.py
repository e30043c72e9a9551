"""The single-user problems that the induction solves, which are the arms of a restless bandit."""

from typing import Any, NamedTuple, Protocol

import numpy as np

SETTLED = 1e-9  # the convergence tolerance of values, relative to the top rate


class Arms(NamedTuple):
    """The beliefs and rates of each user class, in the layout that the induction reads.

    A cell is one state of a user's decision problem: its last observed channel state and its age.
    """

    rows: np.ndarray  # [class, state, cell]: the distribution of the state that serving finds
    radius: np.ndarray  # [class, cell]: of the L1 ball around it; no cells at all means 0
    rates: np.ndarray  # [class, state]
    n_states: np.ndarray  # [class]
    queues: Any = None  # an `ArmQueues`, if users have queues
    settled: float = SETTLED  # the convergence tolerance
    spread: float = 0.0  # each slot's price is uniform within this share of `price`; 0 for a bound
    # [class, cell]: added to what serving earns, such as a cost. It cannot be used with queues.
    bonus: np.ndarray | None = None
    # An `ArmLink` takes the place of the plain model of a user, with its `radius`, `queues` and
    # `bonus`. An `ArmAcks` takes the place of that in turn.
    link: Any = None
    acks: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the value table: user classes, and cells over all extra states."""
        if model := self.acks or self.link:
            return len(self.rows), model.n_cells(self)
        return len(self.rows), self.rows.shape[2] * (self.queues.levels if self.queues else 1)

    def weighted(self, weights: np.ndarray | None) -> "Arms":
        """Return the arms with each class's rates times its weight. It does not apply to queues."""
        if weights is None:
            return self
        link = self.link and self.link._replace(earnings=self.link.earnings * weights[:, None])
        return self._replace(rates=self.rates * weights[:, None], link=link)


def make_arms(
    beliefs: np.ndarray,
    rates: np.ndarray,
    n_states: np.ndarray,
    radius: np.ndarray | None = None,
) -> Arms:
    """Return the arms for the given beliefs.

    Args:
        beliefs: Probabilities, as `[class, age - 1, last state, state]`.
        rates: The rates, as `[class, state]`.
        n_states: How many of each class's states are real. The rest are padding.
        radius: The L1 confidence radii, as `[class, age - 1, last state]`. None means 0.
    """
    n_classes, width = rates.shape
    if n_states.min() < width:  # padding mimics a real state, or its values would never settle
        real_states = np.minimum(np.arange(width), n_states[:, None, None] - 1)
        beliefs = np.take_along_axis(beliefs, real_states[..., None], axis=2)
        radius = None if radius is None else np.take_along_axis(radius, real_states, axis=2)
    rows = np.ascontiguousarray(beliefs.reshape(n_classes, -1, width).transpose(0, 2, 1))
    radius = np.zeros((n_classes, 0)) if radius is None else radius.reshape(n_classes, -1)
    return Arms(rows, np.ascontiguousarray(radius), rates, n_states)


class Batch(Protocol):
    """Some user classes whose values the Lagrangian dual evaluates together."""

    @property
    def counts(self) -> np.ndarray:
        """The number of users in each class."""

    @property
    def top_rate(self) -> float:
        """The most that one service can earn."""

    def values(self, price: float, weights: np.ndarray | None = None) -> np.ndarray:
        """Return each class's value per slot at `price`, summed over its users.

        Rates are multiplied by `weights[class]`, if given.
        """

    def total(self, price: float) -> float:
        """Return the unweighted value per slot at `price`, summed over all users."""


class DualSolution(NamedTuple):
    """The Lagrangian bound, and the price at which the dual reaches it.

    `weights` and `targets` have one entry for each user class, and exist only under fairness.
    """

    bound: float
    price: float
    weights: np.ndarray | None = None  # their product over users is 1
    targets: np.ndarray | None = None  # ε + the user's rate
