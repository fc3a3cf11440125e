"""OME-Zarr images and plain Zarr arrays, in a folder on this machine."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ...core import Array, PolytomoError
from ..atomic import is_own_zarr
from ..faults import choose_series, reading
from ..metadata import Draft
from .pixels import Window, load_views, stack_shape

KIND = "a Zarr folder"


def holds_views(path: Path) -> bool:
    """Return whether we wrote it. Others are left to readers that show every resolution."""
    return is_own_zarr(path)


def read(path: Path, series: str | None = None) -> Draft:
    """Return the finest resolution with its scale, or else the 3D array that `series` names."""
    root: Any = zarr.open(path, mode="r")
    attributes = dict(root.attrs)
    image = attributes.get("ome", attributes).get("multiscales", [None])[0]
    name = image["datasets"][0]["path"] if image else _choose_array(root, series, path)
    array = zarr.open_array(path, path=name, mode="r")
    shape = stack_shape(array.shape)
    if array.ndim < 3 or array.shape[-2:] != shape[1:]:
        raise PolytomoError(f"expected (views, rows, columns), got {array.shape}. Give a stack.")
    axis = int(np.argmax(array.shape[:-2]))
    chunks = np.arange(shape[0]) // array.chunks[axis]
    draft = Draft(load_views(partial(_read_views, path, name, axis), shape, array.dtype, chunks))
    if image:
        _add_scale(draft, image, axis, path)
    if "angles_deg" in attributes:
        draft.set_angles(np.array(attributes["angles_deg"], float), path.name)
    draft.set_axis(attributes.get("axis_deg"), path.name)
    return draft


def _choose_array(root: Any, series: str | None, path: Path) -> str:
    if isinstance(root, zarr.Array):
        return ""
    members = root.members(max_depth=None)
    if not (names := sorted(name for name, each in members if getattr(each, "ndim", 0) >= 3)):
        raise PolytomoError("it holds no 3D array. Give the folder with the projections.")
    return choose_series(names, series, path.name)


def _add_scale(draft: Draft, image: dict[str, Any], axis: int, path: Path) -> None:
    steps = (each.get("coordinateTransformations", []) for each in (image["datasets"][0], image))
    scales = [step["scale"] for each in steps for step in each if "scale" in step]
    if not scales:  # Before version 0.4.
        return
    scale, axes = np.prod(np.array(scales), axis=0), image["axes"]
    steps_along = [(step, each.get("unit", "")) for step, each in zip(scale, axes, strict=False)]
    if axes[-1].get("unit"):
        draft.set_pixel_size(path.name, steps_along[-1], steps_along[-2])
    if axes[axis].get("type") == "space":
        draft.set_z_spacing(*steps_along[axis])
        if is_own_zarr(path):
            draft.mark_as_volume(path.name)


def _read_views(path: Path, name: str, axis: int, views: range, window: Window) -> Array:
    with reading(path, KIND):
        array = zarr.open_array(path, path=name, mode="r")
        key: list[Any] = [0] * (array.ndim - 2)
        key[axis] = slice(views.start, views.stop)
        return np.asarray(array[(*key, *window)])
