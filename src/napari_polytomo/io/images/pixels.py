"""Pixels from a file: in memory when they are few, otherwise only those that are asked for."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from ...core import Array, Frame, PolytomoError
from ...core.base.limits import MAX_UNPACKED_BYTES
from ...core.base.parallel import compute_here
from ...core.data.stack import require_within_limits
from ..faults import COPY_AGAIN, reading, require_bytes

LAZY_BYTES = 128 * 2**20  # Up to here, reading everything takes well under a second.
BLOCK_BYTES = 512 * 2**20  # Of views that are read together because the file stores them so.
MAX_DEFLATE_RATIO = 1032  # The most that the deflate format can expand.
STEP_BYTES = 2**24

Window = tuple[slice, slice]
"""Rows and columns, each with its start and stop and no step."""
ReadViews = Callable[[range, Window], Array]
"""Reads a window of consecutive views. It holds no open file, so it can go to a cluster."""


def stack_shape(shape: Sequence[int]) -> tuple[int, int, int]:
    """Return (J, H, W) for an image or a stack, without extra axes of length one."""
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
    if min(result) < 1:
        raise PolytomoError(f"the images have shape {result} and hold no pixels. {COPY_AGAIN}")
    require_within_limits(result)
    return result


def pixel_type(dtype: Any) -> np.dtype:
    """Return the stored type in this machine's byte order, which compiled code needs."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "buif":
        raise PolytomoError(f"expected real pixel values, got {dtype}. Convert them first.")
    return dtype.newbyteorder("=")


def blank(shape: Sequence[int], dtype: Any) -> Array:
    """Return a (J, H, W) stand-in for pixels that have not been read. It takes no memory."""
    return np.broadcast_to(np.zeros((), pixel_type(dtype)), stack_shape(shape))


def grey(image: Array, tolerance: int = 0) -> Array:
    """Return one channel of grey pixels that were saved as (..., channels); colour is refused."""
    colours = image[..., :3] if image.shape[-1] >= 3 else image[..., :1]
    if (colours.max(axis=-1) - colours.min(axis=-1) > tolerance).any():
        raise PolytomoError("this is a colour image. Save the projections as grey images.")
    return image[..., 0]


def require_readable_whole(n_bytes: int, packed_bytes: float = math.inf) -> None:
    """Refuse data that must be read in one piece, if memory or the packed file cannot hold it."""
    if n_bytes > MAX_DEFLATE_RATIO * packed_bytes:
        raise PolytomoError(
            f"the file is truncated: its header describes {n_bytes:,} bytes, more than "
            f"{packed_bytes:,} compressed bytes can hold. {COPY_AGAIN}"
        )
    if n_bytes > MAX_UNPACKED_BYTES:
        raise PolytomoError(
            f"it can only be read whole, and at {n_bytes:,} bytes is past the limit of "
            f"{MAX_UNPACKED_BYTES:,}. Save it as an uncompressed MRC stack."
        )


def byte_count(shape: Sequence[int], dtype: np.dtype) -> int:
    """Return the size of an array, without the overflow that a false header could cause."""
    return math.prod(map(int, shape)) * dtype.itemsize


def read_whole(file: Any, n_bytes: int, path: Path) -> bytearray:
    """Return the next `n_bytes` of a compressed stream, with memory growing only as they arrive."""
    require_readable_whole(n_bytes, path.stat().st_size)
    content = bytearray()
    try:
        while step := file.read(min(STEP_BYTES, n_bytes - len(content))):
            content += step
    except EOFError as error:
        raise PolytomoError(f"the file is truncated: it ends early. {COPY_AGAIN}") from error
    require_bytes(n_bytes, len(content))
    return content


