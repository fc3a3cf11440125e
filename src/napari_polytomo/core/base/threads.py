"""Sharing short pieces of work among threads, where dask would take longer to start.

Only work that releases the GIL gains. Results must not depend on how it is divided.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import TypeVar

import numba

Item = TypeVar("Item")
T = TypeVar("T")

THREADS: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


def side_by_side(function: Callable[[Item], T], items: Iterable[Item]) -> list[T]:
    """Return ``function(item)`` for each item. Each thread takes the next when it is free."""
    waiting = deque(enumerate(items))
    if THREADS < 2 or len(waiting) < 2:
        return [function(item) for _, item in waiting]
    results: dict[int, T] = {}

    def work() -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            waiting.clear()  # After an error, nothing more is begun.

    helpers = [_pool(os.getpid()).submit(work) for _ in range(min(THREADS, len(waiting)) - 1)]
    try:
        work()
    finally:
        # Calling off the helpers that have not begun means that a busy pool is never waited for.
        wait(begun := [helper for helper in helpers if not helper.cancel()])
    for helper in begun:
        helper.result()
    return [results[index] for index in range(len(results))]


def in_threads(function: Callable[[slice], T], count: int, most: int | None = None) -> list[T]:
    """Return ``function(part)`` for slices that cover ``range(count)``, one to a thread.

    Waking a thread takes about 50 µs, so give small work a small `most`, the limit on the number
    of parts. The first part, which begins soonest, is the largest.
    """
    parts = max(1, min(THREADS, count, count if most is None else most))
    ends = (-(-i * count // parts) for i in range(parts + 1))
    return side_by_side(function, (slice(*each) for each in pairwise(ends)))


def in_batches(function: Callable[[slice], T], count: int, size: int) -> list[T]:
    """Do the same for slices of `size`, which keep arrays small and ignore the threads."""
    firsts = range(0, count, size)
    return side_by_side(function, (slice(first, min(first + size, count)) for first in firsts))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's own pool, since threads do not survive a fork."""
    return ThreadPoolExecutor(max(1, THREADS - 1), "polytomo")
