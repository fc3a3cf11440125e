"""How the hot loops are compiled: cached on disk where possible, and releasing the GIL."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache

inlined = numba.njit(forceinline=True, fastmath=True, error_model="numpy")


class _OptionalCache(FunctionCache):
    """A cache that costs only a compilation when its disk is full or its files are damaged."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # A damaged pickle raises anything.
            return self._forget()

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            self._forget()  # The index is written first, and could point to older code.

    def _forget(self) -> None:
        with suppress(OSError, AttributeError):
            os.unlink(self._cache_file._index_path)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use. With nowhere to write a cache, each process compiles afresh."""
    kernel: Any = numba.njit(nogil=True, fastmath=True, error_model="numpy")(function)
    with suppress(RuntimeError):  # A read-only install and no writable home.
        kernel._cache = _OptionalCache(function)
    return kernel
