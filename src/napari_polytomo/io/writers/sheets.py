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

from ...core import Calibration, Particles, PlanarReconstruction, PolytomoError, Reconstruction
from ...core.data.calibration import voxel_scale
from ...core.data.geometry import frame_centre
from ...core.data.habit import CUBIC_LATTICE, FAMILIES
from ...core.data.measures import solid_moments
from ...core.data.result import Result
from ..report import caveats, length_scale, verdict
from ..tables import as_text_cell


def vertices_text(result: Reconstruction | PlanarReconstruction) -> str:
    """Return each vertex or point source with its standard errors, in physical units."""
    (size, unit), count, errors = length_scale(result), len(result.vertices), result.vertex_errors
    columns = {
        "vertex": range(count),
        **_by_axis("{}", result.vertices * size),
        **_by_axis("{}_error", None if errors is None else errors * size),
        "unit": [unit] * count,
        "amplitude": result.amplitudes,
        "radius": None if result.radii is None else result.radii * size,
    }
    return _table_text(result, columns)


def facets_text(result: Reconstruction) -> str:
    """Return each flat face with its normal, its area and its angle to each neighbour."""
    if result.shape != "polyhedron":
        raise PolytomoError("Point sources have no facets. Save their vertices instead.")
    if not result.facets:
        raise PolytomoError("This particle is round and has no facets. Save its mesh instead.")
    (size, unit), rows = length_scale(result), []
    for index, facet in enumerate(result.facets):
        row = {
            "facet": index,
            "vertices": " ".join(map(str, facet.vertices)),
            **_by_axis("normal_{}", facet.normal),
            "area": facet.area * size**2,
            "unit": f"{unit}^2",
            "neighbours": " ".join(map(str, facet.dihedral_angles_deg)),
            "dihedral_angles_deg": _listed(facet.dihedral_angles_deg),
        }
        if facet.area_error is not None:
            row["area_error"] = facet.area_error * size**2
            row["dihedral_errors_deg"] = _listed(facet.dihedral_errors_deg)
        row["family"] = facet.family or ""
        rows.append(row | _family_cells(result, facet.family, "family"))
    return _table_text(result, _as_columns(rows), *[CUBIC_LATTICE] * bool(result.families))


def particles_text(result: Particles | Reconstruction) -> str:
    """Return `particle_columns` as CSV, with the verdict on the whole in the first row's note."""
    return _table_text(result, particle_columns(result), CUBIC_LATTICE)


def particle_columns(result: Particles | Reconstruction) -> dict[str, list[Any]]:
    """Return each particle's measures in powers of ``unit``; NaN or "" where it has none.

    Its orientation is that of its long axis and of its largest facet's normal.
    """
    if isinstance(result, Particles):
        particles, positions = result.particles, result.positions
    elif result.shape == "polyhedron":
        points, faces = result.surface
        particles, positions = (result,), solid_moments(points[faces])[0][None]
    else:
        raise PolytomoError("Point sources have no volume or facets. Save their vertices instead.")
    size, unit = length_scale(result)

    def scaled(value: float | None, power: int = 1) -> float:
        return np.nan if value is None else value * size**power

    rows = []
    for index, (each, position) in enumerate(zip(particles, positions, strict=True)):
        (points, faces), core = each.surface, each.core
        long_axis = np.linalg.eigh(solid_moments(points[faces])[1])[1][:, -1]
        normal = each.facets[0].normal if each.facets else np.full(3, np.nan)
        diameter = scaled(each.equivalent_diameter)
        relative_error = scaled(each.volume_error, 0) / each.volume
        row = {
            "particle": index,
            "verdict": verdict(each),
            "habit": each.habit or "",
            **_by_axis("{}", position * size),
            "volume": scaled(each.volume, 3),
            "volume_error": scaled(each.volume_error, 3),
            "surface_area": scaled(each.surface_area, 2),
            "surface_area_error": scaled(each.surface_area_error, 2),
            "equivalent_diameter": diameter,
            "equivalent_diameter_error": diameter * relative_error / 3,
            "aspect_ratio": each.aspect_ratio,
            "facets": len(each.facets),
            "rounding": scaled(each.rounding),
            "rounding_error": scaled(each.rounding_error),
            **_by_axis("long_axis_{}", long_axis),
            **_by_axis("largest_facet_{}", normal),
            "core_volume": scaled(core.volume if core else None, 3),
            "core_density": core.density if core else np.nan,
            "shell_thickness": scaled(each.shell_thickness),
            "views": len(each.used_views),
            "unit": unit,
            "messages": " ".join(each.warnings),
        }
        for name in FAMILIES:
            row |= _family_cells(each, name, f"family_{name[1:-1]}")
        rows.append(row)
    return _as_columns(rows)


