"""Tomograms, stacks and slices, streamed piece by piece to MRC, TIFF or OME-Zarr."""

import math
import re
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...core import Array, PolytomoError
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
from ..images.pixels import byte_count
from ..metadata import OWN_VIEWS, OWN_VOLUME, in_angstroms, length_unit
from ..report import caveats
from .scans import write_exclude_list

MRC_ENDINGS, SLICE_ENDINGS = (".mrc", ".rec", ".ali", ".st"), (".tif", ".tiff")
VOXEL_ENDINGS = (*MRC_ENDINGS, *SLICE_ENDINGS, ".zarr")
BATCH_PIXELS = 2**25  # Of a stack's views that are in memory together.
CLASSIC_TIFF_BYTES = 2**32 - 2**25  # Past this, ImageJ's way is one header and then all the data.
ZARR_CHUNK = 128  # Voxels a side: 8 MB at most, which viewers fetch quickly.
MRC_LABELS, MRC_LABEL_LENGTH = 10, 80
AGARD_COUNTS = 128  # Where an MRC header counts the integers and floats of each view.
FLOAT = np.dtype("<f4")


Pieces = Iterable[tuple[int, int, Array]]
"""Each is its first two indices and its 3D values, with whole rows."""
Flips = tuple[int, ...]
"""The axes that an MRC file has reversed, to match what IMOD makes of the same input."""


def _write_tomogram(tomogram: Tomogram, path: FilePath) -> None:
    """Do the work of `Tomogram.save`."""
    require_unread(path, _files_behind(tomogram._stack))  # Judging the volume takes a while.
    # A known hand must survive, so such a volume is turned where another is mirrored.
    flips = (0, 2) if tomogram.result.handedness_known else (1,)
    pieces = ((0, ys.start, voxels) for ys, voxels in tomogram.slabs())
    volume = _as_volume(tomogram, tomogram.judged, tomogram.binning)
    _write(volume, pieces, path, flips if tomogram.rows_inverted else ())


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
    require_unread(path, _files_behind(stack := as_stack(stack)))
    is_aligned, has_axis = isinstance(stack, AlignedStack), stack.axis_deg is not None
    flips = (2,) if is_aligned and has_axis else (1,)
    angles = np.asarray(stack.angles_deg, float)
    is_whole = angles.shape == stack.data.shape[:1] and np.isfinite(angles).all()
    # Measured angles of an arbitrary sense must not come back as a stage's.
    keeps_angles = is_whole and (has_axis or not is_aligned)
    views = replace(stack, angles_deg=angles if keeps_angles else None, z_spacing=None)
    _write(views, _batches(stack, Progress(progress)), path, flips if stack.rows_inverted else ())
    if isinstance(stack, AlignedStack):
        write_exclude_list(stack.excluded_views, path)


def write_slice(image: Array, result: Result, path: Path, *, binning: int) -> None:
    """Write a slice as a TIFF, with its pixel size where that is known and its caveats."""
    _write(_as_volume(image[None], result, binning), [(0, 0, image[None])], path)


def require_voxel_format(path: Path) -> None:
    """Refuse a name whose ending is none of `VOXEL_ENDINGS`."""
    if path.suffix.lower() not in VOXEL_ENDINGS:
        raise PolytomoError(
            f"Cannot save voxels as {path.name!r}. "
            f"End the name with one of {', '.join(VOXEL_ENDINGS)}."
        )


