"""What a finished run puts into the viewer."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from napari.layers import Points
from scipy.optimize import linear_sum_assignment

from .. import Detections
from ..core import Array, Calibration, Reconstruction, Stack, Tracks
from ..io.figures.solids import points_of
from ..layers.contract import KEY, Role, record_of
from ..layers.overlays import overlay_layer
from ..layers.placement import Placement, owner_id
from ..layers.points import POINT_NAMES, is_projected, points_layer, trails_layer
from ..layers.samples import SIMULATED, simulated_layer
from ..layers.viewer import add_result, derived_layers, find_layer, remove_layers, show_layers
from .canvas import Canvas
from .kinds import KINDS, writes_points
from .plans import Plan
from .wording import Tone

UNRELIABLE_MESSAGE = "Done, but UNRELIABLE: the Result dock says why."
OVERRULED_PX = 2.0  # A click is no better than this...
OVERRULED_MEDIANS = 5.0  # ...and a measured point may be off by several times the usual miss.
NOUNS = {job: job for job in KINDS} | {"points": "point sources", "markers": "marker scan"}


def show_outputs(canvas: Canvas, plan: Plan) -> tuple[str, Tone]:
    """Show whatever the plan has made, even if a later call failed; and say what that is."""
    viewer, made, owner = plan.inputs.viewer, plan.made, owner_id(plan.image)
    if plan.saves is not None:
        return f"Saved {plan.saves.name}.", Tone.PLAIN
    if "scene" in made:
        _show_scene(viewer, plan.job, made["scene"], made.get("angles"))
        return "Simulated. Reconstruct it in the Workflow dock.", Tone.PLAIN
    result, overlay = made.get("result"), find_layer(viewer, Role.OVERLAY, owner)
    if result is not None and plan.image is None and (plan.points or overlay):
        show_layers(viewer, [overlay_layer(result, Placement.alone(result))])  # On bare tracks.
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
    objection = _overruled(tracks, result) if given and result is not None else ""
    if isinstance(result, Calibration):
        tracks = result.tracks
    elif result is not None and (fitted := result.method == "fit" or tracks is None):
        if given and (kept := _keep_edits(viewer, plan.points)) and objection:
            objection += f" Your points are kept in the hidden layer {kept.name!r}."
        tracks, detections = _projected_tracks(result), None
    elif result is not None:
        tracks, detections = _numbered_as(tracks, result, detections)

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


def _projected_tracks(result: Reconstruction) -> Tracks:
    """Return where the result puts each vertex in each view that it used."""
    positions = result.geometry.project(result.vertices)
    positions[list(result.excluded_views)] = np.nan
    strengths = result.amplitudes
    amplitudes = None if strengths is None else np.tile(strengths, (len(positions), 1))
    return Tracks(positions, result.frame, amplitudes=amplitudes)


def _numbered_as(
    tracks: Tracks, result: Reconstruction, detections: Detections | None
) -> tuple[Tracks, Detections | None]:
    """Return the tracks in the order of the vertices, and the points behind them."""
    seen = tracks.seen[result.used_views].sum(axis=0)
    misses = np.nansum(_misses(tracks, result), axis=0)
    costs = np.where(seen > 0, misses / np.maximum(seen, 1), 1e9)
    order = linear_sum_assignment(costs)[1]
    if detections is None and tracks.frame is not None:  # So that a dropped track stays, in grey.
        rows = zip(tracks.positions, tracks.seen, strict=True)
        detections = Detections(tuple(row[seen] for row, seen in rows), tracks.frame)
    amplitudes = None if tracks.amplitudes is None else tracks.amplitudes[:, order]
    positions = tracks.positions[:, order]
    return replace(tracks, positions=positions, amplitudes=amplitudes, names=None), detections


def _overruled(tracks: Tracks, result: Reconstruction | Calibration) -> str:
    """Return a sentence on the given points that the result stays far from, if there are any."""
    misses = _misses(tracks, result).min(axis=1)
    if isinstance(result, Calibration) and result.used.shape == tracks.seen.shape:
        misses[:, ~result.used.any(axis=0)] = np.nan  # Markers that were left out altogether.
    if np.isnan(misses).all():
        return ""
    far = misses > max(OVERRULED_PX, OVERRULED_MEDIANS * np.nanmedian(misses))
    if not far.any():
        return ""
    view = result.used_views[np.unravel_index(np.nanargmax(misses), misses.shape)[0]]
    return (
        f"The fit overruled {far.sum()} of your points: it lies {np.nanmax(misses):.0f} px from "
        f"{'it' if far.sum() == 1 else 'the furthest'}, in view {view}."
    )


def _keep_edits(viewer: Any, points: Points) -> Any:
    """Keep a hidden copy of our own Points layer, whose edits a fit is about to replace."""
    record = record_of(points)
    if record.role != Role.POINTS:
        return None
    remove_layers(viewer, [Role.KEPT], record.owner)
    data, options, _ = points.as_layer_data_tuple()
    title = f"your {points.name}"
    kept = replace(record, role=Role.KEPT, title=title, digest="")
    options.update(name=title, visible=False, metadata={KEY: kept})
    layer = Points(data.copy(), **options)
    viewer.layers.insert(viewer.layers.index(points), layer)
    return layer


def _misses(tracks: Tracks, result: Reconstruction | Calibration) -> Array:
    """Return the distances, px, by used view, point of the result, and track."""
    projected = result.geometry.project(points_of(result))[result.used_views]
    return np.linalg.norm(projected[:, :, None] - tracks.positions[result.used_views, None], axis=3)
