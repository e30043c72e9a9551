"""Planning with rate choice and late reports.

With state reports, a level changes what a service earns and not what it reveals. So each cell has
one best level, and serving earns that level's expected rate. With a delay, the cells are repeated
for each pattern of which recent slots were served. A service counts in the slot that sends it.
"""

from typing import NamedTuple

import numpy as np

from aocsi_agents.planning.arms import Arms
from aocsi_agents.planning.planner import Planner
from aocsi_gym.extensions.feedback_delay import PLANNED_SLOTS, FeedbackDelay
from aocsi_gym.extensions.rate_choice import earnings_by_level
from aocsi_gym.primitives.jit import inlined_kernel

_SETTLED = 1e-5  # for scheduling, which only ranks users


class ArmLink(NamedTuple):
    """What a service earns and when it reports, for each user class."""

    earnings: np.ndarray  # [class, cell] expected, at the best level
    reports: np.ndarray  # [class, state, cell] the distribution of the report that is due now
    delay: int  # in slots
    slots_in_flight: int  # how many of those slots the patterns of service tell apart
    # For a bound, a user at the oldest age is shown for free the state of that many slots ago. That
    # can only help, so the result is a bound however few ages there are.
    free_reports: bool = True

    def n_cells(self, arms: Arms) -> int:
        """Return the number of cells of one class, over all patterns of service."""
        return arms.rows.shape[2] << self.slots_in_flight


def _link_of(arms: Arms) -> ArmLink:
    return arms.link or ArmLink(np.einsum("ks,ksc->kc", arms.rates, arms.rows), arms.rows, 0, 0)


def expected_by_level(rows: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return each level's expected earning, as `[class, level - 1, cell]`, for `Arms.rows`."""
    return rates[..., None] * rows[:, ::-1].cumsum(axis=1)[:, ::-1]


class _LinkPlanner(Planner):
    BOUND_AT_ANY_AGE = True
    SEARCH_TOLERANCE = 1e-3

    def for_scheduling(self, arms: Arms) -> Arms:
        link = arms.link._replace(free_reports=False)
        return arms._replace(link=link, settled=max(arms.settled, _SETTLED))


class RateChoicePlanner(_LinkPlanner):
    """Plans with the best level in each cell."""

    NAME = "rate_choice"
    COMBINES_WITH = ("fairness",)

    def extend_arms(self, arms: Arms, users: np.ndarray) -> Arms:
        earnings = expected_by_level(arms.rows, arms.rates).max(axis=1)
        return arms._replace(link=_link_of(arms)._replace(earnings=earnings))

    def earnings(self, by_extra_state: np.ndarray, at_least: int) -> np.ndarray:
        return np.concatenate([0 * by_extra_state, earnings_by_level(by_extra_state[0])])

    def random_rates(self, rates: np.ndarray) -> np.ndarray:
        return earnings_by_level(rates).mean(axis=0)


class DelayPlanner(_LinkPlanner):
    """Plans over which of the last slots were served.

    Beyond `PLANNED_SLOTS`, the bound is that of this shorter delay, since early reports only help.
    Agents then plan as if a report, with its true age, came after that many slots.
    """

    NAME = "feedback_delay"
    COMBINES_WITH = ("fairness", "rate_choice", "acks")
    SERVING_ALL_IS_OPTIMAL, IN_CONTROL_VARIATE = True, False
    extension: FeedbackDelay

    def n_extra_states(self) -> int:
        return 1 << min(self.extension.feedback_delay, PLANNED_SLOTS)

    def extend_arms(self, arms: Arms, users: np.ndarray) -> Arms:
        return _delayed(arms, min(self.extension.feedback_delay, PLANNED_SLOTS))

    def for_scheduling(self, arms: Arms) -> Arms:
        return super().for_scheduling(_delayed(arms, self.extension.feedback_delay))


def _delayed(arms: Arms, delay: int) -> Arms:
    """Return `arms` with late state reports. At age a, the one due is a − `delay` slots newer."""
    _, width, cells = arms.rows.shape
    earlier = np.arange(cells) - delay * width
    reports = arms.rows[..., np.where(earlier < 0, earlier % width, earlier)]
    link = _link_of(arms)._replace(
        reports=np.ascontiguousarray(reports),
        delay=delay,
        slots_in_flight=min(delay, PLANNED_SLOTS),
    )
    return arms._replace(link=link, acks=None)


@inlined_kernel
def back_one_slot(
    link: ArmLink | None,
    user_class: int,
    rows: np.ndarray,
    price: float,
    later: np.ndarray,
    value: np.ndarray,
    index: np.ndarray,
    scratch: np.ndarray,
) -> bool:
    """Set `value` and `index` from the `later` values, and return True; without a link, False."""
    if link is None:
        return False
    (width, cells), patterns = rows.shape, 1 << link.slots_in_flight
    earnings, reports = link.earnings[user_class], link.reports[user_class]
    for pattern in range(patterns):
        for served in range(2):
            sent = 2 * pattern + served
            following, out = later[(sent % patterns) * cells :], scratch[3 + served]
            if sent >= patterns:  # the oldest slot in flight was served, so its report comes now
                weighted_sum(reports, following[link.delay * width :], 0, cells, out)
            else:
                one_slot_older(rows, link.free_reports, following, out)
        wait, serve = scratch[3], scratch[4]
        new_value, new_index = value[pattern * cells :], index[pattern * cells :]
        for cell in range(cells):
            total = serve[cell] + earnings[cell]
            new_index[cell], new_value[cell] = total - wait[cell], max(total - price, wait[cell])
    return True


@inlined_kernel
def weighted_sum(
    rows: np.ndarray, values: np.ndarray, first: int, stop: int, out: np.ndarray
) -> None:
    """Set `out[:stop - first]` to the mean of `values[state]` under `rows[state, first:stop]`."""
    for cell in range(stop - first):
        out[cell] = values[0]
    for state in range(1, len(rows)):
        row, advantage = rows[state, first:], values[state] - values[0]
        for cell in range(stop - first):
            out[cell] += advantage * row[cell]


@inlined_kernel
def one_slot_older(
    rows: np.ndarray, free_reports: bool, later: np.ndarray, out: np.ndarray
) -> None:
    """Set `out[cell]` to the `later` value of each cell after a slot without a report."""
    width, cells = rows.shape
    older, oldest = later[width:], later[cells - width :]
    for cell in range(cells - width):
        out[cell] = older[cell]
    if free_reports:
        weighted_sum(rows, oldest, 0, width, out[cells - width :])
    else:
        for state in range(width):
            out[cells - width + state] = oldest[state]
