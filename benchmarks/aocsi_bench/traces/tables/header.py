"""Finding a table's header among the first rows, under each delimiter or in each worksheet."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from aocsi_bench.traces.tables.table import MISSING, NUMERAL, count_filled, is_position, matches

HEADER_WITHIN = 200  # rows
COMMENT_MARKS = ("#", "%", "//")
_HEXADECIMAL = re.compile(r"\s*(?=\D*\d)[\da-f]{2}(?:[:-]?[\da-f]{2})+\s*", re.IGNORECASE)

Head = Sequence[Sequence[Any]]  # the first rows of a file, as [row][cell]


@dataclass
class Start:
    """A candidate for where a table starts, and its header."""

    layout: str  # the delimiter, or the worksheet
    first: int  # the index of the first row below the header
    header: list[str]
    named: bool = True


def named_starts(heads: Mapping[str, Head], wanted: Sequence[str]) -> list[Start]:
    """Return the starts whose header has all the `wanted` names, best first.

    There may be several, since a title or a comment may spell the names too. `heads` holds the
    first rows, by delimiter or by worksheet.
    """
    names, found = [name for name in wanted if not is_position(name)], []
    for order, (layout, head) in enumerate(heads.items() if names else ()):
        for i, cells in enumerate(head):
            if all(matches(cells, name) for name in names):
                below = [row for row in head[i + 1 : i + 30] if _is_data(row)]
                agrees = sum(count_filled(cells) <= len(row) <= len(cells) + 1 for row in below)
                agrees = 2 * agrees >= len(below) > 0
                spaced = layout.startswith(" ")  # any sentence splits at spaces
                if any(map(_is_word, cells)) and (agrees or not spaced):
                    width = count_filled(cells)
                    rank = (width < 2, not agrees, spaced, -width, _is_comment(cells), i, order)
                    found.append((rank, Start(layout, i + 1, _texts(cells))))
    starts = [start for _, start in sorted(found, key=lambda pair: pair[0])]
    # A pattern may match a row of data too, so the table's shape comes first.
    if any("*" in name or "?" in name for name in names) and (
        by_shape := likely_start(heads, wanted)
    ):
        return [by_shape] * all(matches(by_shape.header, name) for name in names) + starts
    return starts


def likely_start(heads: Mapping[str, Head], wanted: Sequence[str]) -> Start | None:
    """Return the table's start as judged by its shape alone, or None if there are no rows.

    `heads` holds the first rows by delimiter or by worksheet, with the most reliable first.
    """

    def shape(layout: str) -> tuple[bool, int]:
        """Return whether most rows have the same width of several cells, and the usual width."""
        rows = [row for row in heads[layout] if _is_data(row)] or list(
            filter(count_filled, heads[layout])
        )
        width, count = (Counter(map(len, rows[-50:])).most_common(1) or [(0, 0)])[0]
        return width > 1 and count > 0.6 * len(rows[-50:]), width

    layout = max(heads, key=lambda layout: (shape(layout)[0], shape(layout)[1] > 0), default=None)
    if layout is None or not (width := shape(layout)[1]):
        return None
    head = heads[layout]
    candidates = [
        i for i, row in enumerate(head) if count_filled(row) and width - 1 <= len(row) <= width
    ]
    full = [i for i in candidates if len(head[i]) == width and _is_data(head[i])]
    if not full:
        return Start(layout, candidates[0] + 1, _texts(head[candidates[0]]))
    # A header is one row. A column that has words in several holds labels, and shows no header.
    distinct = {tuple(head[i]) for i in full[-50:]}
    numeric = [k for k in range(width) if any(_is_number(head[i][k]) for i in full[-10:])]
    numeric = [k for k in numeric if sum(_is_word(row[k]) for row in distinct) < 2] or numeric

    def count_words(row: int) -> int:
        """Return how many of the numeric columns hold a word in this row."""
        cells = [str(head[row][k]) for k in numeric if k < len(head[row])]
        return sum(_is_word(cell) and not _HEXADECIMAL.fullmatch(cell) for cell in cells)

    first = next((i for i in full if not count_words(i)), full[-1] + 1)
    above = [
        i for i in candidates if i < first and count_words(i) and 2 * count_filled(head[i]) > width
    ]
    trailing = not any(str(head[i][-1]).strip() for i in full)  # rows end in a delimiter
    above = [i for i in above if len(head[i]) == width or trailing]
    if above:
        i = max(above, key=lambda i: (count_filled(head[i]), not _is_comment(head[i]), -i))
        return Start(layout, i + 1, _texts(head[i]))
    cells = _texts(head[full[0]])
    if _is_numeric_header(cells, wanted):
        return Start(layout, full[0] + 1, cells)
    return Start(layout, full[0], [str(k + 1) for k in range(width)], named=False)


def _is_numeric_header(cells: list[str], wanted: Sequence[str]) -> bool:
    """Return whether a first row of numbers is a header: 0, 1, 2, or names beyond any position."""
    names = [cell for cell in cells if cell]
    if not wanted or not set(wanted) <= set(names):
        return False
    counting = names in ([str(k + base) for k in range(len(names))] for base in (0, 1))
    beyond = any(not is_position(name) or int(name) > len(cells) for name in wanted)
    return beyond or (counting and len(names) > 1)


def _texts(cells: Sequence[Any]) -> list[str]:
    texts = [str(cell).strip() for cell in cells]
    return [texts[0].lstrip("#%/ ") or texts[0], *texts[1:]]


def _is_number(cell: Any) -> bool:
    return bool(NUMERAL.match(str(cell)))


def _is_word(cell: Any) -> bool:
    return not _is_number(cell) and str(cell).strip().lower() not in MISSING


def _is_comment(cells: Sequence[Any]) -> bool:
    return str(cells[0]).lstrip().startswith(COMMENT_MARKS)


def _is_data(cells: Sequence[Any]) -> bool:
    return any(map(_is_number, cells)) and not _is_comment(cells)
