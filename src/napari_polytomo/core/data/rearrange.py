"""The same result with other views, another frame or other vertex numbers."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from .axis import in_one_turn, in_order, nearest_series, series_tilts
from .geometry import tilt_rotations
from .particles import Particles
from .reconstruction import PER_VIEW, Reconstruction


def select_views(result: Reconstruction, views: Array) -> Reconstruction:
    """Only these views of it."""
    excluded = np.flatnonzero(np.isin(views, result.excluded_views))
    fields: dict[str, Any] = {name: values[views] for name, values in _per_view(result).items()}
    core = result.core and select_views(result.core, views)
    return replace(result, **fields, core=core, excluded_views=tuple(excluded.tolist()))


def select_field_views(field: Particles, views: Array) -> Particles:
    """Only these views of it."""
    fields: dict[str, Any] = {name: getattr(field, name)[views] for name in field._axes}
    excluded = tuple(np.flatnonzero(np.isin(views, field.excluded_views)).tolist())
    particles = tuple(select_views(each, views) for each in field.particles)
    return replace(field, **fields, particles=particles, excluded_views=excluded)


def among_views(result: Reconstruction, places: Array, count: int) -> Reconstruction:
    """With its views at these `places` among `count`, and the others excluded."""
    fields: dict[str, Any] = {}
    for name, values in _per_view(result).items():
        blank = np.eye(3) if name == "rotations" else 180.0 * name.endswith("errors_deg")
        blank = values.mean(axis=0) if name in ("magnifications", "sources") else blank
        fields[name] = np.full((count, *values.shape[1:]), blank)
        fields[name][places] = values
    excluded = np.setdiff1d(np.arange(count), places[result.used_views])
    core = result.core and among_views(result.core, places, count)
    return replace(result, **fields, core=core, excluded_views=tuple(excluded.tolist()))


def as_series(result: Reconstruction) -> Reconstruction:
    """Turned so that its views tilt about y, rising on the whole, with zero in their middle."""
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
    """With vertex k the one that was ``order[k]``."""
    fields: dict[str, Any] = {
        name: values[order]
        for name, axes in result._axes.items()
        if axes[0] == "K" and (values := getattr(result, name)) is not None
    }
    triangles = None if result.triangles is None else np.argsort(order)[result.triangles]
    return replace(result, **fields, triangles=triangles)


def _per_view(result: Reconstruction) -> dict[str, Array]:
    return {name: values for name in PER_VIEW if (values := getattr(result, name)) is not None}
