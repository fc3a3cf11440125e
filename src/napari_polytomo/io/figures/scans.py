"""The numbers of a scan's geometry, measured with markers or without."""

import numpy as np

from ...core.data.calibration import Calibration
from .content import (
    VIEWS,
    Report,
    Table,
    angle_error,
    angle_plot,
    points_table,
    shift_plot,
    views_table,
)
from .numbers import cells, length_unit, with_errors

IN_PLANE_DEG = 0.005  # An axis that leaves the image's plane by less would be shown as 0.00°.


def scan_report(result: Calibration) -> Report:
    """Return the axis, each view's angle and shift, and any markers."""
    (size, unit), nominal, used = length_unit(result), result.nominal_angles_deg, result.used_views
    axis_deg, tilt = np.median(result.detector_angles_deg, axis=0)
    angles, errors = result.angles_deg, result.angle_errors_deg
    figures = {
        "Angles": f"{angles[used].min():z.1f}° to {angles[used].max():z.1f}°"
        + angle_error(result, errors),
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
    tables[VIEWS] = views_table(result, result.geometry.shifts, views)
    plots = {
        "Angles": angle_plot(used, angles, errors, nominal),
        "Shifts": shift_plot(used, result.geometry.shifts),
    }
    return Report(figures, tables, plots)


def _markers(result: Calibration) -> Table:
    residuals = {"residual (px)": cells(result.marker_residuals, ".2f")}
    columns = points_table(result, result.markers, result.marker_errors, residuals)
    columns[""] = list(map(str, result.tracks.names or columns[""]))
    for marker in np.flatnonzero(~result.used.any(axis=0)):
        columns["residual (px)"][marker] = "left out"
    tooltip = "Positions with standard errors. Click a tick to leave out, or a heading to sort."
    return Table(tooltip, columns, "exclude_markers")
