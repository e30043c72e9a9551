"""Planning with queues: each backlog is a further level of cells in the induction."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from aocsi_agents.planning.arms import Arms
from aocsi_agents.planning.planner import ExtraStateWeights, Planner
from aocsi_gym import Channel, Scenario
from aocsi_gym.extensions.queues import Queues, poisson_pmf, queue_reward
from aocsi_gym.model.user_classes import UserClasses
from aocsi_gym.primitives.jit import inlined_kernel

_MAX_WORK = 2 * 10**10


class ArmQueues(NamedTuple):
    """The queue of each user class. All classes have as many levels as the largest buffer."""

    distribution: np.ndarray  # [class, count] of a slot's arrivals
    buffer: np.ndarray  # [class]
    delay_cost: float
    levels: int


def arm_queues(arrivals: np.ndarray, buffer: np.ndarray, delay_cost: float) -> ArmQueues:
    """Return the queues for each class's mean `arrivals` per slot and `buffer`, in packets."""
    levels = int(buffer.max()) + 1
    distributions = np.zeros((len(arrivals), levels))
    for row, mean in zip(distributions, arrivals.tolist(), strict=True):
        distribution = poisson_pmf(mean)[:levels]
        row[: len(distribution)] = distribution
    counts = np.flatnonzero(distributions.any(axis=0)).max(initial=0) + 1
    return ArmQueues(
        distributions[:, :counts].copy(), buffer.astype(np.int64), float(delay_cost), levels
    )


class QueuePlanner(Planner):
    """Plans with each user's backlog as its extra state.

    It does not combine with shared fading: a bound would have to follow a group's backlogs at once.
    """

    NAME = "queues"
    SERVING_ALL_IS_OPTIMAL = True
    RESOLUTION = 1e-6  # packets are whole, so a smaller gap above random is rounding error
    extension: Queues

    def n_extra_states(self) -> int:
        return max(self.extension.buffer) + 1

    def extend_arms(self, arms: Arms, users: np.ndarray) -> Arms:
        queues = self.extension
        arrivals, buffer = np.take(queues.arrivals, users), np.take(queues.buffer, users)
        return arms._replace(queues=arm_queues(arrivals, buffer, queues.delay_cost))

    def bound_refusal(self, scenario: Scenario, n_beliefs: int, n_slots: int) -> str:
        levels = self.n_extra_states()
        outcomes = scenario.n_states + min(levels, len(poisson_pmf(max(self.extension.arrivals))))
        if (work := n_beliefs * levels * outcomes * n_slots) <= _MAX_WORK:
            return ""
        return (
            f"{work:,} steps (classes of user × states × ages until they mix × backlogs × outcomes "
            f"of a slot × slots); the limit is {_MAX_WORK:,}"
        )

    def random_value(self, scenario: Scenario) -> float:
        queues, share = self.extension, scenario.budget / scenario.n_users
        classes = Counter(zip(scenario.chains, queues.arrivals, queues.buffer, strict=True))
        return math.fsum(
            count * _served_at_random(*user, queues.delay_cost, share, scenario.horizon)
            for user, count in classes.items()
        )

    def earnings(self, by_extra_state: np.ndarray, at_least: int) -> np.ndarray:
        enough = min(self.n_extra_states(), int(by_extra_state.max()) + 1)  # then nothing differs
        return np.minimum(by_extra_state, np.arange(max(enough, at_least))[:, None, None])

    def service_values(
        self, values: np.ndarray, classes: UserClasses
    ) -> tuple[np.ndarray, ExtraStateWeights]:
        queues, levels = self.extension, self.n_extra_states()
        arriving = [
            _arrival_matrix(queues.arrivals[user], queues.buffer[user], levels)
            for user in classes.first_users
        ]
        both = np.array([values, arriving @ values])  # after the arrivals, and before them
        left = (np.arange(levels)[:, None] - classes.rates[:, None]).clip(0).astype(int)
        backlogs = np.einsum("wkbs,ks->wkb", both, classes.stationary).reshape(2, -1)
        first = (classes.of_user * levels).astype(np.uint32)
        weights = ExtraStateWeights(first, np.ascontiguousarray(backlogs))
        return np.take_along_axis(both[1], left, axis=1), weights


def _arrival_matrix(arrivals: float, buffer: int, levels: int) -> np.ndarray:
    """Return the `[backlog, next backlog]` probabilities of one slot's arrivals."""
    backlogs, matrix = np.arange(levels), np.zeros((levels, levels))
    for count, probability in enumerate(poisson_pmf(arrivals)):
        matrix[backlogs, np.minimum(backlogs + count, buffer)] += probability
    return matrix


def _served_at_random(
    channel: Channel, arrivals: float, buffer: int, delay_cost: float, share: float, horizon: int
) -> float:
    """Return a user's reward per slot if it is served with probability `share` in every slot."""
    backlogs, states = np.arange(buffer + 1), np.arange(channel.n_states)[:, None]
    left = backlogs - np.minimum(backlogs, channel.rates[:, None]).astype(int)  # [state, backlog]
    reward = queue_reward(share * (backlogs - left), backlogs, delay_cost)
    arriving = _arrival_matrix(arrivals, buffer, buffer + 1)
    distribution, total = np.outer(channel.stationary, backlogs == 0), 0.0
    for slot in range(1, horizon + 1):
        moved = channel.transition.T @ distribution
        total += (earned := float((moved * reward).sum()))
        after = (1 - share) * moved
        np.add.at(after, (states, left), share * moved)
        before, distribution = distribution, after @ arriving
        if np.abs(distribution - before).sum() < 1e-13:
            return (total + (horizon - slot) * earned) / horizon
    return total / horizon


@inlined_kernel
def levels_of(queues: ArmQueues | None) -> int:
    """Return the number of backlog levels. A user who always has data has one."""
    if queues is None:
        return 1
    return queues.levels


@inlined_kernel
def send(queues: ArmQueues | None, backlog: int, rate: float) -> tuple[float, int]:
    """Return what a service earns, and the backlog that it leaves."""
    if queues is None:
        return rate, 0
    sent = min(rate, backlog)
    return sent, backlog - int(sent)


@inlined_kernel
def before_arrivals(
    queues: ArmQueues | None,
    user_class: int,
    later: np.ndarray,
    cells: int,
    stride: int,
    out: np.ndarray,
) -> np.ndarray:
    """Return the value of each backlog after service: its delay cost, arrivals, then `later`.

    The result's levels lie `stride` apart.
    """
    if queues is None:
        return later
    distribution, buffer = queues.distribution[user_class], queues.buffer[user_class]
    for left in range(queues.levels):
        value, room = out[left * stride :], max(0, min(buffer - left, len(distribution)))
        overflow, full, cost = 1.0, later[buffer * cells :], queues.delay_cost * left
        for count in range(room):
            overflow -= distribution[count]
        for cell in range(cells):
            value[cell] = overflow * full[cell] - cost
        for count in range(room):
            probability, next_values = distribution[count], later[(left + count) * cells :]
            for cell in range(cells):
                value[cell] += probability * next_values[cell]
    return out
