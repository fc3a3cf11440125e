"""Keeping BLAS to one thread where the matrices are small, and its threads would only wait."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_before: list[list[int]] = []  # One for each user. Only the first has the numbers to go back to.


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit the whole process to one BLAS thread, until the last of its users has left."""
    with _lock:
        _before.append(_counts())
        _set([1] * len(_libraries()))
    try:
        yield
    finally:
        with _lock:
            _set(_before.pop())


@cache  # Finding them takes milliseconds.
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _counts() -> list[int]:
    return [library.num_threads for library in _libraries()]


def _set(counts: list[int]) -> None:
    def change() -> None:
        for library, count in zip(_libraries(), counts, strict=True):
            library.set_num_threads(count)

    # threadpoolctl obeys only the first thread that sets OpenBLAS, for as long as that lives. So
    # one that ends at once tries first, and this one only if it is already the one obeyed.
    if _counts() != counts:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(change).result()
    if _counts() != counts:
        change()
