"""Finding where a table starts, among the ways to split its first rows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from aocsi_bench.sheets.table import MISSING, NUMERAL, filled, is_position, matches

HEADER_WITHIN = 200  # rows
COMMENT_MARKS = ("#", "%", "//")

Head = Sequence[Sequence[Any]]  # [row][cell]


@dataclass
class Start:
    """Where a table starts."""

    way: str  # the delimiter, or the worksheet
    first: int  # the index of the first row below the header
    header: list[str]
    named: bool = True


def named_starts(heads: Mapping[str, Head], wanted: Sequence[str]) -> list[Start]:
    """The rows that have all the names, best first: a title or a comment may spell them too."""
    names, found = [name for name in wanted if not is_position(name)], []
    for order, (way, head) in enumerate(heads.items() if names else ()):
        for at, cells in enumerate(head):
            if all(matches(cells, name) for name in names):
                below = [row for row in head[at + 1 : at + 30] if _is_data(row)]
                agrees = sum(filled(cells) <= len(row) <= len(cells) + 1 for row in below)
                agrees = 2 * agrees >= len(below) > 0
                spaced = way.startswith(" ")  # any sentence splits at spaces
                if any(map(_is_word, cells)) and (agrees or not spaced):
                    width = filled(cells)
                    rank = (width < 2, not agrees, spaced, -width, _is_comment(cells), at, order)
                    found.append((rank, Start(way, at + 1, _texts(cells))))
    if any("*" in name or "?" in name for name in names) and (own := likely_start(heads, wanted)):
        found.sort(key=lambda pair: pair[0])  # a pattern may fit a row of data too
        return [own] * all(matches(own.header, n) for n in names) + [s for _, s in found]
    return [start for _, start in sorted(found, key=lambda pair: pair[0])]


def likely_start(heads: Mapping[str, Head], wanted: Sequence[str]) -> Start | None:
    """The start of the table, judged by its shape alone. `heads` has the surest way first."""

    def shape(way: str) -> tuple[bool, int]:
        rows = [row for row in heads[way] if _is_data(row)] or list(filter(filled, heads[way]))
        width, count = (Counter(map(len, rows[-50:])).most_common(1) or [(0, 0)])[0]
        return width > 1 and count > 0.6 * len(rows[-50:]), width

    way = max(heads, key=lambda way: (shape(way)[0], shape(way)[1] > 0), default=None)
    if way is None or not (width := shape(way)[1]):
        return None
    head = heads[way]
    alike = [at for at, row in enumerate(head) if filled(row) and width - 1 <= len(row) <= width]
    full = [at for at in alike if len(head[at]) == width and _is_data(head[at])]
    if not full:
        return Start(way, alike[0] + 1, _texts(head[alike[0]]))
    numeric = [k for k in range(width) if any(_is_number(head[at][k]) for at in full[-10:])]

    def words(at: int) -> int:
        return sum(_is_word(head[at][k]) for k in numeric if k < len(head[at]))

    first = next((at for at in full if not words(at)), full[-1] + 1)
    above = [at for at in alike if at < first and words(at) and 2 * filled(head[at]) > width]
    trailing = not any(str(head[at][-1]).strip() for at in full)  # rows end in a delimiter
    above = [at for at in above if len(head[at]) == width or trailing]
    if above:
        at = max(above, key=lambda at: (filled(head[at]), not _is_comment(head[at]), -at))
        return Start(way, at + 1, _texts(head[at]))
    cells = _texts(head[full[0]])
    if _counts_columns(cells, wanted):
        return Start(way, full[0] + 1, cells)
    return Start(way, full[0], [str(k + 1) for k in range(width)], named=False)


def _counts_columns(cells: list[str], wanted: Sequence[str]) -> bool:
    """Whether a first row of numbers is a header: 0, 1, 2, or names that are no positions."""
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
