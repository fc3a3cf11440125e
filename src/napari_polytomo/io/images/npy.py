"""NumPy's NPY and NPZ. Only headers and plain numbers are read, so nothing is ever unpickled."""

from pathlib import Path
from typing import IO
from zipfile import ZipFile, is_zipfile

import numpy as np

from ...core import Array, PolytomoError
from ..angles import to_degrees
from ..faults import COPY_AGAIN, choose_series, require_bytes
from ..metadata import Draft
from .fields import FIELDS, field_named, set_field
from .pixels import byte_count, load_raw, pixel_type, read_whole, stack_shape

KIND = "a NumPy file"
STACK_NAMES = ("stack", "data", "projections", "images")
ANGLE_UNITS = {
    "angles_deg": "deg",
    "angles_rad": "rad",
    "tilts_deg": "deg",
    **dict.fromkeys(("angles", "theta", "tilts", "tilt_angles")),
}


def holds_views(path: Path) -> bool:
    """Return whether the file holds a stack and not one image or a table."""
    if path.suffix.lower() == ".npz":
        with ZipFile(path) as archive:
            return any(len(s) == 3 and _is_views(s) for s in _shapes(archive).values())
    with path.open("rb") as file:
        return _is_views(stack_shape(_read_header(file)[0]))


def read(path: Path, series: str | None = None) -> Draft:
    """Return the array of an NPY, or the stack of an NPZ with any angles, flats and darks in it."""
    if path.suffix.lower() == ".npz":
        with path.open("rb") as file:
            if file.read(2) == b"PK" and not is_zipfile(path):
                raise PolytomoError(f"the file is truncated: its index is missing. {COPY_AGAIN}")
        with ZipFile(path) as archive:
            return _read_archive(archive, path, series)
    with path.open("rb") as file:
        stored, fortran, dtype = _read_header(file)
        _require_numbers(dtype)
        shape = stack_shape(stored)
        if not fortran:
            return Draft(load_raw(path, file.tell(), shape, dtype))
        # In Fortran order every view is spread over the whole file.
        require_bytes(file.tell() + byte_count(shape, dtype), path.stat().st_size)
        file.seek(0)
        return Draft(_read_array(file, path).reshape(shape))


def _is_views(shape: tuple[int, ...]) -> bool:
    return shape[0] > 1 and shape[2] not in (3, 4)  # Those are colours.


def _read_archive(archive: ZipFile, path: Path, series: str | None) -> Draft:
    def array(name: str) -> Array:
        with archive.open(f"{name}.npy") as file:
            return _read_array(file, path)

    shapes = _shapes(archive)
    others = [name for name in shapes if not field_named(name)]
    stacks = [name for name in others if len(shapes[name]) >= 3] or others
    if not stacks:
        raise PolytomoError("it holds no stack. Save one under the name 'stack'.")
    usual = [name for name in STACK_NAMES if name in stacks][:1]
    chosen = choose_series(stacks, series, path.name, usual)
    shape = stack_shape(shapes[chosen])
    draft = Draft(array(chosen).reshape(shape))
    by_key = {name.lower(): name for name in shapes}
    if key := next((key for key in ANGLE_UNITS if key in by_key), None):
        with draft.optional(source := f"'{by_key[key]}' in {path.name}"):
            angles = np.atleast_1d(array(by_key[key]).squeeze())
            draft.set_angles(to_degrees(angles, ANGLE_UNITS[key]), source)
    for field in FIELDS:
        parts = {}
        for name in (name for name in shapes if field_named(name) == field):
            if shapes[name][-2:] == draft.frame:
                parts[repr(name)] = array(name).reshape(-1, *draft.frame)
            else:
                draft.warn(f"Ignored '{name}' in {path.name}: it is not the size of a view.")
        if parts:
            set_field(draft, field, list(parts.values()), f"{', '.join(parts)} in {path.name}")
    return draft


def _shapes(archive: ZipFile) -> dict[str, tuple[int, ...]]:
    shapes = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as file:
                shapes[name.removesuffix(".npy")] = _read_header(file)[0]
    return shapes


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _require_numbers(dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise PolytomoError(
            "it holds pickled Python objects, which are never loaded because they can run code. "
            "Save a plain numeric array."
        )
    pixel_type(dtype)


def _read_array(file: IO[bytes], path: Path) -> Array:
    shape, fortran, dtype = _read_header(file)
    _require_numbers(dtype)
    values = np.frombuffer(read_whole(file, byte_count(shape, dtype), path), dtype)
    values = values.reshape(shape, order="F" if fortran else "C")
    return values.astype(pixel_type(dtype), order="C", copy=False)
