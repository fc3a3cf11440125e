"""A scan about one axis, calibrated from small balls on the object."""

import re
from typing import Any

from ...core.base.errors import PolytomoError
from ...core.calibrate import calibrate
from ...core.data.calibration import BEAMS, POLARITIES, Calibration
from ...core.markers.bundle.scale import described_by
from ...core.markers.detect.detect import detect_markers
from ...core.markers.link.link import link_markers
from ...core.simulate.markers import simulate_marker_scan
from ...layers.naming import POINT_NAMES
from ..plans import Plan
from ..script import Name
from ..settings import INSTRUMENT, SCENE_SETTINGS, choice, listed, listed_numbers, number, text
from ..stages import Kind, Stage
from .voxels import ALIGN, SLICE, TOMOGRAM


def _detect(plan: Plan) -> Name:
    options = plan.options("diameter", "polarity")
    return plan.stage("detect", "detections", detect_markers, plan.stack(), **options)


def _link(plan: Plan) -> Name:
    detections = plan.detections() if plan.has_points else _detect(plan)
    angles = None if plan.inputs["angle_use"] == "ignore" else plan.angles()
    return plan.stage("link", "tracks", link_markers, detections, nominal_angles_deg=angles)


def _calibrate(plan: Plan) -> None:
    inputs, options = (
        plan.inputs,
        plan.options("beam", "angle_use", "distance_unit", "exclude_views"),
    )
    if inputs["exclude_markers"] and inputs.points() is not None:
        plan.has_points = True  # The numbers are those on show; linking afresh might change them.
    if plan.has_points:
        source = plan.tracks() if plan.has_tracks else _link(plan)
    else:
        source = plan.stack()
        plan.stages.update(detect="result", link="result")
        options.update(plan.options("diameter", "polarity"), using="markers")
    names = getattr(plan.script.values.get("tracks"), "names", None)
    unwanted = inputs["exclude_markers"]
    options.update(
        exclude_markers=(listed(unwanted) or None)
        if names
        else listed_numbers(unwanted, "markers"),
        distances=_distances(inputs["distances"], names),
        nominal_angles_deg=plan.angles(),
    )
    options["axis_deg"] = inputs.known().axis_deg if plan.has_points else None
    result = plan.stage("calibrate", "result", calibrate, source, **options)
    if plan.has_points and plan.image is not None:
        plan.script.call("result", described_by, result, plan.stack())


def _distances(entries: str | None, names: tuple[str, ...] | None) -> dict[Any, float] | None:
    """Read '0 3 12.5; 1 2 8' as `calibrate` takes it, by name if the markers have `names`."""
    distances = {}
    for entry in filter(str.strip, (entries or "").split(";")):
        try:
            *pair, length = re.split(r"\s+", entry.strip())
            first, second = pair if names else map(int, pair)
            distances[first, second] = float(length.replace(",", "."))
        except ValueError:
            raise PolytomoError(
                f"Cannot read the distance {entry.strip()!r}. Write two marker labels and a "
                "length, as in '0 3 12.5', with a semicolon before the next."
            ) from None
    return distances or None


def _one_click(plan: Plan) -> None:
    _calibrate(plan)
    if plan.image is not None:
        SLICE.plan(plan)


def _simulate(plan: Plan) -> None:
    options, angles = plan.scene_options()
    options.update(n_markers=plan.inputs["scene_vertices"], angles_deg=angles)
    plan.script.call("scene", simulate_marker_scan, **options)


MARKERS = Kind(
    "markers",
    "Marker scan",
    "Looks like a marker scan.",
    "marker scan",
    stages=(
        Stage(
            "detect",
            "Detect markers",
            "Locate the balls in each view. You can then move, add or delete them.",
            _detect,
            ("image", "region", "diameter", "polarity"),
            makes="points",
        ),
        Stage(
            "link",
            "Link",
            "Follow each marker through the views. Points that fit no track turn grey.",
            _link,
            ("image", "points"),
            makes="points",
        ),
        Stage(
            "calibrate",
            "Calibrate",
            "Solve for each view's angle and the scanner's geometry from the marker tracks.",
            _calibrate,
            (
                *("image", "region", "beam", *INSTRUMENT, "distances", "distance_unit"),
                *("exclude_views", "exclude_markers", "points"),
            ),
        ),
        SLICE,
        ALIGN,
        TOMOGRAM,
    ),
    one_click=_one_click,
    owns=lambda result: isinstance(result, Calibration) and len(result.markers) > 0,
    made_by=lambda _result: ("detect", "link", "calibrate"),
    simulate=_simulate,
    scene_settings=lambda _inputs: SCENE_SETTINGS,
    settings={
        "diameter": number(
            "Diameter (px)", "The markers' diameter in pixels.", 0.0, 0.0, 500.0, blank="estimate"
        ),
        "polarity": choice(
            "Contrast",
            "Whether the markers are darker or brighter than their surroundings.",
            {"estimate": None, **{name: name for name in POLARITIES}},
        ),
        "beam": choice(
            "Beam",
            "parallel for electron and synchrotron scans, cone for laboratory CT. "
            "auto takes the one that the tracks support.",
            ("auto", *BEAMS),
        ),
        "distances": text(
            "Distances",
            "Known distances between markers, which fix the scale: two marker labels and a length "
            "in any one unit, as in '0 3 12.5; 1 2 8'.",
            blank="0 3 12.5; 1 2 8",
            advanced=True,
        ),
        "exclude_markers": text(
            "Leave out markers",
            "The labels of markers that are not to be used, as in '2, 5'. The ticks in the Result "
            "dock set this too.",
            blank="none",
            advanced=True,
        ),
        "distance_unit": choice(
            "Their unit",
            "The unit of those distances, which then reaches every export.",
            {"unnamed": None, "nm": "nanometer", "µm": "micrometer", "mm": "millimeter"},
            advanced=True,
        ),
    },
    action="Calibrate",
    has_trails=True,
    points=POINT_NAMES["markers"],
)
