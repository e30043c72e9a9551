"""Reading one table as a measured trace: its values, its times and each user's rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aocsi_bench.traces.fitting.columns import labels, list_columns
from aocsi_bench.traces.fitting.options import ReadOptions
from aocsi_bench.traces.fitting.values import read_values
from aocsi_bench.traces.tables.arrays import ArrayTable
from aocsi_bench.traces.tables.table import (
    NUMERAL,
    Columns,
    LazyTable,
    LogError,
    RowTable,
    TableNotFound,
    normalised,
)
from aocsi_bench.traces.tables.times import find_time, is_time_name, parse_times
from aocsi_gym.model.checks import MAX_USERS

_SAMPLED_ROWS = 2000


@dataclass
class Trace:
    """The selected rows and columns of one measured trace."""

    table: LazyTable
    taken: list[int]  # the columns that are in use
    names: list[str]  # of the values' columns
    units: list[str]
    values: np.ndarray  # [row, column]
    row_numbers: np.ndarray
    users: dict[str, np.ndarray]  # each user's row indices
    time_name: str = ""
    times: np.ndarray | None = None
    in_seconds: bool = False

    @property
    def is_counter(self) -> bool:
        """Whether the times are a count, such as a packet's number, and not a clock's readings."""
        return not self.in_seconds and not is_time_name(self.time_name)


def read_trace(table: LazyTable, options: ReadOptions, notices: list[str]) -> Trace:
    """Select the table's value, user, filter and time columns and read them. Adds to `notices`."""
    indices = _value_columns(table, options)
    filters = [table.index(name) for name in options.where]
    user = [table.index(options.user_column)] if options.user_column else []
    everything = [*indices[:1], *range(len(table.header))]
    sample = table.read(everything, _SAMPLED_ROWS)
    if indices:  # the first column that is read distinguishes a row from a second header
        sample.names, sample.cells = sample.names[1:], sample.cells[1:]
    # A pattern leaves out the columns that have another job.
    named = [i for name in options.columns if not {*name} & {*"*?"} for i in table.indices(name)]
    named = indices if len(indices) == 1 else named
    time = _time_columns(table, sample, options.time_column, [*named, *user, *filters])
    indices = [i for i in indices if i in named or i not in [*user, *filters, *time]]
    if not indices:
        raise LogError(list_columns(table, sample, next(iter(time), None)))
    taken = [*indices, *user, *filters, *time]
    if taken != indices and len({table.padding.get(i) for i in taken}) > 1:
        raise LogError(
            f"{table.path}: {', '.join(table.header[i] for i in taken)} differ in length, so they "
            "do not form rows. Only values can, with --time-column none and no other column"
        )
    data = table.read(taken)
    title = data.names[0]
    if isinstance(table, RowTable) and table.named and NUMERAL.match(title):
        notices.append(f"{table.path}: the row with {title!r} is taken as the header.")
    notices += table.notices + data.notices
    if taken == indices:
        _insert_gaps(data, notices)
    if filters:
        kept = _rows_where(data, range(len(indices + user), len(taken)), options)
        data, breaks = data.take(kept), np.count_nonzero(np.diff(kept) > 1)
        if not time and 0 < breaks < 0.1 * len(kept):
            notices.append(
                f"{data.path}: --where leaves stretches out ({breaks:,}), and with no time column "
                "the rows on either side are taken as consecutive."
            )
    times, in_seconds = (
        _times(data, len(taken) - len(time), options, notices) if time else (None, False)
    )
    if times is not None and np.isnan(times).any():
        for i in np.flatnonzero(np.isnan(times)).tolist():
            if normalised(data.cells[len(taken) - len(time)][i]) in map(normalised, table.header):
                raise data.error(0, i, "is in a second header, with other columns; split the file")
        data, times = data.take(np.flatnonzero(~np.isnan(times))), times[~np.isnan(times)]
    columns, units = zip(
        *(read_values(data, k, options, notices) for k in range(len(indices))), strict=True
    )
    values = np.column_stack(columns)
    users = {"": np.arange(len(values))}
    if user:
        users = _rows_by_user(data, len(indices), values, table.guessed_encoding, notices)
    return Trace(
        table,
        taken,
        data.names[: len(indices)],
        list(units),
        values,
        np.asarray(data.row_numbers),
        users,
        "" if times is None else table.header[time[0]],
        times,
        in_seconds,
    )


def _value_columns(table: LazyTable, options: ReadOptions) -> list[int]:
    if options.columns:
        return [i for name in options.columns for i in table.indices(name)]
    bare = isinstance(table, ArrayTable) and (not table.named or len(table.header) == 1)
    return list(range(len(table.header))) if bare else []


