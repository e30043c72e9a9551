"""Turning a column's cells into numbers, with one decimal mark for the whole column."""

import math
import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from aocsi_bench.traces.tables.table import DATAFRAME_ADVICE, MISSING, Columns

SERIES_PROBLEM = (
    f"holds a whole series, and a table has one value in a cell. {DATAFRAME_ADVICE}, with a row "
    "for each value: see Series.str.split and DataFrame.explode"
)
_NOT_CELLS = {
    r"(\[|([-+.\de]{1,30}[\s;]+){2}|([-+.\de]{1,30}, ?){2})[-+.]?\d": SERIES_PROBLEM,
    r"\w{1,30}=[-+.]?\d": f"is console output, not a table's cell. {DATAFRAME_ADVICE}",
}
_SIGNS = str.maketrans(dict.fromkeys("−–—‐‑‒－", "-") | dict.fromkeys("\xa0\u202f\u2009", " "))


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?", re.ASCII)


_FORMATS = {
    ".": (_pattern(".", ","), str.maketrans("", "", ", '")),
    ",": (_pattern(",", "."), str.maketrans(",", ".", ". '")),
}


def parse_numbers(
    data: Columns,
    column: int,
    may_be_thousands: bool,
    missing: Collection[str] = (),
    decimal: str | None = None,
    advice: str = ". If it means no value, pass it to --missing",
) -> np.ndarray:
    """Return a column as floats, with NaN where a value is missing.

    `1,234` takes its meaning from the column's other cells. If none settles it, it is a decimal
    unless `may_be_thousands`, and then it is an error. `missing` lists further cells that mean no
    value, `decimal` fixes the decimal mark, and `advice` ends the error for a cell that is no
    number.
    """
    absent = MISSING | set(map(_cleaned, missing))
    sentinels = [value for text in missing if (value := _parse(_cleaned(text), ".")) is not None]
    sentinels += [float(text) for text in absent & {"inf", "-inf"}]
    cells = data.cells[column]
    if isinstance(cells, np.ndarray):
        if cells.dtype.kind in "Mm":
            raise data.error(column, 0, "is not a number")
        values = np.where(np.isin(cells, sentinels), np.nan, cells)
        if np.isinf(values).any():
            raise data.error(column, int(np.isinf(values).argmax()), f"is not a number{advice}")
        return values
    codes, cells = pd.factorize(np.array(cells, object))
    texts = [_cleaned(cell) if isinstance(cell, str) else cell for cell in cells]
    texts = [math.nan if text in absent else text for text in texts]
    dot, comma = (np.array([_parse(text, mark) for text in texts], object) for mark in ".,")

    def fail(flags: np.ndarray, problem: str) -> None:
        """Raise at the first row whose distinct cell is flagged, if any is."""
        if flags.any():
            raise data.error(column, int(flags[codes].argmax()), problem)

    no_dot, no_comma = np.equal(dot, None), np.equal(comma, None)  # type: ignore[call-overload]
    if (no_dot & no_comma).any():
        for start, problem in _NOT_CELLS.items():
            fail(no_dot & no_comma & [bool(re.match(start, str(text))) for text in texts], problem)
        fail(no_dot & no_comma, f"is not a number{advice}")
    if decimal is None and (no_dot.any() or no_comma.any()):
        decimal = "," if no_dot[codes].sum() > no_comma[codes].sum() else "."
    elif decimal is None:
        ambiguous = np.array([isinstance(text, str) for text in texts]) & (dot != comma)
        has_comma = ambiguous & np.array(["," in str(text) for text in texts])
        if may_be_thousands and (has_comma.any() or data.delimiter == ";"):
            fail(ambiguous, "may have a decimal mark or a thousands mark; pass --decimal")
        decimal = "," if has_comma.any() else "."
    fail(no_dot if decimal == "." else no_comma, f"does not have the decimal mark {decimal!r}")
    values = (dot if decimal == "." else comma).astype(float)
    values[np.isin(values, sentinels)] = np.nan
    fail(np.isinf(values), "is too large")
    return values[codes]


def decimal_mark(cells: Iterable[str]) -> str:
    """Return the decimal mark, "." or ",", with which more of these cells are numbers."""
    texts = list(map(_cleaned, cells))
    return max(".,", key=lambda mark: sum(_parse(text, mark) is not None for text in texts))


def _cleaned(text: str) -> str:
    return (text if text.isascii() else text.translate(_SIGNS)).strip().lower()


def _parse(text: Any, mark: str) -> float | None:
    if not isinstance(text, str):
        return float(text)
    pattern, to_python = _FORMATS[mark]
    return float(text.translate(to_python)) if pattern.fullmatch(text) else None
