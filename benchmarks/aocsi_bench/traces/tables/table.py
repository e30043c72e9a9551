"""Tables whose header is known, the cells that are read from them, and reading errors."""

import re
import unicodedata
from array import array
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from aocsi_gym.model.checks import unknown

MISSING = {"", "-", "--", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a"}
NUMERAL = re.compile(r"\s*[-+−]?[.,]?\d")  # how a number or a time stamp starts
DATAFRAME_ADVICE = "Read it with pandas, and pass the DataFrame to aocsi_bench.fit"
_UNIT = re.compile(r"[\[(]?(dBm?|lin|linear|m?W)[\])]?", re.IGNORECASE)
_LONGEST_TRAILER = 20  # rows

Rows = Iterator[tuple[int, Sequence[Any]]]  # row number as an editor shows it, and cells


class LogError(ValueError):
    """Raised if a measured trace cannot be read, or could be read in more than one way.

    `fit` also raises it for options that do not suit the traces. The message names the file, row
    and column at fault where there is one.
    """


class TableNotFound(LogError):
    """Raised if a file lacks the requested table. In a folder or archive, the file is skipped."""


@dataclass
class Columns:
    """The cells of some columns of a table, as lists of texts and numbers or as typed arrays."""

    path: Path
    delimiter: str
    names: list[str]
    cells: list[Any]  # [column][data row]
    row_numbers: Any
    doubtful_rows: list[int] = field(default_factory=list)  # skipped; blank, or missing values
    units: dict[str, str] = field(default_factory=dict)  # by name, from a row below the header
    notices: list[str] = field(default_factory=list)

    def error(self, column: int, row: int, problem: str) -> LogError:
        """Return an error that names the file, row and column of a cell, and its `problem`."""
        where = f"{self.path}, row {self.row_numbers[row]}, column {self.names[column]!r}"
        cell = self.cells[column][row]
        cell = cell.item() if isinstance(cell, np.generic) else cell
        return LogError(f"{where}: {cell!r:.60} {problem}")

    def take(self, rows: np.ndarray) -> "Columns":
        """Return these columns with only the `rows` given by index."""
        cells = [c[rows] if isinstance(c, np.ndarray) else [c[k] for k in rows] for c in self.cells]
        return replace(self, cells=cells, row_numbers=np.asarray(self.row_numbers)[rows])


@dataclass
class LazyTable:
    """A table whose cells are not read yet. Without a header, its columns are called 1, 2, ..."""

    path: Path
    header: list[str]
    named: bool = field(default=True, kw_only=True)
    guessed_encoding: bool = field(default=False, kw_only=True)
    notices: list[str] = field(default_factory=list, kw_only=True)
    # By column, the number of empty cells that were added to make it as long as the longest.
    padding: dict[int, int] = field(default_factory=dict, kw_only=True)

    def read(self, indices: Sequence[int], only: Collection[int] | int | None = None) -> Columns:
        """Read the columns at the indices `indices`.

        If `only` is an integer, read that many rows. If it is a collection, read the rows with
        those numbers.
        """
        raise NotImplementedError

    def indices(self, name: str) -> list[int]:
        """Return the indices of the columns that a name, a pattern or a number from 1 selects."""
        indices = matches(self.header, name)
        if not indices and is_position(name) and int(name) <= len(self.header):
            return [int(name) - 1]
        if not indices:
            known = [title for title in self.header if title][:100]
            hint = ". If those look garbled, pass --encoding" * (not name.isascii())
            hint += ". It has no header, so give columns by number" * (not self.named)
            if not self.named or len(known) < 2 or "=" in "".join(known):
                hint += f". Is it no plain table? {DATAFRAME_ADVICE}"
            raise TableNotFound(f"{self.path}: {unknown('column', name, known)}{hint}")
        if len(indices) == 1 or normalised(self.header[indices[0]]) != normalised(name):
            return indices
        exact = [i for i in indices if self.header[i] == name]
        if len(exact) != 1:
            numbers = " and ".join(str(i + 1) for i in indices)
            raise LogError(f"{self.path}: columns {numbers} are both called {name!r}; give one")
        return exact

    def index(self, name: str) -> int:
        """Return the index of the column that `name` selects, which must be only one."""
        first, *others = self.indices(name)
        if others:
            raise LogError(f"{self.path}: {name!r} fits {len(others) + 1} columns; name one")
        return first


@dataclass
class RowTable(LazyTable):
    """A table that is read row by row, from a text or (with no delimiter) from a worksheet."""

    delimiter: str
    rows: Callable[[], Rows]  # those below the header
    strict: bool = False  # no trailer, and no second header
    rows_at: Callable[[Collection[int]], Rows] | None = None  # a quick way to rows, by number

    def read(self, indices: Sequence[int], only: Collection[int] | int | None = None) -> Columns:
        names = [self.header[i] for i in indices]
        data = Columns(self.path, self.delimiter, names, [[] for _ in indices], array("q"))
        rows = self._data_rows(data, indices)
        if isinstance(only, int):
            rows = islice(rows, only)
        elif only is not None:
            rows = self.rows_at(only) if self.rows_at else _rows_among(rows, set(only))
        add_number = data.row_numbers.append
        adders = [(column.append, i) for column, i in zip(data.cells, indices, strict=True)]
        while True:
            done = len(data.row_numbers)
            for number, cells in islice(rows, 2**15):
                add_number(number)
                for add, i in adders:
                    add(cells[i])
            if len(data.row_numbers) == done:
                break
            for column in data.cells:  # equal cells share one object, to save memory
                seen: dict[Any, Any] = {}
                column[done:] = map(seen.setdefault, column[done:], column[done:])
        if not data.row_numbers:
            raise TableNotFound(f"{self.path} has a header and no rows")
        data.doubtful_rows = [n for n in data.doubtful_rows if n < data.row_numbers[-1]]
        return data

    def _data_rows(self, data: Columns, indices: Sequence[int]) -> Rows:
        """Yield the data rows, skipping blank rows, units, repeated headers and a trailer.

        Units, rows that may be missing values and a notice of the trailer are stored in `data`.
        """
        header, key, size = self.header, indices[0], len(self.header)
        width = max(*indices, *(i for i, cell in enumerate(header) if cell)) + 1
        # With no other column, an empty row looks the same as a row of empty cells.
        only_values = len(indices) == count_filled(header)
        row_length, number_first = -1, False  # both as in the first data row
        first_row: Sequence[Any] = ()
        pending: list[tuple[int, Sequence[Any]]] = []  # a trailer, unless more rows follow
        title = header[key] if self.named and not NUMERAL.match(header[key]) else None

        def fits(cells: Sequence[Any]) -> bool:
            """Return whether a row's cells line up with the header."""
            # Empty cells beyond the header's are harmless only if every row has as many.
            same_length = row_length < 0 or max(size, len(cells)) == max(size, row_length)
            return not self.delimiter or (
                same_length and len(cells) >= width and not count_filled(cells[size:])
            )

        def checked(rows: list[tuple[int, Sequence[Any]]]) -> Rows:
            """Yield `rows` and empty the list, raising if a row does not line up."""
            for number, cells in rows:
                if not fits(cells):
                    raise LogError(
                        f"{self.path}, row {number}: {len(cells)} cells under a header of {width}, "
                        f"so column {header[key]!r} is in doubt. "
                        f"{self._why_misfit(cells, first_row)}. {DATAFRAME_ADVICE}"
                    )
                yield number, cells
            rows.clear()

        for row in self.rows():
            number, cells = row
            if (
                len(cells) == row_length
                and self.delimiter
                and (cells[key] > " " and cells[key] != title and not pending)
                and (cells[0] < ":" or not number_first)
                and (row_length <= size or not any(cells[size:]))
            ):
                yield row  # as nearly every row does, so the tests above are cheap ones
                continue
            if not self.delimiter:
                cells = [*cells, *[""] * (width - len(cells))]
            if not count_filled(cells):
                if only_values and row_length >= 0 and (len(cells) >= width or width == 1):
                    data.doubtful_rows.append(number)
                continue
            value, first = str(cells[key]).strip() if key < len(cells) else "", str(cells[0])
            if row_length < 0 and fits(cells) and _UNIT.fullmatch(value):
                data.units = dict(zip(header, map(str, cells), strict=False))
                continue
            if not self.strict:
                if value == title or (row_length < 0 and re.fullmatch(r"[-=+\s]{3,}", first)):
                    continue
                is_text = not NUMERAL.match(first) and first.strip().lower() not in MISSING
                is_text |= not fits(cells) and bool(re.match(r"\s*\d+ [a-z]{4}", first))  # 9 rows
                stands_out = not fits(cells) or (
                    number_first and (width > 1 or " " in first.strip())
                )
                if row_length >= 0 and is_text and stands_out and len(pending) < _LONGEST_TRAILER:
                    pending.append((number, cells))
                    continue
                number_first = not is_text if row_length < 0 else number_first and not pending
            pending.append((number, cells))
            yield from checked(pending)
            if row_length < 0:
                first_row, row_length = cells, len(cells)
        if pending:
            data.notices.append(
                f"{self.path}: what follows the table, from row {pending[0][0]} on, is left out."
            )

    def _why_misfit(self, cells: Sequence[Any], first_row: Sequence[Any]) -> str:
        """Return the likely reason why a row's `cells` do not line up with the header."""
        longer, line = max(cells, first_row, key=len), self.delimiter.join(cells).strip()
        joined = re.sub(r"(?<![^,])([-+]?\d+),(\d+)(?![^,])", r"\1.\2", ",".join(longer))
        if self.delimiter == "," and joined.count(",") < len(self.header) < len(longer):
            return "If this row or the first has a decimal comma, put that number in quotes"
        if 2 * sum(bool(NUMERAL.match(cell)) for cell in cells) < len(cells):
            return f"It is no plain table: like console output, it has lines such as {line!r:.60}"
        return "This row or the first is cut short, or is of another kind than the rest"


def _rows_among(rows: Rows, numbers: set[int]) -> Rows:
    last = max(numbers)
    for row in rows:
        if row[0] in numbers:
            yield row
        if row[0] >= last:
            return


def normalised(name: Any) -> str:
    """Return a name without letter case, spaces and a leading comment mark, for comparison."""
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().split()).lstrip("#%/")


def words_of(name: str) -> list[str]:
    """Split a column's name into lower-case words, such as sinr and linear for `sinrLinear`."""
    name = re.sub(r"dB(m?)(?![a-z])", r" db\1 ", name).replace("mW", " mw")
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def is_position(name: str) -> bool:
    """Return whether `name` could be a column's number, counted from 1."""
    return bool(re.fullmatch(r"[1-9]\d{0,8}", name.strip(), re.ASCII))


def matches(header: Sequence[Any], name: str) -> list[int]:
    """Return the indices of the header cells that equal `name`, or else that match it.

    A name with `*` or `?` is a pattern. Any other matches a matrix's `name:1`, `name:2`, ...
    """
    cells, name = list(map(normalised, header)), normalised(name)
    pattern = name.replace("[", "[[]") + ("" if "*" in name or "?" in name else ":[0-9]*")
    same = [i for i, cell in enumerate(cells) if cell == name]
    return same or [i for i, cell in enumerate(cells) if cell and fnmatchcase(cell, pattern)]


def count_filled(cells: Sequence[Any]) -> int:
    """Return the number of cells that are not blank."""
    return sum(bool(str(cell).strip()) for cell in cells)
