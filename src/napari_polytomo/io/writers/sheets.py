"""CSV tables.

CSV has no comments, and a comment line trips most readers, so the verdict and the mirror note
stand in the first row of a last column called ``note``.
"""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...core.base.errors import PolytomoError
from ...core.data.calibration import Calibration, voxel_scale
from ...core.data.geometry import frame_centre
from ...core.data.habit import CUBIC_LATTICE
from ...core.data.reconstruction import Reconstruction
from ...core.data.result import Result
from ...core.planar.reconstruction import PlanarReconstruction
from ..report import caveats, length_scale
from ..tables import as_text_cell


def vertices_text(result: Reconstruction | PlanarReconstruction) -> str:
    """Return each vertex or point source with its standard errors, in physical units."""
    size, unit = length_scale(result)
    count, errors = len(result.vertices), result.vertex_errors
    return table_text(
        result,
        {
            "vertex": range(count),
            **by_axis("{}", result.vertices * size),
            **by_axis("{}_error", None if errors is None else errors * size),
            "unit": [unit] * count,
            "amplitude": result.amplitudes,
            "radius": None if (radii := getattr(result, "radii", None)) is None else radii * size,
        },
    )


def facets_text(result: Reconstruction) -> str:
    """Return each flat face with its normal, its area and its angle to each neighbour."""
    if result.shape != "polyhedron":
        raise PolytomoError("Point sources have no facets. Save their vertices instead.")
    size, unit = length_scale(result)
    facets = result.facets
    if not facets:
        raise PolytomoError("This particle is round and has no facets. Save its mesh instead.")
    angles = [facet.dihedral_angles_deg for facet in facets]
    families: list[dict[str, Any]] = [
        {"family": facet.family or "", **family_cells(result, facet.family, "family")}
        for facet in facets
    ]
    errors: dict[str, Any] = {}
    if all(facet.area_error is not None for facet in facets):
        errors["area_error"] = np.array([facet.area_error for facet in facets]) * size**2
    if any(facet.dihedral_errors_deg for facet in facets):
        errors["dihedral_errors_deg"] = [_listed(facet.dihedral_errors_deg) for facet in facets]
    return table_text(
        result,
        {
            "facet": range(len(facets)),
            "vertices": [" ".join(map(str, facet.vertices)) for facet in facets],
            **by_axis("normal_{}", np.array([facet.normal for facet in facets])),
            "area": [facet.area * size**2 for facet in facets],
            "unit": [f"{unit}^2"] * len(facets),
            "neighbours": [" ".join(map(str, each)) for each in angles],
            "dihedral_angles_deg": [_listed(each) for each in angles],
            **errors,
            **{key: [row[key] for row in families] for key in families[0]},
        },
        *[CUBIC_LATTICE] * bool(result.families),
    )


def family_cells(result: Reconstruction, name: str | None, prefix: str) -> dict[str, float]:
    """Return a family's share of the area and its distance from the centre, or NaN for each."""
    size, family = length_scale(result)[0], result.families.get(name or "")
    factors = {"share": 1, "share_error": 1, "distance": size, "distance_error": size}
    values = {key: getattr(family, key, None) for key in factors}
    return {f"{prefix}_{k}": math.nan if v is None else v * factors[k] for k, v in values.items()}


def views_text(result: Reconstruction | PlanarReconstruction) -> str:
    """Return each view's pose."""
    views = range(len(result.shifts))
    excluded = np.isin(views, result.excluded_views).astype(int)
    if isinstance(result, PlanarReconstruction):
        pose = {
            "angle_deg": result.angles_deg,
            "angle_error_deg": result.angle_errors_deg,
            "shift_px": result.shifts,
            "excluded": excluded,
        }
    else:
        pose = {
            **by_axis("direction_{}", result.directions),
            "direction_error_deg": result.direction_errors_deg,
            **by_axis("column_axis_{}", result.rotations[:, 0]),
            **by_axis("row_axis_{}", result.rotations[:, 1]),
            **by_axis("shift_{}_px", result.shifts),
            "excluded": excluded,
            "tilt_deg": result.tilts_deg,
            "tilt_error_deg": result.tilt_errors_deg,
        }
    return table_text(result, {"view": views, **pose})


def angles_text(result: Calibration) -> str:
    """Return each view's angle beside the nominal one. `read_angles` reads it."""
    views = range(len(result.angles_deg))
    return table_text(
        result,
        {
            "view": views,
            "angle_deg": result.angles_deg,
            "angle_error_deg": result.angle_errors_deg,
            "nominal_deg": result.nominal_angles_deg,
            "residual_px": result.view_residuals if len(result.markers) else None,
            "markers_used": result.used.sum(axis=1),
            "excluded": np.isin(views, result.excluded_views).astype(int),
        },
    )


def markers_text(result: Calibration) -> str:
    """Return each marker in 3D, in pixels and, if the scale is known, in physical units."""
    _require_markers(result)
    physical = {}
    if scale := voxel_scale(result):
        physical = {
            **by_axis("{}", result.markers * scale[0]),
            **by_axis("{}_error", result.marker_errors * scale[0]),
            "unit": [scale[1] or "unit"] * len(result.markers),
        }
    return table_text(
        result,
        {
            "marker": _marker_names(result),
            **by_axis("{}_px", result.markers),
            **by_axis("{}_error_px", result.marker_errors),
            "residual_px": result.marker_residuals,
            "views_used": result.used.sum(axis=0),
            **physical,
        },
    )


def tracks_text(result: Calibration) -> str:
    """Return the measured positions as pixel indices. `read_tracks` reads it."""
    _require_markers(result)
    n_views, n_markers = result.used.shape
    pixels = result.tracks.positions + frame_centre(result.frame)
    return table_text(
        result,
        {
            "view": np.repeat(np.arange(n_views), n_markers),
            "marker": _marker_names(result) * n_views,
            **by_axis("{}", pixels.reshape(-1, 2)),
            **by_axis("residual_{}", result.residuals.reshape(-1, 2)),
            "used": result.used.ravel().astype(int),
        },
    )


def _require_markers(result: Calibration) -> None:
    if not len(result.markers):
        raise PolytomoError("This scan was aligned without markers. Save its angles instead.")


def _listed(degrees: Mapping[int, float] | None) -> str:
    return " ".join(f"{angle:.3f}" for angle in (degrees or {}).values())


def _marker_names(result: Calibration) -> list[str]:
    return list(result.tracks.names or map(str, range(len(result.markers))))


def by_axis(heading: str, values: Any) -> dict[str, Any]:
    """Return a column for each of x, y and z, which fill the braces of `heading`."""
    columns = () if values is None else values.T
    return {heading.format(axis): column for axis, column in zip("xyz", columns, strict=False)}


def table_text(result: Result, columns: Mapping[str, Any], *more_notes: str) -> str:
    """Return the columns that are not None, and the note on `result`."""
    columns = {heading: column for heading, column in columns.items() if column is not None}
    note = " ".join([*caveats(result), *more_notes])
    rows = enumerate(zip(*columns.values(), strict=True))
    return csv_text([[*columns, "note"], *([*row, "" if index else note] for index, row in rows)])


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Return rows of numbers and text, in which the text stays text in a spreadsheet."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    # Excel takes a file for UTF-8 only if it has the mark; plain ASCII is safer without it.
    return text.getvalue() if text.getvalue().isascii() else "\ufeff" + text.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return as_text_cell(value)
    return "" if math.isnan(value) else f"{value:.12g}"
