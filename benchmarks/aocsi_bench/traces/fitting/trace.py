"""Reading one table as a measured trace: its values, its times and each user's rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aocsi_bench.traces.fitting.columns import counter_notices, labels, list_columns, mixing_advice
from aocsi_bench.traces.fitting.options import ReadOptions
from aocsi_bench.traces.fitting.values import read_values
from aocsi_bench.traces.tables.arrays import ArrayTable
from aocsi_bench.traces.tables.table import Columns, LazyTable, LogError, TableNotFound, normalised
from aocsi_bench.traces.tables.times import find_time, parse_times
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
    mixing: str = ""  # advice, if a user's rows seem to be of several channels
    clash_advice: tuple[str, bool] | None = None  # cached, since finding it reads the file again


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
    data = table.read(taken)
    notices += table.notices + data.notices
    if taken == indices:
        _insert_gaps(data, notices)
    if filters:
        kept = _rows_where(data, range(len(indices + user), len(taken)), options, True)
        data, breaks = data.take(kept), np.count_nonzero(np.diff(kept) > 1)
        if not time and 0 < breaks < 0.1 * len(kept):
            notices.append(
                f"{data.path}: --where leaves stretches out ({breaks:,}), and with no time column "
                "the rows on either side are taken as consecutive."
            )
        sample = sample.take(_rows_where(sample, filters, options, False))
    times, in_seconds = (
        _times(data, len(taken) - len(time), options, notices) if time else (None, False)
    )
    if not time and options.time_column is None:
        notices += counter_notices(table, sample, taken)
    if times is not None and np.isnan(times).any():
        for i in np.flatnonzero(np.isnan(times)).tolist():
            if normalised(data.cells[len(taken) - len(time)][i]) in map(normalised, table.header):
                raise data.error(0, i, "is in a second header, with other columns; split the file")
        data, times = data.take(np.flatnonzero(~np.isnan(times))), times[~np.isnan(times)]
    columns, units = zip(
        *(read_values(data, k, options, notices) for k in range(len(indices))), strict=True
    )
    users = {"": np.arange(len(data.row_numbers))}
    if user:
        users = _rows_by_user(data, len(indices), table.guessed_encoding, notices)
    sampled = labels(sample.cells[user[0]])[0] if user else np.zeros(len(sample.row_numbers))
    return Trace(
        table,
        taken,
        data.names[: len(indices)],
        list(units),
        np.column_stack(columns),
        np.asarray(data.row_numbers),
        users,
        "" if times is None else table.header[time[0]],
        times,
        in_seconds,
        mixing_advice(table, sample, sampled, taken, bool(user)),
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


def _rows_where(
    data: Columns, columns: Sequence[int], options: ReadOptions, must_match: bool
) -> np.ndarray:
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
        if must_match and not keep.any():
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
    data: Columns, column: int, guessed_encoding: bool, notices: list[str]
) -> dict[str, np.ndarray]:
    codes, names = labels(data.cells[column])
    if "" in names:
        raise data.error(column, int((codes == names.index("")).argmax()), "does not name a user")
    if len(names) > MAX_USERS:
        raise LogError(f"{data.path} names {len(names):,} users; the limit is {MAX_USERS:,}")
    if len({name.casefold() for name in names}) < len(names):
        notices.append(f"{data.path}: user names that differ in letter case are different users.")
    if guessed_encoding and not "".join(names).isascii():
        notices.append(
            f"{data.path} is read as Windows-1252; if names are garbled, pass --encoding."
        )
    order = np.argsort(codes, kind="stable")
    return dict(zip(names, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True))
