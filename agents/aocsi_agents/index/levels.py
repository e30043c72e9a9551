"""Tables of the level at which to serve a user, for index agents under rate choice."""

from typing import NamedTuple

import numpy as np
from numpy import uint32

from aocsi_agents.planning.arms import Arms
from aocsi_agents.planning.link import expected_by_level
from aocsi_gym.primitives.draws import draw, draw_bits
from aocsi_gym.primitives.jit import inlined_kernel


class LevelTable(NamedTuple):
    """The level for each user in each cell."""

    levels: np.ndarray  # [class, age - 1, last state]
    of_user: np.ndarray  # [user] its class
    noise: int = 0  # if not 0, the key of levels drawn uniformly from 1 to the table's


def best_levels(arms: Arms, of_user: np.ndarray) -> LevelTable:
    """Return the levels with the greatest expected earnings, under the beliefs of `arms`."""
    n_classes, width = arms.rates.shape
    levels = expected_by_level(arms.rows, arms.rates).argmax(axis=1) + 1
    return LevelTable(levels.reshape(n_classes, -1, width), of_user)


def random_levels(n_states: np.ndarray, key: int) -> LevelTable:
    """Return uniformly random levels, for users with these numbers of states."""
    top_levels = np.repeat(n_states[:, None, None], n_states.max(), axis=2)
    return LevelTable(top_levels, np.arange(len(n_states)), key | 1)


@inlined_kernel
def choose_levels(
    table: LevelTable | None,
    slot: int,
    csi: np.ndarray,
    age: np.ndarray,
    served: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the level of each of the `served` users to `out`, in their order."""
    if table is not None:
        for service in range(len(served)):
            user = uint32(served[service])
            row = min(age[user], table.levels.shape[1]) - 1
            level = table.levels[table.of_user[user], row, csi[user]]
            if table.noise:
                level = 1 + (draw_bits(draw(table.noise, slot), user, 48) * level >> 48)
            out[service] = level
