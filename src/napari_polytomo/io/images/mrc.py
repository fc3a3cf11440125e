"""MRC stacks.

mrcfile supplies the layouts, but the header is judged here: real files often break the standard,
and nothing may be allocated on a header's word.
"""

import gzip
import math
import re
from dataclasses import replace
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE
from mrcfile.utils import dtype_from_mode

from ...core.base.errors import PolytomoError
from ...core.data.stack import Stack, spread_views
from ..faults import COPY_AGAIN, require_bytes
from ..metadata import (
    OWN_VIEWS,
    OWN_VOLUME,
    SQUARE_TOLERANCE,
    as_volume,
    with_angles,
    with_pixel_size,
    with_warning,
    with_z_spacing,
)
from ..tilt_axis import axis_in_titles, were_moved, with_axis
from .mrc_extended import byte_order, is_fei, read_extended, spare_numbers
from .packed import read_packed, require_unpackable
from .pixels import blank, load_raw, pixel_type, stack_shape

KIND = "an MRC file"
MODES = (0, 1, 2, 6, 12)
OTHER_MODES = {3: "complex", 4: "complex", 16: "colour", 101: "4-bit"}
IMOD_STAMP = 1146047817
SIGNED_BYTES, PACKED_NIBBLES = 1, 16  # Among IMOD's flags.
FEI_VERSION = 20140  # FEI's files of this version of the standard have their top row first.
WRAP_VIEWS = 5
WRAP_LINES = 256  # Rows and columns of each view that are searched for wrapped counts.
WRAP_EVIDENCE = 4  # Crossings through the ends of the range, for each one through zero.


def holds_views(path: Path) -> bool:
    """Return whether the header describes several images and not a density map."""
    with _open(path) as file:
        header = _read_header(file)
    return header["nz"] > 1 and not _is_density_map(path, header)


