"""Finding named columns in a text or .xlsx file, however it was saved."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from aocsi_gym.io.text import decode, detect_encoding
from aocsi_gym.model.checks import unknown

MAX_LOG_BYTES = 512 * 2**20
_HEADER_WITHIN = 200  # rows
_DELIMITERS = "\t;,|"
_ONE_COLUMN = "\x1f"
_UNIT = re.compile(r"[\[(]?dBm?[\])]?", re.IGNORECASE)

Rows = Iterator[tuple[int, Sequence[Any]]]  # row number as an editor shows it, and cells


class LogError(ValueError):
    """A log cannot be read, or could be read in more than one way."""


@dataclass
class Columns:
    """The cells of some columns. They are texts, or numbers from a workbook."""

    path: Path
    delimiter: str
    names: list[str]
    cells: list[list[Any]]  # [column][data row]
    row_numbers: list[int] = field(default_factory=list)
    doubtful_rows: list[int] = field(default_factory=list)  # left out: blank, or all missing?
    guessed_encoding: bool = False

    def error(self, column: int, at: int, problem: str) -> LogError:
        """An error that points at one cell."""
        where = f"{self.path}, row {self.row_numbers[at]}, column {self.names[column]!r}"
        return LogError(f"{where}: {self.cells[column][at]!r:.60} {problem}")


def read_columns(
    path: Path, wanted: Sequence[str], encoding: str | None = None, sheet: str | None = None
) -> Columns:
    """The columns named `wanted`, whatever their letter case and spaces."""
    if not path.is_file():
        raise LogError(f"there is no log file {path}")
    _check_size(path, path.stat().st_size)
    data = path.read_bytes()
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(path, data, wanted, sheet)
    try:
        text = decode(data, encoding)
    except LookupError:
        raise LogError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        raise LogError(f"{path} is not text ({error}); save it as CSV or .xlsx") from None
    table = text_columns(path, text, wanted)
    table.guessed_encoding = not (encoding or detect_encoding(data))
    return table


def text_columns(path: Path, text: str, wanted: Sequence[str]) -> Columns:
    """`read_columns` for a text that is decoded already. `path` is its name in errors."""
    lines = text.split("\n")
    heads = {mark: [_split(line, mark) for line in lines[:_HEADER_WITHIN]] for mark in _DELIMITERS}
    found = [(at, mark) for mark, head in heads.items() for at in _headers(head, wanted)]
    if not found:
        raise _no_column(path, heads.values(), wanted)
    at, mark = _best_header(found, heads)
    header = heads[mark][at]
    mark = mark if len(header) > 1 else _ONE_COLUMN
    rows = _text_rows(path, lines, at + 1, mark, len(header))
    return _collect(path, mark, header, rows, wanted)


def _split(line: str, mark: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])
    except csv.Error:
        return []


def _text_rows(path: Path, lines: list[str], first: int, mark: str, width: int) -> Rows:
    reader = csv.reader(islice(lines, first, None), delimiter=mark, skipinitialspace=True)
    number = first + 1
    try:
        for cells in reader:
            last = first + reader.line_num
            if last > number and _swallows_rows(lines[number - 1 : last], mark, width):
                raise csv.Error("a quote that opens here is not closed in this row")
            yield number, cells
            number = last + 1
    except csv.Error as error:
        raise LogError(f"{path}, row {number}: {error}") from None


def _swallows_rows(lines: list[str], mark: str, width: int) -> bool:
    """Whether a record of several lines looks like rows after a stray quote, not a wrapped cell."""
    return len(lines) > 20 or all(line.count(mark) >= width - 1 for line in lines[:2])


def _read_workbook(path: Path, data: bytes, wanted: Sequence[str], sheet: str | None) -> Columns:
    import openpyxl

    try:
        _check_size(
            path, sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).filelist)
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise LogError(f"{path} is not an .xlsx workbook: {error}") from None
    sheets = {own.title: own for own in book.worksheets}
    if sheet is not None:
        if sheet not in sheets:
            raise LogError(f"{path}: {unknown('sheet', sheet, sheets)}")
        sheets = {sheet: sheets[sheet]}

    def rows(title: str) -> Rows:
        sheets[title].reset_dimensions()  # some programs write a wrong size
        for number, cells in enumerate(sheets[title].iter_rows(values_only=True), 1):
            yield number, [_from_workbook(cell) for cell in cells]

    heads = {title: [cells for _, cells in islice(rows(title), _HEADER_WITHIN)] for title in sheets}
    found = [(at, title) for title, head in heads.items() for at in _headers(head, wanted)]
    titles = list(dict.fromkeys(title for _, title in found))
    if not found:
        raise _no_column(path, heads.values(), wanted)
    if len(titles) > 1:
        raise LogError(f"{path}: the sheets {', '.join(titles)} all fit; choose one with --sheet")
    at, title = _best_header(found, heads)
    return _collect(path, "", heads[title][at], islice(rows(title), at + 1, None), wanted)


def _from_workbook(cell: Any) -> str | float:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return cell
    return "" if cell is None else str(cell)


def _plain(name: Any) -> str:
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().split()).lstrip("#")


def _headers(head: Sequence[Sequence[Any]], wanted: Sequence[str]) -> list[int]:
    names = set(map(_plain, wanted))
    return [at for at, cells in enumerate(head) if names <= set(map(_plain, cells))]


def _best_header(found: list[tuple[int, str]], heads: dict[str, Any]) -> tuple[int, str]:
    """The first of the widest candidates: a title may spell a column's name too."""
    return min(found, key=lambda pair: (-_filled(heads[pair[1]][pair[0]]), pair[0]))


