"""The kinds of object. To add one, describe it in a module here and list it in `KINDS`."""

from typing import Any

from ..inputs import Inputs
from ..plans import Plan
from ..settings import COMMON_SETTINGS, Setting, choice
from ..stages import Kind, Stage
from .markers import MARKERS
from .particles import PARTICLES
from .recording import RECORDING_SETTINGS
from .shapes import POINT_SOURCES, POLYHEDRON
from .sinogram import SINOGRAM
from .specimen import SPECIMEN
from .voxels import VOXEL_SETTINGS

KINDS = {
    kind.name: kind for kind in (POLYHEDRON, PARTICLES, POINT_SOURCES, SPECIMEN, MARKERS, SINOGRAM)
}


def kind_of(result: Any) -> Kind:
    """Return the kind of object that a result shows."""
    return next(kind for kind in KINDS.values() if kind.owns(result))


def stage_in(job: str, name: str) -> Stage | None:
    """Return the stage of this name as that kind of object has it, if it does."""
    return next((stage for stage in KINDS[job].stages if stage.name == name), None)


def job_for(inputs: Inputs, stage: str) -> str | None:
    """Return a kind of object that has this stage: the chosen one if possible."""
    jobs = (inputs["job"], inputs["shape"], *KINDS)
    return next((job for job in jobs if stage_in(job, stage)), None)


def _simulate(plan: Plan) -> None:
    plan.job, plan.image = plan.inputs["scene"], None
    if simulate := KINDS[plan.job].simulate:
        simulate(plan)


_TITLES = {kind.title: kind.name for kind in KINDS.values()}
_SIMULATED = {title: name for title, name in _TITLES.items() if KINDS[name].simulate}
SETTINGS: dict[str, Setting] = {
    "job": choice("Object", "What the views show. It is suggested from the images.", _TITLES),
    "scene": choice("Object", "What to simulate.", _SIMULATED, shared=True),
    **{name: setting for kind in KINDS.values() for name, setting in kind.settings.items()},
    **RECORDING_SETTINGS,
    **VOXEL_SETTINGS,
    **COMMON_SETTINGS,
}
SIMULATE = Stage(
    "simulate",
    "Simulate",
    "Add a simulated stack, with the truth behind it in the layer's metadata.",
    _simulate,
    tuple(name for name, setting in SETTINGS.items() if setting.shared and name != "image"),
    makes="stack",
)
STAGES = {
    SIMULATE.name: SIMULATE,
    **{stage.name: stage for kind in reversed(KINDS.values()) for stage in kind.stages},
}
