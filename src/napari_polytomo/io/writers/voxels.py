"""Tomograms, stacks and slices, streamed piece by piece to MRC, TIFF or OME-Zarr."""

import math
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
from ..backing import backing_files
from ..faults import FilePath, require_unread
from ..metadata import OWN_VIEWS, OWN_VOLUME, in_angstroms, length_unit
from ..report import caveats
from .scans import write_exclude_list

SLICE_ENDINGS = (".tif", ".tiff")
BATCH_PIXELS = 2**25  # Of a stack's views that are in memory together.
CLASSIC_TIFF_BYTES = 2**32 - 2**25  # Past this, ImageJ's way is one header and then all the data.
ZARR_CHUNK = 128  # Voxels a side: 8 MB at most, which viewers fetch quickly.
MRC_LABELS, MRC_LABEL_LENGTH = 10, 80
AGARD_COUNTS = 128  # Where an MRC header counts the integers and floats of each view.
FLOAT = np.dtype("<f4")


@dataclass(frozen=True)
class _Content:
    """What to write. Each piece is its first two indices and its 3D values, with whole rows.

    An MRC file has the axes `imod_flips` reversed, to match what IMOD makes of the same input.
    """

    shape: tuple[int, ...]
    pieces: Iterable[tuple[int, int, Array]]
    piece_shape: tuple[int, int]
    size: float | None
    unit: str | None
    comments: list[str]
    is_stack: bool = False
    imod_flips: tuple[int, ...] = ()
    angles_deg: Array | None = None
    axis_deg: float | None = None


def _write_tomogram(tomogram: Tomogram, path: FilePath) -> None:
    """Do the work of `Tomogram.save`."""
    _require_unread(path, tomogram._stack)
    # A known hand must survive, so such a volume is turned where another is mirrored.
    flips = (0, 2) if tomogram.result.handedness_known else (1,)
    size, unit = voxel_scale(tomogram.result) or (None, None)
    content = _Content(
        tomogram.shape,
        ((0, ys.start, voxels) for ys, voxels in tomogram.slabs()),
        (tomogram.shape[0], tomogram.slab_planes),
        size and size * tomogram.binning,
        unit,
        caveats(tomogram.judged),
        imod_flips=flips if tomogram.rows_inverted else (),
    )
    _write(content, path)


