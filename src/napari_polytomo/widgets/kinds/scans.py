"""The stages that measure a scan about one axis, from markers or from the specimen itself."""

from typing import Any

import napari_polytomo as polytomo

from ...layers import in_units_of
from ...layers.contract import Role
from ..plans import INSTRUMENT, Plan, stage
from ..script import Name
from ..settings import NUDGE, listed, listed_numbers
from .voxels import plan_slice, show_slices, slice_

LEFT_OUT = "exclude_views exclude_markers"


@stage("Detect markers", "image region diameter polarity", makes=Role.POINTS)
def detect(plan: Plan) -> Name:
    """Locate the balls in each view. You can then move, add or delete them."""
    options = plan.options("diameter", "polarity")
    return plan.call("detections", polytomo.detect_markers, plan.stack(), **options)


@stage("Link", "image points", makes=Role.POINTS)
def link(plan: Plan) -> Name:
    """Follow each marker through the views. Points that fit no track turn grey."""
    detections = plan.detections() if plan.has_points else detect(plan)
    angles = None if plan.inputs["angle_use"] == "ignore" else plan.angles()
    return plan.call("tracks", polytomo.link_markers, detections, nominal_angles_deg=angles)


@stage("Calibrate", f"image region beam {INSTRUMENT} distances distance_unit {LEFT_OUT} points")
def calibrate(plan: Plan) -> Name:
    """Solve for each view's angle and the scanner's geometry from the marker tracks."""
    inputs, unwanted = plan.inputs, plan.inputs["exclude_markers"]
    options = plan.options("beam", "distance_unit", "exclude_views", angles="angle_use")
    if unwanted and inputs.points() is not None:
        plan.has_points = True  # The numbers are those on show; linking afresh might change them.
    if plan.has_points:
        source = plan.tracks() if plan.has_tracks else link(plan)
        options["axis_deg"] = inputs.known().axis_deg
    else:
        source = plan.stack()
        plan.stages.update({detect: "result", link: "result"})
        options.update(plan.options("diameter", "polarity"), using="markers")
    names = getattr(plan.values.get("tracks"), "names", None)
    markers = listed(unwanted) if names else listed_numbers(unwanted, "markers")
    options.update(exclude_markers=markers or None, nominal_angles_deg=plan.angles())
    distances = _distances(inputs["distances"], names)
    result = plan.call("result", polytomo.calibrate, source, **options, distances=distances)
    if plan.has_points and plan.image is not None:
        plan.call("result", in_units_of, result, plan.stack())
    return result


def calibrate_and_slice(plan: Plan) -> None:
    """Add the calibration, and its slices unless there are only tracks."""
    calibrate(plan)
    if plan.image is not None:
        slice_(plan)


def _distances(entries: str | None, names: tuple[str, ...] | None) -> dict[Any, float] | None:
    """Read '0 3 12.5; 1 2 8' as `calibrate` takes it, by name if the markers have `names`."""
    distances = {}
    for entry in filter(str.strip, (entries or "").split(";")):
        try:
            *pair, length = entry.split()
            first, second = pair if names else map(int, pair)
            distances[first, second] = float(length.replace(",", "."))
        except ValueError:
            raise polytomo.PolytomoError(
                f"Cannot read the distance {entry.strip()!r}. Write two marker labels and a "
                "length, as in '0 3 12.5', with a semicolon before the next."
            ) from None
    return distances or None


@stage("Measure views", f"image region using {INSTRUMENT} matter {LEFT_OUT}")
def measure(plan: Plan) -> Name:
    """Measure the axis, and each view's shift and angle. No markers are needed."""
    if plan.image is not None and plan.image.ndim == 2:
        plan.image = plan.inputs.unfold_sinogram()
    options = plan.options("using", "exclude_views", angles="angle_use", polarity="matter")
    options["exclude_markers"] = listed_numbers(plan.inputs["exclude_markers"], "markers")
    result = plan.call("result", polytomo.calibrate, plan.stack(), **options)
    return _nudged(plan) if any(plan.options(*NUDGE).values()) else result


def _nudged(plan: Plan) -> Name:
    plan.result(polytomo.Calibration, "a measured geometry")
    return plan.call("result", Name("result", "nudged"), *plan.options(*NUDGE).values())


@stage(
    "Nudge the axis",
    "image axis_shift axis_turn row binning",
    makes=Role.SLICE,
    optional=True,
    show=show_slices,
)
def axis(plan: Plan) -> Name:
    """Optional: move the axis by hand. A slice follows each change."""
    _nudged(plan)
    return plan_slice(plan, "measured")
