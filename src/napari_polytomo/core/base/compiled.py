"""How the hot loops are compiled: cached on disk where possible, and releasing the GIL."""

from collections.abc import Callable
from typing import Any

import numba

inlined = numba.njit(forceinline=True, fastmath=True, error_model="numpy")


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use. With nowhere to write a cache, each process compiles afresh."""
    options: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # A read-only install and no writable home.
        return numba.njit(**options)(function)
