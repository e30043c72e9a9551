"""Opening the files, DataFrames and arrays that are given as measured traces."""

import io
import os
from collections.abc import Iterator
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
from aocsi_bench.traces.tables.table import LazyTable, LogError, TableNotFound
from aocsi_bench.traces.tables.text import text_table
from aocsi_bench.traces.tables.unpacking import unpacked
from aocsi_bench.traces.tables.workbook import workbook_table
from aocsi_gym.io.text import decode, detect_encoding

Source = str | os.PathLike[str] | pd.DataFrame | pd.Series | np.ndarray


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
    try:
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
    except (LogError, MemoryError):
        raise
    except Exception as error:  # each library raises a different type for a damaged file
        raise LogError(f"{path} cannot be read as a table: {error}") from None
    try:
        text = decode(content, encoding)
    except LookupError:
        raise LogError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        raise TableNotFound(f"{path} is not text ({error}); save it as CSV or .xlsx") from None
    table = text_table(path, text, wanted)
    table.guessed_encoding = not (encoding or detect_encoding(content))
    return table
