"""MRC stacks, with the extended headers of FEI, SerialEM and Agard as IMOD reads them.

mrcfile supplies the layouts, but the header is judged here: real files often break the standard,
and nothing may be allocated on a header's word.
"""

import gzip
import math
import re
from io import BufferedIOBase
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE, get_ext_header_dtype
from mrcfile.utils import dtype_from_mode

from ...core import Array, PolytomoError
from ..faults import COPY_AGAIN, require_bytes
from ..mdoc import axis_in_titles, were_moved
from ..metadata import OWN_VIEWS, OWN_VOLUME, SQUARE_TOLERANCE, Draft
from .pixels import blank, byte_count, load_raw, read_whole, require_readable_whole, stack_shape

KIND = "an MRC file"
MODES = (0, 1, 2, 6, 12)
OTHER_MODES = {3: "complex", 4: "complex", 16: "colour", 101: "4-bit"}
IMOD_STAMP = 1146047817
SIGNED_BYTES, PACKED_NIBBLES = 1, 16  # Among IMOD's flags.
FEI_VERSION = 20140  # FEI's files of this version of the standard have their top row first.

SERIALEM_ITEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)  # One for each flag.
SERIALEM_TILT, SERIALEM_MONTAGE = 1, 2
AGARD_AXIS, AGARD_PIXEL_SIZE = 10, 11  # Their places among a view's floats; degrees and metres.
OLD_FEI_BYTES = 131_072
FEI_TILT_IS_SET, FEI_AXIS_IS_SET = 1 << 7, 1 << 12  # In "Bitmask 1".
FEI_SCALED_TWICE = b"4.4.0.4981"  # This release turned its degrees into degrees again.
MAX_TILT_DEG = 3600  # Ten turns; larger numbers are something else.
WITHOUT_TILTS = (b"CCP4", b"MRCO")
TOO_SHORT = "it is too short for the views"


class Extended(NamedTuple):
    """Each view's tilt, the pixel size and IMOD's tilt-axis angle; or why they cannot be read.

    An axis of exactly 0 is what microscopes write when it has not been calibrated.
    """

    tilts_deg: Array | None = None
    pixel_metres: float = 0
    fault: str = ""
    axis_deg: float = 0


def holds_views(path: Path) -> bool:
    """Return whether the header describes several images and not a density map."""
    with _open(path) as file:
        header = _read_header(file)
    return header["nz"] > 1 and not _is_density_map(path, header)


def read(path: Path, series: str | None = None, *, pixels: bool = True) -> Draft:
    """Return the images in file order, with the values that IMOD reads and what the header says."""
    header, extended, data, spare_views = _read_parts(path, pixels)
    draft = Draft(data, rows_inverted=_rows_inverted(header))
    if spare_views > 0:
        draft.warn(
            f"{path.name} has room for {spare_views} more views than the {len(data)} in its "
            "header. If the acquisition was interrupted, correct the header's count."
        )
    axes = [abs(int(header[name])) for name in ("mapc", "mapr", "maps")]
    if sorted(axes) == [1, 2, 3] != axes:
        draft.warn(
            f"{path.name} declares its axes in the order {axes}. As in IMOD, its sections were "
            "still taken as views, and its columns as x."
        )
    _add_metadata(draft, header, _read_extended(header, extended), path)
    return draft


def read_view(path: Path) -> Any:
    """Return the first image alone."""
    return _read_parts(path, pixels=True)[2][0]


def _read_parts(path: Path, pixels: bool) -> tuple[Any, bytes, Any, int]:
    """Return the header, the extended header, the views, and how many more there is room for."""
    with _open(path) as file:
        header = _read_header(file)
        if _is_density_map(path, header):
            raise PolytomoError(
                "this is a 3D density map, not a stack of projections. Open it with a volume "
                "reader, or give the images that it was made from."
            )
        shape, dtype = stack_shape([header[f"n{axis}"] for axis in "zyx"]), _stored_type(header)
        start, n_bytes = HEADER_DTYPE.itemsize + int(header["nsymbt"]), byte_count(shape, dtype)
        size, is_packed = path.stat().st_size, isinstance(file, gzip.GzipFile)
        (require_readable_whole if is_packed else require_bytes)(start + n_bytes, size)
        extended = bytes(read_whole(file, int(header["nsymbt"]), path))
        data = blank(shape, dtype)
        if pixels and is_packed:
            stored = np.frombuffer(read_whole(file, n_bytes, path), dtype)
            data = stored.reshape(shape).astype(data.dtype, copy=False)
            file.read(1)  # Reaching the end checks the checksum.
        elif pixels:
            data = load_raw(path, start, shape, dtype)
    if _is_shifted(header):
        data = data.astype(np.uint8) ^ np.uint8(128) if pixels else blank(shape, np.uint8)
    spare_views = 0 if is_packed else (size - start - n_bytes) * shape[0] // n_bytes
    return header, extended, data, spare_views


