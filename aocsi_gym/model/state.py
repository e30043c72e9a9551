"""The arrays that hold an environment's state, as the kernels see them."""

from typing import NamedTuple

import numpy as np

# The rows of `EnvState.users`. These have a column for each user:
#   ROW           the first row of its channel in the kernels' tables
#   TRUE          its channel's hidden state
#   CSI, AGE      its last seen state, and the slots since it was seen
#   EXTRA         a whole number that an extension may keep and planners track, such as a backlog
#   EXTRA_LEFT    that number in the last slot, after service and before any random change
ROW, TRUE, CSI, AGE, EXTRA, EXTRA_LEFT = range(6)
# These have a column for each service of the last slot. `SlotResult` describes them.
CHOSEN, LAST_STATE, LAST_AGE, FOUND_ROW, EXTRA_SERVED = range(6, 11)
SENT_LEVEL = EXTRA_SERVED  # with rate choice, which excludes queues, the level takes that place
# With rate choice or a feedback delay, these have a column for each user, and `info` shows them:
#   SERVED        the level that was sent to it in the last slot, or 0
#   ANSWERED      the level whose answer came in the last step, or 0
#   FAILED        1 if that answer was that the packet was lost
SERVED, ANSWERED, FAILED = range(11, 14)
N_FIELDS = 14
# The entries of `EnvState.clock`: the episode's random key, the slots played in it, and the sum of
# all users' ages as the last slot began.
KEY, SLOT, AGE_SUM = range(3)
N_CLOCK = 3
# The columns of a step's outcome, which has a row for each environment.
REWARD, N_SERVED, DROPPED, TRUNCATED = range(4)


class EnvState(NamedTuple):
    """The state of one environment. A simulator holds the same arrays with a first axis of envs."""

    users: np.ndarray  # [field, user] int32
    clock: np.ndarray  # [field] int64
    earned: np.ndarray  # [service] what each service of the last slot earned
    sums: np.ndarray  # [sum] the last slot's values of the extensions' `SUMS`
    work: np.ndarray  # [3, user] int64 scratch space, which all environments share
    env: int  # its index, for the arrays in which extensions keep their state


class SlotResult(NamedTuple):
    """The result of a slot. Each array has an entry for each user who was served."""

    served: np.ndarray  # the user
    last_states: np.ndarray  # its state at its service before, or at the start of the episode
    last_ages: np.ndarray  # the slots since then
    found_rows: np.ndarray  # the tables' row of the state that the service found
    extra_states: np.ndarray  # its backlog as it was served or, with rate choice, its level
    earned: np.ndarray  # what it earned
