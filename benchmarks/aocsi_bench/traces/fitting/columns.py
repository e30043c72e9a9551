"""The labels in a column, and the list of columns that a caller can choose from."""

import shlex
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from aocsi_bench.traces.fitting.values import POWER_WORDS
from aocsi_bench.traces.tables.table import (
    MISSING,
    NUMERAL,
    Columns,
    LazyTable,
    normalised,
    words_of,
)

_VALUE_WORDS = {"snr", "sinr", "snir", "sir", "cinr", "rssnr", "cqi", "lqi"} | POWER_WORDS
_USER_WORDS = {"user", "userid", "ue", "ueid", "imsi", "imei", "rnti", "crnti", "device", "phone"}


def labels(cells: Any) -> tuple[np.ndarray, list[str]]:
    """Return each row's index into the column's distinct cells, and those cells as tidy texts."""
    cells = cells if isinstance(cells, np.ndarray) else np.array(cells, object)
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    texts = [
        ("" if np.isnan(cell) else repr(float(cell)).removesuffix(".0"))
        if isinstance(cell, float)
        else unicodedata.normalize("NFC", " ".join(str(cell).split()))
        for cell in distinct
    ]
    merged, names = pd.factorize(np.array(texts, object))
    return merged[codes], list(names)


def as_numbers(texts: list[str]) -> np.ndarray:
    """Return labels as numbers, with NaN for each that is not a finite one."""
    numbers = pd.to_numeric(np.array(texts, object), errors="coerce").astype(float)
    return np.where(np.abs(numbers) < 1e30, numbers, np.nan)


def list_columns(table: LazyTable, sample: Columns, time: int | None) -> str:
    """Return the error message for a call that names no column, which lists the candidates."""
    numeric = {}
    for i, name in enumerate(table.header):
        known = [text for text in labels(sample.cells[i])[1] if text.lower() not in MISSING]
        if name and i != time and known and all(map(NUMERAL.match, known)):
            numeric[name] = f"{shlex.quote(name)} ({', '.join(text[:12] for text in known[:3])})"
    likely = [name for name in numeric if any(word in normalised(name) for word in _VALUE_WORDS)]
    users = [name for name in table.header if names_users(name)]
    parts = {
        "Likely": [numeric[name] for name in likely],
        "Other numbers" if likely else "Numbers": [
            numeric[name] for name in numeric if name not in likely + users
        ],
        "For --user-column": users,
        "Time": [] if time is None else [table.header[time]],
    }
    lines = [f"  {title}: {', '.join(entries[:30])}" for title, entries in parts.items() if entries]
    return "\n".join([f"name the values' column of {table.path} with --column", *lines])


def names_users(name: str) -> bool:
    """Return whether a column's name says it holds users, as `UE id` does and `ue1` does not."""
    words = set(words_of(name)) - {"id", "name", "index", "idx", "no"}
    return bool(words) and words <= _USER_WORDS and not any(map(str.isdigit, name))
