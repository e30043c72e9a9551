"""From one user's time stamps to slots."""

from dataclasses import dataclass, field

import numpy as np

from aocsi_bench.sheets.table import LogError

_LONGEST_SKIP = 4  # ticks between two rows of a clock that is both rounded and late at times


@dataclass
class Slots:
    """One user's rows as slots, in order of time."""

    values: np.ndarray  # [slot, column]
    times: np.ndarray | None  # [slot]
    gaps: np.ndarray  # the slots that do not follow on from the one before
    step: float = np.nan
    rounded: bool = False
    even: bool = True
    reordered: bool = False
    shuffled: bool = False  # the rows ran neither forwards nor backwards
    restarts: int = 0
    merged: int = 0
    # [pair, 2] rows of one instant whose values differ, as indices into the rows given
    clashes: np.ndarray = field(default_factory=lambda: np.empty((0, 2), int))


def to_slots(times: np.ndarray, values: np.ndarray) -> Slots:
    """Sort the rows, merge those of one instant, and find the gaps. `values` is `[row, column]`."""
    order, restarts, overlaps = _order(times, values)
    reordered = bool((np.diff(order) < 0).any())
    if reordered:
        times, values = times[order], values[order]
    steps = np.diff(times)
    steps[restarts] = np.inf
    step = _usual_step(steps)
    if np.isnan(step):
        step = 1.0 if len(times) > 1 else np.nan
    ticks, changes = steps / step, _differ(values[1:], values[:-1])
    repeats = ticks < 0.1
    reach, keep_repeats = _rounding(times, step, ticks, repeats, changes)
    short = ticks[~repeats & (ticks < 10)]
    even = (
        reach > 1.5 or not len(short) or np.mean(np.abs(short - short.round().clip(1)) < 0.3) > 0.7
    )
    apart = ticks > (reach if even else 3)
    merged = repeats & (not keep_repeats)
    clashes = np.flatnonzero(merged & changes)
    pairs = np.concatenate([overlaps, np.column_stack([order[clashes], order[clashes + 1]])])
    usual = ticks[~apart & ~merged]
    starts = np.flatnonzero(np.append(True, ~merged))
    return Slots(
        _first_readings(values, starts),
        times[starts],
        np.searchsorted(starts, np.flatnonzero(apart) + 1),
        step * (usual.mean() if reach > 1.5 and abs(usual.mean() - 1) > 0.15 else 1),
        rounded=reach > 1.5 and bool((np.abs(usual - 1) > 0.5).any()),
        even=bool(even),
        reordered=reordered,
        shuffled=reordered and bool(0.2 < np.mean(np.diff(order) < 0) < 0.8),
        restarts=len(restarts),
        merged=int(merged.sum()),
        clashes=pairs,
    )


def resample(slots: Slots, length: float, origin: float) -> None:
    """Make slots of another length, counted from `origin`. Each takes its first reading."""
    assert slots.times is not None
    if slots.even and abs(length / slots.step - 1) < 0.02:
        return
    if length < 0.9 * slots.step:
        raise LogError(
            f"the log has a row every {slots.step / length:.3g} slots of that length, and cannot "
            "tell what happens between them; pass a longer --slot"
        )
    # Slots start between rows, so that jitter does not move a row across.
    numbers = np.floor((slots.times - origin + min(slots.step, length) / 2) / length)
    starts = np.flatnonzero(np.append(True, np.diff(numbers) != 0))
    skipped = np.diff(numbers[starts]) != 1
    if slots.rounded:  # a skipped tick may empty a slot
        skipped &= np.isin(starts[1:], slots.gaps)
    slots.values = _first_readings(slots.values, starts)
    slots.times, slots.gaps = origin + length * numbers[starts], np.flatnonzero(skipped) + 1
    slots.step, slots.even, slots.rounded = length, True, False


def _differ(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    return np.asarray(((these < those) | (these > those)).any(axis=1))


def _first_readings(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """For each run of rows from one of `starts` on, each column's first value that is not NaN."""
    if len(starts) == len(values):
        return values
    rows = np.where(np.isnan(values), len(values), np.arange(len(values))[:, None])
    padded = np.vstack([values, np.full(values.shape[1], np.nan)])
    return np.take_along_axis(padded, np.minimum.reduceat(rows, starts), axis=0)


def _usual_step(steps: np.ndarray) -> float:
    """The median step, or the lower quartile if that is a grid on which many rows are lacking."""
    steps = steps[(steps > 0) & (steps < np.inf)]
    if not len(steps):
        return np.nan
    quartile, median = np.quantile(steps, [0.25, 0.5], method="lower")
    ticks = steps[steps < 20 * quartile] / quartile
    on_grid = median < 5 * quartile and np.mean(np.abs(ticks - ticks.round().clip(1)) < 0.05) > 0.95
    step = quartile if on_grid else median
    return float(steps[np.abs(steps - step) <= 0.3 * step].mean())


def _order(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows' order, the steps at which the clock starts again, and pairs of rows that overlap.

    Runs of rows that cover the same time with other values are separate recordings, not disorder.
    """
    steps, rows = np.diff(times), np.arange(len(times))
    back, nothing = np.flatnonzero(steps < 0), np.empty((0, 2), int)
    if not len(back):
        return rows, back, nothing
    if len(back) > 4 * np.count_nonzero(steps > 0):  # newest first
        rows = rows[::-1]
    order = rows[np.argsort(times[rows], kind="stable")]
    within, changes = steps >= 0, _differ(values[1:], values[:-1])
    if len(back) <= len(times) / 10 and changes[within].any():
        step, run = _usual_step(steps), np.searchsorted(back, order)
        crowded = (np.diff(run) != 0) & (np.diff(times[order]) < 0.45 * step)
        at = np.flatnonzero(crowded & _differ(values[order[1:]], values[order[:-1]]))
        steady = np.mean(steps[within] < 2.5 * step) > 0.9
        if steady and len(at) > 2 * len(back) + 0.5 * np.count_nonzero(steps == 0):
            return np.arange(len(times)), back, np.column_stack([order[at], order[at + 1]])
    return order, back[:0], nothing


def _rounding(
    times: np.ndarray, step: float, ticks: np.ndarray, repeats: np.ndarray, changes: np.ndarray
) -> tuple[float, bool]:
    """How many ticks apart consecutive rows may be, and whether a repeated stamp is a new row.

    A rounded clock makes up for its repeats by skips, and its repeats bring new values as other
    rows do. Duplicates do neither. A clock in whole seconds needs to show only one of the two.
    """
    short = ticks[ticks < _LONGEST_SKIP + 0.5]
    if not len(short) or np.abs(short - short.round()).max() > 0.01:
        return 1.5, False
    seconds = abs(step - 1) < 1e-6 and not (np.abs(times - times.round()) > 1e-3).any()
    count, skips = repeats.sum(), short[short > 1.5].round() - 1
    slow = seconds and 10 * (skips > 1).sum() <= (skips == 1).sum()  # else rows were dropped
    balanced = 0.5 * count <= skips.sum() and (slow or skips.sum() <= 3 * count)
    fresh = changes[repeats].sum() > 0.25 * count * changes[~repeats].sum() / len(ticks)
    if not changes[repeats].any() and count * changes[~repeats].mean() > 10:
        return 1.5, False  # so many new rows would not all have their forerunners' values
    if 0 < count <= 0.3 * len(ticks) and ((balanced or fresh) if seconds else (balanced and fresh)):
        return _LONGEST_SKIP + 0.5, True
    return (2.5 if slow else 1.5), False
