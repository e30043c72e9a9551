"""The bound under ACK-only feedback: a single-user problem in which the scheduler is told more.

After a service it is told, beside the ACK, the state at the service before. If that was over
`_GAPS` slots earlier, it is told the state `_GAPS` slots earlier instead. So all that it knows is
that state, the gap, the level, the ACK and their age: an *ACK cell*. After `_AGES` slots without a
service it is told the state at the last one, and is back in a plain cell. Being told more can only
help, so this is a bound, and it lies below that with state reports.
"""

from typing import NamedTuple

import numpy as np

from aocsi_agents.planning.arms import Arms
from aocsi_agents.planning.link import one_slot_older, weighted_sum
from aocsi_agents.planning.planner import Planner
from aocsi_gym.primitives.jit import inlined_kernel

_GAPS, _AGES = 6, 16
_MAX_STATES = 16  # the work grows as their fourth power; beyond, the bound is that with reports


class ArmAcks(NamedTuple):
    """The ACK cells of each class, which follow its plain cells in the values, age by age.

    Within an age they are ordered as `[gap - 1, level - 1, NACK or ACK, state told]`.
    """

    passes: np.ndarray  # [class, gap - 1, level - 1, state told] the probability of an ACK
    posterior: np.ndarray  # [class, state, ACK cell of one age] at the last service
    told: np.ndarray  # [class, state, any cell] the state that a service now would be told

    def n_cells(self, arms: Arms) -> int:
        """Return the number of cells of one class."""
        return self.told.shape[2]


class AckPlanner(Planner):
    """Bounds ACK-only feedback. Agents plan on beliefs instead: see `point_based.py`."""

    NAME = "acks"
    COMBINES_WITH = ("fairness", "rate_choice")
    IN_CONTROL_VARIATE = False

    def extend_arms(self, arms: Arms, users: np.ndarray) -> Arms:
        n_classes, width, cells = arms.rows.shape
        if width > _MAX_STATES or cells <= _AGES * width:
            return arms
        by_age = arms.rows.reshape(n_classes, width, -1, width).transpose(0, 2, 3, 1)
        same = np.broadcast_to(np.eye(width), (n_classes, 1, width, width))
        powers = np.concatenate([same, by_age], axis=1)  # [class, slots, state before, state]
        gets_through = np.triu(np.ones((width, width)))
        joint = np.einsum(
            "kgxs,oms->kgmoxs", powers[:, 1 : _GAPS + 1], [1 - gets_through, gets_through]
        )
        chances = joint.sum(axis=-1, keepdims=True)
        posterior = np.where(chances > 0, joint / np.maximum(chances, 1e-300), np.eye(width)[0])
        posterior = posterior.reshape(n_classes, -1, width)
        ahead = powers[:, (np.arange(1, cells // width + 1) - _GAPS).clip(0)]
        told = [ahead, posterior[:, None] @ ahead[:, :_AGES]]
        tables = (
            chances[:, :, :, 1, :, 0],
            posterior.swapaxes(1, 2),
            np.concatenate([part.reshape(n_classes, -1, width) for part in told], 1).swapaxes(1, 2),
        )
        return arms._replace(acks=ArmAcks(*map(np.ascontiguousarray, tables)))


@inlined_kernel
def back_one_slot(
    acks: ArmAcks | None,
    user_class: int,
    rows: np.ndarray,
    rates: np.ndarray,
    price: float,
    later: np.ndarray,
    value: np.ndarray,
    scratch: np.ndarray,
) -> bool:
    """Set `value` from the `later` values, and return True; without `acks`, return False."""
    if acks is None:
        return False
    (width, plain), block = rows.shape, acks.posterior.shape[2]
    passes, told = acks.passes[user_class], acks.told[user_class]
    oldest = plain + (_AGES - 1) * block
    one_slot_older(rows, True, later, value)
    waiting, older = value[plain:], later[plain + block :]
    for cell in range(oldest - plain):
        waiting[cell] = older[cell]
    weighted_sum(acks.posterior[user_class], later[_AGES * width :], 0, block, value[oldest:])
    by_state, serve = scratch[3], scratch[4]
    for gap in range(_GAPS):
        for level in range(width):
            after = later[plain + 2 * (gap * width + level) * width :]
            for state in range(width):
                gain = rates[level] + after[width + state] - after[state]
                by_state[state] = after[state] + passes[gap, level, state] * gain - price
            for first, size, stop in ((0, width, plain), (plain, block, oldest + block)):
                first += gap * size  # the cells whose age is this gap; for the last, all older too
                stop = stop if gap == _GAPS - 1 else first + size
                weighted_sum(told, by_state, first, stop, serve)
                best = value[first:]
                for cell in range(stop - first):
                    best[cell] = max(best[cell], serve[cell])
    return True
