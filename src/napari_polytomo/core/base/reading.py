"""Reading views from any array-like, in the batches that suit how it is stored."""

import math
from typing import Any

import numpy as np

from .arrays import Array
from .parallel import compute_here
from .pixels import PIXELS_AT_ONCE

MAX_READ_BYTES = 2**27  # Of a chunk that spans views: past this, it is unpacked more than once.
WHOLE = slice(None)


def read_views(data: Any, views: Array, rows: slice = WHOLE, columns: slice = WHOLE) -> Array:
    """Return a window of some rising `views` as an (n, h, w) array, read on this thread."""
    if isinstance(data, np.ndarray):
        return np.asarray(data[:, rows, columns][views])
    if not isinstance(getattr(data, "chunks", None), tuple):  # It may only know whole views.
        return np.array([np.asarray(data[int(view)])[rows, columns] for view in views])
    runs = np.split(views, np.flatnonzero(np.diff(views) > _chunk_views(data)) + 1)
    parts = (compute_here(data[int(run[0]) : int(run[-1]) + 1, rows, columns]) for run in runs)
    return np.concatenate([part[run - run[0]] for part, run in zip(parts, runs, strict=True)])


def read_batches(data: Any, views: Array, pixels: int) -> list[slice]:
    """Split rising `views` into the runs to read together, given the `pixels` wanted of each."""
    chunk = _chunk_views(data)
    span = chunk * max(PIXELS_AT_ONCE // (chunk * pixels), 1)
    span = min(span, max(MAX_READ_BYTES // (pixels * data.dtype.itemsize), 1))
    starts = [0, *(np.flatnonzero(np.diff(views // span)) + 1).tolist()]
    return [slice(*ends) for ends in zip(starts, [*starts[1:], len(views)], strict=True)]


def runs(count: int, length: int) -> list[slice]:
    """Return ``range(count)`` in pieces of `length`, or of 1 if that is less."""
    length = max(length, 1)
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def cached_runs(images: Array) -> list[slice]:
    """Return the runs of (n, h, w) `images` that are small enough to work on together."""
    return runs(len(images), PIXELS_AT_ONCE // math.prod(images.shape[1:]))


def _chunk_views(data: Any) -> int:
    """Return how many views share a chunk of a dask, HDF5 or Zarr array."""
    chunks = getattr(data, "chunks", None)
    return int(np.max(chunks[0])) if isinstance(chunks, tuple) else 1
