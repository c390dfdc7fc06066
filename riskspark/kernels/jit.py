"""The one place that calls numba's compiler."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile on first call. Single-threaded, because Spark already runs one task on each core."""
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # a read-only install and no writable home: nowhere to cache
        return numba.njit(nogil=True, error_model="numpy")(function)


def called(function: F) -> F:
    """For a large part that only compiled code calls: it is compiled once, and with no way in from Python."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy")(function)


def inlined(function: F) -> F:
    """Compile into each caller. Keep it in its callers' file: numba's cache watches only that file."""
    return numba.njit(inline="always", error_model="numpy")(function)
