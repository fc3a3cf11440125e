"""What there is to say of each kind of result, as figures, tables and plots."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...core import Array, Calibration, Particles, Reconstruction
from ...core.data.habit import CUBIC_LATTICE, FAMILIES
from ...core.data.polyhedron import Facet
from ...core.data.remark import has_code
from ..report import mirror_note
from ..writers.sheets import particle_columns
from .content import HELD, VIEWS, Parts, Plot, Report, Table
from .numbers import cells, figure, length_unit, measure, voxel_size, with_errors
from .solids import solids_of

IN_PLANE_DEG = 0.005  # An axis that leaves the image's plane by less would be shown as 0.00°.
REVERSED = "Its tilts run against the stage's angles, which belong to its mirror image."
_METHODS = {
    "fit": "fitted to the images",
    "factorisation": "from the paired points alone",
    "moments": "by moments",
    "analytic": "by analytic functions",
}
# The columns of `particle_columns` that have a distribution: heading, and power of the length unit.
MEASURES = {
    "equivalent_diameter": ("diameter", 1),
    "volume": ("volume", 3),
    "surface_area": ("area", 2),
    "aspect_ratio": ("aspect ratio", 0),
    "rounding": ("rounding", 1),
    **{f"family_{name[1:-1]}_share": (f"{name} share", 0) for name in FAMILIES},
    "core_volume": ("core volume", 3),
    "shell_thickness": ("shell", 1),
}


def report_of(result: Any, stage_deg: Array | None = None) -> Report:
    """Return what there is to say of a result, given the stage's angles if they are known."""
    if isinstance(result, Calibration):
        return _scan_report(result)
    if isinstance(result, Particles):
        return _field_report(result, stage_deg)
    if isinstance(result, Reconstruction):
        views = _views_report(result, stage_deg)
    else:
        angles = {"angle (°)": with_errors(result.angles_deg, result.angle_errors_deg)}
        views = Report({}, _views_table(result, result.shifts, angles))
    (size, unit), is_solid = length_unit(result), result.shape == "polyhedron"
    figures = (_solid_figures(result) if is_solid else {}) | views.figures
    # A rounded solid's vertices are only where its facets would meet.
    if result.vertex_errors is not None and not (is_solid and result.rounding):
        error = np.median(np.linalg.norm(result.vertex_errors, axis=1)) * size
        figures["Position error"] = f"± {figure(error, 2)} {unit} (median)"
    figures["Method"] = _METHODS.get(result.method, result.method)

    columns = _point_columns(result, result.vertices, result.vertex_errors)
    if result.amplitudes is not None:
        columns["amplitude"] = cells(result.amplitudes, ".4g")
    if result.radii is not None:
        columns[f"radius ({unit})"] = cells(result.radii * size, ".3g")
    points = Table("Positions with their standard errors. Click a heading to sort.", columns)
    tables = {"Sources" if result.shape == "points" else "Vertices": points}
    if is_solid and result.facets:
        tables["Facets"] = _facets(result)
    return replace(views, figures=figures, tables=tables | views.tables)


def assumptions_of(result: Any) -> list[str]:
    """Return all that the result and its figures take for granted."""
    cubic = [CUBIC_LATTICE] * any(solid.body.families for solid in solids_of(result))
    return list(dict.fromkeys([mirror_note(result), *cubic, *result.assumptions]))


def _scan_report(result: Calibration) -> Report:
    """Return the axis, each view's angle and shift, and any markers."""
    (size, unit), nominal, used = length_unit(result), result.nominal_angles_deg, result.used_views
    axis_deg, tilt = np.median(result.detector_angles_deg, axis=0)
    angles, errors = result.angles_deg, result.angle_errors_deg
    figures = {
        "Angles": _angle_range(result, angles, errors),
        "Axis": f"{(axis_deg + 90) % 180 - 90:z.2f}° from vertical"
        + f", {tilt:z.2f}° out of the image's plane" * bool(abs(tilt) > IN_PLANE_DEG),
    }
    if result.source_distance is not None:
        figures["Source to axis"] = f"{result.source_distance * size:.4g} {unit}"

    tables, views = {}, {"angle (°)": with_errors(angles, errors if errors[used].any() else None)}
    if nominal is not None:
        views["stage (°)"] = cells(nominal, "z.2f")
    if len(result.markers):
        tables["Markers"] = _markers(result)
        views["residual (px)"] = cells(result.view_residuals, ".2f")
    tables |= _views_table(result, result.geometry.shifts, views)
    tooltip = "Where the origin lands in each view, from its centre. Click a dot to go to its view."
    twice, shifts = np.tile(used, 2), result.geometry.shifts[used].T.ravel()
    plots = {
        "Angles": _angle_plot(used, angles, errors, nominal),
        "Shifts": Plot(tooltip, ("view", "shift (px)"), twice, twice, shifts, series=("x", "y")),
    }
    return Report(figures, tables, plots)


