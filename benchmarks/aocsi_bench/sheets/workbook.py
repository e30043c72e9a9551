"""Tables in .xlsx workbooks."""

import io
import warnings
from itertools import islice
from pathlib import Path
from typing import Any

from aocsi_bench.sheets.header import HEADER_WITHIN, likely_start, named_starts
from aocsi_bench.sheets.table import LogError, NotTheLog, Rows, RowSheet
from aocsi_gym.model.checks import unknown


def workbook_sheet(path: Path, data: bytes, wanted: list[str], title: str | None) -> RowSheet:
    """The worksheet that has the `wanted` columns, or the one called `title`."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets = {own.title: own for own in book.worksheets}
    if title is not None:
        if title not in sheets:
            raise LogError(f"{path}: {unknown('sheet', title, sheets)}")
        sheets = {title: sheets[title]}

    def rows(title: str) -> Rows:
        sheets[title].reset_dimensions()  # some programs write a wrong size
        try:
            for number, cells in enumerate(sheets[title].iter_rows(values_only=True), 1):
                yield number, list(map(_cell, cells))
        except Exception as error:
            raise LogError(f"{path}: the sheet {title!r} is damaged: {error}") from None

    heads: dict[str, Any] = {}
    for own in sheets:
        head = [list(cells) for _, cells in islice(rows(own), HEADER_WITHIN)]
        width = max(map(len, head), default=0)
        heads[own] = [cells + [""] * (width - len(cells)) for cells in head]
    starts = named_starts(heads, wanted)
    if not starts:
        starts = [start for own in heads if (start := likely_start({own: heads[own]}, wanted))]
        starts.sort(key=lambda start: -len(start.header))
        starts = starts if wanted and all(map(str.isdigit, wanted)) else starts[:1]
    if not starts:
        raise NotTheLog(f"{path} is empty")
    if len(titles := dict.fromkeys(start.way for start in starts)) > 1:
        raise LogError(f"{path}: the sheets {', '.join(titles)} all fit; choose one with --sheet")
    best = starts[0]
    return RowSheet(
        path, best.header, "", lambda: islice(rows(best.way), best.first, None), named=best.named
    )


def _cell(cell: Any) -> str | float:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return cell
    return "" if cell is None else str(cell)
