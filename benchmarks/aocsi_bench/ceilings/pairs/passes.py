"""Dynamic programming on two users: values backwards in time, and occupancy forwards.

Tables are `[first user's cell, second's]`. Each axis has `states` more entries than cells, so that
waiting always adds `states` to a cell; the tail then links those entries to real cells. A choice is
2 × (the first is served) + (the second is), and earns
`first_reward[choice, cell] + second_reward[choice, cell]`.
"""

from collections.abc import Callable

import numpy as np

from aocsi_bench.ceilings.pairs.cells import PairCells
from aocsi_gym.primitives.jit import inlined_kernel, summing_kernel


class Pair:
    """A table over two users' cells, which starts at zero and is moved through time.

    It holds values in the backward pass, and probabilities in the forward pass.
    """

    def __init__(
        self,
        first: PairCells,
        second: PairCells,
        first_reward: np.ndarray,
        second_reward: np.ndarray,
    ) -> None:
        self._cells, self.first_reward, self.second_reward = (
            (first, second),
            first_reward,
            second_reward,
        )
        self._states, self._sizes = zip(first.beliefs.shape, second.beliefs.shape, strict=True)
        self._tables = np.zeros((2, sum(first.beliefs.shape), sum(second.beliefs.shape)))
        self._scratch = np.empty((3, self._sizes[1]))

    @property
    def cells(self) -> np.ndarray:
        """A view of the entries that are cells, without the padding."""
        return self._tables[0, : self._sizes[0], : self._sizes[1]]

    @property
    def at_age_one(self) -> np.ndarray:
        """A view of the entries where both users' ages are 1."""
        return self._tables[0, : self._states[0], : self._states[1]]

    def backward(self, steps: int, softness: float = 0.0, policy: np.ndarray | None = None) -> None:
        """Take the values back by `steps` slots, writing the mixed choices to `policy` if given."""
        if policy is None:
            policy = np.empty((steps, 1, 3, self._sizes[1]), np.float32)
        self._run(_backward, policy, softness)

    def clear(self) -> None:
        """Zero the table for a forward pass, in which the two reward arrays count slots instead."""
        self._tables[:] = self.first_reward[:] = self.second_reward[:] = 0

    def forward(self, policy: np.ndarray) -> None:
        """Take the probabilities through the slots that `backward` wrote to `policy`."""
        self._run(_forward, policy)

    def _run(self, kernel: Callable[..., None], policy: np.ndarray, *arguments: float) -> None:
        kernel(
            *self._cells,
            self.first_reward,
            self.second_reward,
            *self._tables,
            policy,
            self._scratch,
            *arguments,
        )
        if len(policy) % 2:
            self._tables = self._tables[::-1]


@summing_kernel
def _backward(
    first: PairCells,
    second: PairCells,
    first_reward: np.ndarray,
    second_reward: np.ndarray,
    later: np.ndarray,
    now: np.ndarray,
    policy: np.ndarray,
    scratch: np.ndarray,
    softness: float,
) -> None:
    """Take the values `later` back by a slot for each entry of `policy`, swapping with `now`.

    Choices within `softness` of each other are mixed, which can only raise a value. The mixtures
    go to `policy[step, cell]`, or all to one cell if it has no more: the probability of serving
    the first user, and that of serving the second if the first is not, and if it is.
    """
    (states1, rows), (states2, columns) = first.beliefs.shape, second.beliefs.shape
    slope = 0.5 / softness if softness else 0.0
    only_second, only_first, both = scratch[0], scratch[1], scratch[2]
    for step in range(len(policy)):
        for row in range(rows):
            for old in range(states2, -1, -1):
                mean = 0.0
                for new in range(states2 + 1):
                    mean += second.tail[old, new] * later[row, columns - 1 - states2 + new]
                later[row, columns - 1 + old] = mean
        for column in range(columns + states2):
            for old in range(states1, -1, -1):
                mean = 0.0
                for new in range(states1 + 1):
                    mean += first.tail[old, new] * later[rows - 1 - states1 + new, column]
                later[rows - 1 + old, column] = mean
        for row in range(rows):
            waited, earned = (
                later[row + states1],
                (first_reward[1, row], first_reward[2, row], first_reward[3, row]),
            )
            for column in range(columns):
                only_second[column] = earned[0] + second_reward[1, column]
                only_first[column] = earned[1] + second_reward[2, column]
                both[column] = earned[2] + second_reward[3, column]
            for state in range(states1):
                prob, found = first.beliefs[state, row], later[state, states2:]
                for column in range(columns):
                    only_first[column] += prob * found[column]
            for other in range(states2):
                alone, together, probs = waited[other], 0.0, second.beliefs[other]
                for state in range(states1):
                    together += first.beliefs[state, row] * later[state, other]
                for column in range(columns):
                    only_second[column] += alone * probs[column]
                    both[column] += together * probs[column]
            mixed = policy[step, min(row, policy.shape[1] - 1)]
            idle, older, out = first_reward[0, row], waited[states2:], now[row]
            for column in range(columns):
                neither = idle + second_reward[0, column] + older[column]
                wait, mixed[1, column] = _smooth_max(neither, only_second[column], softness, slope)
                serve, mixed[2, column] = _smooth_max(
                    only_first[column], both[column], softness, slope
                )
                out[column], mixed[0, column] = _smooth_max(wait, serve, softness, slope)
        later, now = now, later


