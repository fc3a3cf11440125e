"""What a finished run puts into the viewer."""

from typing import Any, cast

from ..core.data.calibration import Calibration
from ..core.data.stack import Stack
from ..core.planar.reconstruction import PlanarReconstruction
from ..layers.contract import find_layer, record_of
from ..layers.naming import POINT_NAMES
from ..layers.overlays import (
    ON_THE_STACK,
    OVERLAY_ROLE,
    TRAILS_ROLE,
    overlay_layer,
    projected_tracks,
    trails_layer,
)
from ..layers.placement import Placement, owner_id
from ..layers.planes import SLICE_ROLES, slice_layers
from ..layers.points import holds_hand_edits, is_projected, points_layer
from ..layers.samples import SIMULATED_NAMES, TRUTH_KEY, simulated_layer
from ..layers.scene import POINTS_3D_ROLE, SCENE_ROLES, scene_layers
from ..layers.viewer import add_result, placement_alone, remove_layers, remove_stack, show_layers
from .plans import Plan

UNRELIABLE_MESSAGE = "Done, but UNRELIABLE: the Result dock says why."


def publish(viewer: Any, plan: Plan, *, same_viewer: bool) -> str:
    """Show whatever the plan has made, even if a later call failed; and say what that is."""
    script, said = plan.script, []
    made = {name: value for name, value in script.values.items() if script.computes(name)}
    if "scene" in made:
        _show_scene(viewer, plan.label, made["scene"], made.get("angles"))
        return "Simulated. Reconstruct it in the Workflow dock."
    result = made.get("result")
    if result is not None:
        _show_result(viewer, plan, result)
    if "measured" in made:
        slices = slice_layers(
            script.values["result"], plan.image, made["measured"], made.get("nominal"), plan.binning
        )
        show_layers(viewer, slices, replacing=SLICE_ROLES)
        viewer.reset_view()
        said.append("The slice lies right of the stack.")
    if plan.writes_points and made.keys() & {"detections", "tracks", "result"}:
        said.append(_show_points(viewer, plan, made))
    if result is not None:
        place_3d(viewer, find_layer(viewer, OVERLAY_ROLE, owner_id(plan.image)), here=same_viewer)
        return "Done." if result.reliable else UNRELIABLE_MESSAGE
    return " ".join(said)


def last_simulation(viewer: Any) -> Any:
    """The simulated stack that the next one replaces. One that the user has renamed is kept."""
    simulated = (x for x in viewer.layers if TRUTH_KEY in x.metadata)
    return next((x for x in simulated if x.name in SIMULATED_NAMES.values()), None)


def _show_scene(viewer: Any, job: str, scene: Any, angles: Any) -> None:
    images = scene.sinogram if job == "sinogram" else scene.stack
    stack = images if isinstance(images, Stack) else Stack(images, angles_deg=angles)
    data, options, _ = simulated_layer(stack, job)
    options["metadata"][TRUTH_KEY] = scene.truth
    if (before := last_simulation(viewer)) is not None:
        remove_stack(viewer, before)
    viewer.add_image(data, **options)
    viewer.reset_view()


def place_3d(viewer: Any, layer: Any, *, here: bool) -> None:
    """Put the 3D layers of the result that `layer` draws into this viewer, or take them out.

    In 3D all views would show at once, so the stack and what is drawn on it are hidden meanwhile.
    """
    record = record_of(layer)
    if record is None or record.role != OVERLAY_ROLE or layer.ndim != 3:
        return
    owner, result = record.placement.owner, cast(Any, record.result)
    if not here and find_layer(viewer, POINTS_3D_ROLE, owner) is None:
        return
    flat = [find_layer(viewer, role, owner) for role in (*ON_THE_STACK, *SLICE_ROLES)]
    for each in filter(None, flat + [x for x in viewer.layers if owner_id(x) == owner]):
        each.visible = not here
    if here:
        shown = show_layers(viewer, scene_layers(result, record.placement), replacing=SCENE_ROLES)
        viewer.dims.ndisplay = 3
        viewer.fit_to_view(layers=shown)
    else:
        remove_layers(viewer, SCENE_ROLES, owner)
        viewer.dims.ndisplay = 2
        viewer.reset_view()


def _show_result(viewer: Any, plan: Plan, result: Any) -> None:
    on_tracks = plan.points is not None or find_layer(viewer, OVERLAY_ROLE, None) is not None
    if plan.image is None and on_tracks:
        show_layers(viewer, [overlay_layer(result, placement_alone(result))])
    else:
        add_result(viewer, result, image=plan.image, region=plan.bounds)
    if isinstance(result, PlanarReconstruction):
        viewer.reset_view()


def _show_points(viewer: Any, plan: Plan, made: dict[str, Any]) -> str:
    detections: Any = plan.script.values.get("detections")
    result: Any = made.get("result")
    tracks = made.get("tracks")
    if detections is None:
        tracks = result.tracks if isinstance(result, Calibration) else projected_tracks(result)
    record = record_of(plan.points)
    if plan.image is None and record is not None:
        placement = record.placement
    else:
        placement = Placement.of(plan.image, plan.bounds)
    if plan.label == "markers" and tracks is not None:
        show_layers(viewer, [trails_layer(tracks, placement)])
    else:
        remove_layers(viewer, [TRAILS_ROLE], placement.owner)
    noun = POINT_NAMES[plan.label]
    layer = points_layer(
        placement,
        noun,
        detections=detections,
        tracks=tracks,
        diameter=getattr(result, "diameter", None),
        polarity=getattr(result, "polarity", None),
        projected=is_projected(plan.points) or (detections is None and plan.label != "markers"),
        by_hand=plan.points is not None and holds_hand_edits(plan.points),
    )
    viewer.layers.selection.active = show_layers(viewer, [layer])[0]
    if tracks is not None:
        return " ".join(
            [f"Matched {tracks.positions.shape[1]} {noun}.", *tracks.doubts, *tracks.warnings]
        )
    low, high = (pick(map(len, detections.positions)) for pick in (min, max))
    count = f"{low}" if low == high else f"{low} to {high}"
    return " ".join([f"Found {count} {noun} in each view.", *detections.warnings])