def load_views(
    read: ReadViews, shape: tuple[int, int, int], dtype: Any, chunks: Array | None = None
) -> Any:
    """Return a (J, H, W) numpy array, or a dask array if that would be large.

    A dask block is one view, or the views that share a number in `chunks`: unpacking the file's
    chunks for each of their views in turn would take many times longer.
    """
    dtype = pixel_type(dtype)
    view_bytes = byte_count(shape[1:], dtype)
    if shape[0] * view_bytes <= LAZY_BYTES:
        return _Views(read, shape, dtype, (shape[0],))[:]
    import dask.array as da

    depths = (1,) * shape[0]
    if chunks is not None:
        most = max(BLOCK_BYTES // view_bytes, 1)
        counts = np.unique(chunks, return_counts=True)[1]
        depths = tuple(len(run) for n in counts for run in np.array_split(range(n), -(-n // most)))
    data = da.from_array(
        _Views(read, shape, dtype, depths),
        chunks=(depths, *shape[1:]),
        name=f"views-{uuid4().hex}",  # A file written again must not be served from a cache.
        meta=np.empty((0, 0, 0), dtype),
    )
    # A missing codec then shows on opening, and dask's slow first run is not the first view's.
    compute_here(data[0, :1, :1])
    return data


def load_raw(path: Path, offset: int, shape: tuple[int, int, int], dtype: Any) -> Any:
    """Return the views stored uncompressed, one after the other, from byte `offset`."""
    dtype = np.dtype(dtype)
    require_bytes(offset + byte_count(shape, dtype), path.stat().st_size)
    return load_views(partial(_read_raw, path, offset, shape[1:], dtype), shape, dtype)


class _Views:
    """An array that dask can slice. It passes its own slices on, so only those are read."""

    ndim = 3

    def __init__(self, read: ReadViews, shape: Any, dtype: np.dtype, depths: Any) -> None:
        self.read, self.shape, self.dtype, self.depths = read, shape, dtype, depths
        self._starts = np.cumsum([0, *depths])
        self._last_block = lru_cache(1)(partial(_read_block, read, shape[1:]))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Views, (self.read, self.shape, self.dtype, self.depths)

    def _window(self, views: slice, rows: slice, columns: slice) -> Array:
        """Read a box. Whoever asks for one whole view asks for the next, so its block is kept."""
        block = int(np.searchsorted(self._starts, views.start, "right")) - 1
        size = math.prod(each.stop - each.start for each in (views, rows, columns))
        if self.depths[block] > 1 == views.stop - views.start and size == math.prod(self.shape[1:]):
            start, stop = map(int, self._starts[block : block + 2])
            return self._last_block(start, stop)[[views.start - start]]
        return self.read(range(views.start, views.stop), (rows, columns))

    def __getitem__(self, key: Any) -> Array:
        box: list[slice] = []  # What is read, and `within` what is wanted of that.
        within: list[Any] = []
        for index in np.index_exp[key]:
            if index is not None:
                picks = np.arange(self.shape[len(box)])[index]
                if not picks.size:
                    return np.broadcast_to(np.zeros((), self.dtype), self.shape)[key]
                box.append(slice(first := int(picks.min()), int(picks.max()) + 1))
                index = slice(None, None, index.step) if isinstance(index, slice) else picks - first
            within.append(index)
        values = self._window(*box, *(slice(0, size) for size in self.shape[len(box) :]))
        return np.array(values[tuple(within)], self.dtype, order="C", copy=None)


def _read_block(read: ReadViews, frame: Frame, start: int, stop: int) -> Array:
    return read(range(start, stop), (slice(0, frame[0]), slice(0, frame[1])))


def _read_raw(
    path: Path, offset: int, frame: Frame, dtype: np.dtype, views: range, window: Window
) -> Array:
    # Not a memory map: pages once touched would count as this process's memory, and a file
    # that shrinks would kill it.
    (rows, columns), (height, width) = window, frame
    bands = np.empty((len(views), rows.stop - rows.start, width), dtype)
    with reading(path, "a stack"), path.open("rb") as file:
        for band, view in zip(bands, views, strict=True):
            start = file.seek(offset + (view * height + rows.start) * width * dtype.itemsize)
            require_bytes(start + band.nbytes, start + file.readinto(band.view(np.uint8)))
    return bands[:, :, columns]
