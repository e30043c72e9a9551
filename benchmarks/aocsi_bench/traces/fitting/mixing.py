"""Finding the column that splits one user's rows into several channels, from the data alone."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from aocsi_bench.traces.fitting.clock import to_slots
from aocsi_bench.traces.fitting.columns import as_numbers, labels, names_users
from aocsi_bench.traces.fitting.trace import Trace
from aocsi_bench.traces.tables.table import MISSING

_SAMPLED_ROWS = 6000
_SAMPLED_USERS = 12
_ROWS_PER_LABEL = 4  # at least, on average, in a column that has few values
# The error of predicting a value by the last one of its label, over that by the previous row:
_FAR_BETTER, _BETTER, _NO_WORSE = 0.5, 0.85, 1.15


@dataclass
class Sample:
    """A stretch of each of a trace's longest users, in order of time, with the unused columns."""

    users: np.ndarray  # [row]
    values: np.ndarray  # [row, column]
    columns: dict[int, tuple[np.ndarray, list[str]]]  # by index, as `labels` returns them
    clashes: np.ndarray  # [pair, 2] rows of one instant whose values differ, if there are many
    gaps: int


def take_sample(trace: Trace) -> Sample:
    """Return the stretches of `trace` whose values jump most, as those of mixed channels do."""
    longest = sorted(trace.users.values(), key=len, reverse=True)[:_SAMPLED_USERS]
    size, clashes, gaps = _SAMPLED_ROWS // len(longest), [np.empty((0, 2), int)], 0
    stretches: list[np.ndarray] = []
    for rows in longest:
        if trace.times is not None:
            rows = rows[np.argsort(trace.times[rows], kind="stable")]
        jumps = np.nan_to_num(np.abs(np.diff(trace.values[rows, 0], append=np.nan)), copy=False)
        totals = np.add.reduceat(jumps, np.arange(0, len(rows), size))
        start = size * int(totals.argmax()) if totals.max() > 1.2 * totals[0] else 0
        rows = rows[start : start + size]
        if trace.times is not None:
            slots = to_slots(trace.times[rows], trace.values[rows], trace.is_counter)
            clashes += [slots.clashes + sum(map(len, stretches))] * slots.crowded
            gaps += len(slots.gaps)
        stretches.append(rows)
    rows, columns = np.concatenate(stretches), {}
    if unused := [i for i in range(len(trace.table.header)) if i not in trace.taken]:
        data = trace.table.read(trace.taken[:1] + unused, set(trace.row_numbers[rows].tolist()))
        data = data.take(np.searchsorted(data.row_numbers, trace.row_numbers[rows]))
        columns = dict(zip(unused, map(labels, data.cells[1:]), strict=True))
    users = np.repeat(np.arange(len(stretches)), list(map(len, stretches)))
    return Sample(users, trace.values[rows, :16], columns, np.concatenate(clashes), gaps)


def splitting_column(sample: Sample, header: list[str]) -> int | None:
    """Return the index of the column that best splits a user's rows into channels, if any does."""
    found, known = [], ~np.isnan(sample.values).all(axis=1)
    values, users = sample.values[known], sample.users[known]
    for i, (codes, names) in sample.columns.items():
        groups, distinct = pd.factorize(users * len(names) + codes[known])
        if not len(np.unique(users)) < len(distinct) <= len(groups) / _ROWS_PER_LABEL:
            continue
        named, turns = names_users(header[i]), _takes_turns(groups)
        ratio, significant = _error_ratio(values, users, groups)
        apart = np.count_nonzero(np.diff(codes[sample.clashes])) / max(1, len(sample.clashes))
        splits_clashes = apart > 0.3 if named else apart > 0.9 and ratio < _NO_WORSE
        if not (turns or significant or splits_clashes):
            continue
        # A column that follows the value, as a CQI does, predicts it too. But it does not take
        # turns, and the values that share one of its labels have no course of their own.
        separate = named or turns
        if not separate and _are_bins(values[:, 0], groups, users):
            continue
        separate = separate or _have_own_course(values, users, groups)
        if not separate and len(names) > 4 and _follows(as_numbers(names)[codes[known]], values):
            continue
        # Numbers may take turns on one channel, as those of subframes do. Names seldom do.
        words = {text.lower() for text in np.array(names)[np.isnan(as_numbers(names))]} - MISSING
        in_turns = turns and (
            named or words or (ratio < _NO_WORSE and _levels_differ(values, users, groups))
        )
        predicts = significant and ratio < (_BETTER if separate else _FAR_BETTER)
        if predicts or in_turns or splits_clashes:
            found.append((not named, not separate, round(ratio, 1), len(names), i))
    return min(found)[-1] if found else None


