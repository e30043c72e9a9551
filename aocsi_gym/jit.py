"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    try:
        return numba.njit(function, cache=True, error_model="numpy", **options)
    except RuntimeError:  # no writable cache folder: compile in every process instead
        return numba.njit(function, error_model="numpy", **options)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function with numba, cached on disk where that is possible."""
    return _compile(function)


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `kernel`, for code that allocates nothing: array views are not reference-counted."""
    return _compile(function, _nrt=False)