@inlined_kernel
def _smooth_max(one: float, other: float, softness: float, slope: float) -> tuple[float, float]:
    """Return the maximum with its corner rounded upwards, and its derivative by `other`."""
    lead = (other - one) * slope
    lead = lead if lead < 0.5 else 0.5
    lead = lead if lead > -0.5 else -0.5
    return (one if one > other else other) + softness * (0.5 - abs(lead)) ** 2, 0.5 + lead


@summing_kernel
def _forward(
    first: PairCells,
    second: PairCells,
    first_reward: np.ndarray,
    second_reward: np.ndarray,
    now: np.ndarray,
    later: np.ndarray,
    policy: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Take the distribution `now` through the slots of `policy`, swapping with `later`.

    The last entry of `policy` comes first. `first_reward` and `second_reward` gain the slots spent
    in each choice and cell, which is the derivative of the value by those rewards.
    """
    (states1, rows), (states2, columns) = first.beliefs.shape, second.beliefs.shape
    only_second, only_first, both = scratch[0], scratch[1], scratch[2]
    for step in range(len(policy) - 1, -1, -1):
        for state in range(states1):
            for column in range(columns + states2):
                later[state, column] = 0.0
        for row in range(rows):
            mixed, here, waited = policy[step, row], now[row], later[row + states1]
            older, sum0, sum1, sum2, sum3 = waited[states2:], 0.0, 0.0, 0.0, 0.0
            for column in range(columns):
                serve = here[column] * mixed[0, column]
                wait = here[column] - serve
                only_second[column], both[column] = (
                    wait * mixed[1, column],
                    serve * mixed[2, column],
                )
                older[column] = wait - wait * mixed[1, column]
                only_first[column] = serve - serve * mixed[2, column]
            for column in range(columns):
                sum0, sum1 = sum0 + older[column], sum1 + only_second[column]
                second_reward[0, column] += older[column]
                second_reward[1, column] += only_second[column]
            for column in range(columns):
                sum2, sum3 = sum2 + only_first[column], sum3 + both[column]
                second_reward[2, column] += only_first[column]
                second_reward[3, column] += both[column]
            first_reward[0, row] += sum0
            first_reward[1, row] += sum1
            first_reward[2, row] += sum2
            first_reward[3, row] += sum3
            for state in range(states1):
                prob, found = first.beliefs[state, row], later[state, states2:]
                for column in range(columns):
                    found[column] += prob * only_first[column]
            for other in range(states2):
                alone, together, probs = 0.0, 0.0, second.beliefs[other]
                for column in range(columns):
                    alone += probs[column] * only_second[column]
                    together += probs[column] * both[column]
                waited[other] = alone
                for state in range(states1):
                    later[state, other] += first.beliefs[state, row] * together
        for column in range(columns + states2):
            for new in range(states1 + 1):
                share = later[rows - 1 - states1 + new, column] if new < states1 else 0.0
                for old in range(states1 + 1):
                    share += first.tail[old, new] * later[rows - 1 + old, column]
                later[rows - 1 - states1 + new, column] = share
        for row in range(rows):
            for new in range(states2 + 1):
                share = later[row, columns - 1 - states2 + new] if new < states2 else 0.0
                for old in range(states2 + 1):
                    share += second.tail[old, new] * later[row, columns - 1 + old]
                later[row, columns - 1 - states2 + new] = share
        now, later = later, now
