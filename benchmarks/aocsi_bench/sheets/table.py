"""A table whose header is known, and the cells of the columns that are asked for."""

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
_UNIT = re.compile(r"[\[(]?(dBm?|lin|linear|m?W)[\])]?", re.IGNORECASE)
_LONGEST_TRAILER = 20  # rows

Rows = Iterator[tuple[int, Sequence[Any]]]  # row number as an editor shows it, and cells


class LogError(ValueError):
    """A log cannot be read, or could be read in more than one way."""


class NotTheLog(LogError):
    """A file does not hold the table that is asked for. In a folder, it is passed over."""


@dataclass
class Columns:
    """The cells of some columns: lists of texts and a workbook's numbers, or typed arrays."""

    path: Path
    delimiter: str
    names: list[str]
    cells: list[Any]  # [column][data row]
    row_numbers: Any
    doubtful_rows: list[int] = field(default_factory=list)  # left out: blank, or all missing?
    units: dict[str, str] = field(default_factory=dict)  # by name, from a row below the header
    notices: list[str] = field(default_factory=list)

    def error(self, column: int, at: int, problem: str) -> LogError:
        """An error that points at one cell."""
        where = f"{self.path}, row {self.row_numbers[at]}, column {self.names[column]!r}"
        cell = self.cells[column][at]
        cell = cell.item() if isinstance(cell, np.generic) else cell
        return LogError(f"{where}: {cell!r:.60} {problem}")

    def take(self, rows: np.ndarray) -> "Columns":
        """The table of these rows, given by index."""
        cells = [c[rows] if isinstance(c, np.ndarray) else [c[k] for k in rows] for c in self.cells]
        return replace(self, cells=cells, row_numbers=np.asarray(self.row_numbers)[rows])


@dataclass
class Sheet:
    """A table that is not read yet. Without a header, its columns are called 1, 2 and so on."""

    path: Path
    header: list[str]
    named: bool = field(default=True, kw_only=True)
    guessed_encoding: bool = field(default=False, kw_only=True)
    notices: list[str] = field(default_factory=list, kw_only=True)

    def read(self, places: Sequence[int], only: Collection[int] | int | None = None) -> Columns:
        """The columns at `places`; with `only`, just that many rows, or those numbered so."""
        raise NotImplementedError

    def places(self, name: str) -> list[int]:
        """The columns that a name, a pattern or a number from 1 stands for."""
        places = matches(self.header, name)
        if not places and is_position(name) and int(name) <= len(self.header):
            return [int(name) - 1]
        if not places:
            known = [own for own in self.header if own][:100]
            hint = ". If those look garbled, pass --encoding" * (not name.isascii())
            hint += ". It has no header, so give columns by number" * (not self.named)
            raise NotTheLog(f"{self.path}: {unknown('column', name, known)}{hint}")
        if len(places) == 1 or plain(self.header[places[0]]) != plain(name):
            return places
        exact = [at for at in places if self.header[at] == name]
        if len(exact) != 1:
            numbers = " and ".join(str(at + 1) for at in places)
            raise LogError(f"{self.path}: columns {numbers} are both called {name!r}; give one")
        return exact

    def place(self, name: str) -> int:
        """The one column that `name` stands for."""
        first, *others = self.places(name)
        if others:
            raise LogError(f"{self.path}: {name!r} fits {len(others) + 1} columns; name one")
        return first


