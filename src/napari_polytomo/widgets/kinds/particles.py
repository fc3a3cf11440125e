"""Several particles on a film, in one tilt series."""

from typing import Any

import numpy as np

from ...core.base.arrays import Array
from ...core.data.particles import Particles
from ...core.reconstruct_particles import reconstruct_particles
from ...io.writers.particles import particle_rows
from ..plans import Plan
from ..report import VIEWS, Parts, Report, Table, cells, figure, length_unit, with_errors
from ..settings import SCENE_SETTINGS
from ..stages import Kind, Stage
from .recording import RECORDING, record
from .shape_report import views_report
from .voxels import ALIGN, TOMOGRAM

# The columns of `particle_rows` that have a distribution: heading, and power of the length unit.
MEASURES = {
    "equivalent_diameter": ("diameter", 1),
    "volume": ("volume", 3),
    "surface_area": ("area", 2),
    "aspect_ratio": ("aspect ratio", 0),
    "rounding": ("rounding", 1),
    "core_volume": ("core volume", 3),
    "shell_thickness": ("shell", 1),
}


def _fit(plan: Plan) -> None:
    stack, options = plan.stack_with_angles(), plan.options("exclude_views")
    plan.stage("particles", "result", reconstruct_particles, stack, **options)


def _simulate(plan: Plan) -> None:
    bright_field = plan.inputs["field_imaging"] == "bright field"
    record(plan, plan.inputs["scene_vertices"], bright_field=bright_field)


def _report(result: Particles, stage_deg: Array | None) -> Report:
    rows, unit = particle_rows(result), length_unit(result)[1]
    sound = np.array([each.reliable for each in result.particles])

    def column(key: str) -> Any:
        return np.array([row[key] for row in rows]) if key in rows[0] else None

    columns = {"": cells(column("particle"), "d")}
    columns.update({key: cells(column(key), "") for key in ("verdict", "habit", "facets")})
    histograms = {}
    for key, (heading, power) in MEASURES.items():
        values = column(key)
        if np.isfinite(values).any():
            heading += f" ({unit}{' ²³'[power - 1].strip()})" * bool(power)
            columns[heading] = with_errors(values, column(f"{key}_error"))
            histograms[heading] = values[sound & np.isfinite(values)]
    columns.update({f"{axis} ({unit})": cells(column(axis), "z.4g") for axis in "xyz"})

    figures = {"Particles": f"{len(rows)}, of which {sound.sum()} reliable"}
    if sound.sum() > 1:
        sizes = column("equivalent_diameter")[sound]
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
    )


PARTICLES = Kind(
    "particles",
    "Several particles",
    "several particles",
    "particles",
    stages=(
        Stage(
            "particles",
            "Fit particles",
            "Find every particle of a tilt series, and fit all with the tilts that they share.",
            _fit,
            ("image", "region", "angles", "exclude_views"),
        ),
        ALIGN,
        TOMOGRAM,
    ),
    one_click=_fit,
    owns=lambda result: isinstance(result, Particles),
    made_by=lambda _result: ("particles",),
    report=_report,
    simulate=_simulate,
    scene_settings=lambda _inputs: (*SCENE_SETTINGS, "field_imaging", *RECORDING),
    has_region=True,
)
