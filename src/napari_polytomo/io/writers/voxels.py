"""Tomograms, stacks and slices, streamed piece by piece to MRC, TIFF or OME-Zarr."""

import re
import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...core.base.arrays import Array
from ...core.base.errors import PolytomoError
from ...core.base.parallel import map_views
from ...core.base.progress import Progress, ProgressCallback
from ...core.data.calibration import voxel_scale
from ...core.data.result import Result, save_result
from ...core.data.stack import Stack, as_stack
from ...core.tomogram.align import AlignedStack
from ...core.tomogram.tomogram import Tomogram
from ..atomic import drafting
from ..faults import FilePath, require_unread
from ..metadata import in_angstroms, length_unit
from ..report import caveats
from .scans import write_exclude_list

SLICE_ENDINGS = (".tif", ".tiff")
BATCH_PIXELS = 2**25  # Of a stack's views that are in memory together.
CLASSIC_TIFF_BYTES = 2**32 - 2**25  # Past this, ImageJ's way is one header and then all the data.
ZARR_CHUNK = 128  # Voxels a side: 8 MB at most, which viewers fetch quickly.
MRC_LABELS, MRC_LABEL_LENGTH = 10, 80
FLOAT = np.dtype("<f4")


@dataclass(frozen=True)
class _Content:
    """What to write. Each piece is its first two indices and its 3D values, with whole rows."""

    shape: tuple[int, ...]
    pieces: Iterable[tuple[int, int, Array]]
    piece_shape: tuple[int, int]
    size: float | None
    unit: str | None
    comments: list[str]
    is_stack: bool = False
    rows_inverted: bool = False


def _write_tomogram(tomogram: Tomogram, path: FilePath) -> None:
    """What `Tomogram.save` does."""
    require_unread(path, tomogram._stack.files)
    size, unit = voxel_scale(tomogram.result) or (None, None)
    content = _Content(
        tomogram.shape,
        ((0, ys.start, voxels) for ys, voxels in tomogram.slabs()),
        (tomogram.shape[0], tomogram.slab_planes),
        size and size * tomogram.binning,
        unit,
        caveats(tomogram.result),
        rows_inverted=tomogram.rows_inverted,
    )
    _write(content, path)


def write_stack(stack: Any, path: FilePath, *, progress: ProgressCallback | None = None) -> None:
    """Stream views, such as those from `align`, to a file that appears only when whole.

    Parameters
    ----------
    stack : (J, H, W) array-like or Stack
        Written as float32, with its pixel size and its warnings.
    path
        Its ending chooses the format: .mrc, .ali, .st, .tif or .zarr. A file that the views were
        read from is never replaced.
    progress : callable, optional
        Raise `Cancelled` from it to stop.
    """
    stack = as_stack(stack)
    require_unread(path, stack.files)
    content = _Content(
        tuple(stack.data.shape),
        _batches(stack, Progress(progress)),
        (1, stack.frame[0]),
        stack.pixel_size,
        stack.pixel_unit,
        list(stack.warnings),
        is_stack=True,
        rows_inverted=stack.rows_inverted,
    )
    _write(content, path)
    if isinstance(stack, AlignedStack):
        write_exclude_list(stack.excluded_views, Path(path).expanduser())


def write_slice(image: Array, result: Result, path: Path, *, binning: int) -> None:
    """Write a slice as a TIFF, with its pixel size where that is known and its caveats."""
    size, unit = voxel_scale(result) or (None, None)
    pieces, comments = [(0, 0, image[None])], caveats(result)
    _write(
        _Content((1, *image.shape), pieces, (1, 1), size and size * binning, unit, comments), path
    )


def require_voxel_format(path: Path) -> None:
    """Refuse a name whose ending is none of `VOXEL_ENDINGS`."""
    if path.suffix.lower() not in VOXEL_ENDINGS:
        raise PolytomoError(
            f"Cannot save voxels as {path.name!r}. "
            f"End the name with one of {', '.join(VOXEL_ENDINGS)}."
        )


