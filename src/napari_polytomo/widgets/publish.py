"""What a finished run puts into the viewer."""

from types import SimpleNamespace
from typing import Any

from ..core import Calibration, Stack
from ..layers.contract import Role, derived_layers, find_layer, record_of
from ..layers.edits import keep_edits, numbered_as, overruled, projected_tracks
from ..layers.overlays import overlay_layer
from ..layers.placement import Placement, owner_id
from ..layers.points import POINT_NAMES, is_projected, points_layer, trails_layer
from ..layers.samples import SIMULATED, simulated_layer
from ..layers.viewer import add_result, placement_alone, remove_layers, show_layers
from .canvas import Canvas
from .kinds import KINDS, writes_points
from .plans import Plan
from .wording import Tone

UNRELIABLE_MESSAGE = "Done, but UNRELIABLE: the Result dock says why."
NOUNS = {job: job for job in KINDS} | {"points": "point sources", "markers": "marker scan"}


def publish(canvas: Canvas, plan: Plan) -> tuple[str, Tone]:
    """Show whatever the plan has made, even if a later call failed; and say what that is."""
    viewer, made, owner = plan.inputs.viewer, plan.made, owner_id(plan.image)
    if plan.saves is not None:
        return f"Saved {plan.saves.name}.", Tone.PLAIN
    if "scene" in made:
        _show_scene(viewer, plan.job, made["scene"], made.get("angles"))
        return "Simulated. Reconstruct it in the Workflow dock.", Tone.PLAIN
    result, overlay = made.get("result"), find_layer(viewer, Role.OVERLAY, owner)
    if result is not None and plan.image is None and (plan.points or overlay):
        show_layers(viewer, [overlay_layer(result, placement_alone(result))])  # On bare tracks.
    # A calibration that was opened before its stack is drawn on it when it is first used.
    elif result is not None or (made and "result" in plan.values and not overlay):
        add_result(viewer, plan.values["result"], image=plan.image, region=plan.bounds)
    if result and plan.job not in POINT_NAMES and (rings := find_layer(viewer, Role.POINTS, owner)):
        rings.visible = False  # They are of another kind of object.
    said, tone = "", Tone.PLAIN
    if writes_points(plan) and plan.completed:
        said, tone = _show_points(viewer, plan, result)
    sights = [stage.show(canvas, plan) for stage in plan.completed if stage.show]
    if sights and not said:
        said = sights[-1]  # Of what is now on show.
    if (result is not None or sights) and not canvas.judged.reliable:
        return f"{UNRELIABLE_MESSAGE} {said}".strip(), Tone.BAD
    return said if result is None else f"Done. {said}".strip(), tone


def last_simulation(viewer: Any) -> Any:
    """Return the simulated stack that the next one replaces, unless the user has renamed it."""
    names = set(map(SIMULATED.format, NOUNS.values()))
    return next((x for x in viewer.layers if "truth" in x.metadata and x.name in names), None)


def _show_scene(viewer: Any, job: str, scene: Any, angles: Any) -> None:
    images = scene.sinogram if hasattr(scene, "sinogram") else scene.stack
    stack = images if isinstance(images, Stack) else Stack(images, angles_deg=angles)
    data, options, _ = simulated_layer(stack, job, NOUNS[job])
    options["metadata"]["truth"] = scene.truth
    if before := last_simulation(viewer):
        for layer in (*derived_layers(viewer, owner_id(before)), before):
            viewer.layers.remove(layer)
    viewer.add_image(data, **options)


def _show_points(viewer: Any, plan: Plan, result: Any) -> tuple[str, Tone]:
    """Write the rings, numbered as the result's table is; and say what became of the points."""
    tracks: Any = plan.values.get("tracks")
    detections: Any = plan.values.get("detections")
    record, noun = record_of(plan.points), POINT_NAMES[plan.job]
    alone = plan.image is None and record
    placement = record.placement if alone else Placement.of(plan.image, plan.bounds)
    given, fitted = plan.edited and plan.points is not None, False
    objection = overruled(tracks, result) if given and result is not None else ""
    if isinstance(result, Calibration):
        tracks = result.tracks
    elif result is not None and (fitted := result.method == "fit" or tracks is None):
        if given and (kept := keep_edits(viewer, plan.points)) and objection:
            objection += f" Your points are kept in the hidden layer {kept.name!r}."
        tracks, detections = projected_tracks(result), None
    elif result is not None:
        tracks, detections = numbered_as(tracks, result, detections)

    if plan.job == "markers" and tracks is not None:
        show_layers(viewer, [trails_layer(tracks, placement)])
    else:
        remove_layers(viewer, [Role.TRAILS], placement.owner)
    sources = (tracks, result, SimpleNamespace(**record.facts), detections)
    origin = {"projected": fitted or is_projected(plan.points), "by_hand": given and not fitted}
    (rings,) = show_layers(viewer, [points_layer(placement, noun, *sources, **origin)])
    viewer.layers.selection.active = rings if rings.visible or plan.image is None else plan.image
    if result is not None:
        return objection, Tone.CAUTION if objection else Tone.PLAIN
    if tracks is not None:
        said = f"Matched {tracks.positions.shape[1]} {noun}."
    else:
        low, high = (pick(map(len, detections.positions)) for pick in (min, max))
        said = f"Found {low if low == high else f'{low} to {high}'} {noun} in each view."
    found = tracks or detections
    tone = Tone.BAD if found.doubts else Tone.PLAIN
    return " ".join([said, *found.doubts, *found.warnings]), tone
