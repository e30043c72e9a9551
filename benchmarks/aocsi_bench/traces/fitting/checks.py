"""Checking a trace against its unused columns, with advice that is tried before it is given."""

import shlex
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aocsi_bench.traces.fitting.columns import as_numbers, labels, names_users
from aocsi_bench.traces.fitting.mixing import Sample, splitting_column, take_sample, turn_length
from aocsi_bench.traces.fitting.options import ReadOptions
from aocsi_bench.traces.fitting.trace import Trace, read_trace
from aocsi_bench.traces.tables.table import DATAFRAME_ADVICE, LazyTable, LogError

_DIRECTIONS = {"dl", "ul", "downlink", "uplink", "down", "up", "tx", "rx"}
_MOST_FLAGS = 3  # in one piece of advice


def check_trace(trace: Trace, options: ReadOptions) -> list[str]:
    """Return notices on `trace`, or raise `LogError` if a user's rows are of several channels."""
    table, sample = trace.table, take_sample(trace)
    notices = list(_lost_rows(trace, sample, options))
    if options.allow_mixed:
        return notices
    if (column := splitting_column(sample, table.header)) is not None:
        names = sample.columns[column][1]
        advice = ", or ".join(_working_flags(table, sample, column, options, _MOST_FLAGS))
        raise LogError(
            f"{table.path} seems to mix several channels, which column {_name(table, column)!r} "
            f"tells apart ({', '.join(names[:4])}{', ...' * (len(names) > 4)}). "
            f"{f'Pass {advice}' if advice else f'No option separates them. {DATAFRAME_ADVICE}'}. "
            "If the rows are of one channel after all, pass --allow-mixed"
        )
    if not len(sample.clashes) and (length := turn_length(sample)):
        notices.append(
            f"{table.path}: the values repeat in turns of {length} rows. If those are different "
            "users, give each a column, or name them in one."
        )
    # Users who follow one another look like one channel, so only a counter or a name can tell.
    if restarts := list(_restarts(trace, sample, options)):
        return notices + restarts
    spread = set(trace.row_numbers[:: len(trace.row_numbers) // 1000 + 1].tolist())
    for i in () if options.user_column else sample.columns:
        if names_users(table.header[i]):
            name, users = _name(table, i), labels(table.read([trace.taken[0], i], spread).cells[1])
            if 1 < len(users[1]) < len(spread) / 2 and _tried(
                table, replace(options, user_column=name)
            ):
                advice = f"if those are users, pass --user-column {shlex.quote(name)}"
                return [*notices, f"{table.path}: column {name!r} has several values; {advice}."]
    return notices


def _working_flags(
    table: LazyTable, sample: Sample, column: int, options: ReadOptions, most: int
) -> Iterator[str]:
    """Yield the ways, best first, to split by `column` and leave no mixing, in `most` flags."""
    name, (codes, names) = _name(table, column), sample.columns[column]
    commonest = names[np.bincount(codes).argmax()]
    where = replace(options, where={**options.where, name: [commonest]})
    choices = [(f"--where {shlex.quote(f'{name}={commonest}')}", where)]
    if not options.user_column and not {text.lower() for text in names} <= _DIRECTIONS:
        choices.insert(
            0, (f"--user-column {shlex.quote(name)}", replace(options, user_column=name))
        )
    for flag, changed in choices:
        if trace := _tried(table, changed):
            rest = take_sample(trace)
            if (other := splitting_column(rest, table.header)) is None:
                yield flag
            elif most > 1 and (
                more := next(_working_flags(table, rest, other, changed, most - 1), "")
            ):
                yield f"{flag} {more}"


def _counters(sample: Sample) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each unused column that counts up as a clock does, with its steps in ticks.

    A step from one user to the next is NaN.
    """
    for i, (codes, names) in sample.columns.items():
        if len(names) >= 8:
            steps = np.where(np.diff(sample.users), np.nan, np.diff(as_numbers(names)[codes]))
            rises = steps[steps > 0]
            if len(rises) >= 8 and np.count_nonzero(steps < 0) <= len(rises) / 7:
                ticks = np.round(steps / np.quantile(rises, 0.1), 1)
                if not (ticks[ticks > 0] % 1).any() and np.sum(ticks == 1) >= 0.3 * len(rises):
                    yield i, ticks


def _restarts(trace: Trace, sample: Sample, options: ReadOptions) -> Iterator[str]:
    """Yield a notice on a column whose labels change just where a counter starts again."""
    for i, ticks in () if options.user_column else _counters(sample):
        restarts = ticks < 0
        for j, (codes, _) in sample.columns.items() if 0 < restarts.mean() < 0.03 else ():
            counter, name = _name(trace.table, i), _name(trace.table, j)
            if np.array_equal(np.diff(codes) != 0, restarts) and _tried(
                trace.table, replace(options, user_column=name)
            ):
                yield (
                    f"{trace.table.path}: column {counter!r} starts again wherever {name!r} "
                    f"changes; if those are users, pass --user-column {shlex.quote(name)}."
                )
                return


def _lost_rows(trace: Trace, sample: Sample, options: ReadOptions) -> Iterator[str]:
    """Yield a notice on a column that counts the rows, and skips more often than there are gaps."""
    for i, ticks in _counters(sample) if options.time_column is None else ():
        # Beside a clock, only a column that rises in most rows can show more than that does.
        too_coarse = trace.times is not None and np.mean(ticks > 0) < 0.7
        if too_coarse or (ticks > 1).sum() <= sample.gaps:
            continue
        name = _name(trace.table, i)
        works = np.mean(ticks > 0) >= 0.7 and _tried(
            trace.table, replace(options, time_column=name)
        )
        advice = f" If it counts lost ones too, pass --time-column {shlex.quote(name)}."
        yield (
            f"{trace.table.path}: column {name!r} counts up and skips, yet the rows on either side "
            f"are taken as consecutive.{advice if works else ''}"
        )
        return


def _tried(table: LazyTable, options: ReadOptions) -> Trace | None:
    """Return the trace that `options` give, or None if they are refused."""
    try:
        return read_trace(table, options, [])
    except LogError:
        return None


def _name(table: LazyTable, column: int) -> str:
    """Return a column's name, or its number if an option could not select it by that name."""
    name = table.header[column]
    usable = name and table.header.count(name) == 1 and not {*name} & {*"=*?"}
    return name if usable else str(column + 1)
