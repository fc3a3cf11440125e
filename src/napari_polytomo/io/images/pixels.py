"""Pixels from a file: in memory when they are few, otherwise a view at a time."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from ...core.base.arrays import Array, Frame
from ...core.base.errors import PolytomoError
from ...core.base.limits import MAX_UNPACKED_BYTES
from ..faults import reading, require_bytes, require_within_limits

LAZY_BYTES = 128 * 2**20  # Up to here, reading everything takes well under a second.

ReadViews = Callable[[Sequence[int]], Array]
"""Reads the (n, H, W) views at n indices. It holds no open file, so it can go to a cluster."""


def stack_shape(shape: Sequence[int]) -> tuple[int, int, int]:
    """(J, H, W) for an image or a stack, without extra axes of length one."""
    sizes = [int(size) for size in shape]
    if len(sizes) == 4 and sizes[-1] == 1:
        sizes.pop()
    leading = [size for size in sizes[:-2] if size != 1]
    if len(sizes) < 2 or len(leading) > 1:
        raise PolytomoError(
            f"expected a stack of shape (views, rows, columns), got {tuple(sizes)}. "
            "Save one channel and time point of the projections."
        )
    result = (math.prod(leading), sizes[-2], sizes[-1])
    require_within_limits(result)
    return result


def pixel_type(dtype: Any) -> np.dtype:
    """The stored type in this machine's byte order, which compiled code needs."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "buif":
        raise PolytomoError(f"expected real pixel values, got {dtype}. Convert them first.")
    return dtype.newbyteorder("=")


def blank(shape: Sequence[int], dtype: Any) -> Array:
    """A (J, H, W) stand-in for pixels that have not been read. It takes no memory."""
    return np.broadcast_to(np.zeros((), pixel_type(dtype)), stack_shape(shape))


def grey(image: Array, tolerance: int = 0) -> Array:
    """One channel of grey pixels that were saved as (..., channels); colour is refused."""
    colours = image[..., :3] if image.shape[-1] >= 3 else image[..., :1]
    if (colours.max(axis=-1) - colours.min(axis=-1) > tolerance).any():
        raise PolytomoError("this is a colour image. Save the projections as grey images.")
    return image[..., 0]


def require_readable_whole(data: Any) -> None:
    """Refuse an array that has to be read in one piece and is too large for that."""
    if (size := math.prod(map(int, data.shape)) * data.dtype.itemsize) > MAX_UNPACKED_BYTES:
        raise PolytomoError(
            f"it can only be read whole, and at {size:,} bytes is past the limit of "
            f"{MAX_UNPACKED_BYTES:,}. Save it as an MRC stack."
        )


def load_views(read: ReadViews, shape: tuple[int, int, int], dtype: Any) -> Any:
    """A (J, H, W) numpy array, or a dask array with a chunk a view if that would be large."""
    native = pixel_type(dtype)
    if math.prod(shape) * native.itemsize <= LAZY_BYTES:
        return _read_as(read, native, range(shape[0]))
    import dask.array as da

    return da.arange(shape[0], chunks=1).map_blocks(
        partial(_read_as, read, native),
        new_axis=(1, 2),
        chunks=(1, *shape[1:]),
        meta=np.empty((0, 0, 0), native),
        name=f"views-{uuid4().hex}",  # A file written again must not be served from a cache.
    )


def load_raw(path: Path, offset: int, shape: tuple[int, int, int], dtype: Any) -> Any:
    """Views stored uncompressed, one after the other, from byte `offset`."""
    dtype = np.dtype(dtype)
    require_bytes(offset + math.prod(shape) * dtype.itemsize, path.stat().st_size)
    return load_views(partial(_read_raw, path, offset, shape[1:], dtype), shape, dtype)


def mean_view(read: ReadViews, indices: Sequence[int]) -> Array:
    """The mean of some views, such as flat fields, with one in memory at a time."""
    total = sum(read([index])[0].astype(float) for index in indices)
    return np.asarray(total) / len(indices)


def _read_as(read: ReadViews, dtype: np.dtype, indices: Sequence[int]) -> Array:
    return read([int(index) for index in indices]).astype(dtype, copy=False)


def _read_raw(
    path: Path, offset: int, frame: Frame, dtype: np.dtype, indices: Sequence[int]
) -> Array:
    # Not a memory map: pages once touched would count as this process's memory, and a file
    # that shrinks would kill it.
    views = np.empty((len(indices), *frame), dtype)
    with reading(path, "a stack"), path.open("rb") as file:
        for view, index in zip(views, indices, strict=True):
            start = file.seek(offset + index * view.nbytes)
            require_bytes(start + view.nbytes, start + file.readinto(view.view(np.uint8)))
    return views
