"""Short digests, which tell whether something is still what a folder recorded."""

import hashlib
import os
from functools import lru_cache

ABSENT = "absent"
_LARGE = 2**24  # bytes: such a file is read again only if its size or time has changed


def digest(*parts: object) -> str:
    """A short digest of bytes, and of the text of anything else."""
    state = hashlib.sha256()
    for part in parts:
        state.update(
            hashlib.sha256(part if isinstance(part, bytes) else ascii(part).encode()).digest()
        )
    return state.hexdigest()[:16]


def file_digest(path: str) -> str:
    """Of a file's content as it is now; `"absent"` if it cannot be read."""
    try:
        status = os.stat(path)
        read = _content_digest if status.st_size > _LARGE else _content_digest.__wrapped__
        return read(os.path.abspath(path), status.st_size, status.st_ctime_ns)
    except OSError:
        return ABSENT


@lru_cache(maxsize=4096)
def _content_digest(path: str, size: int, changed: int) -> str:
    with open(path, "rb") as file:
        return digest(hashlib.file_digest(file, "sha256").digest())
