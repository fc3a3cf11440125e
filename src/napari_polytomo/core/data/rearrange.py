"""The same result with other views, another frame or other vertex numbers."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..base.arrays import Array, arrays_along
from .axis import in_one_turn, in_order, nearest_series, series_tilts
from .geometry import tilt_rotations
from .particles import Particles
from .reconstruction import Reconstruction

Fitted = TypeVar("Fitted", Reconstruction, Particles)


def select_views(result: Fitted, views: Array) -> Fitted:
    """Return the result with only these views."""
    fields = {name: values[views] for name, values in arrays_along(result, "J").items()}
    if isinstance(result, Particles):
        fields["particles"] = tuple(select_views(each, views) for each in result.particles)
    else:
        fields["core"] = result.core and select_views(result.core, views)
    excluded = np.flatnonzero(np.isin(views, result.excluded_views))
    return replace(result, **fields, excluded_views=tuple(excluded.tolist()))


def among_views(result: Reconstruction, places: Array, count: int) -> Reconstruction:
    """Return the result with its views at these `places` among `count`, and the others excluded."""
    fields: dict[str, Any] = {}
    for name, values in arrays_along(result, "J").items():
        blank = np.eye(3) if name == "rotations" else 180.0 * name.endswith("errors_deg")
        blank = values.mean(axis=0) if name in ("magnifications", "sources") else blank
        fields[name] = np.full((count, *values.shape[1:]), blank)
        fields[name][places] = values
    excluded = np.setdiff1d(np.arange(count), places[result.used_views])
    core = result.core and among_views(result.core, places, count)
    return replace(result, **fields, core=core, excluded_views=tuple(excluded.tolist()))


def as_series(result: Reconstruction) -> Reconstruction:
    """Return it turned so that its views tilt about y, mostly rising, with zero in their middle."""
    used = result.used_views
    result = replace(result, tilts_deg=None).turned(nearest_series(result.rotations[used]).turn)
    if np.cov(series_tilts(result.rotations[used]), used)[0, 1] < 0:
        result = result.mirrored()
    tilts = series_tilts(result.rotations[used])
    tilts = tilts if in_order(tilts) else in_one_turn(tilts)
    middle = (tilts.max() + tilts.min()) / 2
    everyone = np.zeros(len(result.shifts))
    everyone[used] = tilts - middle
    result = result.turned(tilt_rotations(np.array([middle]))[0])
    fields: dict[str, Any] = {"tilts_deg": everyone, "tilt_errors_deg": result.direction_errors_deg}
    return replace(result, **fields, core=result.core and replace(result.core, **fields))


def renumbered(result: Reconstruction, order: Array) -> Reconstruction:
    """Return the result with vertex k the one that was ``order[k]``."""
    fields = {name: values[order] for name, values in arrays_along(result, "K").items()}
    triangles = None if result.triangles is None else np.argsort(order)[result.triangles]
    return replace(result, **fields, triangles=triangles)
