"""What becomes of measured or edited points once there is a result."""

from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Layer, Points
from scipy.optimize import linear_sum_assignment

from .. import Detections
from ..core import Array, Calibration, Reconstruction, Tracks
from ..io.figures.solids import points_of
from .contract import KEY, Role, record_of
from .viewer import remove_layers

OVERRULED_PX = 2.0  # A click is no better than this...
OVERRULED_MEDIANS = 5.0  # ...and a measured point may be off by several times the usual miss.


def projected_tracks(result: Reconstruction) -> Tracks:
    """Return where the result puts each vertex in each view that it used."""
    positions = result.geometry.project(result.vertices)
    positions[list(result.excluded_views)] = np.nan
    strengths = result.amplitudes
    amplitudes = None if strengths is None else np.tile(strengths, (len(positions), 1))
    return Tracks(positions, result.frame, amplitudes=amplitudes)


def numbered_as(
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


def overruled(tracks: Tracks, result: Reconstruction | Calibration) -> str:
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


def keep_edits(viewer: Any, points: Points) -> Layer | None:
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