def _add_metadata(draft: Draft, header: Any, extended: Extended, path: Path) -> None:
    in_header, in_extended = f"the header of {path.name}", f"the extended header of {path.name}"
    if extended.fault:
        draft.warn(f"No angles were taken from {in_extended}: {extended.fault}.")
    if extended.tilts_deg is not None and (header["nz"] == 1 or extended.tilts_deg.any()):
        draft.set_angles(extended.tilts_deg, in_extended)
    draft.set_axis(axis_in_titles(_titles(header)), in_header)
    draft.set_axis(extended.axis_deg or None, in_extended)

    width, height, depth = (
        float(header["cella"][axis]) / int(header[f"m{axis}"] or header[f"n{axis}"])
        for axis in "xyz"
    )
    is_own = _titles(header).startswith((OWN_VOLUME, OWN_VIEWS))
    if width != 0 and (width != 1 or is_own):  # 1 is what programs write when they do not know it.
        draft.set_pixel_size(in_header, (width, "angstrom"), (height, "angstrom"))
    elif extended.pixel_metres not in (0, 1):
        draft.set_pixel_size(in_extended, (extended.pixel_metres * 1e10, "angstrom"))
    if _is_tomogram(path, header) or _is_volume(header, width, depth):
        draft.set_z_spacing(depth, "angstrom")
    if _is_tomogram(path, header):
        draft.mark_as_volume(path.name)


def is_aligned(path: Path) -> bool:
    """Return whether the views may have been turned or flipped since the axis was recorded."""
    if "preali" in path.name.lower():  # Only shifted.
        return False
    with _open(path) as file:
        titles = _titles(_read_header(file))
    return were_moved(titles) or (".ali" in path.name.lower()[-7:] and OWN_VIEWS not in titles)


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
    """Return whether it looks like slices. Tilt series often have a volume's space group too."""
    if header["ispg"] < 1 or depth in (0, 1):
        return False
    named = re.search("reconstruct|tomogram", _titles(header), re.IGNORECASE) is not None
    return named or not math.isclose(width, depth, rel_tol=SQUARE_TOLERANCE)


def _imod_flags(header: Any) -> int | None:
    """Return IMOD's flags, or None for a file that IMOD did not write."""
    stamp, flags = _spare_numbers(header, 152, "i4")
    return flags if stamp == IMOD_STAMP else None


def _is_shifted(header: Any) -> bool:
    """Return whether IMOD subtracted 128 from each byte to store it as signed."""
    return bool(header["mode"] == 0 and (_imod_flags(header) or 0) & SIGNED_BYTES)


def _rows_inverted(header: Any) -> bool:
    top_first = header["mapr"] == -2 or (_is_fei(header) and header["nversion"] == FEI_VERSION)
    return bool(top_first and _imod_flags(header) is None)


def _stored_type(header: Any) -> np.dtype:
    mode, flags = int(header["mode"]), _imod_flags(header)
    kind = "4-bit" if mode == 0 and (flags or 0) & PACKED_NIBBLES else OTHER_MODES.get(mode)
    if kind:
        raise PolytomoError(f"its pixels are {kind} (mode {mode}). Convert them to mode 1, 2 or 6.")
    if mode != 0:
        return dtype_from_mode(mode).newbyteorder(_byte_order(header))
    if flags is not None:
        return np.dtype(np.int8 if flags & SIGNED_BYTES else np.uint8)
    # Both kinds are in use, so the header's range decides; the standard's kind is signed.
    return np.dtype(np.uint8 if header["dmax"] - 128 >= max(-header["dmin"], 0) else np.int8)


def _byte_order(header: Any) -> Any:
    """Return the file's "<" or ">"."""
    return header.dtype["nx"].str[0]


def _spare_numbers(header: Any, offset: int, kind: str) -> list[int]:
    """Return two of the numbers that IMOD keeps in the header's spare bytes."""
    return np.frombuffer(header.tobytes(), _byte_order(header) + kind, 2, offset).tolist()


def _is_fei(header: Any) -> bool:
    """Return whether the extended header is FEI1 or a successor, which only appends to it."""
    return bytes(header["exttyp"]).startswith(b"FEI")


def _read_extended(header: Any, content: bytes) -> Extended:
    """Return what the extended header `content` says."""
    kind = bytes(header["exttyp"]).strip()
    if (not content.strip(b"\0") and header["nz"] > 1) or not content or kind in WITHOUT_TILTS:
        return Extended()
    # Either counts of integers and floats a view, or SerialEM's byte count and flags.
    first, second = _spare_numbers(header, 128, "i2")
    items = [size for bit, size in enumerate(SERIALEM_ITEM_BYTES) if second >> bit & 1]
    fits_serialem = first == sum(items) and 0 < second < 1 << len(SERIALEM_ITEM_BYTES)
    is_named = kind.isalnum() and kind.isupper() and header["nversion"] >= 20140
    if _is_fei(header):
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
    count, dtype = int(header["nz"]), np.dtype(dtype).newbyteorder(_byte_order(header))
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
    first = np.frombuffer(content, _byte_order(header) + "f4", n_floats, start).tolist()
    size, axis = first[AGARD_PIXEL_SIZE], first[AGARD_AXIS]
    return Extended(tilts.astype(float), size if by_fei else 0, axis_deg=-axis if by_fei else axis)


def _read_fei(header: Any, content: bytes) -> Extended:
    layout = get_ext_header_dtype(b"FEI1", _byte_order(header))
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
