"""From one table to the rows of each of its users."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from aocsi_bench.logs.columns import counters, labels, list_columns, mixed
from aocsi_bench.logs.reading import Reading
from aocsi_bench.logs.values import read_values
from aocsi_bench.sheets.arrays import ArraySheet
from aocsi_bench.sheets.table import Columns, LogError, NotTheLog, Sheet, plain
from aocsi_bench.sheets.times import find_time, parse_times
from aocsi_gym.model.checks import MAX_USERS

_SAMPLED_ROWS = 2000


@dataclass
class Log:
    """The rows of one table that are asked for."""

    sheet: Sheet
    taken: list[int]  # the columns that are in use
    names: list[str]  # of the values' columns
    units: list[str]
    values: np.ndarray  # [row, column]
    row_numbers: np.ndarray
    users: dict[str, np.ndarray]  # each one's rows
    time_name: str = ""
    times: np.ndarray | None = None
    in_seconds: bool = False
    mixing: str = ""  # advice, if a user's rows seem to be of several channels
    clash_advice: tuple[str, bool] | None = None  # once `separating` has been asked


def read_log(sheet: Sheet, how: Reading, notices: list[str]) -> Log:
    """Choose the sheet's columns, and read them."""
    places = _value_places(sheet, how)
    wheres = [sheet.place(name) for name in how.where]
    user = [sheet.place(how.user_column)] if how.user_column else []
    everything = [*places[:1], *range(len(sheet.header))]
    sample = sheet.read(everything, _SAMPLED_ROWS)
    if places:  # the first column that is read tells a row from a second header
        sample.names, sample.cells = sample.names[1:], sample.cells[1:]
    # A pattern leaves out the columns that have another job.
    named = [at for name in how.columns if not {*name} & {*"*?"} for at in sheet.places(name)]
    named = places if len(places) == 1 else named
    time = _time_places(sheet, sample, how.time_column, [*named, *user, *wheres])
    places = [at for at in places if at in named or at not in [*user, *wheres, *time]]
    if not places:
        raise LogError(list_columns(sheet, sample, next(iter(time), None)))
    taken = [*places, *user, *wheres, *time]
    table = sheet.read(taken)
    notices += sheet.notices + table.notices
    if taken == places:
        _insert_gaps(table, notices)
    if wheres:
        kept = _rows_where(table, range(len(places + user), len(taken)), how, True)
        table, breaks = table.take(kept), np.count_nonzero(np.diff(kept) > 1)
        if not time and 0 < breaks < 0.1 * len(kept):
            notices.append(
                f"{table.path}: --where leaves stretches out ({breaks:,}), and with no time column "
                "the rows on either side are taken as consecutive."
            )
        sample = sample.take(_rows_where(sample, wheres, how, False))
    times, in_seconds = (
        _times(table, len(taken) - len(time), how, notices) if time else (None, False)
    )
    if not time and how.time_column is None:
        notices += counters(sheet, sample, taken)
    if times is not None and np.isnan(times).any():
        for at in np.flatnonzero(np.isnan(times)).tolist():
            if plain(str(table.cells[len(taken) - len(time)][at])) in map(plain, sheet.header):
                raise table.error(
                    0, at, "is in a second header, with other columns; split the file"
                )
        table, times = table.take(np.flatnonzero(~np.isnan(times))), times[~np.isnan(times)]
    columns, units = zip(
        *(read_values(table, k, how, notices) for k in range(len(places))), strict=True
    )
    users = {"": np.arange(len(table.row_numbers))}
    if user:
        users = dict(_users(table, len(places), sheet.guessed_encoding, notices))
    sampled = labels(sample.cells[user[0]])[0] if user else np.zeros(len(sample.row_numbers))
    return Log(
        sheet,
        taken,
        table.names[: len(places)],
        list(units),
        np.column_stack(columns),
        np.asarray(table.row_numbers),
        users,
        "" if times is None else sheet.header[time[0]],
        times,
        in_seconds,
        mixed(sheet, sample, sampled, taken, bool(user)),
    )