@dataclass
class RowSheet(Sheet):
    """A table that is read row by row: a text, or a worksheet if there is no delimiter."""

    delimiter: str
    rows: Callable[[], Rows]  # those below the header
    strict: bool = False  # no trailer, and no second header

    def read(self, places: Sequence[int], only: Collection[int] | int | None = None) -> Columns:
        names = [self.header[at] for at in places]
        table = Columns(self.path, self.delimiter, names, [[] for _ in places], array("q"))
        rows = self._data_rows(table, places)
        if only is not None:
            rows = islice(rows, only) if isinstance(only, int) else _rows_among(rows, set(only))
        add_number = table.row_numbers.append
        adders = [(column.append, at) for column, at in zip(table.cells, places, strict=True)]
        while True:
            done = len(table.row_numbers)
            for number, cells in islice(rows, 2**15):
                add_number(number)
                for add, at in adders:
                    add(cells[at])
            if len(table.row_numbers) == done:
                break
            for column in table.cells:  # equal cells share one object, to save memory
                seen: dict[Any, Any] = {}
                column[done:] = map(seen.setdefault, column[done:], column[done:])
        if not table.row_numbers:
            raise NotTheLog(f"{self.path} has a header and no rows")
        table.doubtful_rows = [n for n in table.doubtful_rows if n < table.row_numbers[-1]]
        return table

    def _data_rows(self, table: Columns, places: Sequence[int]) -> Rows:
        """Rows without blank ones, units, further headers and a trailer, which `table` notes."""
        header, key, size = self.header, places[0], len(self.header)
        width = max(*places, *(at for at, cell in enumerate(header) if cell)) + 1
        # With no other column, an empty row cannot be told from a row of empty cells.
        only_values = len(places) == filled(header)
        usual, numbered = -1, False  # the first row's length, and whether a number starts it
        held: list[tuple[int, Sequence[Any]]] = []  # a trailer, unless more rows follow
        title = header[key] if self.named and not NUMERAL.match(header[key]) else None

        def fits(cells: Sequence[Any]) -> bool:
            # Empty cells beyond the header's are harmless only if every row has as many.
            alike = usual < 0 or max(size, len(cells)) == max(size, usual)
            return not self.delimiter or (
                alike and len(cells) >= width and not filled(cells[size:])
            )

        def checked(rows: list[tuple[int, Sequence[Any]]]) -> Rows:
            for number, cells in rows:
                if not fits(cells):
                    raise LogError(
                        f"{self.path}, row {number}: {len(cells)} cells under a header of {width}, "
                        f"so column {header[key]!r} is in doubt. Is this row or the first cut "
                        "short, or a decimal comma not in quotes?"
                    )
                yield number, cells
            rows.clear()

        for row in self.rows():
            number, cells = row
            if (
                len(cells) == usual
                and self.delimiter
                and (cells[key] > " " and cells[key] != title and not held)
                and (cells[0] < ":" or not numbered)
                and (usual <= size or not any(cells[size:]))
            ):
                yield row  # as nearly every row does, so the tests above are cheap ones
                continue
            if not self.delimiter:
                cells = [*cells, *[""] * (width - len(cells))]
            if not filled(cells):
                if only_values and usual >= 0 and (len(cells) >= width or width == 1):
                    table.doubtful_rows.append(number)
                continue
            value, first = str(cells[key]).strip() if key < len(cells) else "", str(cells[0])
            if usual < 0 and fits(cells) and _UNIT.fullmatch(value):
                table.units = dict(zip(header, map(str, cells), strict=False))
                continue
            if not self.strict:
                if value == title or (usual < 0 and re.fullmatch(r"[-=+\s]{3,}", first)):
                    continue
                words = not NUMERAL.match(first) and first.strip().lower() not in MISSING
                words |= not fits(cells) and bool(re.match(r"\s*\d+ [a-z]{4}", first))  # 9 rows
                apart = not fits(cells) or (numbered and (width > 1 or " " in first.strip()))
                if usual >= 0 and words and apart and len(held) < _LONGEST_TRAILER:
                    held.append((number, cells))
                    continue
                numbered = not words if usual < 0 else numbered and not held
            held.append((number, cells))
            yield from checked(held)
            usual = len(cells) if usual < 0 else usual
        if held:
            table.notices.append(
                f"{self.path}: what follows the table, from row {held[0][0]} on, is left out."
            )


def _rows_among(rows: Rows, numbers: set[int]) -> Rows:
    last = max(numbers)
    for row in rows:
        if row[0] in numbers:
            yield row
        if row[0] >= last:
            return


def plain(name: Any) -> str:
    """A name without letter case, spaces and a comment's mark."""
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().split()).lstrip("#%/")


def words_of(name: str) -> list[str]:
    """The words of a column's name, such as sinr and linear of `sinrLinear`."""
    name = re.sub(r"dB(m?)(?![a-z])", r" db\1 ", name).replace("mW", " mw")
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def is_position(name: str) -> bool:
    """Whether this could be a column's number."""
    return bool(re.fullmatch(r"[1-9]\d{0,8}", name.strip(), re.ASCII))


def matches(header: Sequence[Any], name: str) -> list[int]:
    """The cells that spell `name`, or else fit it as a pattern or as a matrix's `name:1`, ..."""
    cells, name = list(map(plain, header)), plain(name)
    pattern = name.replace("[", "[[]") + ("" if "*" in name or "?" in name else ":[0-9]*")
    same = [at for at, cell in enumerate(cells) if cell == name]
    return same or [at for at, cell in enumerate(cells) if cell and fnmatchcase(cell, pattern)]


def filled(cells: Sequence[Any]) -> int:
    """How many cells are not blank."""
    return sum(bool(str(cell).strip()) for cell in cells)
