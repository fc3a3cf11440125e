"""Berkeley's EMD, as tomviz, openNCEM and HyperSpy write it: an array and a dataset per axis."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.base.arrays import Array
from ...core.base.errors import PolytomoError
from ...core.data.stack import Stack
from ..angles import is_angle_unit, to_degrees
from ..faults import choose_series
from ..metadata import converted, with_angles, with_files, with_pixel_size, with_z_spacing
from .hdf5_file import Contents, Order, beside, load_frames, open_hdf5
from .pixels import blank

KIND = "an EMD file"


@dataclass(frozen=True)
class _Axis:
    """One stored axis, with a coordinate for each index along it."""

    name: str
    unit: str
    values: Array

    @property
    def step(self) -> float:
        return float(np.ptp(self.values)) / max(len(self.values) - 1, 1)


def holds_views(path: Path) -> bool:
    """Return whether the file has a 3D array."""
    with open_hdf5(path) as file:
        return any(file.peek(name).ndim == 3 for name in _arrays(file))


def describe(path: Path, series: str | None = None) -> Stack:
    """Return what the axes say, with blank pixels."""
    with open_hdf5(path) as file:
        return _describe(file, series)[0]


def read(path: Path, series: str | None = None) -> Stack:
    """Return the images with their pixel size, and their angles if an axis holds those."""
    with open_hdf5(path) as file:
        stack, name, order = _describe(file, series)
        return replace(stack, data=load_frames(file, name, order))


def read_pixels(path: Path, series: str | None = None) -> Any:
    """Return the (J, H, W) pixels."""
    return read(path, series).data


def _arrays(file: Contents) -> list[str]:
    """Return the 2D and 3D arrays, each under the first of its names."""
    found: dict[Any, str] = {}
    for name in file.names:
        has_axes = beside(name, "dim1") in file.names and not re.search(r"/dim\d$", name)
        if has_axes and getattr(array := file.peek(name), "ndim", 0) in (2, 3):
            found.setdefault(array, name)
    return list(found.values())


def _describe(file: Contents, series: str | None) -> tuple[Stack, str, Order]:
    names, source = _arrays(file), file.path.name
    if not names:
        raise PolytomoError("it holds spectra or other data, and no images. Give the projections.")
    if series is None:  # A survey image may be saved along with a stack.
        names = [name for name in names if file.peek(name).ndim == 3] or names
    labels = {"/".join(name.removesuffix("/data").split("/")[1:]): name for name in names}
    name = labels[choose_series(list(labels), series, source)]
    array, first = file.peek(name), int(beside(name, "dim0") not in file.names)
    axes = [_axis(file, beside(name, f"dim{i}"), size) for i, size in enumerate(array.shape, first)]
    order = _order(axes, by_hyperspy=name.startswith("signals/"))
    stack = Stack(blank([array.shape[axis] for axis in order], array.dtype))
    file.require_stored(name)
    *views, rows, columns = (axes[axis] for axis in order)
    if columns.unit not in ("", "px", "pix", "pixel", "pixels"):
        height = converted(rows.step, rows.unit, columns.unit)
        stack = with_pixel_size(stack, columns.step, height, columns.unit, source)
    if views and is_angle_unit(views[0].unit):
        angles = to_degrees(views[0].values, views[0].unit)
        stack = with_angles(stack, angles, f"the tilt axis of {source}")
    elif views:
        stack = with_z_spacing(stack, views[0].step, views[0].unit)
    return with_files(stack, *file.files), name, order


def _axis(file: Contents, name: str, size: int) -> _Axis:
    """Return the axis in `name`, whose unit is written as "[n_m]"."""
    values, label = file.numbers(name), file.attribute(name, "name").lower()
    if values is None:
        return _Axis(label, "", np.arange(size))
    values = values.astype(float)
    if len(values) == 2:  # An even axis may give only its first two coordinates.
        values = values[0] + (values[1] - values[0]) * np.arange(size)
    return _Axis(label, re.sub(r"[][_]", "", file.attribute(name, "units")), values)


def _order(axes: list[_Axis], *, by_hyperspy: bool) -> Order:
    """Return the stored axes of view, row and column. HyperSpy stores an array transposed."""
    order = list(range(len(axes)))[:: -1 if by_hyperspy else 1]
    named = {axis.name: i for i, axis in enumerate(axes) if not is_angle_unit(axis.unit)}
    if {"x", "y"} <= named.keys():
        in_image = [named["y"], named["x"]]
        return (*(i for i in order if i not in in_image), *in_image)
    return tuple(sorted(order, key=lambda i: not is_angle_unit(axes[i].unit)))