def describe(path: Path, series: str | None = None) -> Stack:
    """Return what the header says, with blank pixels."""
    with _open(path) as file:
        header = _read_header(file)
        if _is_density_map(path, header):
            raise PolytomoError(
                "this is a 3D density map, not a stack of projections. Open it with a volume "
                "reader, or give the images that it was made from."
            )
        shape, dtype = _shape(header), _stored_type(header)
        n_bytes = math.prod(shape) * dtype.itemsize
        end, size = HEADER_DTYPE.itemsize + int(header["nsymbt"]) + n_bytes, path.stat().st_size
        is_packed = isinstance(file, gzip.GzipFile)
        (require_unpackable if is_packed else require_bytes)(end, size)
        extended = read_extended(header, bytes(read_packed(file, int(header["nsymbt"]))))

    pixels = blank(shape, np.uint8 if _is_shifted(header) else dtype)
    stack = Stack(pixels, rows_inverted=_rows_inverted(header))
    if not is_packed and (spare_views := (size - end) * shape[0] // n_bytes) > 0:
        stack = with_warning(
            stack,
            f"{path.name} has room for {spare_views} more views than the {shape[0]} in its header. "
            "If the acquisition was interrupted, correct the header's count.",
        )
    axes = [abs(int(header[name])) for name in ("mapc", "mapr", "maps")]
    if sorted(axes) == [1, 2, 3] != axes:
        stack = with_warning(
            stack,
            f"{path.name} declares its axes in the order {axes}. As in IMOD, its sections were "
            "still taken as views, and its columns as x.",
        )
    source = f"the extended header of {path.name}"
    if extended.fault:
        stack = with_warning(stack, f"No angles were taken from {source}: {extended.fault}.")
    if extended.tilts_deg is not None and (shape[0] == 1 or extended.tilts_deg.any()):
        stack = with_angles(stack, extended.tilts_deg, source)
    stack = with_axis(stack, axis_in_titles(_titles(header)), f"the header of {path.name}")
    stack = with_axis(stack, extended.axis_deg or None, source)

    width, height, depth = (
        float(header["cella"][axis]) / int(header[f"m{axis}"] or header[f"n{axis}"])
        for axis in "xyz"
    )
    is_own = _titles(header).startswith((OWN_VOLUME, OWN_VIEWS))
    if width != 0 and (width != 1 or is_own):  # 1 is what programs write when they do not know it.
        stack = with_pixel_size(stack, width, height, "angstrom", f"the header of {path.name}")
    elif extended.pixel_metres not in (0, 1):
        side = extended.pixel_metres * 1e10
        stack = with_pixel_size(stack, side, side, "angstrom", source)
    if _is_tomogram(path, header):
        return as_volume(with_z_spacing(stack, depth, "angstrom"), path.name)
    return with_z_spacing(stack, depth, "angstrom") if _is_volume(header, width, depth) else stack


def read(path: Path, series: str | None = None) -> Stack:
    """Return the images in file order, with no flip, and what the header says of them."""
    return unwrapped(replace(describe(path), data=read_pixels(path)), path.name)


def read_pixels(path: Path, series: str | None = None) -> Any:
    """Return the (J, H, W) values as IMOD reads them."""
    with _open(path) as file:
        header = _read_header(file)
        shape, dtype = _shape(header), _stored_type(header)
        offset = HEADER_DTYPE.itemsize + int(header["nsymbt"])
        if isinstance(file, gzip.GzipFile):
            file.seek(offset)
            data = np.frombuffer(read_packed(file, math.prod(shape) * dtype.itemsize), dtype)
            data = data.reshape(shape).astype(pixel_type(dtype), copy=False)
            file.read(1)  # Reaching the end checks the checksum.
        else:
            data = load_raw(path, offset, shape, dtype)
    return data.astype(np.uint8) ^ np.uint8(128) if _is_shifted(header) else data


def is_aligned(path: Path) -> bool:
    """Return whether the views may have been turned or flipped since the axis was recorded."""
    if "preali" in path.name.lower():  # Only shifted.
        return False
    with _open(path) as file:
        titles = _titles(_read_header(file))
    return were_moved(titles) or (".ali" in path.name.lower()[-7:] and OWN_VIEWS not in titles)


def unwrapped(stack: Stack, name: str) -> Stack:
    """Return the stack as unsigned counts, if those were stored under a signed mode.

    Such counts pass from the largest value straight to the smallest, where signed ones pass
    through zero.
    """
    data = stack.data
    if data.dtype.kind != "i":
        return stack
    through_ends = through_zero = 0
    for index in spread_views(data.shape[0], WRAP_VIEWS):
        view = np.asarray(data[index])
        for lines in (view, view.T):
            values = lines[:: len(lines) // WRAP_LINES + 1].astype(int)
            below = values < 0
            changes = below[:, 1:] != below[:, :-1]
            # A hot pixel changes sign twice running, and shows nothing.
            edges = changes[:, 1:-1] & ~changes[:, :-2] & ~changes[:, 2:]
            jumps = abs(np.diff(values))[:, 1:-1][edges] > np.iinfo(data.dtype).max
            through_ends, through_zero = through_ends + jumps.sum(), through_zero + (~jumps).sum()
    if through_ends <= WRAP_EVIDENCE * (through_zero + 1):
        return stack
    return with_warning(
        replace(stack, data=data.astype(f"u{data.dtype.itemsize}")),
        f"The counts in {name} are marked as signed but wrap round at "
        f"{np.iinfo(data.dtype).max:,}, so they were unwrapped and read as unsigned.",
    )


def _open(path: Path) -> BufferedIOBase:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")


def _read_header(file: BufferedIOBase) -> Any:
    raw = file.read(HEADER_DTYPE.itemsize)
    require_bytes(HEADER_DTYPE.itemsize, len(raw))
    # The byte-order stamp is often blank or wrong; swapped sizes are negative or huge.
    headers = [np.frombuffer(raw, HEADER_DTYPE.newbyteorder(order))[0] for order in "<>"]
    sizes = ("nx", "ny", "nz", "nsymbt")
    plausible = [
        header
        for header in headers
        if header["mode"] in (*MODES, *OTHER_MODES) and all(header[size] >= 0 for size in sizes)
    ]
    if not plausible:
        raise PolytomoError(f"the file does not start with an MRC header. {COPY_AGAIN}")
    return min(plausible, key=lambda header: sum(int(header[size]) for size in sizes))


def _titles(header: Any) -> str:
    return b"\n".join(header["label"][: max(header["nlabl"], 0)]).decode("latin-1")


def _is_density_map(path: Path, header: Any) -> bool:
    # Space group 1 proves nothing: common libraries give it to every 3D array.
    return (
        ".map" in [suffix.lower() for suffix in path.suffixes[-2:]]
        or b"EMDATABANK" in header["label"][0]
        or (1 < header["ispg"] <= 230 and header["mapc"] in (2, 3))
    )


def _is_tomogram(path: Path, header: Any) -> bool:
    """Return whether it has IMOD's ending for one, or the title or verdict that we write."""
    titles = _titles(header)
    is_own = OWN_VOLUME in titles or (header["ispg"] == 1 and "\nVerdict: " in titles)
    return is_own or path.suffix.lower() == ".rec"


def _is_volume(header: Any, width: float, depth: float) -> bool:
    """Tilt series often carry a volume's space group and a cubic voxel, so that is not enough."""
    if header["ispg"] < 1 or depth in (0, 1):
        return False
    named = re.search("reconstruct|tomogram", _titles(header), re.IGNORECASE) is not None
    return named or not math.isclose(width, depth, rel_tol=SQUARE_TOLERANCE)


def _shape(header: Any) -> tuple[int, int, int]:
    return stack_shape([header["nz"], header["ny"], header["nx"]])


def _imod_flags(header: Any) -> int | None:
    """Return IMOD's flags, or None for a file that IMOD did not write."""
    stamp, flags = spare_numbers(header, 152, "i4")
    return flags if stamp == IMOD_STAMP else None


def _is_shifted(header: Any) -> bool:
    """Return whether IMOD subtracted 128 from each byte to store it as signed."""
    return bool(header["mode"] == 0 and (_imod_flags(header) or 0) & SIGNED_BYTES)


def _rows_inverted(header: Any) -> bool:
    top_first = header["mapr"] == -2 or (is_fei(header) and header["nversion"] == FEI_VERSION)
    return bool(top_first and _imod_flags(header) is None)


def _stored_type(header: Any) -> np.dtype:
    mode, flags = int(header["mode"]), _imod_flags(header)
    kind = "4-bit" if mode == 0 and (flags or 0) & PACKED_NIBBLES else OTHER_MODES.get(mode)
    if kind:
        raise PolytomoError(f"its pixels are {kind} (mode {mode}). Convert them to mode 1, 2 or 6.")
    if mode != 0:
        return dtype_from_mode(mode).newbyteorder(byte_order(header))
    if flags is not None:
        return np.dtype(np.int8 if flags & SIGNED_BYTES else np.uint8)
    # Both kinds are in use, so the header's range decides; the standard's kind is signed.
    return np.dtype(np.uint8 if header["dmax"] - 128 >= max(-header["dmin"], 0) else np.int8)
