"""The kinds of object. To add one, write its stages in a module here and list it in `KINDS`."""

from dataclasses import dataclass, field, replace
from typing import Any

from ...core import Calibration, Particles, PlanarReconstruction
from ...layers.contract import Role
from ...layers.points import POINT_NAMES
from ..inputs import Inputs
from ..plans import Calls, Plan, Stage
from .scans import axis, calibrate, calibrate_and_slice, detect, link, measure
from .shapes import find, fit, fit_or_solve, orient, pair, particles, reconstruct, sinogram
from .voxels import align, slice_, tomogram


@dataclass(frozen=True)
class Kind:
    """A choice of Object.

    Attributes
    ----------
    advice
        What is said when the stack seems to show it.
    stages, one_click, action
        In order, the main button's calls, and its words.
    titles
        Of the stages that it words otherwise.
    """

    advice: str
    stages: tuple[Stage, ...]
    one_click: tuple[Calls, ...]
    action: str = "Reconstruct"
    titles: dict[Stage, str] = field(default_factory=dict)


_STAGES = (find, pair, reconstruct, fit, orient, align, tomogram)
_SOLID = Kind("Looks like one solid.", _STAGES, (fit_or_solve,))
# By their names in `suggest_kind`.
KINDS = {
    "polyhedron": _SOLID,
    "particles": Kind("Looks like several particles.", (particles, align, tomogram), (particles,)),
    "points": replace(_SOLID, advice="Looks like point sources.", titles={find: "Find sources"}),
    "specimen": Kind(
        "Looks like a specimen without markers.",
        (measure, axis, align, tomogram),
        (measure, align, tomogram),
        "Make the tomogram",
    ),
    "markers": Kind(
        "Looks like a marker scan.",
        (detect, link, calibrate, slice_, align, tomogram),
        (calibrate_and_slice,),
        "Calibrate",
    ),
    "sinogram": Kind(
        "Looks like a sinogram. For a slice from known angles, choose Any specimen.",
        (sinogram,),
        (sinogram,),
    ),
}
# A stage that several kinds share comes after the others of each.
_BACKWARDS = (stage for kind in reversed(KINDS.values()) for stage in reversed(kind.stages))
STAGES = {stage.name: stage for stage in reversed(dict.fromkeys(_BACKWARDS))}


def origin_of(result: Any) -> tuple[str, tuple[Stage, ...]]:
    """Return the kind of object that a result shows, and the stages that lead to such a result."""
    if isinstance(result, Calibration) and len(result.markers):
        return "markers", (detect, link, calibrate)
    if isinstance(result, Calibration):
        return "specimen", (measure,)
    if isinstance(result, Particles):
        return "particles", (particles,)
    if isinstance(result, PlanarReconstruction):
        return "sinogram", (sinogram,)
    return result.shape, (fit if result.method in ("fit", "simulation") else reconstruct,)


def job_for(inputs: Inputs, stage: Stage) -> str:
    """Return a kind of object that has this stage: the chosen one if possible, or if none has."""
    jobs = (inputs["job"], inputs["shape"], *KINDS)
    return next((job for job in jobs if stage in KINDS[job].stages), inputs["job"])


def writes_points(plan: Plan) -> bool:
    """Return whether the run replaces the stack's Points layer."""
    return plan.job in POINT_NAMES and any(x.solves or x.makes == Role.POINTS for x in plan.stages)