def bytes_text(count: int) -> str:
    """Return a size on disk, such as "1.25 GB"."""
    rounded = float(f"{count:.3g}")
    power = min(int(math.log10(max(rounded, 1))) // 3, 4)
    return f"{rounded / 1000**power:g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def _as_volume(voxels: Any, result: Result, binning: int) -> Stack:
    """Return voxels as a stack of slices, with the result's scale and its caveats as warnings."""
    size, unit = voxel_scale(result) or (None, None)
    size, warnings = size and size * binning, tuple(caveats(result))
    known: Any = {"pixel_size": size, "pixel_unit": unit, "z_spacing": size or 1.0}
    return Stack(voxels, warnings=warnings, files=result.files, **known)


def _files_behind(stack: Stack) -> Iterator[FilePath]:
    """Yield the files that a stack is read from. They are only sought if there is one to lose."""
    yield from (*stack.files, *backing_files(stack.data))


def _batches(stack: Stack, progress: Progress) -> Pieces:
    n_views, step = stack.data.shape[0], max(BATCH_PIXELS // int(np.prod(stack.frame)), 1)
    for start in range(0, n_views, step):
        stop = min(start + step, n_views)
        part = progress.part(start / n_views, stop / n_views)
        read = partial(np.asarray, dtype=FLOAT)
        for view, image in enumerate(map_views(read, stack.data[start:stop], part, "Saving views")):
            yield start + view, 0, image[None]
    progress(1, "Saved the views")


def _write(stack: Stack, pieces: Pieces, path: FilePath, flips: Flips = ()) -> None:
    """Write the values in `pieces`. `stack` gives their shape and metadata, and is not read."""
    require_voxel_format(path := Path(path))
    with drafting(path, stack.files) as draft:
        needed, free = byte_count(stack.data.shape, FLOAT), shutil.disk_usage(draft.parent).free
        if needed > free:
            raise PolytomoError(
                f"{path.name} needs {bytes_text(needed)} and only {bytes_text(free)} are free "
                "there. Choose another place, or bin."
            )
        if (ending := path.suffix.lower()) in MRC_ENDINGS:
            _write_mrc(stack, pieces, draft, flips)
        else:
            (_write_tiff if ending in SLICE_ENDINGS else _write_zarr)(stack, pieces, draft)


def _fill(stack: Stack, pieces: Pieces, path: Path, offset: int) -> None:
    # Not through a memory map, whose pages would count as this process's memory.
    height, width = stack.frame
    with path.open("r+b") as file:
        for first, top, values in pieces:
            for index, rows in enumerate(values, first):
                file.seek(offset + FLOAT.itemsize * width * (index * height + top))
                file.write(np.ascontiguousarray(rows, FLOAT).data)


def _write_mrc(stack: Stack, pieces: Pieces, path: Path, flips: Flips) -> None:
    import mrcfile

    shape, low, high, sums = stack.data.shape, np.inf, -np.inf, np.zeros(2)

    def as_imod_has_them() -> Pieces:
        nonlocal low, high
        for *starts, values in pieces:
            low, high = min(low, values.min()), max(high, values.max())
            sums[:] += sum(np.array([v.sum(), (v * v).sum()]) for v in map(np.float64, values))
            for axis in {0, 1} & {*flips}:
                starts[axis] = shape[axis] - starts[axis] - values.shape[axis]
            yield starts[0], starts[1], np.flip(values, flips)

    # mrcfile would map the whole file, so it only makes the header, for a single voxel.
    with mrcfile.new(path, np.zeros((1, 1, 1), FLOAT)) as mrc:
        header = mrc.header.copy()
    tilts = b"" if stack.angles_deg is None else np.asarray(stack.angles_deg, FLOAT).tobytes()
    _fill(stack, as_imod_has_them(), path, header.nbytes + len(tilts))

    header.nz, header.ny, header.nx = shape
    header.mz, header.my, header.mx = shape if stack.z_spacing else (1, *stack.frame)
    header.ispg = bool(stack.z_spacing)
    size = in_angstroms(stack.pixel_size, stack.pixel_unit) or 0
    header.cella = tuple(size * int(count) for count in (header.mx, header.my, header.mz))
    mean, square = sums / math.prod(shape)
    header.dmin, header.dmax, header.dmean = low, high, mean
    header.rms = np.sqrt(max(square - mean**2, 0))
    titles = _mrc_titles(stack, flips)
    header.label[: len(titles)], header.nlabl = titles, len(titles)
    if tilts:  # Agard's extended header, with no integers and one float for each view.
        header.exttyp, header.nsymbt = b"AGAR", len(tilts)
    with path.open("r+b") as file:
        file.write(header.tobytes() + tilts)
        file.seek(AGARD_COUNTS)
        file.write(np.array([0, bool(tilts)], "<i2").tobytes())


def _mrc_titles(stack: Stack, flips: Flips) -> list[str]:
    titles = [OWN_VOLUME if stack.z_spacing else OWN_VIEWS]
    if (axis_deg := stack.axis_deg) is not None:
        axis_deg = {(): axis_deg, (1,): 180 - axis_deg, (2,): -axis_deg}[flips]
        titles.append(f"Tilt axis angle = {(axis_deg + 180) % 360 - 180:.2f}")
    titles += [re.sub(r"[^ -~]", "?", comment).strip() or "?" for comment in stack.warnings]
    return [title[:MRC_LABEL_LENGTH] for title in titles[:MRC_LABELS]]


def _write_tiff(stack: Stack, pieces: Pieces, path: Path) -> None:
    import tifffile

    metadata: dict[str, Any] = {"axes": "ZYX", "Info": "\n".join(stack.warnings)}
    size = stack.pixel_size or 1.0
    unit = stack.pixel_unit or ("unit" if stack.pixel_size else "pixel")
    if angstroms := in_angstroms(stack.pixel_size, stack.pixel_unit):
        # Bio-Formats reads no other unit right on all three axes.
        metadata["polytomo_unit"] = length_unit(unit)
        size, unit = angstroms / 1e4, "micron"
    metadata["unit"] = unit.encode("ascii", "replace").decode()  # Its header is ASCII.
    if stack.z_spacing:
        metadata |= {"spacing": size, "polytomo": OWN_VOLUME}
    if stack.angles_deg is not None:
        metadata["angles_deg"] = " ".join(f"{angle:.7g}" for angle in stack.angles_deg)
    if stack.axis_deg is not None:
        metadata["axis_deg"] = float(stack.axis_deg)
    place = tifffile.imwrite(
        path,
        shape=stack.data.shape,
        dtype=FLOAT,
        byteorder="<",
        imagej=True,
        truncate=byte_count(stack.data.shape, FLOAT) > CLASSIC_TIFF_BYTES,
        resolution=(1 / size, 1 / size),
        metadata=metadata,
        returnoffset=True,
    )
    assert place is not None
    _fill(stack, pieces, path, place[0])


def _write_zarr(stack: Stack, pieces: Pieces, path: Path) -> None:
    """Write OME-NGFF 0.4, which more programs read than any later version."""
    import zarr

    group = zarr.create_group(path, zarr_format=2)
    shape, size = stack.data.shape, stack.pixel_size
    chunks = (1, *stack.frame)
    if stack.z_spacing:
        chunks = (min(shape[0], ZARR_CHUNK), stack.data.slab_planes, ZARR_CHUNK)
    layout: Any = {"chunks": chunks, "chunk_key_encoding": {"name": "v2", "separator": "/"}}
    array = group.create_array("0", shape=shape, dtype=FLOAT, **layout)
    for first, top, values in pieces:
        array[first : first + len(values), top : top + values.shape[1]] = values
    unit = length_unit(stack.pixel_unit or "") if size else None
    axes = [{"name": name, "type": "space", **({"unit": unit} if unit else {})} for name in "zyx"]
    scale = [float(size or 1)] * 3
    if not stack.z_spacing:
        axes[0], scale[0] = {"name": "view"}, 1.0
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    multiscales: Any = [{"version": "0.4", "axes": axes, "datasets": [level]}]
    attributes = {"multiscales": multiscales, "comments": stack.warnings}
    if stack.angles_deg is not None:
        attributes["angles_deg"] = [float(angle) for angle in stack.angles_deg]
    if stack.axis_deg is not None:
        attributes["axis_deg"] = float(stack.axis_deg)
    group.attrs.update(attributes)


save_result.register(Tomogram, _write_tomogram)
