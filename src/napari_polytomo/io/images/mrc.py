"""MRC stacks, with the extended headers of FEI and SerialEM.

mrcfile supplies the layouts, but the header is judged here: real files often break the standard,
and nothing may be allocated on a header's word.
"""

import gzip
import math
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE, get_ext_header_dtype
from mrcfile.utils import dtype_from_mode

from ...core.base.arrays import Array
from ...core.base.errors import PolytomoError
from ...core.data.stack import Stack
from ..faults import COPY_AGAIN, require_bytes
from ..metadata import with_angles, with_pixel_size, with_warning
from .packed import read_packed, require_unpackable
from .pixels import load_raw, pixel_type, stack_shape

KIND = "an MRC file"
MODES = (0, 1, 2, 6, 12)
OTHER_MODES = {3: "complex", 4: "complex", 16: "colour", 101: "4-bit"}
IMOD_STAMP = 1146047817
SERIALEM_ITEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)  # One for each flag; the first is the tilt.
AGARD_PIXEL_SIZE = 11  # Where old FEI headers keep it, in metres, among a view's floats.
FEI_TILT_IS_SET = 1 << 7  # In "Bitmask 1".


def holds_views(path: Path) -> bool:
    """Whether the header describes several images and not a density map."""
    with _open(path) as file:
        header = _read_header(file)
    return header["nz"] > 1 and not _is_density_map(path, header)


def read(path: Path) -> Stack:
    """The images in file order, with no flip, and what the header says of them."""
    with _open(path) as file:
        header = _read_header(file)
        if _is_density_map(path, header):
            raise PolytomoError(
                "this is a 3D density map, not a stack of projections. Open it with a volume "
                "reader, or give the images that it was made from."
            )
        shape = stack_shape([header["nz"], header["ny"], header["nx"]])
        dtype = _stored_type(header)
        offset = HEADER_DTYPE.itemsize + int(header["nsymbt"])
        n_bytes = math.prod(shape) * dtype.itemsize
        if isinstance(file, gzip.GzipFile):
            require_unpackable(offset + n_bytes, path.stat().st_size)
            extended = bytes(read_packed(file, int(header["nsymbt"])))
            data = np.frombuffer(read_packed(file, n_bytes), dtype).reshape(shape)
            data = data.astype(pixel_type(dtype), copy=False)
            file.read(1)  # Reaching the end checks the checksum.
        else:
            data = load_raw(path, offset, shape, dtype)
            extended = file.read(header["nsymbt"])

    stack = Stack(data)
    spare_views = (path.stat().st_size - offset - n_bytes) * shape[0] // n_bytes
    if spare_views > 0 and not isinstance(file, gzip.GzipFile):
        stack = with_warning(
            stack,
            f"{path.name} has room for {spare_views} more views than the {shape[0]} in its header. "
            "If the acquisition was interrupted, correct the header's count.",
        )
    tilts, metres = _read_extended(header, extended)
    if tilts is not None and tilts.any():
        stack = with_angles(stack, tilts, f"the extended header of {path.name}")
    width, height = (
        float(header["cella"][axis]) / int(header[f"m{axis}"] or header[f"n{axis}"])
        for axis in "xy"
    )
    if width not in (0, 1):  # What programs write when they do not know it.
        return with_pixel_size(stack, width, height, "angstrom", f"the header of {path.name}")
    if metres not in (0, 1):
        size = metres * 1e10
        return with_pixel_size(stack, size, size, "angstrom", f"the extended header of {path.name}")
    return stack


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


def _is_density_map(path: Path, header: Any) -> bool:
    # Space group 1 proves nothing: common libraries give it to every 3D array.
    return (
        ".map" in [suffix.lower() for suffix in path.suffixes[-2:]]
        or b"EMDATABANK" in header["label"][0]
        or (1 < header["ispg"] <= 230 and header["mapc"] in (2, 3))
    )


def _stored_type(header: Any) -> np.dtype:
    mode = int(header["mode"])
    if mode in OTHER_MODES:
        raise PolytomoError(
            f"its pixels are {OTHER_MODES[mode]} (mode {mode}). Convert them to mode 1, 2 or 6."
        )
    if mode == 0:
        stamp, flags = _extra(header, 152, "i4")
        unsigned = not flags & 1 if stamp == IMOD_STAMP else header["dmax"] > 127
        return np.dtype(np.uint8 if unsigned else np.int8)
    return dtype_from_mode(mode).newbyteorder(_byte_order(header))


def _read_extended(header: Any, extended: bytes) -> tuple[Array | None, float]:
    """Each view's tilt in degrees, and the pixel size in metres; None and 0 where absent."""
    order, n_views = _byte_order(header), int(header["nz"])

    def column(dtype: Any, offset: int, stride: int) -> Array | None:
        if stride <= 0 or len(extended) < n_views * stride:
            return None
        return np.ndarray(n_views, dtype, extended, offset, (stride,))

    if header["exttyp"] in (b"FEI1", b"FEI2") and len(extended) >= 4:
        layout = get_ext_header_dtype(b"FEI1", order)  # FEI2 only appends to it.
        stride = int(np.frombuffer(extended, f"{order}i4", 1)[0])
        views = column(layout, 0, stride) if stride >= layout.itemsize else None
        if views is None:
            return None, 0
        is_set = (views["Bitmask 1"] & FEI_TILT_IS_SET).all()
        return views["Alpha tilt"].astype(float) if is_set else None, views["Pixel size X"][0]

    # Either counts of integers and floats a view, or SerialEM's byte count and flags.
    first, second = _extra(header, 128, "i2")
    if first == sum(size for bit, size in enumerate(SERIALEM_ITEM_BYTES) if second >> bit & 1):
        hundredths = column(f"{order}i2", 0, first) if second & 1 else None
        return None if hundredths is None else hundredths / 100, 0
    if first < 0 or second < 1:
        return None, 0
    floats = column([("values", f"{order}f4", (second,))], 4 * first, 4 * (first + second))
    if floats is None:
        return None, 0
    is_fei = b"fei" in header["label"][0].lower() and second > AGARD_PIXEL_SIZE
    values = floats["values"].astype(float)
    return values[:, 0], values[0, AGARD_PIXEL_SIZE] if is_fei else 0


def _byte_order(header: Any) -> Any:
    return header.dtype["nx"].str[0]


def _extra(header: Any, offset: int, kind: str) -> list[int]:
    """Two of the numbers that IMOD keeps in the header's spare bytes."""
    return np.frombuffer(header.tobytes(), _byte_order(header) + kind, 2, offset).tolist()
