"""One solid, or point sources: both go through the paper's stages and the image fit."""

from dataclasses import replace
from typing import Any

from ...core.algebraic.factorisation import factorise
from ...core.algebraic.pairing import pair_vertices
from ...core.base.errors import PolytomoError
from ...core.data.orient import is_oriented, orient
from ...core.data.reconstruction import Reconstruction
from ...core.find_vertices import METHODS, find_vertices
from ...core.fit_images import fit_images
from ...core.reconstruct import reconstruct
from ...core.simulate.scenes import simulate
from ...core.simulate.solids import SOLIDS
from ...layers.naming import POINT_NAMES
from ...layers.points import PROJECTED_DOUBT, is_projected
from ..plans import Plan
from ..script import Name
from ..settings import INSTRUMENT, SCENE_SETTINGS, choice
from ..stages import Kind, Stage
from .recording import RECORDING, record
from .voxels import ALIGN, TOMOGRAM

FIT_SETTINGS = ("shape", "n_vertices", "kernel", "exclude_views")


def _find(plan: Plan) -> Name:
    options = plan.options("shape", "n_vertices", "kernel", "method")
    return plan.stage("find", "detections", find_vertices, plan.stack(), **options)


def _pair(plan: Plan) -> Name:
    detections = plan.detections() if plan.has_points else _find(plan)
    return plan.stage("pair", "tracks", pair_vertices, detections)


def _factorise(plan: Plan, target: str) -> Name:
    tracks = plan.tracks() if plan.has_tracks else _pair(plan)
    options = plan.options("shape", "exclude_views")
    return plan.stage("reconstruct", target, factorise, tracks, **options)


def _reconstruct(plan: Plan) -> None:
    result = _factorise(plan, "result")
    if is_projected(plan.points):
        plan.script.call("result", replace, result, doubts=(PROJECTED_DOUBT,))
    plan.give_units()
    plan.keep_frame(plan.job)


def _fit(plan: Plan) -> None:
    stack, options = plan.stack(), plan.options(*FIT_SETTINGS, "angle_use")
    if plan.edited or plan.has_tracks:
        start = options["start"] = _factorise(plan, "start")
        if plan.edited:
            options["n_vertices"] = plan.script.call("count", len, start.dot("vertices"))
        plan.stage("fit", "result", fit_images, stack, **options)
    else:
        plan.stage("fit", "result", reconstruct, stack, **options)
    plan.keep_frame(plan.job)


def _orient(plan: Plan) -> None:
    result, angles = plan.result(Reconstruction, "a reconstruction"), plan.angles()
    if angles is None:
        raise PolytomoError("No stage angles came with the stack. Give them under Angles.")
    axis = plan.inputs.known().axis_deg
    plan.stage("orient", "result", orient, result, tilts_deg=angles, axis_deg=axis)


def _one_click(plan: Plan) -> None:
    (_reconstruct if plan.has_points and plan.image is None else _fit)(plan)


def _simulate(plan: Plan) -> None:
    if _is_recorded(plan.inputs):
        return record(plan, 1, bright_field=plan.inputs["imaging"] == "bright field")
    inputs, (options, tilts) = plan.inputs, plan.scene_options()
    options.update(n_vertices=inputs["scene_vertices"], kernel=inputs["scene_kernel"])
    options.update(snr_db=inputs["snr_db"], exact=True if inputs["snr_db"] is None else None)
    plan.script.call("scene", simulate, inputs["solid"], shape=plan.job, tilts_deg=tilts, **options)


def _is_recorded(inputs: Any) -> bool:
    return bool(inputs["scene"] == "polyhedron" and inputs["imaging"] != "ideal")


def _scene_settings(inputs: Any) -> tuple[str, ...]:
    if _is_recorded(inputs):
        return (
            *(name for name in SCENE_SETTINGS if name != "scene_vertices"),
            "imaging",
            *RECORDING,
        )
    imaging = ("imaging",) * (inputs["scene"] == "polyhedron")
    return (*SCENE_SETTINGS, *imaging, "solid", "snr_db", "scene_kernel")


def _shows(shape: str) -> Any:
    return lambda result: isinstance(result, Reconstruction) and result.shape == shape


POLYHEDRON = Kind(
    "polyhedron",
    "Polyhedron",
    "Looks like one solid.",
    "polyhedron",
    stages=(
        Stage(
            "find",
            "Find vertices",
            "Locate the vertices or point sources in each view by itself. You can then move, "
            "add or delete them in their Points layer.",
            _find,
            ("image", "region", "shape", "n_vertices", "kernel", "method"),
            makes="points",
        ),
        Stage(
            "pair",
            "Pair",
            "Work out which point is which across the views, and colour them by identity.",
            _pair,
            ("image", "points"),
            makes="points",
        ),
        Stage(
            "reconstruct",
            "Reconstruct",
            "Solve for the 3D points and the view directions from the paired points alone.",
            _reconstruct,
            ("image", "shape", "points", "exclude_views"),
        ),
        Stage(
            "fit",
            "Fit to images",
            "Fit shape and views to every pixel: the accurate way in noise. It starts from the "
            "points if they are paired or edited, and otherwise finds its own start.",
            _fit,
            ("image", "region", *FIT_SETTINGS, *INSTRUMENT, "points"),
        ),
        Stage(
            "orient",
            "Orient",
            "Optional: turn the result into the frame of the stage, using its tilt angles.",
            _orient,
            ("image", "angles"),
            reads_result=True,
            optional=True,
            is_done=is_oriented,
        ),
        ALIGN,
        TOMOGRAM,
    ),
    one_click=_one_click,
    owns=_shows("polyhedron"),
    made_by=lambda result: ("fit" if result.method in ("fit", "simulation") else "reconstruct",),
    simulate=_simulate,
    scene_settings=_scene_settings,
    settings={
        "shape": choice(
            "Object",
            "A solid of uniform density, or separate bright or dark points.",
            {"Polyhedron": "polyhedron", "Point sources": "points"},
        ),
        "method": choice(
            "Method",
            "auto fits each view's pixels: outlines for a polyhedron, spots for sources. "
            "analytic and moments are the paper's: for mild noise, and for none.",
            {"auto": None, **{name: name for name in METHODS}},
            advanced=True,
        ),
        "solid": choice(
            "Solid", "A random convex solid, or a named crystal form.", SOLIDS, shared=True
        ),
    },
    points=POINT_NAMES["polyhedron"],
)
POINT_SOURCES = replace(
    POLYHEDRON,
    name="points",
    title="Point sources",
    sight="Looks like point sources.",
    stages=(replace(POLYHEDRON.stages[0], title="Find sources"), *POLYHEDRON.stages[1:]),
    noun="point sources",
    owns=_shows("points"),
    points=POINT_NAMES["points"],
)
