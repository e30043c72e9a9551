"""Tables in text files, whose cells are separated by a delimiter or by spaces."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, compress, islice
from pathlib import Path

from aocsi_bench.traces.tables.header import (
    COMMENT_MARKS,
    HEADER_WITHIN,
    likely_start,
    named_starts,
)
from aocsi_bench.traces.tables.numbers import SERIES_PROBLEM
from aocsi_bench.traces.tables.table import (
    DATAFRAME_ADVICE,
    NUMERAL,
    Columns,
    LogError,
    Rows,
    RowTable,
    TableNotFound,
)

_DELIMITERS = ("\t", ";", "|", ",", " ", "  ")  # the last allows single spaces inside a cell
_ONE_COLUMN = "\x1f"
_COMMENT = "\x1e"  # stands in for a comment line, so that rows keep their numbers
_COMMENT_LINE = re.compile(r"^[ \t]*(?:#|%|//).*", re.MULTILINE)
_LONGEST_HEAD = 2**21  # characters


def text_table(path: Path, text: str, wanted: Sequence[str], strict: bool = False) -> RowTable:
    """Return the table in `text` that has the `wanted` columns.

    If `strict`, every line below the header is a row, and none is a comment or a trailer.
    """
    lines = text[:_LONGEST_HEAD].split("\n", HEADER_WITHIN)[:HEADER_WITHIN]
    heads = {delimiter: [_split(line, delimiter) for line in lines] for delimiter in _DELIMITERS}
    start = next(iter(named_starts(heads, wanted)), None) or likely_start(heads, wanted)
    if start is None:
        raise TableNotFound(f"{path} is empty")
    width, delimiter = len(start.header), start.layout if len(start.header) > 1 else _ONE_COLUMN
    below = [cells for cells in heads[start.layout][start.first :] if len(cells) >= width]
    numbered = any(NUMERAL.match(cells[0]) for cells in below)
    offset = sum(map(len, lines[: start.first])) + start.first

    def replace_comment(match: re.Match[str]) -> str:
        """Replace a comment line, but keep a row that starts with a name such as #1, or #N/A."""
        cells = _split(match[0], delimiter, header=False)
        named = not numbered and len(cells) == width and any(map(NUMERAL.match, cells[1:]))
        is_row = match[0].lstrip().upper().startswith("#N/A") or (named and " " not in cells[0])
        return match[0] if is_row else _COMMENT

    def blocks() -> Iterator[list[str]]:
        """Yield the lines below the header in blocks, with comments replaced."""
        for block in _blocks(text, offset):
            if not strict and any(prefix in block for prefix in COMMENT_MARKS):
                block = _COMMENT_LINE.sub(replace_comment, block)
            block_lines = block.split("\n")
            yield (
                [_respaced(line, delimiter) for line in block_lines]
                if delimiter[0] == " "
                else block_lines
            )

    def rows() -> Rows:
        """Yield the number and cells of each row below the header."""
        reader = _reader(chain.from_iterable(blocks()), delimiter)
        number, skipped = start.first + 1, [_COMMENT]
        lines, seen = chain.from_iterable(blocks()), start.first  # read only for wrapped records
        try:
            for cells in reader:
                last = start.first + reader.line_num
                if last > number:
                    record, seen = list(islice(lines, number - 1 - seen, last - seen)), last
                    if _swallows_rows(record, reader.dialect.delimiter, width):
                        raise csv.Error("a quote that opens here is not closed in this row")
                if cells != skipped:
                    yield number, cells
                number = last + 1
        except csv.Error as error:
            too_long = "field limit" in str(error)
            problem = f"a cell {SERIES_PROBLEM}" if too_long else f"{error}. {DATAFRAME_ADVICE}"
            raise LogError(f"{path}, row {number}: {problem}") from None

    def rows_at(numbers: Collection[int]) -> Rows:
        """Yield the rows with these `numbers`, without splitting the lines between them."""
        chosen = bytearray(max(numbers) - start.first)
        for number in numbers:
            chosen[number - start.first - 1] = 1
        lines = chain.from_iterable(block.split("\n") for block in _blocks(text, offset))
        for number, line in zip(sorted(numbers), compress(lines, chosen), strict=True):
            yield number, _split(line, delimiter, header=False) + [""] * width

    return RowTable(path, start.header, delimiter, rows, strict, rows_at, named=start.named)


def text_columns(path: Path, text: str, wanted: Sequence[str]) -> Columns:
    """Read the `wanted` columns of a table that has no comments. `path` names it in errors."""
    table = text_table(path, text, wanted, strict=True)
    return table.read([table.index(name) for name in wanted])


def _blocks(text: str, begin: int) -> Iterator[str]:
    """Yield `text` from `begin` on, in blocks of whole lines."""
    while begin < len(text):
        end = text.find("\n", begin + 2**16) % (len(text) + 1)
        yield text[begin:end]
        begin = end + 1


def _reader(lines: Iterator[str], delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(
        lines, delimiter="\t" if delimiter == "  " else delimiter, skipinitialspace=True
    )


def _respaced(line: str, delimiter: str) -> str:
    if line == _COMMENT:
        return line
    return " ".join(line.split()) if delimiter == " " else re.sub(r"\s{2,}|\t", "\t", line.strip())


def _split(line: str, delimiter: str, header: bool = True) -> list[str]:
    if delimiter[0] == " ":
        line = _respaced(line, delimiter)
        if header:  # `% time SINR (dB)` has two names
            line = re.sub(r"\s(?=[(\[])", "", re.sub(r"^(#+|%+|//)\s", r"\1", line))
    try:
        return next(_reader(iter([line]), delimiter), [])
    except csv.Error:
        return []


def _swallows_rows(lines: list[str], delimiter: str, width: int) -> bool:
    """Return whether a multi-line record seems to be rows after a stray quote, not one cell."""
    return len(lines) > 20 or all(line.count(delimiter) >= width - 1 for line in lines[:2])