def _as_columns(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    return {heading: [row[heading] for row in rows] for heading in rows[0]}


def _family_cells(result: Reconstruction, name: str | None, prefix: str) -> dict[str, float]:
    """Return a family's share of the area and its distance from the centre, or NaN for each."""
    size, family = length_scale(result)[0], result.families.get(name or "")
    factors = {"share": 1, "share_error": 1, "distance": size, "distance_error": size}
    values = {key: getattr(family, key, None) for key in factors}
    return {f"{prefix}_{k}": math.nan if v is None else v * factors[k] for k, v in values.items()}


def views_text(result: Reconstruction | PlanarReconstruction) -> str:
    """Return each view's pose."""
    views = range(result.n_views)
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
            **_by_axis("direction_{}", result.directions),
            "direction_error_deg": result.direction_errors_deg,
            **_by_axis("column_axis_{}", result.rotations[:, 0]),
            **_by_axis("row_axis_{}", result.rotations[:, 1]),
            **_by_axis("shift_{}_px", result.shifts),
            "excluded": excluded,
            "tilt_deg": result.tilts_deg,
            "tilt_error_deg": result.tilt_errors_deg,
        }
    return _table_text(result, {"view": views, **pose})


def angles_text(result: Calibration) -> str:
    """Return each view's angle beside the nominal one. `read_angles` reads it."""
    columns = {
        "view": range(result.n_views),
        "angle_deg": result.angles_deg,
        "angle_error_deg": result.angle_errors_deg,
        "nominal_deg": result.nominal_angles_deg,
        "residual_px": result.view_residuals if len(result.markers) else None,
        "markers_used": result.used.sum(axis=1),
        "excluded": np.isin(range(result.n_views), result.excluded_views).astype(int),
    }
    return _table_text(result, columns)


def markers_text(result: Calibration) -> str:
    """Return each marker in 3D, in pixels and, if the scale is known, in physical units."""
    columns = {
        "marker": _marker_names(result),
        **_by_axis("{}_px", result.markers),
        **_by_axis("{}_error_px", result.marker_errors),
        "residual_px": result.marker_residuals,
        "views_used": result.used.sum(axis=0),
    }
    if scale := voxel_scale(result):
        columns |= _by_axis("{}", result.markers * scale[0])
        columns |= _by_axis("{}_error", result.marker_errors * scale[0])
        columns["unit"] = [scale[1] or "unit"] * len(result.markers)
    return _table_text(result, columns)


def tracks_text(result: Calibration) -> str:
    """Return the measured positions as pixel indices. `read_tracks` reads it."""
    columns = {
        "view": np.repeat(np.arange(result.n_views), len(result.markers)),
        "marker": _marker_names(result) * result.n_views,
        **_by_axis("{}", (result.tracks.positions + frame_centre(result.frame)).reshape(-1, 2)),
        **_by_axis("residual_{}", result.residuals.reshape(-1, 2)),
        "used": result.used.ravel().astype(int),
    }
    return _table_text(result, columns)


def _marker_names(result: Calibration) -> list[str]:
    if not len(result.markers):
        raise PolytomoError("This scan was aligned without markers. Save its angles instead.")
    return list(result.tracks.names or map(str, range(len(result.markers))))


def _listed(degrees: Mapping[int, float] | None) -> str:
    return " ".join(f"{angle:.3f}" for angle in (degrees or {}).values())


def _by_axis(heading: str, values: Any) -> dict[str, Any]:
    """Return a column for each of x, y and z, which fill the braces of `heading`."""
    columns = () if values is None else values.T
    return {heading.format(axis): column for axis, column in zip("xyz", columns, strict=False)}


def _table_text(result: Result, columns: Mapping[str, Any], *more_notes: str) -> str:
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
