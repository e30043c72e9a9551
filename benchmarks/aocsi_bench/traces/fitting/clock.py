"""Turning one user's timestamped rows into slots."""

from dataclasses import dataclass, field

import numpy as np

from aocsi_bench.traces.tables.table import LogError

_LONGEST_SKIP = 4  # ticks between two rows of a clock that is both rounded and late at times


@dataclass
class Slots:
    """One user's rows as slots, in order of time, and what was done to get them."""

    values: np.ndarray  # [slot, column]
    times: np.ndarray | None  # [slot]
    gaps: np.ndarray  # the slots that do not follow on from the one before
    step: float = np.nan  # the slot length, in the unit of `times`
    rounded: bool = False  # the clock is rounded, so it repeats or skips ticks
    even: bool = True  # the rows are evenly spaced
    reordered: bool = False
    shuffled: bool = False  # the rows ran neither forwards nor backwards
    restarts: int = 0  # how often time starts again
    merged: int = 0  # rows that were merged into another of the same instant
    doubtful_skips: int = 0  # single ticks that are taken for rounding, and may be lost rows
    # [pair, 2] rows of one instant whose values differ, as indices into the rows given
    clashes: np.ndarray = field(default_factory=lambda: np.empty((0, 2), int))

    @property
    def crowded(self) -> bool:
        """Whether more than a few instants have several values."""
        return len(self.clashes) > max(2, 0.05 * len(self.values))


def to_slots(
    times: np.ndarray, values: np.ndarray, is_counter: bool, slot_is_stated: bool = False
) -> Slots:
    """Sort the rows, merge those of one instant, and find the gaps. `values` is `[row, column]`.

    If `is_counter`, the times count rows. A counter is not rounded or late, so each skip is a gap.
    If `slot_is_stated`, so is each skip of a clock that never repeats a tick.
    """
    order, restarts, overlaps = _order(times, values)
    reordered = bool((np.diff(order) < 0).any())
    if reordered:
        times, values = times[order], values[order]
    steps = np.diff(times)
    steps[restarts] = np.inf
    step = _usual_step(steps)
    if np.isnan(step) and len(times) > 1:
        step = 1.0
    ticks, changes = steps / step, _differ(values[1:], values[:-1])
    repeats = ticks < 0.1
    max_ticks, keep_repeats = (
        (1.5, False) if is_counter else _rounding(times, step, ticks, repeats, changes)
    )
    max_ticks = 1.5 if slot_is_stated and not keep_repeats else max_ticks
    even = max_ticks > 1.5 or _on_grid(ticks[~repeats & (ticks < 10)])
    is_gap = ticks > (max_ticks if even else 3)
    # A row is late, and none is lost, if the next step makes up for it.
    is_gap[:-1] &= repeats[1:] | (ticks[:-1] + ticks[1:] > 2.4)
    merged = repeats & (not keep_repeats)
    clashes = np.flatnonzero(merged & changes)
    pairs = np.concatenate([overlaps, np.column_stack([order[clashes], order[clashes + 1]])])
    usual = ticks[~is_gap & ~merged]
    starts = np.flatnonzero(np.append(True, ~merged))
    return Slots(
        _first_readings(values, starts),
        times[starts],
        np.searchsorted(starts, np.flatnonzero(is_gap) + 1),
        step * (usual.mean() if max_ticks > 1.5 and abs(usual.mean() - 1) > 0.15 else 1),
        rounded=max_ticks > 1.5 and bool((np.abs(usual - 1) > 0.5).any()),
        even=even,
        reordered=reordered,
        shuffled=reordered and bool(0.2 < np.mean(np.diff(order) < 0) < 0.8),
        restarts=len(restarts),
        merged=int(merged.sum()),
        clashes=pairs,
        doubtful_skips=0
        if keep_repeats or not even
        else int((usual > 1.5).sum()) * (max_ticks > 1.5),
    )


def between_slots(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return which rows have no value and lie between two consecutive readings, as messages do."""
    empty = np.isnan(values).all(axis=1)
    if not empty.any() or (empty[1:] | empty[:-1]).all():  # no two readings show the slot
        return np.zeros(len(times), bool)
    read = np.concatenate([[-np.inf], np.unique(times[~empty]), [np.inf]])
    after = read.searchsorted(times[empty])
    spans = read[after] - read[after - 1]
    empty[empty] = (times[empty] < read[after]) & (spans < 1.5 * _usual_step(np.diff(read)))
    return empty


def resample(slots: Slots, length: float, origin: float) -> None:
    """Change `slots` in place to slots of `length` from `origin`. Each takes its first reading."""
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


def _on_grid(ticks: np.ndarray) -> bool:
    """Return whether steps of these lengths, in slots, tell a lost row from a clock's jitter."""
    off_grid = np.count_nonzero(np.abs(ticks - ticks.round().clip(1)) >= 0.3)
    halfway = np.count_nonzero(np.abs(ticks - 1.5) < 0.1)
    return bool(off_grid <= 0.3 * len(ticks) and halfway <= max(2, 0.25 * np.sum(ticks > 1.5)))


def _differ(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    return np.asarray(((these < those) | (these > those)).any(axis=1))


def _first_readings(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return each column's first non-NaN value in each run of rows that begins at `starts`."""
    if len(starts) == len(values):
        return values
    rows = np.where(np.isnan(values), len(values), np.arange(len(values))[:, None])
    padded = np.vstack([values, np.full(values.shape[1], np.nan)])
    return np.take_along_axis(padded, np.minimum.reduceat(rows, starts), axis=0)


def _usual_step(steps: np.ndarray) -> float:
    """Return the median step, or the lower quartile if that is a grid that lacks many rows."""
    steps = steps[(steps > 0) & (steps < np.inf)]
    if not len(steps):
        return np.nan
    quartile, median = np.quantile(steps, [0.25, 0.5], method="lower")
    ticks = steps[steps < 20 * quartile] / quartile
    on_grid = median < 5 * quartile and np.mean(np.abs(ticks - ticks.round().clip(1)) < 0.05) > 0.95
    step = quartile if on_grid else median
    return float(steps[np.abs(steps - step) <= 0.3 * step].mean())


def _order(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows' order, the steps at which time restarts, and the pairs of overlapping rows.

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
        i = np.flatnonzero(crowded & _differ(values[order[1:]], values[order[:-1]]))
        steady = np.mean(steps[within] < 2.5 * step) > 0.9
        if steady and len(i) > 2 * len(back) + 0.5 * np.count_nonzero(steps == 0):
            return np.arange(len(times)), back, np.column_stack([order[i], order[i + 1]])
    return order, back[:0], nothing


def _rounding(
    times: np.ndarray, step: float, ticks: np.ndarray, repeats: np.ndarray, changes: np.ndarray
) -> tuple[float, bool]:
    """Return how many ticks apart consecutive rows may be, and whether a repeat is a new row.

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
        return 1.5, False  # so many new rows would not all have the previous row's values
    if 0 < count <= 0.3 * len(ticks) and ((balanced or fresh) if seconds else (balanced and fresh)):
        return _LONGEST_SKIP + 0.5, True
    return (2.5 if slow else 1.5), False
