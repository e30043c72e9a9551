"""Writing files so that a crash leaves the old content or the new, never a part."""

import os
import threading
from pathlib import Path

PARTIAL_SUFFIX = ".partial"


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace the content of `path` in one step, creating its folder if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # The name must not resemble the target's: TensorBoard reads any file with "tfevents" in it.
    partial = path.with_name(f".{os.getpid()}-{threading.get_ident()}{PARTIAL_SUFFIX}")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)
