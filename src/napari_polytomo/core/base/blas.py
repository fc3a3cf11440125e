"""Keeping BLAS to one thread where the matrices are small, and its threads would only wait."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)  # Finding them takes milliseconds.


def one_blas_thread() -> Any:
    """A context manager. The limit is the whole process's, so set it outside any threads."""
    return _libraries().limit(limits=1, user_api="blas")
