"""Tables in .xlsx workbooks."""

import io
import warnings
from itertools import islice
from pathlib import Path
from typing import Any

from aocsi_bench.traces.tables.header import HEADER_WITHIN, likely_start, named_starts
from aocsi_bench.traces.tables.table import LogError, Rows, RowTable, TableNotFound
from aocsi_gym.model.checks import unknown


def workbook_table(path: Path, data: bytes, wanted: list[str], title: str | None) -> RowTable:
    """Return the worksheet called `title`, or else the one that has the `wanted` columns."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    worksheets = {worksheet.title: worksheet for worksheet in book.worksheets}
    if title is not None:
        if title not in worksheets:
            raise LogError(f"{path}: {unknown('sheet', title, worksheets)}")
        worksheets = {title: worksheets[title]}

    def rows(title: str) -> Rows:
        """Yield the number and cells of each row of a worksheet."""
        worksheets[title].reset_dimensions()  # some programs write a wrong size
        try:
            for number, cells in enumerate(worksheets[title].iter_rows(values_only=True), 1):
                yield number, list(map(_cell, cells))
        except Exception as error:
            raise LogError(f"{path}: the sheet {title!r} is damaged: {error}") from None

    heads: dict[str, Any] = {}
    for name in worksheets:
        head = [list(cells) for _, cells in islice(rows(name), HEADER_WITHIN)]
        width = max(map(len, head), default=0)
        heads[name] = [cells + [""] * (width - len(cells)) for cells in head]
    starts = named_starts(heads, wanted)
    if not starts:
        starts = [start for name in heads if (start := likely_start({name: heads[name]}, wanted))]
        starts.sort(key=lambda start: -len(start.header))
        starts = starts if wanted and all(map(str.isdigit, wanted)) else starts[:1]
    if not starts:
        raise TableNotFound(f"{path} is empty")
    if len(titles := dict.fromkeys(start.layout for start in starts)) > 1:
        raise LogError(f"{path}: the sheets {', '.join(titles)} all fit; choose one with --sheet")
    best = starts[0]
    return RowTable(
        path, best.header, "", lambda: islice(rows(best.layout), best.first, None), named=best.named
    )


def _cell(cell: Any) -> str | float:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return cell
    return "" if cell is None else str(cell)
