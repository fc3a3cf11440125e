"""Sharing a short piece of per-view work among threads, where dask would take longer to start."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import TypeVar

import numba

T = TypeVar("T")

THREADS: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


def in_threads(function: Callable[[slice], T], count: int, most: int | None = None) -> list[T]:
    """``function(part)`` for consecutive slices that cover ``range(count)``, one to a thread.

    Only work that releases the GIL gains. Waking a thread takes about 50 µs, so give small work
    a small `most`, the limit on the number of parts. Results must not depend on the division.
    """
    parts = max(1, min(THREADS, count, count if most is None else most))
    first, *rest = (slice(*ends) for ends in pairwise(i * count // parts for i in range(parts + 1)))
    if not rest:
        return [function(first)]
    futures = [_pool(os.getpid()).submit(function, part) for part in rest]
    try:
        results = [function(first)]
        # Taking back what no thread has begun means that a busy pool is never waited for.
        for part, future in zip(rest, futures, strict=True):
            results.append(function(part) if future.cancel() else future.result())
    except BaseException:
        wait([future for future in futures if not future.cancel()])
        raise
    return results


def in_batches(function: Callable[[slice], T], count: int, size: int) -> list[T]:
    """The same for slices of `size`, which keep arrays small and never depend on the threads."""
    batches = [slice(first, min(first + size, count)) for first in range(0, count, size)]
    parts = in_threads(lambda part: [*map(function, batches[part])], len(batches))
    return [result for part in parts for result in part]


def each_view(function: Callable[[int], None], views: range) -> None:
    """Call `function` for each of `views`, sharing them among threads."""
    in_threads(lambda part: [*map(function, views[part])], len(views))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(max(1, THREADS - 1), "polytomo")
