"""Tables whose columns are typed already: DataFrames, arrays, Parquet, .npy and .mat."""

import io
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aocsi_bench.sheets.table import Columns, LogError, NotTheLog, Sheet, matches
from aocsi_bench.sheets.unpacking import check_size

_MAT_NUMBERS = ("double", "single", "logical", "int", "uint")


@dataclass
class ArraySheet(Sheet):
    """A table that is read column by column."""

    column: Callable[[int], Any]

    def read(self, places: Sequence[int], only: Collection[int] | int | None = None) -> Columns:
        rows = slice(only) if only is None or isinstance(only, int) else np.array(sorted(only)) - 1
        columns = [pd.Series(self.column(at), copy=False) for at in places]
        numbers = np.arange(1, len(columns[0]) + 1)
        if not len(numbers):
            raise NotTheLog(f"{self.path} has no rows")
        cells = [_cells(column.iloc[rows]) for column in columns]
        return Columns(self.path, "", [self.header[at] for at in places], cells, numbers[rows])


def _cells(column: pd.Series) -> Any:
    kind = column.dtype.kind
    if kind in "Mm":
        return (column.dt.tz_convert(None) if hasattr(column.dtype, "tz") else column).to_numpy()
    if kind in "iub" and not column.hasnans:
        return column.to_numpy(np.int64 if kind == "b" else None)
    if kind == "f" and column.dtype.itemsize < 8:  # as printed, so that 0.1 stays on an edge at 0.1
        values, codes = np.unique(column.to_numpy("f4", na_value=np.nan), return_inverse=True)
        return values.astype(str).astype(float)[codes]
    if kind in "iubf":
        return column.to_numpy(float, na_value=np.nan)
    texts = (cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in column)
    return ["" if absent else str(text) for text, absent in zip(texts, column.isna(), strict=True)]


def frame_sheet(path: Path, frame: pd.DataFrame) -> ArraySheet:
    """An index that has a name, or holds times, counts as further columns."""
    header, width = [str(name).strip() for name in frame.columns], frame.shape[1]
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    levels = [own for own in levels if own.name is not None or own.dtype.kind in "Mm"]
    levels = [own for own in levels if str(own.name) not in header]
    header += ["time" if own.name is None else str(own.name) for own in levels]
    return ArraySheet(path, header, lambda k: frame.iloc[:, k] if k < width else levels[k - width])


def array_sheet(path: Path, values: np.ndarray) -> ArraySheet:
    """A vector, a matrix whose longer axis is time, or a record array."""
    if values.dtype.names:
        return frame_sheet(path, pd.DataFrame(values.ravel()))
    matrix = _matrix(path, values)
    header = [str(k + 1) for k in range(matrix.shape[1])]
    sheet = ArraySheet(path, header, lambda k: matrix[:, k], named=False)
    if values.ndim == 2 and 1 < len(values) < len(matrix):
        sheet.notices.append(f"{path} has shape {values.shape}; its longer axis is taken as time.")
    return sheet


def _matrix(path: Path, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "c":
        raise LogError(f"{path} is complex; give the power, abs(h)**2, with --unit linear")
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    matrix = np.atleast_2d(np.squeeze(np.asarray(values, values.dtype.newbyteorder("="))))
    if matrix.ndim > 2 or not matrix.size:
        raise LogError(f"{path} has shape {values.shape}; it must be [slot] or [slot, column]")
    return matrix.T if len(matrix) < matrix.shape[1] else matrix


def npy_sheet(path: Path, data: bytes) -> ArraySheet:
    """The array of a .npy file. Pickles are not loaded."""
    return array_sheet(path, np.load(io.BytesIO(data), allow_pickle=False))


def mat_sheet(path: Path, data: bytes, wanted: Sequence[str]) -> ArraySheet:
    """A MATLAB file's variables of one length. A matrix `x` gives the columns `x:1`, `x:2`, ..."""
    from scipy.io import loadmat, whosmat

    if data.startswith(b"MATLAB 7.3"):
        raise LogError(f"{path} is in MATLAB's format 7.3; save it with -v7")
    listed = whosmat(io.BytesIO(data))
    shapes = {name: shape for name, shape, kind in listed if kind.startswith(_MAT_NUMBERS)}
    if not shapes:
        raise NotTheLog(f"{path} has no numeric variable; save a struct's fields with -struct")
    names = list(shapes)
    asked = [names[at] for name in wanted[:1] for at in matches(names, name.partition(":")[0])]
    length = max(max(shapes[name]) for name in asked or names)
    names = [name for name in names if max(shapes[name]) == length]
    check_size(path, 8 * sum(math.prod(shapes[name]) for name in names))
    variables, columns = loadmat(io.BytesIO(data), variable_names=names), {}
    for name in names:
        values = variables[name]
        if name in asked or len(names) == 1 or (values.ndim == 2 and values.dtype.kind != "c"):
            matrix = _matrix(Path(f"{path}: {name}"), values).T
            for k, column in enumerate(matrix, 1):
                columns[f"{name}:{k}" if len(matrix) > 1 else name] = column
    return ArraySheet(path, list(columns), list(columns.values()).__getitem__)


def parquet_sheet(path: Path, data: bytes) -> ArraySheet:
    """A Parquet file, of which only the columns that are asked for are unpacked."""
    try:
        import pyarrow.parquet as parquet
    except ImportError:
        raise LogError(
            f'{path} needs pyarrow: run pip install ".[parquet]" in the aocsi-gym checkout'
        ) from None
    file = parquet.ParquetFile(io.BytesIO(data))
    schema, about, sizes = file.schema_arrow, file.metadata, {}
    check_size(path, sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups)))
    # Texts stay coded, or one long text that every row repeats would be unpacked for each.
    file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=schema.names)

    def column(at: int) -> Any:
        sizes[at] = 8 * about.num_rows
        check_size(path, sum(sizes.values()))
        if schema.types[at].num_fields:  # lists and records
            return [str(schema.types[at])] * about.num_rows
        try:
            return file.read([schema.names[at]], use_threads=False).column(0).to_pandas()
        except Exception as error:
            raise LogError(f"{path}: column {schema.names[at]!r} is damaged: {error}") from None

    header = [
        "time" if name == "__index_level_0__" and str(kind).startswith("timestamp") else name
        for name, kind in zip(schema.names, schema.types, strict=True)
    ]
    return ArraySheet(path, header, column)