def _markers(result: Calibration) -> Table:
    columns = _point_columns(result, result.markers, result.marker_errors)
    columns["residual (px)"] = cells(result.marker_residuals, ".2f")
    columns[""] = list(map(str, result.tracks.names or columns[""]))
    for marker in np.flatnonzero(~result.used.any(axis=0)):
        columns["residual (px)"][marker] = "left out"
    tooltip = "Positions with standard errors. Click a tick to leave out, or a heading to sort."
    return Table(tooltip, columns, "exclude_markers")


def _field_report(result: Particles, stage_deg: Array | None) -> Report:
    """Return a row for each particle, their distributions, and the views."""
    values, (size, unit) = particle_columns(result), length_unit(result)
    factor = size / voxel_size(result)[0]  # The values are in the stack's unit.
    sound = np.array([each.reliable for each in result.particles])

    def column(key: str, power: int = 1) -> Any:
        return np.array(values[key]) * factor**power if key in values else None

    columns = {"": cells(values["particle"], "d")}
    columns |= {key: cells(values[key], "") for key in ("verdict", "habit", "facets")}
    histograms = {}
    for key, (heading, power) in MEASURES.items():
        if (known := np.isfinite(column(key))).any():
            heading += f" ({unit}{' ²³'[power - 1].strip()})" * bool(power)
            columns[heading] = with_errors(column(key, power), column(f"{key}_error", power))
            histograms[heading] = column(key, power)[sound & known]
    columns.update({f"{axis} ({unit})": cells(column(axis), "z.4g") for axis in "xyz"})

    figures = {"Particles": f"{len(sound)}, of which {sound.sum()} reliable"}
    if sound.sum() > 1:
        sizes = column("equivalent_diameter")[sound]
        spread = f"standard deviation {figure(sizes.std(ddof=1), 2)} {unit}"
        figures["Diameter"] = f"mean {figure(sizes.mean(), 3)} {unit}, {spread}"
    views = _views_report(result, stage_deg)
    table = Table("Click a row to show that particle, or a heading to sort.", columns)
    figures, tables = figures | views.figures, {"Particles": table} | views.tables
    parts = Parts("Particles", "Particle", result.particles)
    return replace(views, figures=figures, tables=tables, histograms=histograms, parts=parts)


def _views_report(result: Any, stage_deg: Array | None) -> Report:
    """Return each view's direction, or its tilt beside the stage's if the views form a series."""
    tilts, errors, views = result.tilts_deg, result.tilt_errors_deg, result.used_views
    if tilts is None:
        columns = {"direction (x y z)": [" ".join(cells(d, "+z.3f")) for d in result.directions]}
        if result.direction_errors_deg is not None:
            columns["± (°)"] = cells(result.direction_errors_deg, ".2g")
        return Report({}, _views_table(result, result.shifts, columns))
    figures = {"Tilts": _angle_range(result, tilts, errors)}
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
    plots = {"Tilts": _angle_plot(views, tilts, errors, stage_deg)}
    tables = _views_table(result, result.shifts, columns)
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
        thickness = figure(size * (result.shell_thickness or 0), 3)
        figures["Shell"] = f"{thickness} {unit} thick on average"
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


def _point_columns(result: Any, points: Array, errors: Array | None) -> dict[str, list[str]]:
    """Return columns for (K, 2 or 3) positions in px with their errors."""
    size, unit = length_unit(result)
    columns = {"": cells(range(len(points)), "d")}
    for axis in range(points.shape[1]):
        spread = None if errors is None else errors[:, axis] * size
        columns[f"{'xyz'[axis]} ({unit})"] = with_errors(points[:, axis] * size, spread)
    return columns


def _views_table(result: Any, shifts: Array, columns: dict[str, list[str]]) -> dict[str, Table]:
    """Return a row for each view, with its number, the given columns and its shift."""
    columns = {**columns, "shift (px)": [" ".join(cells(np.ravel(s), "+z.1f")) for s in shifts]}
    numbers = {"view": cells(range(len(shifts)), "d")}
    for view in result.excluded_views:
        for index, column in enumerate(columns.values()):
            column[view] = "" if index else "left out"
    tooltip = "Click a row to go to that view, a tick to leave it out, or a heading to sort."
    return {VIEWS: Table(tooltip, numbers | columns, "exclude_views")}


def _angle_range(result: Any, angles: Array, errors: Array | None) -> str:
    """Return the range of the angles that were used, and how well they are known."""
    used = result.used_views
    span = f"{angles[used].min():z.1f}° to {angles[used].max():z.1f}°"
    if has_code(result.assumptions, *HELD):
        return f"{span}, as given"
    return span if errors is None else f"{span}, ± {np.median(errors[used]):.2g}° (median)"


def _angle_plot(views: Array, angles: Array, errors: Array | None, nominal: Array | None) -> Plot:
    """Plot measured minus nominal angle, since on a diagonal the errors would not show.

    Without nominal angles, the measured angle of each view.
    """
    tooltip = "Angles in degrees. The bars are one standard error. Click a dot to go to its view."
    bars = None if errors is None else errors[views]
    if nominal is None:
        return Plot(tooltip, ("view", "angle (°)"), views, views, angles[views], bars)
    labels = ("stage angle (°)", "measured − stage (°)")
    return Plot(tooltip, labels, views, nominal[views], (angles - nominal)[views], bars, 0.0)
