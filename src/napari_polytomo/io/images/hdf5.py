"""HDF5 in the DataExchange and NeXus layouts, or with one 3D dataset."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...core.base.arrays import Array
from ...core.base.errors import PolytomoError
from ...core.base.limits import MAX_VIEWS
from ...core.data.stack import Stack
from ..faults import COPY_AGAIN, choose_series
from ..metadata import field_named, with_files, with_warning
from .fields import FIELDS, with_field
from .hdf5_file import Contents, Order, beside, load_frames, open_hdf5
from .hdf5_metadata import AS_STORED, axis_order, with_metadata
from .pixels import stack_shape

KIND = "an HDF5 file"
ALIGNMENT, PROJECTION, FLAT, DARK, INVALID = -1, 0, 1, 2, 3  # NXtomo's keys; the first is ESRF's.
KEY_NAMES = ("image_key_control", "image_key")  # ESRF's keeps alignment frames apart.
_KEYS = re.compile(r"(^|/)image_?key(_control)?(/value|/data)?$", re.IGNORECASE)
FIELD_KEYS = {"flat": FLAT, "dark": DARK}


def holds_views(path: Path) -> bool:
    """Return whether the file follows a layout for tomography, or has a fault worth reporting."""
    try:
        with open_hdf5(path) as file:
            return bool(_standard_stacks(file))
    except PolytomoError:
        return True


def read(path: Path, series: str | None = None) -> Stack:
    """Return the projections, with their flats, darks, angles and pixel size."""
    with open_hdf5(path) as file:
        name = _find_images(file, series)
        images = file.peek(name)
        order, warnings = axis_order(file, name)
        shape = stack_shape([images.shape[axis] for axis in order])
        file.require_stored(name)
        keys = _frame_keys(file, name, shape[0])
        frames = np.flatnonzero(keys == PROJECTION)
        if not len(frames):
            raise PolytomoError("its image_key marks no frame as a projection. Give the scan.")
        stack = Stack(load_frames(file, name, order, frames), warnings=warnings)
        if unknown := np.count_nonzero((keys < ALIGNMENT) | (keys > INVALID)):
            stack = with_warning(stack, f"Skipped {unknown} frames with an unknown image_key.")

        for field in FIELDS:
            if len(keyed := np.flatnonzero(keys == FIELD_KEYS[field])):
                source = f"{len(keyed)} frames with image_key {FIELD_KEYS[field]} in {path.name}"
                stack = with_field(stack, field, [load_frames(file, name, order, keyed)], source)
            else:
                stack = _with_field_beside(stack, field, file, name, order)
        stack = with_metadata(stack, file, name, keys == PROJECTION)
        return with_files(stack, *file.files)


def _standard_stacks(file: Contents) -> list[str]:
    """Return where DataExchange and NXtomo keep projections, a detector's own group first."""
    keyed = [beside(name, "data") for name in file.names if name.rpartition("/")[2] in KEY_NAMES]
    exchanged = [name for name in file.names if re.fullmatch(r"exchange(_\d+)?/data", name)]
    found = [name for name in dict.fromkeys(exchanged + keyed) if name in file.names]
    return sorted(found, key=lambda name: "instrument/" not in name)


def _find_images(file: Contents, series: str | None) -> str:
    standard = _standard_stacks(file)
    candidates = standard or [name for name in file.names if not _is_field(name)]
    found: dict[Any, str] = {}  # Links give one dataset several names.
    for name in sorted(candidates, key=lambda name: "instrument/" not in name):
        if len(getattr(dataset := file.peek(name), "shape", None) or ()) == 3:
            found.setdefault(dataset, name)
    if names := list(found.values()):
        if series is None:  # The others are derived from these, or views of them.
            raw = [name for name in names if re.search("^exchange/|instrument/.*data$", name)]
            names = raw or names
        return choose_series(names, series, file.path.name)
    for name in standard:
        if isinstance(link := file.root.get(name, getlink=True), h5py.ExternalLink):
            raise PolytomoError(
                f"its images are in {link.filename}, which is missing or lacks them. Copy that "
                "file along with this one."
            )
    raise PolytomoError(
        "it holds no images: there is no 3D dataset"
        + (f", and /{standard[0]} is only a placeholder" if standard else "")
        + ". Give the file with the projections."
    )


def _is_field(name: str) -> bool:
    return name.endswith(("_white", "_dark")) or field_named(name.rpartition("/")[2]) is not None


def _frame_keys(file: Contents, images: str, n_frames: int) -> Array:
    for name in (beside(images, key) for key in KEY_NAMES):
        if name in file.names:
            if (keys := file.numbers(name)) is None or keys.shape != (n_frames,):
                raise PolytomoError(
                    f"/{name} does not give one key for each of the {n_frames} frames, so flats "
                    f"and darks cannot be told from projections. {COPY_AGAIN}"
                )
            return keys
    # Some beamlines record the keys as a device of their own, elsewhere in the entry.
    entry = images[: images.find("/") + 1]
    named = [name for name in file.names if name.startswith(entry) and _KEYS.search(name)]
    for name in sorted(named, key=lambda name: "control" not in name):
        if (keys := file.numbers(name)) is not None and keys.shape == (n_frames,):
            return keys
    return np.full(n_frames, PROJECTION)


def _with_field_beside(
    stack: Stack, field: str, file: Contents, images: str, order: Order
) -> Stack:
    """Return the stack with the mean of the datasets beside `images` named for this field."""
    parts = {}
    for name in file.names:
        last = name.rpartition("/")[2]
        if name == beside(images, last) != images and field_named(last) == field:
            try:
                parts[f"/{name}"] = _field_frames(file, name, order, stack)
            except PolytomoError as error:
                stack = with_warning(stack, f"Ignored /{name} in {file.path.name}: {error}")
    if not parts:
        return stack
    source = f"{', '.join(parts)} in {file.path.name}"
    return with_field(stack, field, list(parts.values()), source)


def _field_frames(file: Contents, name: str, order_of_views: Order, stack: Stack) -> Any:
    fields = file.require_stored(name)
    if fields.shape == stack.frame:
        return load_frames(file, name, (0, 1))
    if fields.ndim == 3:
        declared = "axes" in fields.attrs
        for order in [axis_order(file, name)[0]] if declared else [AS_STORED, order_of_views]:
            count, *frame = (fields.shape[axis] for axis in order)
            if tuple(frame) == stack.frame and 0 < count <= MAX_VIEWS:
                return load_frames(file, name, order)
    raise PolytomoError("it is not the size of a view.")
