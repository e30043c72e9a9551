"""How kernels are compiled."""

import zlib
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

from aocsi_gym.primitives.compile_notice import NOTICE
from aocsi_gym.primitives.kernel_cache import guard_cache

_PACKAGES = ["aocsi_gym", "aocsi_agents", "aocsi_bench"]  # each may call those before it
LINKED_RELEASES = [(0, minor) for minor in range(60, 69)]  # of numba; others compile more slowly

event.register("numba:compile", NOTICE)


@cache
def _stamp(package: str) -> int:
    """Return a checksum of all the source that the kernels of `package` could depend on.

    That is every file, since kernels freeze the constants that they import.
    """
    place, spec = _PACKAGES.index(package), find_spec(package)
    assert spec is not None and spec.origin is not None
    stamp = _stamp(_PACKAGES[place - 1]) if place else 0
    for source in map(Path.read_bytes, sorted(Path(spec.origin).parent.rglob("*.py"))):
        stamp = zlib.crc32(source, stamp)
    return stamp


def _is_known(option: str) -> bool:
    """Return whether numba still has an option. Ours only add speed, and `_nrt` is private."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, option)


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return np.errstate(all="ignore")(function)  # as compiled code, it wraps round in silence
    # Left unset, `forceinline` would be that of whichever caller is compiled first.
    options = {"forceinline": False, "no_cfunc_wrapper": True} | options
    options = {name: value for name, value in options.items() if _is_known(name)}
    # Numba notices edits to a kernel's own file only, so after an update it could go on running
    # an old callee. It names cache files after the function, and this name follows all of them.
    function.__qualname__ += f"_{_stamp(function.__module__.partition('.')[0]):08x}"
    try:
        compiled = numba.njit(function, cache=True, error_model="numpy", **options)
    except RuntimeError:  # no writable cache folder: compile in every process instead
        compiled = numba.njit(function, error_model="numpy", **options)
    guard_cache(compiled)
    if numba.version_info.short in LINKED_RELEASES:
        from aocsi_gym.primitives.linking import link_unfinished

        link_unfinished(compiled)
    return compiled


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function with numba, cached on disk where that is possible."""
    return _compile(function)


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that allocates nothing, so that array views need no reference counts."""
    return _compile(function, _nrt=False)


def inlined_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a `lean_kernel` that is inlined in its callers, for hot calls with many arguments."""
    return _compile(function, _nrt=False, forceinline=True)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a `lean_kernel` that may add up in any order, so that long sums are vectorised."""
    return _compile(function, _nrt=False, fastmath={"reassoc", "contract"})


def bound(compiled: Callable[..., Any], *fixed: Any, then: tuple = ()) -> Callable[..., Any]:
    """Return a kernel with its first arguments `fixed`, and the others typed as those in `then`.

    Types are looked up once, not in each call. The result cannot be pickled.
    """
    if hasattr(compiled, "compile"):
        compiled = compiled.compile(tuple(map(numba.typeof, (*fixed, *then))))
    return partial(compiled, *fixed)