def _value_places(sheet: Sheet, how: Reading) -> list[int]:
    if how.columns:
        return [at for name in how.columns for at in sheet.places(name)]
    bare = isinstance(sheet, ArraySheet) and (not sheet.named or len(sheet.header) == 1)
    return list(range(len(sheet.header))) if bare else []


def _time_places(sheet: Sheet, sample: Columns, name: str | None, taken: list[int]) -> list[int]:
    """The time column if there is one, and then any column of dates that goes with it."""
    if name is not None and name.lower() == "none":
        return []
    time = find_time(sheet, sample, taken) if name is None else sheet.place(name)
    if time is None:
        return []
    dates = [at for at, own in enumerate(sheet.header) if plain(own) in ("date", "datum", "day")]
    return [time, *(at for at in dates[:1] if at != time)]


def _times(
    table: Columns, column: int, how: Reading, notices: list[str]
) -> tuple[np.ndarray | None, bool]:
    days = column + 1 if column + 1 < len(table.cells) else None
    times, in_seconds = parse_times(table, column, days, how.decimal)
    lacking, name = np.isnan(times), table.names[column]
    if lacking.mean() > 0.1 and (lacking.sum() > 1 or len(times) < 3):
        problem = table.error(column, int(lacking.argmax()), "is not a time")
    elif len(times) > 1 and np.nanmin(times) == np.nanmax(times) and not how.user_column:
        problem = LogError(f"{table.path}: column {name!r} has the same time in every row")
    else:
        if lacking.any():
            first = table.error(column, int(lacking.argmax()), "is not a time")
            notices.append(f"{first}. Such rows are left out: {lacking.sum():,} in all.")
        return times, in_seconds
    if how.time_column is not None:
        raise problem
    notices.append(f"{problem}, so rows are taken as consecutive slots; see --time-column.")
    return None, False


def _rows_where(table: Columns, columns: Sequence[int], how: Reading, needed: bool) -> np.ndarray:
    def key(text: str) -> str | float:
        try:
            return int(text) if text.strip().isdigit() else float(text.replace(",", "."))
        except ValueError:
            return plain(text)

    keep = np.ones(len(table.row_numbers), bool)
    for column, allowed in zip(columns, how.where.values(), strict=False):
        codes, names = labels(table.cells[column])
        keys = {key(own) for own in allowed if own not in names}  # 1.10 need not be 1.1
        keep &= np.array([name in allowed or key(name) in keys for name in names])[codes]
        if needed and not keep.any():
            raise NotTheLog(
                f"{table.path}: no row is left where {table.names[column]} is "
                f"{' or '.join(allowed)}. That column has {', '.join(names[:20])}"
            )
    return np.flatnonzero(keep)


def _insert_gaps(table: Columns, notices: list[str]) -> None:
    """Count empty rows inside a table of values as missing, unless it is just double-spaced."""
    blank_rows = table.doubtful_rows
    rows = list(table.row_numbers) if blank_rows else []
    if not blank_rows or (len(rows) > 2 and rows == list(range(rows[0], rows[-1] + 1, 2))):
        return
    numbers = rows + blank_rows
    order = sorted(range(len(numbers)), key=numbers.__getitem__)
    table.cells = [[cells[at] if at < len(rows) else "" for at in order] for cells in table.cells]
    table.row_numbers = sorted(numbers)
    notices.append(
        f"{table.path}: {len(blank_rows)} empty rows, from row {blank_rows[0]} on, count as "
        "missing values, as the file has no other column to tell by. Delete them if they are not."
    )


def _users(
    table: Columns, column: int, guessed_encoding: bool, notices: list[str]
) -> Iterator[tuple[str, np.ndarray]]:
    codes, names = labels(table.cells[column])
    if "" in names:
        raise table.error(column, int((codes == names.index("")).argmax()), "does not name a user")
    if len(names) > MAX_USERS:
        raise LogError(f"{table.path} names {len(names):,} users; the limit is {MAX_USERS:,}")
    if len({name.casefold() for name in names}) < len(names):
        notices.append(f"{table.path}: user names that differ in letter case are different users.")
    if guessed_encoding and not "".join(names).isascii():
        notices.append(
            f"{table.path} is read as Windows-1252; if names are garbled, pass --encoding."
        )
    order = np.argsort(codes, kind="stable")
    yield from zip(names, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True)
