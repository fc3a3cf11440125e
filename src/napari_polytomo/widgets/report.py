"""A result in words and tables, with lengths in physical units where they are known."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.base.arrays import Array
from ..core.data.calibration import Calibration
from ..core.data.reconstruction import Reconstruction
from ..core.planar.reconstruction import PlanarReconstruction
from ..layers.naming import POINT_NAMES, unit_symbol
from ..layers.scene import voxel_size

VIEWS = "Views"
_METHODS = {
    "fit": "fitted to the images",
    "factorisation": "from the paired points alone",
    "moments": "by moments",
    "analytic": "by analytic functions",
}


@dataclass(frozen=True)
class Table:
    """Columns of text by their headings, and what the table means."""

    tooltip: str
    columns: dict[str, list[str]]


def figures(result: Any) -> dict[str, str]:
    """The main numbers, by name."""
    size, unit = _unit(result)
    if isinstance(result, Calibration):
        roll, tilt = np.median(result.detector_angles_deg, axis=0)
        found = {
            "Angle error": f"± {np.median(result.angle_errors_deg):.2g}° (median)",
            "Axis": f"{(roll + 90) % 180 - 90:z.2f}° from vertical, leaning {tilt:z.2f}°",
        }
        if result.source_distance is not None:
            found["Source to axis"] = f"{result.source_distance * size:.4g} {unit}"
        return found
    found = {}
    if result.shape == "polyhedron":
        found["Facets"] = str(len(result.facets))
        found["Volume"] = f"{_figure(result.volume * size**3)} {unit}³"
        found["Surface area"] = f"{_figure(result.surface_area * size**2)} {unit}²"
    if result.vertex_errors is not None:
        error = np.median(np.linalg.norm(result.vertex_errors, axis=1)) * size
        found["Position error"] = f"± {_figure(error, 2)} {unit} (median)"
    found["Method"] = _METHODS.get(result.method, result.method)
    return found


def tables(result: Any) -> dict[str, Table]:
    """The result's tables, by title."""
    shape = "markers" if isinstance(result, Calibration) else result.shape
    found = {POINT_NAMES.get(shape, "vertices").capitalize(): _points(result)}
    if shape == "polyhedron":
        found["Facets"] = _facets(result)
    return {**found, VIEWS: _views(result)}


def _points(result: Any) -> Table:
    size, unit = _unit(result)
    if isinstance(result, Calibration):
        points, errors, names = result.markers, result.marker_errors, result.tracks.names
        extra = {"residual (px)": _text(result.marker_residuals, ".2f")}
    else:
        points, errors, names = result.vertices, result.vertex_errors, None
        extra = {} if result.amplitudes is None else {"amplitude": _text(result.amplitudes, ".4g")}
    columns = {"": [str(name) for name in names or range(len(points))]}
    for axis in range(points.shape[1]):
        spread = None if errors is None else errors[:, axis] * size
        columns[f"{'xyz'[axis]} ({unit})"] = _with_errors(points[:, axis] * size, spread)
    return Table("Positions with their standard errors.", {**columns, **extra})


def _facets(result: Reconstruction) -> Table:
    (size, unit), facets = _unit(result), result.facets
    angles = [facet.dihedral_angles_deg.items() for facet in facets]
    return Table(
        "The flat faces, largest first, with the interior angle to each neighbouring facet.",
        {
            "": _text(range(len(facets)), "d"),
            "vertices": [" ".join(map(str, facet.vertices)) for facet in facets],
            f"area ({unit}²)": [_figure(facet.area * size**2) for facet in facets],
            "normal (x y z)": [" ".join(_text(facet.normal, "+z.2f")) for facet in facets],
            "angle to facet": [", ".join(f"{i}: {a:.1f}°" for i, a in pairs) for pairs in angles],
        },
    )


def _views(result: Any) -> Table:
    shifts = _shifts(result)
    columns = {"view": _text(range(len(shifts)), "d")}
    if isinstance(result, Reconstruction):
        columns["direction (x y z)"] = [" ".join(_text(d, "+z.3f")) for d in result.directions]
        if result.direction_errors_deg is not None:
            columns["± (°)"] = _text(result.direction_errors_deg, ".2g")
    else:
        columns["angle (°)"] = _with_errors(result.angles_deg, result.angle_errors_deg)
    if isinstance(result, Calibration):
        if result.nominal_angles_deg is not None:
            columns["nominal (°)"] = _text(result.nominal_angles_deg, ".2f")
        columns["residual (px)"] = _text(result.view_residuals, ".2f")
    columns["shift (px)"] = [" ".join(_text(np.ravel(shift), "+z.1f")) for shift in shifts]
    for view in getattr(result, "excluded_views", ()):
        for index, cells in enumerate(list(columns.values())[1:]):
            cells[view] = "" if index else "left out"
    return Table("Click a row to go to that view.", columns)


def _shifts(result: Any) -> Array:
    return result.shifts if isinstance(result, PlanarReconstruction) else result.geometry.shifts


def _unit(result: Any) -> tuple[float, str]:
    size, unit = voxel_size(result)
    return size, unit_symbol(unit)


def _text(values: Any, spec: str) -> list[str]:
    return [format(value, spec) for value in values]


def _figure(value: float, digits: int = 4) -> str:
    """Rounded to significant digits, without an exponent for everyday sizes."""
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def _with_errors(values: Array, errors: Array | None) -> list[str]:
    """One number of decimals for a column: enough to show its typical error, within reason."""
    finest = 1e-6 * np.abs(values).max() or 1.0
    step = 100 * finest
    if errors is not None and np.isfinite(errors).any():
        step = max(np.median(errors[np.isfinite(errors)]) / 3, finest)
    spec = f"z.{max(0, -int(np.floor(np.log10(step))))}f"
    if errors is None:
        return _text(values, spec)
    return [f"{value:{spec}} ± {error:{spec}}" for value, error in zip(values, errors, strict=True)]