def write_stack(stack: Any, path: FilePath, *, progress: ProgressCallback | None = None) -> None:
    """Stream views, such as those from `align`, to a file that appears only when whole.

    Parameters
    ----------
    stack : (J, H, W) array-like or Stack
        Written as float32, with its pixel size, angles, axis and warnings.
    path
        Its ending chooses the format: .mrc, .ali, .st, .tif or .zarr. A file that the views were
        read from is never replaced.
    progress : callable, optional
        Raise `Cancelled` from it to stop.

    Raises
    ------
    PolytomoError
        If the ending is unknown, the disk is too small, or data of the user's would be lost.

    Examples
    --------
    >>> write_stack(Stack(np.ones((3, 8, 8)), pixel_size=0.5, pixel_unit="nm"), "views.tif")
    >>> read_stack("views.tif").pixel_size
    0.5
    """
    stack = as_stack(stack)
    _require_unread(path, stack)
    is_aligned, has_axis = isinstance(stack, AlignedStack), stack.axis_deg is not None
    flips = (2,) if is_aligned and has_axis else (1,)
    content = _Content(
        tuple(stack.data.shape),
        _batches(stack, Progress(progress)),
        (1, stack.frame[0]),
        stack.pixel_size,
        stack.pixel_unit,
        list(stack.warnings),
        is_stack=True,
        imod_flips=flips if stack.rows_inverted else (),
        # Measured angles of an arbitrary sense must not come back as a stage's.
        angles_deg=_whole_list(stack) if has_axis or not is_aligned else None,
        axis_deg=stack.axis_deg,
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


def _disk_bytes(shape: tuple[int, ...]) -> int:
    """Return the bytes that voxels of this shape take in a file. Zarr may compress them."""
    return FLOAT.itemsize * math.prod(map(int, shape))


def _bytes_text(count: int) -> str:
    rounded = float(f"{count:.3g}")
    power = min(int(math.log10(max(rounded, 1))) // 3, 4)
    return f"{rounded / 1000**power:g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def _whole_list(stack: Stack) -> Array | None:
    """Return the stack's angles if there is a number for each view."""
    angles = np.asarray(stack.angles_deg, float)
    return angles if angles.shape == stack.data.shape[:1] and np.isfinite(angles).all() else None


def _require_unread(path: FilePath, stack: Stack) -> None:
    if Path(path).expanduser().exists():
        require_unread(path, [*stack.files, *backing_files(stack.data)])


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
        if (needed := _disk_bytes(content.shape)) > (free := shutil.disk_usage(draft.parent).free):
            raise PolytomoError(
                f"{path.name} needs {_bytes_text(needed)} and only {_bytes_text(free)} are free "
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
        for *starts, values in content.pieces:
            low, high = min(low, values.min()), max(high, values.max())
            sums[:] += sum(np.array([v.sum(), (v * v).sum()]) for v in map(np.float64, values))
            for axis in {0, 1} & {*content.imod_flips}:
                starts[axis] = content.shape[axis] - starts[axis] - values.shape[axis]
            yield starts[0], starts[1], np.flip(values, content.imod_flips)

    # mrcfile would map the whole file, so it only makes the header, for a single voxel.
    with mrcfile.new(path, np.zeros((1, 1, 1), FLOAT)) as mrc:
        header = mrc.header.copy()
    tilts = b"" if content.angles_deg is None else np.asarray(content.angles_deg, FLOAT).tobytes()
    _fill(content, path, header.nbytes + len(tilts), as_imod_has_them())

    header.nz, header.ny, header.nx = content.shape
    header.mz, header.my, header.mx = (1, *content.shape[1:]) if content.is_stack else content.shape
    header.ispg, size = int(not content.is_stack), in_angstroms(content.size, content.unit) or 0
    header.cella = tuple(size * int(count) for count in (header.mx, header.my, header.mz))
    mean, square = sums / math.prod(content.shape)
    header.dmin, header.dmax, header.dmean = low, high, mean
    header.rms = np.sqrt(max(square - mean**2, 0))
    titles = _mrc_titles(content)
    header.label[: len(titles)], header.nlabl = titles, len(titles)
    if tilts:  # Agard's extended header, with no integers and one float for each view.
        header.exttyp, header.nsymbt = b"AGAR", len(tilts)
    with path.open("r+b") as file:
        file.write(header.tobytes() + tilts)
        file.seek(AGARD_COUNTS)
        file.write(np.array([0, bool(tilts)], "<i2").tobytes())


def _mrc_titles(content: _Content) -> list[str]:
    titles = [OWN_VIEWS if content.is_stack else OWN_VOLUME]
    if (axis_deg := content.axis_deg) is not None:
        axis_deg = {(): axis_deg, (1,): 180 - axis_deg, (2,): -axis_deg}[content.imod_flips]
        titles.append(f"Tilt axis angle = {(axis_deg + 180) % 360 - 180:.2f}")
    titles += [re.sub(r"[^ -~]", "?", comment).strip() or "?" for comment in content.comments]
    return [title[:MRC_LABEL_LENGTH] for title in titles[:MRC_LABELS]]


def _write_tiff(content: _Content, path: Path) -> None:
    import tifffile

    metadata: dict[str, Any] = {"axes": "ZYX", "Info": "\n".join(content.comments)}
    size, unit = content.size or 1.0, content.unit or ("unit" if content.size else "pixel")
    if angstroms := in_angstroms(content.size, content.unit):
        # Bio-Formats reads no other unit right on all three axes.
        metadata["polytomo_unit"] = length_unit(unit)
        size, unit = angstroms / 1e4, "micron"
    metadata["unit"] = unit.encode("ascii", "replace").decode()  # Its header is ASCII.
    if not content.is_stack:
        metadata |= {"spacing": size, "polytomo": OWN_VOLUME}
    if content.angles_deg is not None:
        metadata["angles_deg"] = " ".join(f"{angle:.7g}" for angle in content.angles_deg)
    if content.axis_deg is not None:
        metadata["axis_deg"] = float(content.axis_deg)
    place = tifffile.imwrite(
        path,
        shape=content.shape,
        dtype=FLOAT,
        byteorder="<",
        imagej=True,
        truncate=_disk_bytes(content.shape) > CLASSIC_TIFF_BYTES,
        resolution=(1 / size, 1 / size),
        metadata=metadata,
        returnoffset=True,
    )
    assert place is not None
    _fill(content, path, place[0], content.pieces)


def _write_zarr(content: _Content, path: Path) -> None:
    """Write OME-NGFF 0.4, which more programs read than any later version."""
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
    attributes = {"multiscales": multiscales, "comments": content.comments}
    if content.angles_deg is not None:
        attributes["angles_deg"] = [float(angle) for angle in content.angles_deg]
    if content.axis_deg is not None:
        attributes["axis_deg"] = float(content.axis_deg)
    group.attrs.update(attributes)


_WRITERS: dict[str, Callable[[_Content, Path], None]] = {
    **dict.fromkeys((".mrc", ".rec", ".ali", ".st"), _write_mrc),
    **dict.fromkeys(SLICE_ENDINGS, _write_tiff),
    ".zarr": _write_zarr,
}
VOXEL_ENDINGS = tuple(_WRITERS)

save_result.register(Tomogram, _write_tomogram)
