"""Tables in text, separated by a mark or by spaces."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from aocsi_bench.sheets.header import COMMENT_MARKS, HEADER_WITHIN, likely_start, named_starts
from aocsi_bench.sheets.table import NUMERAL, Columns, LogError, NotTheLog, Rows, RowSheet

_DELIMITERS = ("\t", ";", "|", ",", " ", "  ")  # the last allows single spaces inside a cell
_ONE_COLUMN = "\x1f"
_COMMENT = "\x1e"  # stands in for a comment line, so that rows keep their numbers
_COMMENT_LINE = re.compile(r"^[ \t]*(?:#|%|//).*", re.MULTILINE)
_LONGEST_HEAD = 2**21  # characters


def text_sheet(path: Path, text: str, wanted: Sequence[str], strict: bool = False) -> RowSheet:
    """The table that has the `wanted` columns. If `strict`, all lines below its header are rows."""
    lines = text[:_LONGEST_HEAD].split("\n", HEADER_WITHIN)[:HEADER_WITHIN]
    heads = {mark: [_split(line, mark) for line in lines] for mark in _DELIMITERS}
    start = next(iter(named_starts(heads, wanted)), None) or likely_start(heads, wanted)
    if start is None:
        raise NotTheLog(f"{path} is empty")
    width, mark = len(start.header), start.way if len(start.header) > 1 else _ONE_COLUMN
    below = [cells for cells in heads[start.way][start.first :] if len(cells) >= width]
    numbered = any(NUMERAL.match(cells[0]) for cells in below)
    offset = sum(map(len, lines[: start.first])) + start.first

    def comment(match: re.Match[str]) -> str:
        """A row may start with a comment's mark too, as a name or as #N/A."""
        cells = _split(match[0], mark, header=False)
        named = not numbered and len(cells) == width and any(map(NUMERAL.match, cells[1:]))
        is_row = match[0].lstrip().upper().startswith("#N/A") or (named and " " not in cells[0])
        return match[0] if is_row else _COMMENT

    def blocks() -> Iterator[list[str]]:
        at = offset
        while at < len(text):
            end = text.find("\n", at + 2**16) % (len(text) + 1)
            block, at = text[at:end], end + 1
            if not strict and any(own in block for own in COMMENT_MARKS):
                block = _COMMENT_LINE.sub(comment, block)
            own = block.split("\n")
            yield [_respaced(line, mark) for line in own] if mark[0] == " " else own

    def rows() -> Rows:
        reader = _reader(chain.from_iterable(blocks()), mark)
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
            raise LogError(f"{path}, row {number}: {error}") from None

    return RowSheet(path, start.header, mark, rows, strict, named=start.named)


def text_columns(path: Path, text: str, wanted: Sequence[str]) -> Columns:
    """The `wanted` columns of a table that has no comments. `path` is its name in errors."""
    sheet = text_sheet(path, text, wanted, strict=True)
    return sheet.read([sheet.place(name) for name in wanted])


def _reader(lines: Iterator[str], mark: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(lines, delimiter="\t" if mark == "  " else mark, skipinitialspace=True)


def _respaced(line: str, mark: str) -> str:
    if line == _COMMENT:
        return line
    return " ".join(line.split()) if mark == " " else re.sub(r"\s{2,}|\t", "\t", line.strip())


def _split(line: str, mark: str, header: bool = True) -> list[str]:
    if mark[0] == " ":
        line = _respaced(line, mark)
        if header:  # `% time SINR (dB)` has two names
            line = re.sub(r"\s(?=[(\[])", "", re.sub(r"^(#+|%+|//)\s", r"\1", line))
    try:
        return next(_reader(iter([line]), mark), [])
    except csv.Error:
        return []


def _swallows_rows(lines: list[str], mark: str, width: int) -> bool:
    """Whether a record of several lines looks like rows after a stray quote, not a wrapped cell."""
    return len(lines) > 20 or all(line.count(mark) >= width - 1 for line in lines[:2])
