"""From whatever is offered as a log to its tables."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aocsi_bench.sheets.arrays import array_sheet, frame_sheet, mat_sheet, npy_sheet, parquet_sheet
from aocsi_bench.sheets.table import LogError, NotTheLog, Sheet
from aocsi_bench.sheets.text import text_sheet
from aocsi_bench.sheets.unpacking import unpacked
from aocsi_bench.sheets.workbook import workbook_sheet
from aocsi_gym.io.text import decode, detect_encoding

Source = str | os.PathLike[str] | pd.DataFrame | pd.Series | np.ndarray


def contents(sources: Any) -> Iterator[tuple[Path, Any, bool]]:
    """Each log's name, its bytes or data, and whether it was found in a folder or an archive."""
    alone = isinstance(sources, str | os.PathLike | pd.DataFrame | pd.Series | np.ndarray)
    if isinstance(sources, np.ndarray) and sources.ndim == 1 and sources.dtype.kind in "OU":
        alone = not all(isinstance(own, str | os.PathLike) for own in sources)
    sources = [sources] if alone else list(sources)
    if sources and all(isinstance(own, int | float | np.number) for own in sources):
        sources = [np.array(sources)]
    for number, source in enumerate(sources, 1):
        if isinstance(source, str | os.PathLike):
            yield from unpacked(Path(source))
        else:
            yield Path(f"data {number}" if len(sources) > 1 else "data"), source, False


def open_sheet(
    path: Path, content: Any, wanted: list[str], encoding: str | None, title: str | None
) -> Sheet:
    """The table in `content`, whose kind is told by its bytes and not by its name."""
    try:
        if isinstance(content, pd.Series):
            content = content.to_frame("1" if content.name is None else content.name)
        if isinstance(content, pd.DataFrame):
            return frame_sheet(path, content)
        if not isinstance(content, bytes):
            return array_sheet(path, np.asanyarray(content))
        if content.startswith(b"PK\x03\x04"):
            return workbook_sheet(path, content, wanted, title)
        if content.startswith(b"\x93NUMPY"):
            return npy_sheet(path, content)
        if content.startswith(b"PAR1") and b"\0" in content:
            return parquet_sheet(path, content)
        if content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI"):
            return mat_sheet(path, content, wanted)
    except (LogError, MemoryError):
        raise
    except Exception as error:  # each library has its own, for a damaged file
        raise LogError(f"{path} cannot be read as a table: {error}") from None
    try:
        text = decode(content, encoding)
    except LookupError:
        raise LogError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        raise NotTheLog(f"{path} is not text ({error}); save it as CSV or .xlsx") from None
    sheet = text_sheet(path, text, wanted)
    sheet.guessed_encoding = not (encoding or detect_encoding(content))
    return sheet
