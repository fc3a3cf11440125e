"""The numbers of a field of particles."""

from typing import Any

import numpy as np

from ...core.base.arrays import Array
from ...core.data.habit import FAMILIES
from ...core.data.particles import Particles
from ..writers.particles import particle_rows
from .content import VIEWS, Parts, Report, Table
from .numbers import cells, figure, length_unit, voxel_size, with_errors
from .shapes import views_report

# The columns of `particle_rows` that have a distribution: heading, and power of the length unit.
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


def field_report(result: Particles, stage_deg: Array | None) -> Report:
    """Return a row for each particle, their distributions, and the views."""
    rows, (size, unit) = particle_rows(result), length_unit(result)
    factor = size / voxel_size(result)[0]  # The rows are in the stack's unit.
    sound = np.array([each.reliable for each in result.particles])

    def column(key: str, power: int = 0) -> Any:
        if key not in rows[0]:
            return None
        values = np.array([row[key] for row in rows])
        return values * factor**power if power else values

    columns = {"": cells(column("particle"), "d")}
    columns.update({key: cells(column(key), "") for key in ("verdict", "habit", "facets")})
    histograms = {}
    for key, (heading, power) in MEASURES.items():
        values = column(key, power)
        if np.isfinite(values).any():
            heading += f" ({unit}{' ²³'[power - 1].strip()})" * bool(power)
            columns[heading] = with_errors(values, column(f"{key}_error", power))
            histograms[heading] = values[sound & np.isfinite(values)]
    columns.update({f"{axis} ({unit})": cells(column(axis, 1), "z.4g") for axis in "xyz"})

    figures = {"Particles": f"{len(rows)}, of which {sound.sum()} reliable"}
    if sound.sum() > 1:
        sizes = column("equivalent_diameter", 1)[sound]
        spread = f"standard deviation {figure(sizes.std(ddof=1), 2)} {unit}"
        figures["Diameter"] = f"mean {figure(sizes.mean(), 3)} {unit}, {spread}"
    views = views_report(result, stage_deg)
    table = Table("Click a row to show that particle, or a heading to sort.", columns)
    return Report(
        {**figures, **views.figures},
        {"Particles": table, VIEWS: views.tables[VIEWS]},
        views.plots,
        histograms,
        Parts("Particles", "Particle", result.particles),
        views.caution,
    )
