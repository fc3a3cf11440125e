"""What a finished run puts into the viewer."""

from typing import Any

from ..core.data.calibration import Calibration
from ..core.data.stack import Stack
from ..layers.contract import find_layer, record_of
from ..layers.edits import keep_edits, numbered_as, overruled
from ..layers.overlays import (
    OVERLAY_ROLE,
    TRAILS_ROLE,
    overlay_layer,
    projected_tracks,
    trails_layer,
)
from ..layers.placement import Placement, owner_id
from ..layers.points import POINTS_ROLE, is_projected, points_layer
from ..layers.samples import TRUTH_KEY, simulated_layer, simulated_name
from ..layers.viewer import add_result, placement_alone, remove_layers, remove_stack, show_layers
from .canvas import Canvas
from .kinds import KINDS, STAGES
from .plans import Plan
from .wording import Tone

UNRELIABLE_MESSAGE = "Done, but UNRELIABLE: the Result dock says why."


def writes_points(plan: Plan) -> bool:
    """Return whether the run replaces the stack's Points layer."""
    stages = (STAGES[name] for name in plan.stages)
    return bool(KINDS[plan.job].points) and any(s.solves or s.makes == "points" for s in stages)


def publish(canvas: Canvas, plan: Plan) -> tuple[str, Tone]:
    """Show whatever the plan has made, even if a later call failed; and say what that is."""
    viewer, made = plan.inputs.viewer, plan.script.made
    if plan.saves is not None:
        return f"Saved {plan.saves.name}.", Tone.PLAIN
    if "scene" in made:
        _show_scene(viewer, plan.job, made["scene"], made.get("angles"))
        return "Simulated. Reconstruct it in the Workflow dock.", Tone.PLAIN
    result = made.get("result")
    if result is not None:
        _show_result(viewer, plan, result)
    elif made and "result" in plan.script.values and not _is_drawn_on(viewer, plan.image):
        add_result(viewer, plan.script.values["result"], image=plan.image, region=plan.bounds)
    said, tone = "", Tone.PLAIN
    if writes_points(plan) and made.keys() & {"detections", "tracks", "result"}:
        said, tone = _show_points(viewer, plan)
    shows = (STAGES[name].show for name, output in plan.stages.items() if output in made)
    sights = [show(canvas, plan) for show in shows if show]
    if sights and not said:
        said = sights[-1]  # Of what is now on show.
    if result is None and not sights:
        return said, tone
    if not canvas.judged.reliable:
        return f"{UNRELIABLE_MESSAGE} {said}".strip(), Tone.BAD
    return said if result is None else f"Done. {said}".strip(), tone


def last_simulation(viewer: Any) -> Any:
    """Return the simulated stack that the next one replaces, unless the user has renamed it."""
    names = {simulated_name(kind.noun) for kind in KINDS.values()}
    return next((x for x in viewer.layers if TRUTH_KEY in x.metadata and x.name in names), None)


def _is_drawn_on(viewer: Any, image: Any) -> bool:
    """Return False for a calibration that was opened before its stack, and not yet used on it."""
    return find_layer(viewer, OVERLAY_ROLE, owner_id(image)) is not None


def _show_scene(viewer: Any, job: str, scene: Any, angles: Any) -> None:
    images = scene.sinogram if hasattr(scene, "sinogram") else scene.stack
    stack = images if isinstance(images, Stack) else Stack(images, angles_deg=angles)
    data, options, _ = simulated_layer(stack, job, KINDS[job].noun)
    options["metadata"][TRUTH_KEY] = scene.truth
    if (before := last_simulation(viewer)) is not None:
        remove_stack(viewer, before)
    viewer.add_image(data, **options)


def _show_result(viewer: Any, plan: Plan, result: Any) -> None:
    on_tracks = plan.points is not None or find_layer(viewer, OVERLAY_ROLE, None) is not None
    if plan.image is None and on_tracks:
        show_layers(viewer, [overlay_layer(result, placement_alone(result))])
    else:
        add_result(viewer, result, image=plan.image, region=plan.bounds)
    rings: Any = find_layer(viewer, POINTS_ROLE, owner_id(plan.image))
    if not KINDS[plan.job].points and rings is not None:
        rings.visible = False  # They are of another kind of object.


def _show_points(viewer: Any, plan: Plan) -> tuple[str, Tone]:
    """Write the rings, numbered as the result's table is; and say what became of the points."""
    values, result = plan.script.values, plan.script.made.get("result")
    detections: Any = values.get("detections")
    tracks: Any = values.get("tracks")
    record = record_of(plan.points)
    alone = plan.image is None and record is not None
    placement = record.placement if record and alone else Placement.of(plan.image, plan.bounds)
    given = plan.edited and plan.points is not None
    objection = overruled(tracks, result) if given and result is not None else ""
    fitted = getattr(result, "method", None) == "fit" or (result is not None and tracks is None)
    if isinstance(result, Calibration):
        tracks, fitted = result.tracks, False
    elif result is not None and fitted:
        if given and (kept := keep_edits(viewer, plan.points)) is not None and objection:
            objection += f" Your points are kept in the hidden layer {kept.name!r}."
        detections, tracks = None, projected_tracks(result)
    elif result is not None:
        detections, tracks = numbered_as(tracks, result, detections)

    if KINDS[plan.job].has_trails and tracks is not None:
        show_layers(viewer, [trails_layer(tracks, placement)])
    else:
        remove_layers(viewer, [TRAILS_ROLE], placement.owner)
    noun = str(KINDS[plan.job].points)
    layer = points_layer(
        placement,
        noun,
        detections=detections,
        tracks=tracks,
        diameter=getattr(result, "diameter", None) or getattr(record, "diameter", None),
        polarity=getattr(result, "polarity", None) or getattr(record, "polarity", None),
        radii=getattr(result, "radii", None),
        projected=fitted or is_projected(plan.points),
        by_hand=given and not fitted,
        visible=not getattr(result, "rounding", 0),  # Such vertices lie outside the particle.
    )
    (rings,) = show_layers(viewer, [layer])
    viewer.layers.selection.active = rings if rings.visible or plan.image is None else plan.image
    if result is not None:
        return objection, Tone.CAUTION if objection else Tone.PLAIN
    if tracks is not None:
        found, said = tracks, f"Matched {tracks.positions.shape[1]} {noun}."
    else:
        low, high = (pick(map(len, detections.positions)) for pick in (min, max))
        count = f"{low}" if low == high else f"{low} to {high}"
        found, said = detections, f"Found {count} {noun} in each view."
    doubts = getattr(found, "doubts", ())
    return " ".join([said, *doubts, *found.warnings]), Tone.BAD if doubts else Tone.PLAIN
