"""Any specimen, with markers or without: from its tilt series or scan straight to a tomogram."""

from ...core.calibrate import calibrate
from ...core.data.calibration import POLARITIES, Calibration
from ..plans import Plan
from ..settings import INSTRUMENT, choice, listed_numbers, number
from ..stages import Kind, Stage
from .voxels import ALIGN, SLICE, TOMOGRAM, plan_slice

NUDGE = ("axis_shift", "axis_turn")


def _measure(plan: Plan) -> None:
    inputs = plan.inputs
    if plan.image is not None and plan.image.ndim == 2:
        plan.image = inputs.unfold_sinogram()
    options = plan.options("using", "angle_use", "exclude_views")
    options["exclude_markers"] = listed_numbers(inputs["exclude_markers"], "markers")
    plan.stage("measure", "result", calibrate, plan.stack(), polarity=inputs["matter"], **options)
    if any(inputs[name] for name in NUDGE):
        _nudge(plan)


def _nudge(plan: Plan) -> None:
    result = plan.result(Calibration, "a measured geometry")
    plan.script.call("result", result.dot("nudged"), *(plan.inputs[name] for name in NUDGE))


def _try_axis(plan: Plan) -> None:
    _nudge(plan)
    plan_slice(plan, "axis")


def _one_click(plan: Plan) -> None:
    _measure(plan)
    ALIGN.plan(plan)
    TOMOGRAM.plan(plan)


SPECIMEN = Kind(
    "specimen",
    "Any specimen",
    "Looks like a specimen without markers.",
    "specimen",
    stages=(
        Stage(
            "measure",
            "Measure views",
            "Measure the axis, and each view's shift and angle. No markers are needed.",
            _measure,
            ("image", "region", "using", *INSTRUMENT, "matter", "exclude_views", "exclude_markers"),
        ),
        Stage(
            "axis",
            "Nudge the axis",
            "Optional: move the axis by hand. A slice follows each change.",
            _try_axis,
            ("image", *NUDGE, "row", "binning"),
            makes=SLICE.makes,
            reads_result=True,
            optional=True,
            live=True,
            show=SLICE.show,
        ),
        ALIGN,
        TOMOGRAM,
    ),
    one_click=_one_click,
    owns=lambda result: isinstance(result, Calibration) and not len(result.markers),
    made_by=lambda _result: ("measure",),
    settings={
        "using": choice(
            "From",
            "auto takes markers if there are any. images measures every view against the others. "
            "stage trusts the angles and a steady stage, and finds only the axis.",
            {"auto": None, "images": "images", "stage": "stage"},
        ),
        "matter": choice(
            "Contrast",
            "Whether matter is darker or brighter than empty space.",
            {"estimate": None, **{name: name for name in POLARITIES}},
        ),
        "axis_shift": number(
            "Shift (px)",
            "Moves the axis sideways from where it was measured. A wrong place bends dots to arcs.",
            *(0.0, -9999, 9999),
            step=0.5,
        ),
        "axis_turn": number(
            "Turn (°)",
            "Turns the axis about the middle. Judge it in a row far from there.",
            *(0.0, -90, 90),
            step=0.2,
        ),
    },
    action="Make the tomogram",
)
