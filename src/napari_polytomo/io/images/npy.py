"""NumPy's NPY and NPZ. Only headers and plain numbers are read, so nothing is ever unpickled."""

import math
from pathlib import Path
from typing import IO
from zipfile import ZipFile, is_zipfile

import numpy as np

from ...core.base.arrays import Array
from ...core.base.errors import PolytomoError
from ...core.data.stack import Stack
from ..angles import to_degrees
from ..faults import COPY_AGAIN, choose_series, require_bytes
from ..metadata import field_named, with_angles, with_warning
from .fields import FIELDS, with_field
from .packed import read_packed, require_unpackable
from .pixels import load_raw, pixel_type, stack_shape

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


def read(path: Path, series: str | None = None) -> Stack:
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
            return Stack(load_raw(path, file.tell(), shape, dtype))
        # In Fortran order every view is spread over the whole file.
        require_bytes(file.tell() + math.prod(shape) * dtype.itemsize, path.stat().st_size)
        file.seek(0)
        return Stack(_read_array(file, path).reshape(shape))


def _is_views(shape: tuple[int, ...]) -> bool:
    return shape[0] > 1 and shape[2] not in (3, 4)  # Those are colours.


def _read_archive(archive: ZipFile, path: Path, series: str | None) -> Stack:
    def array(name: str) -> Array:
        with archive.open(f"{name}.npy") as file:
            return _read_array(file, path)

    shapes = _shapes(archive)
    others = [name for name in shapes if not field_named(name)]
    stacks = [name for name in others if len(shapes[name]) >= 3] or others
    if not stacks:
        raise PolytomoError("it holds no stack. Save one under the name 'stack'.")
    if series is None:
        stacks = [name for name in STACK_NAMES if name in stacks][:1] or stacks
    chosen = choose_series(stacks, series, path.name)
    shape = stack_shape(shapes[chosen])
    stack = Stack(array(chosen).reshape(shape))
    by_key = {name.lower(): name for name in shapes}
    if key := next((key for key in ANGLE_UNITS if key in by_key), None):
        source = f"'{by_key[key]}' in {path.name}"
        try:
            angles = to_degrees(np.atleast_1d(array(by_key[key]).squeeze()), ANGLE_UNITS[key])
            stack = with_angles(stack, angles, source)
        except PolytomoError as error:
            stack = with_warning(stack, f"Ignored {source}: {error}")
    for field in FIELDS:
        names = [name for name in shapes if field_named(name) == field]
        for name in (name for name in names if shapes[name][-2:] != stack.frame):
            warning = f"Ignored '{name}' in {path.name}: it is not the size of a view."
            stack = with_warning(stack, warning)
        if names := [name for name in names if shapes[name][-2:] == stack.frame]:
            parts = [array(name).reshape(-1, *stack.frame) for name in names]
            source = f"{', '.join(map(repr, names))} in {path.name}"
            stack = with_field(stack, field, parts, source)
    return stack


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
    n_bytes = math.prod(shape) * dtype.itemsize
    require_unpackable(n_bytes, path.stat().st_size)
    values = np.frombuffer(read_packed(file, n_bytes), dtype)
    values = values.reshape(shape, order="F" if fortran else "C")
    return values.astype(pixel_type(dtype), order="C", copy=False)