def turn_length(sample: Sample) -> int | None:
    """Return the number of rows after which the values repeat in turns, if they do."""
    values = sample.values
    for length in range(2, min(65, len(values) // 10)):
        same = sample.users[length:] == sample.users[:-length]
        now = values[length:][same]
        ratio, significant = _compare(
            now - values[:-length][same], now - values[length - 1 : -1][same]
        )
        if significant and ratio < _FAR_BETTER:
            return length
    return None


def _previous(groups: np.ndarray) -> np.ndarray:
    """Return the index of the last earlier row of each row's group, or -1 if there is none."""
    order, previous = np.argsort(groups, kind="stable"), np.full(len(groups), -1)
    previous[order[1:]] = np.where(np.diff(groups[order]) == 0, order[:-1], -1)
    return previous


def _error_ratio(values: np.ndarray, users: np.ndarray, groups: np.ndarray) -> tuple[float, bool]:
    """Compare predicting each row by the last of its group with that by the last of its user."""
    in_group, in_user = _previous(groups), _previous(users)
    rows = in_group >= 0
    return _compare((values - values[in_group])[rows], (values - values[in_user])[rows])


def _compare(errors: np.ndarray, others: np.ndarray) -> tuple[float, bool]:
    """Return the mean size of `errors` over that of `others`, and if it is lower beyond chance."""
    sizes = np.where(np.isnan(errors + others), 0, np.abs([errors, others])).sum(axis=2)
    if not sizes[1].any():
        return 1.0, False
    gains = sizes[1] - sizes[0]
    return sizes[0].sum() / sizes[1].sum(), gains.sum() > 3.5 * gains.std() * np.sqrt(len(gains))


def _deviations(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return values - pd.DataFrame(values).groupby(groups).transform("mean").to_numpy()


def _levels_differ(values: np.ndarray, users: np.ndarray, groups: np.ndarray) -> bool:
    """Return whether the groups' means explain 5% of the variance, and more than chance."""
    within, total = (np.nansum(_deviations(values, by) ** 2) for by in (groups, users))
    return bool(within < total * min(0.95, 1 - (2 * groups.max() + 12) / len(groups)))


def _have_own_course(values: np.ndarray, users: np.ndarray, groups: np.ndarray) -> bool:
    """Return whether a group, apart from its level, goes on from where it was when it returns."""
    deviations, in_group, in_user = _deviations(values, groups), _previous(groups), _previous(users)
    rows = (in_group >= 0) & (in_group != in_user)
    errors = [(deviations - deviations[last])[rows] for last in (in_group, in_user)]
    ratio, significant = _compare(*errors)
    return significant and ratio < _FAR_BETTER


def _are_bins(values: np.ndarray, groups: np.ndarray, users: np.ndarray) -> bool:
    """Return whether the groups are single values, or ranges between which small steps lead."""
    ranges = [pd.Series(values).groupby(by).agg(["min", "max"]) for by in (groups, users)]
    parts, whole = ((ends["max"] - ends["min"]).sum() for ends in ranges)
    steps, crosses = np.nan_to_num(np.abs(np.diff(values))), np.diff(groups) != 0
    small = np.count_nonzero(steps[crosses] <= 2 * steps[~crosses].sum() / max(1, np.sum(~crosses)))
    return bool(parts == 0 or (parts <= whole and small > 0.1 * crosses.sum()))


def _follows(numbers: np.ndarray, values: np.ndarray) -> bool:
    """Return whether `numbers` rise or fall with a column of `values`."""
    ranks = pd.DataFrame(np.column_stack([numbers, values])).corr("spearman")
    return bool(ranks.iloc[0, 1:].abs().max() > 0.5)


def _takes_turns(groups: np.ndarray) -> bool:
    """Return whether the groups alternate, at far steadier intervals than random draws would."""
    previous = _previous(groups)
    rows = np.flatnonzero(previous >= 0)
    intervals, groups = rows - previous[rows], groups[rows]
    if len(rows) < 40 or np.mean(intervals > 1) < 0.5:
        return False
    means = np.bincount(groups, intervals)[groups] / np.bincount(groups)[groups]
    chance = (1 - 1 / means).sum() * (1 - (groups.max() + 1) / len(rows))
    return bool(((intervals / means - 1) ** 2).sum() < 0.5 * chance)