def _time_columns(
    table: LazyTable, sample: Columns, name: str | None, taken: list[int]
) -> list[int]:
    """Return the index of the time column, if any, and then that of any column of dates."""
    if name is not None and name.lower() == "none":
        return []
    time = find_time(table, sample, taken) if name is None else table.index(name)
    if time is None:
        return []
    dates = [
        i for i, title in enumerate(table.header) if normalised(title) in ("date", "datum", "day")
    ]
    return [time, *(i for i in dates[:1] if i != time)]


def _times(
    data: Columns, column: int, options: ReadOptions, notices: list[str]
) -> tuple[np.ndarray | None, bool]:
    days = column + 1 if column + 1 < len(data.cells) else None
    times, in_seconds = parse_times(data, column, days, options.decimal)
    lacking, name = np.isnan(times), data.names[column]
    if lacking.mean() > 0.1 and (lacking.sum() > 1 or len(times) < 3):
        problem = data.error(column, int(lacking.argmax()), "is not a time")
    elif len(times) > 1 and np.nanmin(times) == np.nanmax(times) and not options.user_column:
        problem = LogError(f"{data.path}: column {name!r} has the same time in every row")
    else:
        if lacking.any():
            first = data.error(column, int(lacking.argmax()), "is not a time")
            notices.append(f"{first}. Such rows are left out: {lacking.sum():,} in all.")
        return times, in_seconds
    if options.time_column is not None:
        raise problem
    notices.append(f"{problem}, so rows are taken as consecutive slots; see --time-column.")
    return None, False


def _rows_where(data: Columns, columns: Sequence[int], options: ReadOptions) -> np.ndarray:
    def key(text: str) -> str | float:
        """Return a cell in a form that compares equal however it is spelled."""
        try:
            return int(text) if text.strip().isdigit() else float(text.replace(",", "."))
        except ValueError:
            return normalised(text)

    keep = np.ones(len(data.row_numbers), bool)
    for column, allowed in zip(columns, options.where.values(), strict=False):
        codes, names = labels(data.cells[column])
        keys = {key(value) for value in allowed if value not in names}  # 1.10 need not be 1.1
        keep &= np.array([name in allowed or key(name) in keys for name in names])[codes]
        if not keep.any():
            raise TableNotFound(
                f"{data.path}: no row is left where {data.names[column]} is "
                f"{' or '.join(allowed)}. That column has {', '.join(names[:20])}"
            )
    return np.flatnonzero(keep)


def _insert_gaps(data: Columns, notices: list[str]) -> None:
    """Count empty rows inside a table of values as missing, unless it is just double-spaced."""
    blank_rows = data.doubtful_rows
    rows = list(data.row_numbers) if blank_rows else []
    if not blank_rows or (len(rows) > 2 and rows == list(range(rows[0], rows[-1] + 1, 2))):
        return
    numbers = rows + blank_rows
    order = sorted(range(len(numbers)), key=numbers.__getitem__)
    data.cells = [[cells[i] if i < len(rows) else "" for i in order] for cells in data.cells]
    data.row_numbers = sorted(numbers)
    notices.append(
        f"{data.path}: {len(blank_rows)} empty rows, from row {blank_rows[0]} on, count as "
        "missing values, as the file has no other column to tell by. Delete them if they are not."
    )


def _rows_by_user(
    data: Columns, column: int, values: np.ndarray, guessed_encoding: bool, notices: list[str]
) -> dict[str, np.ndarray]:
    codes, names = labels(data.cells[column])
    if "" in names:
        unnamed = codes == names.index("")
        if unnamed.all() or not np.isnan(values[unnamed]).all():
            row = (unnamed & ~np.isnan(values).all(axis=1)).argmax()
            raise data.error(column, int(row), "does not name a user")
        notices.append(
            f"{data.path}: rows with no user and no value are left out: {unnamed.sum():,}."
        )
    if len(names) > MAX_USERS:
        raise LogError(f"{data.path} names {len(names):,} users; the limit is {MAX_USERS:,}")
    if len({name.casefold() for name in names}) < len(names):
        notices.append(f"{data.path}: user names that differ in letter case are different users.")
    if guessed_encoding and not "".join(names).isascii():
        notices.append(
            f"{data.path} is read as Windows-1252; if names are garbled, pass --encoding."
        )
    order = np.argsort(codes, kind="stable")
    rows = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    return {name: user_rows for name, user_rows in zip(names, rows, strict=True) if name}
