"""The extended headers of FEI, SerialEM and Agard, by the rules that IMOD reads them with."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from mrcfile.dtypes import get_ext_header_dtype

from ...core.base.arrays import Array

SERIALEM_ITEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)  # One for each flag.
SERIALEM_TILT, SERIALEM_MONTAGE = 1, 2
AGARD_AXIS, AGARD_PIXEL_SIZE = 10, 11  # Their places among a view's floats; degrees and metres.
OLD_FEI_BYTES = 131_072
FEI_TILT_IS_SET, FEI_AXIS_IS_SET = 1 << 7, 1 << 12  # In "Bitmask 1".
FEI_SCALED_TWICE = b"4.4.0.4981"  # This release turned its degrees into degrees again.
MAX_TILT_DEG = 3600  # Ten turns; larger numbers are something else.
WITHOUT_TILTS = (b"CCP4", b"MRCO")
TOO_SHORT = "it is too short for the views"


@dataclass(frozen=True)
class Extended:
    """Each view's tilt, the pixel size and IMOD's tilt-axis angle; or why they cannot be read.

    An axis of exactly 0 is what microscopes write when it has not been calibrated.
    """

    tilts_deg: Array | None = None
    pixel_metres: float = 0
    fault: str = ""
    axis_deg: float = 0


def byte_order(header: Any) -> Any:
    """Return the file's "<" or ">"."""
    return header.dtype["nx"].str[0]


def spare_numbers(header: Any, offset: int, kind: str) -> list[int]:
    """Return two of the numbers that IMOD keeps in the header's spare bytes."""
    return np.frombuffer(header.tobytes(), byte_order(header) + kind, 2, offset).tolist()


def is_fei(header: Any) -> bool:
    """Return whether the extended header is FEI1 or a successor, which only appends to it."""
    return bytes(header["exttyp"]).startswith(b"FEI")


def read_extended(header: Any, content: bytes) -> Extended:
    """Return what the extended header `content` says."""
    kind = bytes(header["exttyp"]).strip()
    if (not content.strip(b"\0") and header["nz"] > 1) or not content or kind in WITHOUT_TILTS:
        return Extended()
    # Either counts of integers and floats a view, or SerialEM's byte count and flags.
    first, second = spare_numbers(header, 128, "i2")
    items = [size for bit, size in enumerate(SERIALEM_ITEM_BYTES) if second >> bit & 1]
    fits_serialem = first == sum(items) and 0 < second < 1 << len(SERIALEM_ITEM_BYTES)
    is_named = kind.isalnum() and kind.isupper() and header["nversion"] >= 20140
    if is_fei(header):
        found = _read_fei(header, content)
    elif kind == b"SERI" or (fits_serialem and kind != b"AGAR" and not is_named):
        found = _read_serialem(header, content, first, second)
    elif kind == b"AGAR" or not is_named:
        found = _read_agard(header, content, first, second)
    else:
        return Extended(fault=f"its type {kind.decode()} is not known")
    if found.tilts_deg is not None and not (abs(found.tilts_deg) <= MAX_TILT_DEG).all():
        return Extended(fault="it holds other numbers where the tilts belong")
    return found


def _column(header: Any, content: bytes, dtype: Any, offset: int, stride: int) -> Array | None:
    count, dtype = int(header["nz"]), np.dtype(dtype).newbyteorder(byte_order(header))
    if stride < offset + dtype.itemsize or len(content) < count * stride:
        return None
    return np.ndarray(count, dtype, content, offset, (stride,))


def _read_serialem(header: Any, content: bytes, n_bytes: int, flags: int) -> Extended:
    if flags & SERIALEM_MONTAGE:
        return Extended(fault="its sections are the pieces of a montage, to be blended first")
    if not flags & SERIALEM_TILT:
        return Extended()
    hundredths = _column(header, content, "i2", 0, n_bytes)
    return Extended(fault=TOO_SHORT) if hundredths is None else Extended(hundredths / 100)


def _read_agard(header: Any, content: bytes, n_integers: int, n_floats: int) -> Extended:
    by_fei = b"fei" in header["label"][0].lower()
    if (n_integers, n_floats) == (128, 32) and (by_fei or len(content) == OLD_FEI_BYTES):
        n_integers, by_fei = 0, True  # Some releases wrote the floats' byte count here.
    if n_integers < 0 or n_floats < 1:
        return Extended(fault="" if n_integers > 0 else "its layout is not stated")
    start, stride = 4 * n_integers, 4 * (n_integers + n_floats)
    if (tilts := _column(header, content, "f4", start, stride)) is None:
        return Extended(fault=TOO_SHORT)
    if n_floats <= AGARD_PIXEL_SIZE:
        return Extended(tilts.astype(float))
    first = np.frombuffer(content, byte_order(header) + "f4", n_floats, start).tolist()
    size, axis = first[AGARD_PIXEL_SIZE], first[AGARD_AXIS]
    return Extended(tilts.astype(float), size if by_fei else 0, axis_deg=-axis if by_fei else axis)


def _read_fei(header: Any, content: bytes) -> Extended:
    layout = get_ext_header_dtype(b"FEI1", byte_order(header))
    blocks, start = [], 0
    for _ in range(int(header["nz"])):  # Each view's block begins with its own size.
        block = content[start : start + layout.itemsize].ljust(layout.itemsize, b"\0")
        size = int(np.frombuffer(block, layout)["Metadata size"][0])
        if size <= 0 or start + size > len(content):
            return Extended(fault=TOO_SHORT)
        blocks.append(block[:size].ljust(layout.itemsize, b"\0"))
        start += size
    views = np.frombuffer(b"".join(blocks), layout)
    tilts, is_set = views["Alpha tilt"].astype(float), views["Bitmask 1"] & FEI_TILT_IS_SET != 0
    # FEI measures the axis the other way round.
    axis = -float(views["Tilt axis angle"][0]) if views["Bitmask 1"][0] & FEI_AXIS_IS_SET else 0
    if bytes(views["Application version"][0]).partition(b"\0")[0] == FEI_SCALED_TWICE:
        tilts, axis = np.radians(tilts), math.radians(axis)
    fault = "some views have none" if is_set.any() and not is_set.all() else ""
    return Extended(tilts if is_set.all() else None, float(views["Pixel size X"][0]), fault, axis)
