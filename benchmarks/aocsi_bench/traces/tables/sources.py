"""Opening the files, DataFrames and arrays that are given as measured traces."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aocsi_bench.traces.tables.arrays import (
    array_table,
    frame_table,
    mat_table,
    parquet_table,
)
from aocsi_bench.traces.tables.records import json_table
from aocsi_bench.traces.tables.table import DATAFRAME_ADVICE, LazyTable, LogError, TableNotFound
from aocsi_bench.traces.tables.text import text_table
from aocsi_bench.traces.tables.unpacking import unpacked
from aocsi_bench.traces.tables.workbook import workbook_table
from aocsi_gym.io.text import decode, detect_encoding

Source = str | os.PathLike[str] | pd.DataFrame | pd.Series | np.ndarray

# Texts that would pass for tables, by how they start, and what to do with each.
_NOT_TABLES = {
    r"version https://git-lfs": "a Git LFS pointer, not the data. Fetch that with: git lfs pull",
    r"version \d\nrun ": f"an OMNeT++ result file, not a table. {DATAFRAME_ADVICE}, with "
    "user_column='vector'. For a .vec file, that is pandas.read_csv(path, sep='\\t', quoting=3, "
    "names=['vector', 'event', 'time', 'value']).dropna(), of which you keep the SINR's vectors",
    r"(?i)\s*<(\?xml|!doctype|html)": f"XML or a web page, not a table. {DATAFRAME_ADVICE}",
}


def contents(sources: Any) -> Iterator[tuple[Path, Any, bool]]:
    """Yield each source's name, its bytes or data, and whether a folder or archive held it."""
    alone = isinstance(sources, str | os.PathLike | pd.DataFrame | pd.Series | np.ndarray)
    if isinstance(sources, np.ndarray) and sources.ndim == 1 and sources.dtype.kind in "OU":
        alone = not all(isinstance(item, str | os.PathLike) for item in sources)
    sources = [sources] if alone else list(sources)
    if sources and all(isinstance(item, int | float | np.number) for item in sources):
        sources = [np.array(sources)]
    for number, source in enumerate(sources, 1):
        if isinstance(source, str | os.PathLike):
            yield from unpacked(Path(source))
        else:
            yield Path(f"data {number}" if len(sources) > 1 else "data"), source, False


def open_table(
    path: Path, content: Any, wanted: list[str], encoding: str | None, title: str | None
) -> LazyTable:
    """Return the table in `content`, whose format is detected from its bytes and not its name.

    `wanted` names the columns to look for, and `title` the worksheet of a workbook.
    """
    with _library_errors(path):
        if isinstance(content, pd.Series):
            content = content.to_frame("1" if content.name is None else content.name)
        if isinstance(content, pd.DataFrame):
            return frame_table(path, content)
        if not isinstance(content, bytes):
            return array_table(path, np.asanyarray(content))
        if content.startswith(b"PK\x03\x04"):
            return workbook_table(path, content, wanted, title)
        if content.startswith(b"\x93NUMPY"):
            return array_table(path, np.load(io.BytesIO(content), allow_pickle=False))
        if content.startswith(b"PAR1") and b"\0" in content:
            return parquet_table(path, content)
        if content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI"):
            return mat_table(path, content, wanted)
    try:
        text = decode(content, encoding, warn=False)
    except LookupError:
        raise LogError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        raise TableNotFound(
            f"{path} is not text ({error}). Is there no way to save it as CSV or .xlsx? "
            f"{DATAFRAME_ADVICE}"
        ) from None
    for start, what in _NOT_TABLES.items():
        if re.match(start, text):
            raise TableNotFound(f"{path} is {what}")
    with _library_errors(path):
        records = json_table(path, text, wanted)
    table = records or text_table(path, text, wanted)
    table.guessed_encoding = not (encoding or detect_encoding(content))
    return table


@contextmanager
def _library_errors(path: Path) -> Iterator[None]:
    """Turn whatever a library raises for a damaged file into a `LogError`."""
    try:
        yield
    except (LogError, MemoryError):
        raise
    except Exception as error:
        raise LogError(f"{path} cannot be read as a table: {error}. {DATAFRAME_ADVICE}") from None
