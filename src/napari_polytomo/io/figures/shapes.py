"""The numbers of a solid or of point sources, in space or in the plane."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.base.arrays import Array
from ...core.data.polyhedron import Facet
from ...core.data.reconstruction import Reconstruction
from .content import VIEWS, Report, Table, angle_error, angle_plot, points_table, views_table
from .numbers import cells, figure, length_unit, measure, with_errors

REVERSED = "Its tilts run against the stage's angles, which belong to its mirror image."
_METHODS = {
    "fit": "fitted to the images",
    "factorisation": "from the paired points alone",
    "moments": "by moments",
    "analytic": "by analytic functions",
}


def shape_report(result: Reconstruction, stage_deg: Array | None) -> Report:
    """Return a solid's size and facets, its points and its views."""
    points, views = points_report(result), views_report(result, stage_deg)
    figures, tables = {**views.figures, **points.figures}, dict(points.tables)
    if result.shape == "polyhedron":
        figures = {**_solid_figures(result), **figures}
        if result.rounding:  # Its vertices are only where the facets would meet.
            figures.pop("Position error", None)
        if result.facets:
            tables["Facets"] = _facets(result)
    return replace(views, figures=figures, tables={**tables, **views.tables})


def planar_report(result: Any) -> Report:
    """Return a polygon's vertices, or sources in the plane, and each row's angle."""
    points = points_report(result)
    angles = {"angle (°)": with_errors(result.angles_deg, result.angle_errors_deg)}
    return Report(
        points.figures, {**points.tables, VIEWS: views_table(result, result.shifts, angles)}
    )


def points_report(result: Any) -> Report:
    """Return the vertices or sources."""
    (size, unit), figures, extra = length_unit(result), {}, {}
    if result.vertex_errors is not None:
        error = np.median(np.linalg.norm(result.vertex_errors, axis=1)) * size
        figures["Position error"] = f"± {figure(error, 2)} {unit} (median)"
    figures["Method"] = _METHODS.get(result.method, result.method)
    if result.amplitudes is not None:
        extra["amplitude"] = cells(result.amplitudes, ".4g")
    if result.radii is not None:
        extra[f"radius ({unit})"] = cells(result.radii * size, ".3g")
    columns = points_table(result, result.vertices, result.vertex_errors, extra)
    table = Table("Positions with their standard errors. Click a heading to sort.", columns)
    return Report(figures, {"Sources" if result.shape == "points" else "Vertices": table})


def views_report(result: Any, stage_deg: Array | None) -> Report:
    """Return each view's direction, or its tilt beside the stage's if the views form a series."""
    tilts, errors, views = result.tilts_deg, result.tilt_errors_deg, result.used_views
    if tilts is None:
        columns = {"direction (x y z)": [" ".join(cells(d, "+z.3f")) for d in result.directions]}
        if result.direction_errors_deg is not None:
            columns["± (°)"] = cells(result.direction_errors_deg, ".2g")
        return Report({}, {VIEWS: views_table(result, result.shifts, columns)})
    span = f"{tilts[views].min():z.1f}° to {tilts[views].max():z.1f}°"
    figures = {"Tilts": span + angle_error(result, errors)}
    columns = {"tilt (°)": with_errors(tilts, errors)}
    is_reversed = False
    if stage_deg is not None:
        is_reversed = bool(np.cov(tilts[views], stage_deg[views])[0, 1] < 0)
        stage_deg = -stage_deg if is_reversed else stage_deg
        columns["stage" + ", reversed" * is_reversed + " (°)"] = cells(stage_deg, "z.2f")
        gaps = (tilts - stage_deg)[views]
        tilts = tilts - gaps.mean()  # The images do not fix the zero.
        name = "From the " + "reversed " * is_reversed + "stage"
        figures[name] = f"{gaps.std():.2f}° rms (a check only if the fit ignored the stage)"
    plots = {"Tilts": angle_plot(views, tilts, errors, stage_deg)}
    tables = {VIEWS: views_table(result, result.shifts, columns)}
    return Report(figures, tables, plots, caution=REVERSED * is_reversed)


def _solid_figures(result: Reconstruction) -> dict[str, str]:
    (size, unit), core = length_unit(result), result.core
    figures = {"Habit": result.habit} if result.habit else {}
    figures["Facets"] = str(len(result.facets))
    figures["Volume"] = f"{measure(result.volume, result.volume_error, size**3)} {unit}³"
    area = measure(result.surface_area, result.surface_area_error, size**2)
    figures["Surface area"] = f"{area} {unit}²"
    if result.rounding:
        figures["Edge radius"] = f"{measure(result.rounding, result.rounding_error, size)} {unit}"
    for name, family in result.families.items():
        error = family.share_error if family.count < len(result.facets) else None
        share = measure(family.share, error, 100)
        distance = measure(family.distance, family.distance_error, size)
        figures[f"{name} share"] = f"{share}% of the area, in {family.count} facets"
        figures[f"{name} distance"] = f"{distance} {unit} from the centre"
    if core is not None:
        figures["Core volume"] = f"{measure(core.volume, core.volume_error, size**3)} {unit}³"
        figures["Core density"] = f"{measure(core.density, core.density_error)} times the shell's"
        figures["Shell"] = (
            f"{figure(size * (result.shell_thickness or 0), 3)} {unit} thick on average"
        )
    return figures


def _facets(result: Reconstruction) -> Table:
    (size, unit), facets = length_unit(result), result.facets
    return Table(
        "The flat faces, largest first, with the interior angle to each neighbouring facet.",
        {
            "": cells(range(len(facets)), "d"),
            **({"family": [facet.family or "" for facet in facets]} if result.families else {}),
            f"area ({unit}²)": [measure(facet.area, facet.area_error, size**2) for facet in facets],
            "normal (x y z)": [" ".join(cells(facet.normal, "+z.2f")) for facet in facets],
            "vertices": [" ".join(map(str, facet.vertices)) for facet in facets],
            "angle to facet": [_dihedrals(facet) for facet in facets],
        },
    )


def _dihedrals(facet: Facet) -> str:
    errors = facet.dihedral_errors_deg or {}
    return ", ".join(
        f"{other}: {angle:.1f}" + (f" ± {errors[other]:.1f}°" if other in errors else "°")
        for other, angle in facet.dihedral_angles_deg.items()
    )
