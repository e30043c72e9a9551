"""From log files to one series of values per user."""

import os
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from aocsi_bench.sheets.numbers import parse_numbers
from aocsi_bench.sheets.table import Columns, LogError, read_columns
from aocsi_gym.model.checks import unknown

UNITS = ("db", "linear", "state")
_LOUDEST_DB = 250


@dataclass(frozen=True)
class Reading:
    """How to read the logs. `fit` documents the fields."""

    columns: Sequence[str]
    user_column: str | None
    unit: str
    noise: float | None
    missing: Collection[str]
    decimal: str | None
    encoding: str | None
    sheet: str | None

    def __post_init__(self) -> None:
        if self.unit not in UNITS:
            raise LogError(unknown("unit", self.unit, UNITS))
        if self.decimal not in (None, ".", ","):
            raise LogError(f"decimal must be '.' or ',', got {self.decimal!r}")
        if not self.columns or not all(name.strip() for name in self.columns):
            raise LogError("name the column that holds the values")
        if self.noise is not None and (
            self.unit == "state"
            or not np.isfinite(self.noise)
            or (self.unit == "linear" and self.noise <= 0)
        ):
            raise LogError("noise must be a finite power in the values' unit, db or linear")


def read_series(
    files: Sequence[str | os.PathLike[str]], how: Reading
) -> tuple[list[tuple[str, np.ndarray]], list[str]]:
    """Each user's name and values (SNR or state, NaN if missing), and notices about the files."""
    paths, series = [Path(file) for file in files], []
    notices: list[str] = []
    short = len({path.name for path in paths}) == len(paths)
    wanted = [*how.columns, *filter(None, [how.user_column])]
    for path in paths:
        table = read_columns(path, wanted, how.encoding, how.sheet)
        if not how.user_column:
            _insert_gaps(table, notices)
        users = list(_users(table, notices)) if how.user_column else [("", slice(None))]
        for column in range(len(how.columns)):
            values = _values(table, column, how)
            for user, rows in users:
                parts = [path.name if short else str(path)] * (len(paths) > 1 or len(wanted) == 1)
                parts += [table.names[column]] * (len(how.columns) > 1) + [user] * bool(user)
                series.append((": ".join(parts), values[rows]))
    return series, notices


def _insert_gaps(table: Columns, notices: list[str]) -> None:
    """Count empty rows inside a table of values as missing, unless it is just double-spaced."""
    rows, blank_rows = table.row_numbers, table.doubtful_rows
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


def _users(table: Columns, notices: list[str]) -> Iterator[tuple[str, np.ndarray | slice]]:
    codes, cells = pd.factorize(np.array(table.cells[-1], object))
    labels = np.array(
        [unicodedata.normalize("NFC", " ".join(str(c).split())) for c in cells], object
    )
    if (labels == "").any():
        raise table.error(-1, int((labels == "")[codes].argmax()), "does not name a user")
    merged, names = pd.factorize(labels)
    if len({name.casefold() for name in names}) < len(names):
        notices.append(f"{table.path}: user names that differ in letter case are different users.")
    if table.guessed_encoding and not "".join(names).isascii():
        notices.append(
            f"{table.path} is read as Windows-1252; if names are garbled, pass --encoding."
        )
    order = np.argsort(merged[codes], kind="stable")
    yield from zip(names, np.split(order, np.cumsum(np.bincount(merged[codes]))[:-1]), strict=True)


def _values(table: Columns, column: int, how: Reading) -> np.ndarray:
    values = parse_numbers(table, column, how.unit == "linear", how.missing, how.decimal)
    wrong, problem = {
        "db": (np.abs(values) > _LOUDEST_DB, "is no level in dB"),
        "linear": (values < 0, "is negative, so not a linear ratio or power"),
        "state": ((values % 1 > 0) | (values < 0), "is not a state, a whole number from 0"),
    }[how.unit]
    if wrong.any():
        hint = "Check --unit; if it means no value, pass it to --missing"
        raise table.error(column, int(wrong.argmax()), f"{problem}. {hint}")
    if how.noise is None:
        return values
    # Rounded, so that a value that lies on an edge in decimals still does in binary.
    return np.round(values - how.noise if how.unit == "db" else values / how.noise, 11)
