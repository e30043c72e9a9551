"""Guards around numba's cache on disk, so that a fault in it only costs a compilation."""

import pickle
import zlib
from contextlib import suppress
from typing import Any

from numba.core.serialize import dumps


def guard_cache(compiled: Any) -> None:
    """Make a kernel treat a damaged cache entry as missing, and carry on if it cannot save one.

    Damaged machine code would load without an error, so each entry is stored with a checksum.
    """
    cache: Any = getattr(compiled, "_cache", None)
    if not hasattr(cache, "_cache_file"):  # both are private
        return
    files = cache._cache_file
    load_entry, save_entry, save_overload = files.load, files.save, cache.save_overload

    def load_checked(key: Any) -> Any:
        with suppress(Exception):  # unpickling damaged bytes can raise anything
            checksum, content = load_entry(key)
            if zlib.crc32(content) == checksum:
                stored_key, entry = pickle.loads(content)
                return entry if stored_key == key else None
        return None

    def save_with_checksum(key: Any, entry: Any) -> None:
        content = dumps((key, entry))
        try:
            save_entry(key, (zlib.crc32(content), content))
        except OSError:
            raise
        except Exception:  # the index is damaged
            files.flush()
            save_entry(key, (zlib.crc32(content), content))

    def save_if_possible(*arguments: Any) -> None:
        with suppress(OSError):
            save_overload(*arguments)

    files.load, files.save, cache.save_overload = load_checked, save_with_checksum, save_if_possible