def _filled(cells: Sequence[Any]) -> int:
    return sum(bool(str(cell).strip()) for cell in cells)


def _words(cells: Sequence[Any]) -> int:
    return sum(any(map(str.isalpha, str(cell))) for cell in cells)


def _no_column(path: Path, heads: Iterable[Any], wanted: Sequence[str]) -> LogError:
    def likely_header(head: list[list[Any]]) -> list[Any]:
        usual = Counter(len(cells) for cells in head if _filled(cells)).most_common(1)
        alike = [cells for cells in head if usual and len(cells) == usual[0][0]]
        return max(alike[:20], key=_words, default=[])

    header = max(map(likely_header, heads), key=len)
    names = [str(cell).strip() for cell in header if str(cell).strip()]
    if not names:
        return LogError(f"{path} is empty")
    lacking = next((name for name in wanted if _plain(name) not in map(_plain, names)), wanted[0])
    hint = ". If those look garbled, pass --encoding" * (not lacking.isascii())
    return LogError(f"{path}: {unknown('column', lacking, names)}{hint}")


def _position(path: Path, header: Sequence[Any], name: str) -> int:
    places = [at for at, cell in enumerate(header) if _plain(cell) == _plain(name)]
    exact = [at for at in places if str(header[at]).strip() == name]
    if len(places) > 1 and len(exact) != 1:
        numbers = " and ".join(str(at + 1) for at in places)
        raise LogError(f"{path}: columns {numbers} are both called {name!r}; rename one")
    return (exact or places)[0]


def _collect(
    path: Path, mark: str, header: Sequence[Any], rows: Rows, wanted: Sequence[str]
) -> Columns:
    places = [_position(path, header, name) for name in wanted]
    table = Columns(path, mark, [str(header[at]).strip() for at in places], [[] for _ in places])
    width = max(at for at, cell in enumerate(header) if str(cell).strip()) + 1
    # With no other column, an empty row cannot be told from a row of empty cells.
    only_values = len(places) == _filled(header)
    blank_rows: list[int] = []
    usual = None
    for number, cells in rows:
        if not mark:
            cells = [*cells, *[""] * (width - len(cells))]
        if (len(cells) < width or not str(cells[places[0]]).strip()) and not _filled(cells):
            if only_values and table.row_numbers and (len(cells) >= width or width == 1):
                blank_rows.append(number)
            continue
        # Empty cells beyond the header's are harmless only if every row has as many.
        extra = max(0, len(cells) - len(header))
        usual = extra if usual is None else usual
        if mark and (len(cells) < width or extra != usual or (extra and _filled(cells[-extra:]))):
            raise LogError(
                f"{path}, row {number}: {len(cells)} cells under a header of {width}, so column "
                f"{table.names[0]!r} is in doubt. Is this row or the first cut short, or a decimal "
                "comma not in quotes?"
            )
        if not table.row_numbers and _UNIT.fullmatch(str(cells[places[0]]).strip()):
            continue
        table.row_numbers.append(number)
        for column, at in zip(table.cells, places, strict=True):
            column.append(cells[at])
    if not table.row_numbers:
        raise LogError(f"{path} has a header and no rows")
    table.doubtful_rows = [number for number in blank_rows if number < table.row_numbers[-1]]
    return table


def _check_size(path: Path, size: int) -> None:
    if size > MAX_LOG_BYTES:
        raise LogError(f"{path} holds {size:,} bytes; the limit is {MAX_LOG_BYTES // 2**20} MiB")
