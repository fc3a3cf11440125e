"""What becomes of measured or edited points once there is a result."""

from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Layer, Points
from scipy.optimize import linear_sum_assignment

from ..core.data.calibration import Calibration
from ..core.data.points import Detections, Tracks
from ..core.data.reconstruction import Reconstruction
from ..io.figures.solids import points_of
from .contract import KEY, record_of
from .points import KEPT_ROLE, POINTS_ROLE
from .viewer import remove_layers

OVERRULED_PX = 2.0  # A click is no better than this...
OVERRULED_MEDIANS = 5.0  # ...and a measured point may be off by several times the usual miss.


def numbered_as(
    tracks: Tracks, result: Reconstruction, detections: Detections | None
) -> tuple[Detections | None, Tracks]:
    """Return the points behind the tracks, and the tracks in the order of the vertices."""
    views = result.used_views
    projected = result.geometry.project(result.vertices)[views]
    misses = np.linalg.norm(projected[:, :, None] - tracks.positions[views, None], axis=-1)
    seen = tracks.seen[views].sum(axis=0)
    costs = np.where(seen > 0, np.nansum(misses, axis=0) / np.maximum(seen, 1), 1e9)
    order = linear_sum_assignment(costs)[1]
    if detections is None and tracks.frame is not None:  # So that a dropped track stays, in grey.
        rows = zip(tracks.positions, tracks.seen, strict=True)
        detections = Detections(tuple(row[seen] for row, seen in rows), tracks.frame)
    amplitudes = None if tracks.amplitudes is None else tracks.amplitudes[:, order]
    positions = tracks.positions[:, order]
    return detections, replace(tracks, positions=positions, amplitudes=amplitudes, names=None)


def overruled(tracks: Tracks, result: Reconstruction | Calibration) -> str:
    """Return a sentence on the given points that the result stays far from, if there are any."""
    views = result.used_views
    projected = result.geometry.project(points_of(result))[views]
    misses = np.linalg.norm(tracks.positions[views, :, None] - projected[:, None], axis=-1).min(-1)
    if isinstance(result, Calibration) and result.used.shape == tracks.seen.shape:
        misses[:, ~result.used.any(axis=0)] = np.nan  # Markers that were left out altogether.
    if np.isnan(misses).all():
        return ""
    far = misses > max(OVERRULED_PX, OVERRULED_MEDIANS * np.nanmedian(misses))
    if not far.any():
        return ""
    view = views[np.unravel_index(np.nanargmax(misses), misses.shape)[0]]
    return (
        f"The fit overruled {far.sum()} of your points: it lies {np.nanmax(misses):.0f} px from "
        f"{'it' if far.sum() == 1 else 'the furthest'}, in view {view}."
    )


def keep_edits(viewer: Any, points: Points) -> Layer | None:
    """Keep a hidden copy of our own Points layer, whose edits a fit is about to replace."""
    record = record_of(points)
    if record is None or record.role != POINTS_ROLE:
        return None
    remove_layers(viewer, [KEPT_ROLE], record.placement.owner)
    data, options, _ = points.as_layer_data_tuple()
    title = f"your {points.name}"
    kept = replace(record, role=KEPT_ROLE, title=title, by_hand=True)
    options.update(name=title, visible=False, metadata={KEY: kept})
    layer = Points(data.copy(), **options)
    viewer.layers.insert(viewer.layers.index(points), layer)
    return layer
