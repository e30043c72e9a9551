"""Tables whose columns are typed already: DataFrames, arrays, Parquet, .npy and .mat."""

import io
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aocsi_bench.traces.tables.table import (
    DATAFRAME_ADVICE,
    Columns,
    LazyTable,
    LogError,
    TableNotFound,
    matches,
)
from aocsi_bench.traces.tables.unpacking import check_size

_MAT_NUMBERS = ("double", "single", "logical", "int", "uint")


@dataclass
class ArrayTable(LazyTable):
    """A table that is read column by column. `column(index)` returns one column's values."""

    column: Callable[[int], Any]

    def read(self, indices: Sequence[int], only: Collection[int] | int | None = None) -> Columns:
        rows = slice(only) if only is None or isinstance(only, int) else np.array(sorted(only)) - 1
        columns = [pd.Series(self.column(i), copy=False) for i in indices]
        numbers = np.arange(1, len(columns[0]) + 1)
        if not len(numbers):
            raise TableNotFound(f"{self.path} has no rows")
        cells = [_cells(column.iloc[rows]) for column in columns]
        return Columns(self.path, "", [self.header[i] for i in indices], cells, numbers[rows])


def _cells(column: pd.Series) -> Any:
    type_code = column.dtype.kind
    if type_code in "Mm":
        return (column.dt.tz_convert(None) if hasattr(column.dtype, "tz") else column).to_numpy()
    if type_code in "iub" and not column.hasnans:
        return column.to_numpy(np.int64 if type_code == "b" else None)
    if (
        type_code == "f" and column.dtype.itemsize < 8
    ):  # as printed, so that 0.1 stays on an edge at 0.1
        values, codes = np.unique(column.to_numpy("f4", na_value=np.nan), return_inverse=True)
        return values.astype(str).astype(float)[codes]
    if type_code in "iubf":
        return column.to_numpy(float, na_value=np.nan)
    texts = (cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in column)
    return ["" if absent else str(text) for text, absent in zip(texts, column.isna(), strict=True)]


def frame_table(path: Path, frame: pd.DataFrame) -> ArrayTable:
    """Return a DataFrame as a table. An index that has a name, or holds times, adds columns."""
    header, width = [str(name).strip() for name in frame.columns], frame.shape[1]
    levels = [
        level
        for level in map(frame.index.get_level_values, range(frame.index.nlevels))
        if (level.name is not None or level.dtype.kind in "Mm") and str(level.name) not in header
    ]
    header += ["time" if level.name is None else str(level.name) for level in levels]
    return ArrayTable(path, header, lambda k: frame.iloc[:, k] if k < width else levels[k - width])


def array_table(path: Path, values: np.ndarray) -> ArrayTable:
    """Return a vector, a record array or a matrix as a table. A matrix's longer axis is time."""
    if values.dtype.names:
        return frame_table(path, pd.DataFrame(values.ravel()))
    matrix = _matrix(path, values)
    header = [str(k + 1) for k in range(matrix.shape[1])]
    table = ArrayTable(path, header, lambda k: matrix[:, k], named=False)
    if values.ndim == 2 and 1 < len(values) < len(matrix):
        table.notices.append(f"{path} has shape {values.shape}; its longer axis is taken as time.")
    return table


def _matrix(path: Path, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "c":
        raise LogError(f"{path} is complex; give the power, abs(h)**2, with --unit linear")
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    matrix = np.atleast_2d(np.squeeze(np.asarray(values, values.dtype.newbyteorder("="))))
    if matrix.ndim > 2 or not matrix.size:
        raise LogError(
            f"{path} has shape {values.shape}, not [slot] or [slot, column]. {DATAFRAME_ADVICE}"
        )
    return matrix.T if len(matrix) < matrix.shape[1] else matrix


def vectors_table(path: Path, vectors: Mapping[str, Any]) -> ArrayTable:
    """Return named vectors as the columns of a table. Short ones are padded with empty cells."""
    columns = [pd.Series(vector) for vector in vectors.values()]
    rows = range(max(map(len, columns), default=0))
    padding = {k: len(rows) - len(column) for k, column in enumerate(columns)}
    return ArrayTable(path, list(vectors), lambda k: columns[k].reindex(rows), padding=padding)


def mat_table(path: Path, data: bytes, wanted: Sequence[str]) -> ArrayTable:
    """Return a MATLAB file's numeric variables that are as long as a `wanted` one, as a table.

    If a wanted name is not there, or none is given, it has them all. A matrix `x` gives the columns
    `x:1`, `x:2`, ...
    """
    from scipy.io import loadmat, whosmat

    if data.startswith(b"MATLAB 7.3"):
        raise LogError(f"{path} is in MATLAB's format 7.3; save it with -v7")
    listed = whosmat(io.BytesIO(data))
    shapes = {
        name: shape
        for name, shape, mat_class in listed
        if mat_class.startswith(_MAT_NUMBERS) and math.prod(shape) > 1
    }
    if not shapes:
        raise TableNotFound(
            f"{path} has no numeric vector; save a struct's fields with -struct. {DATAFRAME_ADVICE}"
        )
    found = [matches([name for name, *_ in listed], name.partition(":")[0]) for name in wanted]
    asked = [listed[i][0] for indices in found for i in indices]
    lengths = {max(shapes[name]) for name in asked if name in shapes}
    names = [n for n in shapes if max(shapes[n]) in lengths or not (lengths and all(found))]
    check_size(path, 8 * sum(math.prod(shapes[name]) for name in names))
    variables, columns = loadmat(io.BytesIO(data), variable_names=names), {}
    for name in names:
        values = variables[name]
        if name in asked or len(names) == 1 or (values.ndim == 2 and values.dtype.kind != "c"):
            matrix = _matrix(Path(f"{path}: {name}"), values).T
            for k, column in enumerate(matrix, 1):
                columns[f"{name}:{k}" if len(matrix) > 1 else name] = column
    table = vectors_table(path, columns)
    if others := [name for name in asked if name not in shapes]:
        table.notices.append(f"{path}: left out, as no numeric vectors: {', '.join(others)}.")
    return table


def parquet_table(path: Path, data: bytes) -> ArrayTable:
    """Return a Parquet file as a table. Only the columns that are read get decompressed."""
    try:
        import pyarrow.parquet as parquet
    except ImportError:
        raise LogError(
            f'{path} needs pyarrow: run pip install ".[parquet]" in the aocsi-gym checkout'
        ) from None
    file = parquet.ParquetFile(io.BytesIO(data))
    schema, metadata, sizes = file.schema_arrow, file.metadata, {}
    check_size(
        path, sum(metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups))
    )
    # Keep texts dictionary-encoded, or a long text that every row repeats is expanded for each.
    file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=schema.names)

    def column(i: int) -> Any:
        """Read one column, within the size limit."""
        sizes[i] = 8 * metadata.num_rows
        check_size(path, sum(sizes.values()))
        if schema.types[i].num_fields:  # lists and records
            return [str(schema.types[i])] * metadata.num_rows
        try:
            return file.read([schema.names[i]], use_threads=False).column(0).to_pandas()
        except Exception as error:
            raise LogError(f"{path}: column {schema.names[i]!r} is damaged: {error}") from None

    header = [
        "time" if name == "__index_level_0__" and str(arrow_type).startswith("timestamp") else name
        for name, arrow_type in zip(schema.names, schema.types, strict=True)
    ]
    return ArrayTable(path, header, column)
