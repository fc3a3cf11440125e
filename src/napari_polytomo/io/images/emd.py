"""Berkeley's EMD, as tomviz, openNCEM and HyperSpy write it: an array and a dataset per axis."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core import Array, PolytomoError
from ..angles import is_angle_unit, to_degrees
from ..faults import choose_series
from ..metadata import Draft
from .hdf5_file import Contents, Order, beside, load_frames, open_hdf5
from .pixels import blank

KIND = "an EMD file"


class _Axis(NamedTuple):
    """One stored axis, with a coordinate for each index along it and their mean step."""

    name: str
    unit: str
    values: Array
    step: float


def holds_views(path: Path) -> bool:
    """Return whether the file has a 3D array."""
    with open_hdf5(path) as file:
        return any(file.peek(name).ndim == 3 for name in _arrays(file).values())


def read(path: Path, series: str | None = None, *, pixels: bool = True) -> Draft:
    """Return the images with their pixel size, and their angles if an axis holds those."""
    with open_hdf5(path) as file:
        if not (names := _arrays(file)):
            raise PolytomoError(
                "it holds spectra or other data, and no images. Give the projections."
            )
        # A survey image may be saved along with a stack.
        stacks = [label for label, name in names.items() if file.peek(name).ndim == 3]
        name = names[choose_series(list(names), series, path.name, stacks)]
        array, first = file.peek(name), int(beside(name, "dim0") not in file.names)
        axes = [_axis(file, beside(name, f"dim{i}"), n) for i, n in enumerate(array.shape, first)]
        order = _order(axes, by_hyperspy=name.startswith("signals/"))
        data = blank([array.shape[axis] for axis in order], array.dtype)
        file.require_stored(name)
        draft = Draft(load_frames(file, name, order) if pixels else data, files=tuple(file.files))
    *views, rows, columns = (axes[axis] for axis in order)
    if columns.unit not in ("", "px", "pix", "pixel", "pixels"):
        draft.set_pixel_size(path.name, (columns.step, columns.unit), (rows.step, rows.unit))
    if views and is_angle_unit(unit := views[0].unit):
        draft.set_angles(to_degrees(views[0].values, unit), f"the tilt axis of {path.name}")
    elif views:
        draft.set_z_spacing(views[0].step, views[0].unit)
    return draft


def _arrays(file: Contents) -> dict[str, str]:
    """Return the names of the 2D and 3D arrays, by the labels that a user can choose."""
    names = [name for name in file.names if beside(name, "dim1") in file.names]
    names = file.distinct([name for name in names if not re.search(r"/dim\d$", name)], (2, 3))
    return {"/".join(name.removesuffix("/data").split("/")[1:]): name for name in names}


def _axis(file: Contents, name: str, size: int) -> _Axis:
    """Return the axis in `name`, whose unit is written as "[n_m]"."""
    values, label = file.numbers(name), file.attribute(name, "name").lower()
    if values is None:
        return _Axis(label, "", np.arange(size), 1.0)
    values, unit = values.astype(float), re.sub(r"[][_]", "", file.attribute(name, "units"))
    if len(values) == 2:  # An even axis may give only its first two coordinates.
        values = values[0] + (values[1] - values[0]) * np.arange(size)
    return _Axis(label, unit, values, float(np.ptp(values)) / max(len(values) - 1, 1))


def _order(axes: list[_Axis], *, by_hyperspy: bool) -> Order:
    """Return the stored axes of view, row and column. HyperSpy stores an array transposed."""
    order = list(range(len(axes)))[:: -1 if by_hyperspy else 1]
    named = {axis.name: i for i, axis in enumerate(axes) if not is_angle_unit(axis.unit)}
    if {"x", "y"} <= named.keys():
        in_image = [named["y"], named["x"]]
        return (*(i for i in order if i not in in_image), *in_image)
    return tuple(sorted(order, key=lambda i: not is_angle_unit(axes[i].unit)))
