"""The numbers of a solid or of point sources, in space or in the plane."""

from typing import Any

import numpy as np

from ...core.data.reconstruction import Reconstruction
from ...layers.naming import POINT_NAMES
from ..report import VIEWS, Report, Table, cells, figure, length_unit, points_table, views_table

_METHODS = {
    "fit": "fitted to the images",
    "factorisation": "from the paired points alone",
    "moments": "by moments",
    "analytic": "by analytic functions",
}


def shape_report(result: Reconstruction) -> Report:
    """A solid's size and facets, its points and its views."""
    (size, unit), (figures, tables) = length_unit(result), points_report(result)
    if result.shape == "polyhedron":
        figures = {
            "Facets": str(len(result.facets)),
            "Volume": f"{figure(result.volume * size**3)} {unit}³",
            "Surface area": f"{figure(result.surface_area * size**2)} {unit}²",
            **figures,
        }
        tables["Facets"] = _facets(result)
    columns = {"direction (x y z)": [" ".join(cells(d, "+z.3f")) for d in result.directions]}
    if result.direction_errors_deg is not None:
        columns["± (°)"] = cells(result.direction_errors_deg, ".2g")
    return Report(figures, {**tables, VIEWS: views_table(result, result.shifts, columns)})


def points_report(result: Any) -> tuple[dict[str, str], dict[str, Table]]:
    """The figures and the table of the vertices or sources."""
    (size, unit), figures, extra = length_unit(result), {}, {}
    if result.vertex_errors is not None:
        error = np.median(np.linalg.norm(result.vertex_errors, axis=1)) * size
        figures["Position error"] = f"± {figure(error, 2)} {unit} (median)"
    figures["Method"] = _METHODS.get(result.method, result.method)
    if result.amplitudes is not None:
        extra["amplitude"] = cells(result.amplitudes, ".4g")
    if getattr(result, "radii", None) is not None:
        extra[f"radius ({unit})"] = cells(result.radii * size, ".3g")
    columns = points_table(result, result.vertices, result.vertex_errors, extra)
    table = Table("Positions with their standard errors. Click a heading to sort.", columns)
    return figures, {POINT_NAMES.get(result.shape, "vertices").capitalize(): table}


def _facets(result: Reconstruction) -> Table:
    (size, unit), facets = length_unit(result), result.facets
    angles = [facet.dihedral_angles_deg.items() for facet in facets]
    return Table(
        "The flat faces, largest first, with the interior angle to each neighbouring facet.",
        {
            "": cells(range(len(facets)), "d"),
            "vertices": [" ".join(map(str, facet.vertices)) for facet in facets],
            f"area ({unit}²)": [figure(facet.area * size**2) for facet in facets],
            "normal (x y z)": [" ".join(cells(facet.normal, "+z.2f")) for facet in facets],
            "angle to facet": [", ".join(f"{i}: {a:.1f}°" for i, a in pairs) for pairs in angles],
        },
    )
