"""A volume that is reconstructed when its voxels are asked for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.parallel import can_travel, stream_items
from ..base.progress import Progress, ProgressCallback
from ..data.result import save_result
from ..data.stack import Stack
from .iterative import judge_voxels
from .scan import Alignment
from .slab import Slab

SLAB_VOXELS = 2**26  # 256 MB. Each slab reads every view, so large ones save time.
ITERATIVE_VOXELS = 2**24  # These methods hold about a dozen arrays of a slab's size.
SLAB_PLANES = (64, 128)  # Fewer waste the rows that neighbours share; more leave workers idle.
VECTOR = 16  # Planes that the kernels add at once; a multiple of it is fastest.
OVERLAP = 4  # Planes; total variation ties a plane to its neighbours.


@dataclass(eq=False)
class Judge:
    """A result with the remarks that planning gave, and a coarse volume still to be checked."""

    result: Alignment
    coarse: Slab | None

    def verdict(self, progress: Progress) -> Alignment:
        """Return the result with any doubts about the voxels. Only the first call does the work."""
        if (coarse := self.coarse) is not None:
            doubts = (*self.result.doubts, *judge_voxels(coarse, progress))
            self.result, self.coarse = replace(self.result, doubts=doubts), None
        return self.result


@dataclass(frozen=True, eq=False)
class Tomogram:
    """A (z, y, x) float32 array-like that holds no voxels.

    ``numpy.asarray(tomogram)`` reconstructs all of it, and ``tomogram[:, 100:120]`` only those
    planes across the axis, each time anew. `save` streams it to a file.

    Attributes
    ----------
    result
        The calibration or particle whose 3D frame the voxels are in.
    method
    binning
        The side of a voxel, px.
    axes : (3, 3) array
        The directions of the volume's x, y and z in the result's frame, as rows. They are that
        frame's own unless the volume was levelled.
    """

    result: Alignment
    method: str
    binning: int
    axes: Array
    _stack: Stack
    _whole: Slab
    _solve: Callable[[Slab, Progress], Array]
    _judge: Judge | None
    _progress: ProgressCallback | None = None

    dtype = np.dtype(np.float32)
    ndim = 3

    @property
    def shape(self) -> tuple[int, int, int]:
        """(z, y, x)."""
        return len(self._whole.zs), len(self._whole.ys), len(self._whole.xs)

    @property
    def size(self) -> int:
        """The number of voxels."""
        return int(np.prod(self.shape))

    @property
    def origin(self) -> Array:
        """The (x, y, z) of the first voxel's centre in the result's frame, px."""
        whole = self._whole
        first = np.array([whole.xs[0], whole.ys[0], whole.zs[0]])
        return np.asarray((whole.orbit.centre + self.binning * first) @ self.axes)

    @property
    def judged(self) -> Alignment:
        """`result` with the doubts and notes on the voxels added. They are worked out once."""
        assert self._judge is not None
        return self._judge.verdict(Progress(self._progress).part(0, 0))

    @property
    def doubts(self) -> tuple[str, ...]:
        """Why the geometry or the voxels cannot be trusted. Empty when they can."""
        return self.judged.doubts

    @property
    def notes(self) -> tuple[str, ...]:
        """What a user should know although the volume stands, such as what was cleaned."""
        return self.judged.notes

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts, then the notes."""
        return self.judged.warnings

    @property
    def reliable(self) -> bool:
        """Whether the geometry passed its checks, and a volume reprojects into these views."""
        return self.judged.reliable

    @property
    def rows_inverted(self) -> bool:
        """Whether IMOD reads the stack upside down, and so should get the volume that way too."""
        return self._stack.rows_inverted or self.result.rows_inverted

    def indices(self, points: Array) -> Array:
        """Return fractional (z, y, x) indices for (..., 3) points (x, y, z), such as vertices."""
        return ((np.asarray(points) - self.origin) @ self.axes.T / self.binning)[..., ::-1]

    def save(self, path: str | PathLike[str], *, progress: ProgressCallback | None = None) -> None:
        """Stream the voxels to an MRC, TIFF or OME-Zarr file, which appears only when whole."""
        save_result(replace(self, _progress=progress or self._progress), path)

    @property
    def slab_planes(self) -> int:
        """How many planes across the axis are reconstructed together."""
        depth, height, width = self.shape
        if self.method != "fbp":
            return int(np.clip(ITERATIVE_VOXELS // (depth * width), 2 * OVERLAP, height))
        planes = min(int(np.clip(height // 4, *SLAB_PLANES)), SLAB_VOXELS // (depth * width))
        return min(planes - planes % VECTOR or max(planes, 1), height)

    def slabs(self) -> Iterator[tuple[slice, Array]]:
        """Yield each slab's range of y and its voxels, as they are finished."""
        return self._slabs(*map(range, self.shape))

    def to_dask(self) -> Any:
        """Return a dask array with a chunk for each slab."""
        import dask.array as da

        if not can_travel(self._stack.data):
            raise PolytomoError(
                "The cluster's workers cannot read an open file or a persisted array slab by slab. "
                "Use save or numpy.asarray, or open the file with read_stack."
            )
        chunks, meta = (-1, self.slab_planes, -1), np.empty((0, 0, 0), self.dtype)
        return da.from_array(self._for_workers(), chunks, name=False, meta=meta)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"Tomogram(shape={self.shape}, method={self.method!r}, binning={self.binning})"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __iter__(self) -> Iterator[Array]:
        return iter(self[:])  # Once, and not once for each z.

    def __getitem__(self, key: Any) -> Array:
        keys = key if isinstance(key, tuple) else (key,)
        if len(dots := [at for at, k in enumerate(keys) if k is Ellipsis]) == 1:
            keys = (*keys[: dots[0]], *[slice(None)] * (4 - len(keys)), *keys[dots[0] + 1 :])
        if not all(isinstance(k, int | np.integer | slice) for k in keys) or len(keys) > 3:
            return self[:][key]
        keys += (slice(None),) * (3 - len(keys))
        picks = [range(size)[k] for size, k in zip(self.shape, keys, strict=True)]
        ranges = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks]
        voxels = np.zeros([len(each) for each in ranges], self.dtype)
        if voxels.size:
            spans, (zs, rows, xs) = [range(min(each), max(each) + 1) for each in ranges], ranges
            for ys, slab in self._slabs(*spans):
                for row in set(rows).intersection(range(ys.start, ys.stop)):
                    voxels[:, rows.index(row)] = slab[:: zs.step, row - ys.start, :: xs.step]
        return voxels[tuple(0 if isinstance(pick, int) else slice(None) for pick in picks)]

    def _for_workers(self) -> "Tomogram":
        return replace(self, _progress=None, _judge=None)

    def _slabs(self, zs: range, ys: range, xs: range) -> Iterator[tuple[slice, Array]]:
        step, progress = self.slab_planes, Progress(self._progress)
        starts = range(ys.start - ys.start % step, ys.stop, step)
        parts = [range(max(start, ys.start), min(start + step, ys.stop)) for start in starts]
        work = partial(self._for_workers()._box, zs, xs)
        here = not can_travel(self._stack.data)
        for index, voxels in stream_items(work, parts, progress, "Reconstructing slabs", here=here):
            yield slice(parts[index].start, parts[index].stop), voxels
        progress(1, "Reconstructed")

    def _box(self, zs: range, xs: range, ys: range, progress: Progress) -> Array:
        whole = self._whole
        z, x, y = (slice(each.start, each.stop) for each in (zs, xs, ys))
        if self.method == "fbp":
            box = replace(whole, zs=whole.zs[z], xs=whole.xs[x], ys=whole.ys[y])
            return _by_planes(self._solve(box, progress))
        # A ray ties together all the planes that it crosses, so those are solved too.
        shadows = replace(whole, ys=whole.ys[y]).shadows
        near = abs(shadows.mean(axis=(1, 2)) * self.binning - whole.orbit.middles[:, 1])
        near = near <= max(whole.orbit.sides[0] / 2, near.min())
        margin = round(np.ptp(shadows[near], axis=2).max()) + OVERLAP * (self.method == "tv")
        start = max(ys.start - margin, 0)
        voxels = self._solve(replace(whole, ys=whole.ys[start : ys.stop + margin]), progress)
        return _by_planes(voxels[z, x, ys.start - start : ys.stop - start])


def _by_planes(voxels: Array) -> Array:
    """Return (Z, X, Y) as (Z, Y, X), in place where that saves a slab of memory."""
    if voxels.mT.flags.c_contiguous:
        return voxels.mT
    voxels = np.ascontiguousarray(voxels)
    turned = voxels.reshape(len(voxels), voxels.shape[2], voxels.shape[1])
    for source, target in zip(voxels, turned, strict=True):
        target[:] = source.T.copy()
    return turned
