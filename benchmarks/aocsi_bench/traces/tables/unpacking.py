"""Unpacking folders, archives and compressed files, within a size limit."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from aocsi_bench.traces.tables.table import LogError

MAX_LOG_BYTES = 512 * 2**20
_MAX_DEPTH = 3  # layers of packing
_COMPRESSED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_DAMAGE_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError)
_IGNORED = re.compile(
    r"(^|/)(\.[^./]|__MACOSX|~\$)|(^|/)(readme|licen[cs]e)[^/]*$|\.(md|toml|png|pdf|py|html)$",
    re.IGNORECASE,
)


def check_size(path: Path, size: int) -> None:
    """Raise `LogError` if `size`, the unpacked bytes of `path`, exceeds the limit."""
    if size > MAX_LOG_BYTES:
        raise LogError(
            f"{path} holds more than the limit of {MAX_LOG_BYTES // 2**20} MiB, unpacked"
        )


def unpacked(path: Path) -> Iterator[tuple[Path, bytes, bool]]:
    """Yield the name and content of each file at `path`, and whether it is one of several."""
    if path.is_dir():
        names = [file.relative_to(path).as_posix() for file in path.rglob("*") if file.is_file()]
        for name in _data_files(path, names):
            yield from ((file, data, True) for file, data, _ in unpacked(path / name))
        return
    if not path.is_file():
        raise LogError(f"there is no log file {path}")
    check_size(path, path.stat().st_size)
    try:
        yield from _Unpacker(path).files(path, path.read_bytes(), False, 0)
    except LogError:
        raise
    except (*_DAMAGE_ERRORS, zipfile.BadZipFile, tarfile.TarError) as error:
        raise LogError(f"{path} is not an .xlsx workbook or a sound archive: {error}") from None


def _data_files(path: Path, names: list[str]) -> list[str]:
    """Return the names that may hold traces, in natural order: ue2 comes before ue10."""
    names = [name for name in names if not _IGNORED.search(name)]
    if not names:
        raise LogError(f"there are no logs in {path}")
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))


class _Unpacker:
    """An unpacker of one file, all of whose contents count towards one size limit."""

    def __init__(self, path: Path) -> None:
        self.path, self.size = path, 0

    def files(
        self, path: Path, data: bytes, several: bool, depth: int
    ) -> Iterator[tuple[Path, bytes, bool]]:
        """Yield the files in `data` as `unpacked` does, below `depth` layers of packing."""
        parts: dict[Path, Callable[[], Any]] = {}
        if opener := next((fn for magic, fn in _COMPRESSED.items() if re.match(magic, data)), None):
            parts = {path: lambda: opener(io.BytesIO(data))}
        elif data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            check_size(path, sum(part.file_size for part in archive.filelist))
            names = [part.filename for part in archive.filelist if not part.is_dir()]
            if "[Content_Types].xml" not in names:  # else a workbook
                names = _data_files(path, names)
                parts = {Path(f"{path}/{name}"): partial(archive.open, name) for name in names}
        elif data[257:262] == b"ustar" and b"\0" in data[:257]:
            tar = tarfile.TarFile(fileobj=io.BytesIO(data))
            names = _data_files(path, [part.name for part in tar if part.isfile()])
            parts = {Path(f"{path}/{name}"): partial(tar.extractfile, name) for name in names}
            self.size = max(0, self.size - len(data))  # its files are counted in its place
        if not parts:
            yield path, data, several
        elif depth == _MAX_DEPTH:
            raise LogError(f"{path} is packed more than {_MAX_DEPTH} times over; unpack it")
        for part_path, open_part in parts.items():
            yield from self.files(
                part_path, self._read(open_part), several or len(parts) > 1, depth + 1
            )

    def _read(self, open_part: Callable[[], Any]) -> bytes:
        with open_part() as stream:  # measured first, so that a refusal takes no memory
            while block := stream.read(2**20):
                self.size += len(block)
                check_size(self.path, self.size)
        with open_part() as stream:
            return stream.read()
