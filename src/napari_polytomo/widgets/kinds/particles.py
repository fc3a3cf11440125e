"""Several particles on a film, in one tilt series."""

from ...core.data.particles import Particles
from ...core.reconstruct_particles import reconstruct_particles
from ..plans import Plan
from ..settings import INSTRUMENT, SCENE_SETTINGS
from ..stages import Kind, Stage
from .recording import RECORDING, record
from .voxels import ALIGN, TOMOGRAM


def _fit(plan: Plan) -> None:
    stack, options = plan.stack(), plan.options("angle_use", "exclude_views")
    plan.stage("particles", "result", reconstruct_particles, stack, **options)


def _simulate(plan: Plan) -> None:
    bright_field = plan.inputs["field_imaging"] == "bright field"
    record(plan, plan.inputs["scene_vertices"], bright_field=bright_field)


PARTICLES = Kind(
    "particles",
    "Several particles",
    "Looks like several particles.",
    "particles",
    stages=(
        Stage(
            "particles",
            "Fit particles",
            "Find every particle of a tilt series, and fit all with the tilts that they share.",
            _fit,
            ("image", "region", *INSTRUMENT, "exclude_views"),
        ),
        ALIGN,
        TOMOGRAM,
    ),
    one_click=_fit,
    owns=lambda result: isinstance(result, Particles),
    made_by=lambda _result: ("particles",),
    simulate=_simulate,
    scene_settings=lambda _inputs: (*SCENE_SETTINGS, "field_imaging", *RECORDING),
)