def _batches(stack: Stack, progress: Progress) -> Iterable[tuple[int, int, Array]]:
    n_views, step = stack.data.shape[0], max(BATCH_PIXELS // int(np.prod(stack.frame)), 1)
    for start in range(0, n_views, step):
        stop = min(start + step, n_views)
        part = progress.part(start / n_views, stop / n_views)
        read = partial(np.asarray, dtype=FLOAT)
        for view, image in enumerate(map_views(read, stack.data[start:stop], part, "Saving views")):
            yield start + view, 0, image[None]
    progress(1, "Saved the views")


def _write(content: _Content, path: FilePath) -> None:
    path = Path(path).expanduser()
    require_voxel_format(path)
    with drafting(path) as draft:
        needed = FLOAT.itemsize * np.prod(content.shape, dtype=float)
        if needed > (free := shutil.disk_usage(draft.parent).free):
            raise PolytomoError(
                f"{path.name} needs {needed / 1e9:.3g} GB and only {free / 1e9:.3g} GB are free "
                "there. Choose another place, or bin."
            )
        _WRITERS[path.suffix.lower()](content, draft)


def _fill(content: _Content, path: Path, offset: int, pieces: Iterable[Any]) -> None:
    # Not through a memory map, whose pages would count as this process's memory.
    _, height, width = content.shape
    with path.open("r+b") as file:
        for first, top, values in pieces:
            for index, rows in enumerate(values, first):
                file.seek(offset + FLOAT.itemsize * width * (index * height + top))
                file.write(np.ascontiguousarray(rows, FLOAT).data)


def _write_mrc(content: _Content, path: Path) -> None:
    import mrcfile

    low, high, sums = np.inf, -np.inf, np.zeros(2)

    def as_imod_has_them() -> Iterable[tuple[int, int, Array]]:
        nonlocal low, high
        for first, top, values in content.pieces:
            low, high = min(low, values.min()), max(high, values.max())
            sums[:] += sum(np.array([v.sum(), (v * v).sum()]) for v in map(np.float64, values))
            if content.rows_inverted:
                top, values = content.shape[1] - top - values.shape[1], values[:, ::-1]
            yield first, top, values

    with mrcfile.new_mmap(path, content.shape, mrc_mode=2) as mrc:
        offset = mrc.header.nbytes
    _fill(content, path, offset, as_imod_has_them())
    with mrcfile.mmap(path, "r+") as mrc:
        if content.is_stack:
            mrc.set_image_stack()
        if size := in_angstroms(content.size, content.unit):
            mrc.voxel_size = size
        header, (mean, square) = mrc.header, sums / np.prod(content.shape, dtype=float)
        header.dmin, header.dmax, header.dmean = low, high, mean
        header.rms = np.sqrt(max(square - mean**2, 0))
        for comment in content.comments[: MRC_LABELS - 1]:
            mrc.add_label(re.sub(r"[^ -~]", "?", comment).strip()[:MRC_LABEL_LENGTH] or "?")


def _write_tiff(content: _Content, path: Path) -> None:
    import tifffile

    size, unit = content.size or 1.0, content.unit or ("unit" if content.size else "pixel")
    unit = length_unit(unit) or unit.encode("ascii", "replace").decode()  # Its header is ASCII.
    if unit == "meter":  # A TIFF resolution is a ratio of 32-bit integers.
        size, unit = size * 1e6, "micrometer"
    metadata: dict[str, Any] = {"axes": "ZYX", "unit": unit, "Info": "\n".join(content.comments)}
    if not content.is_stack:
        metadata["spacing"] = size
    place = tifffile.imwrite(
        path,
        shape=content.shape,
        dtype=FLOAT,
        byteorder="<",
        imagej=True,
        truncate=bool(FLOAT.itemsize * np.prod(content.shape, dtype=float) > CLASSIC_TIFF_BYTES),
        resolution=(1 / size, 1 / size),
        metadata=metadata,
        returnoffset=True,
    )
    assert place is not None
    _fill(content, path, place[0], content.pieces)


def _write_zarr(content: _Content, path: Path) -> None:
    """OME-NGFF 0.4, which more programs read than any later version."""
    import zarr

    group = zarr.create_group(path, zarr_format=2)
    chunks = (min(content.piece_shape[0], ZARR_CHUNK), content.piece_shape[1], ZARR_CHUNK)
    array = group.create_array(
        "0",
        shape=content.shape,
        chunks=(1, *content.shape[1:]) if content.is_stack else chunks,
        dtype=FLOAT,
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )
    for first, top, values in content.pieces:
        array[first : first + len(values), top : top + values.shape[1]] = values
    unit = length_unit(content.unit or "") if content.size else None
    axes = [{"name": name, "type": "space", **({"unit": unit} if unit else {})} for name in "zyx"]
    scale = [float(content.size or 1)] * 3
    if content.is_stack:
        axes[0], scale[0] = {"name": "view"}, 1.0
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    multiscales: Any = [{"version": "0.4", "axes": axes, "datasets": [level]}]
    group.attrs.update({"multiscales": multiscales, "comments": content.comments})


_WRITERS: dict[str, Callable[[_Content, Path], None]] = {
    **dict.fromkeys((".mrc", ".rec", ".ali", ".st"), _write_mrc),
    **dict.fromkeys(SLICE_ENDINGS, _write_tiff),
    ".zarr": _write_zarr,
}
VOXEL_ENDINGS = tuple(_WRITERS)

save_result.register(Tomogram, _write_tomogram)
