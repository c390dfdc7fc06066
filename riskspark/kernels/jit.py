"""The three ways in which a kernel is compiled. This is the one place that calls numba's compiler.

All three divide as NumPy does, so that a zero denominator gives an infinity or NaN and raises nothing.

Numba keeps the machine code of a `compiled` function in `__pycache__`, and compiles it again only when that
function's own file changes. After changing a helper that it takes from another file, delete that cache.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile a function that Python calls, on its first call, and cache the result.

    The code is single-threaded, because Spark already runs one task on each core.
    """
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:
        # A read-only install with no writable home directory has nowhere to keep a cache.
        return numba.njit(nogil=True, error_model="numpy")(function)


def called(function: F) -> F:
    """Compile a large helper once for all of its callers. Only compiled code may call it, never Python."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy")(function)


def inlined(function: F) -> F:
    """Compile a small helper into each of its callers. Keep it in their file, which the cache watches."""
    return numba.njit(inline="always", error_model="numpy")(function)
