"""From radiographs, detections or tracks to the geometry of a scan."""

from dataclasses import replace
from typing import Any

import numpy as np

from .base.arrays import Array
from .base.errors import require_choice
from .base.progress import Progress, ProgressCallback
from .data.calibration import BEAMS, Calibration
from .data.points import Detections, Tracks
from .data.stack import as_stack
from .markers.bundle.tracks import (
    Distances,
    calibrate_tracks,
    check_distances,
    check_nominal_angles,
    scaled,
)
from .markers.detect.appearance import estimate_appearance
from .markers.detect.detect import find_markers, recover_markers
from .markers.link.link import link_markers


def calibrate(
    stack_or_tracks: Any,
    *,
    beam: str = "auto",
    nominal_angles_deg: Array | None = None,
    distances: Distances | None = None,
    diameter: float | None = None,
    polarity: str | None = None,
    progress: ProgressCallback | None = None,
) -> Calibration:
    """Measure the geometry of a scan about one axis from small balls fixed to the object.

    Parameters
    ----------
    stack_or_tracks : (J, H, W) array-like, Stack, Detections or Tracks
        Images are read a view at a time, and corrected by a stack's flat and dark fields.
    beam : "auto", "parallel" or "cone"
        "auto" takes the simpler model unless the tracks call for the other.
    nominal_angles_deg : (J,) array, optional
        The stage's angles; by default the stack's. They fix the zero and the sense of rotation
        and the order in which views are linked. They do not pull the measured angles.
    distances : {(marker, marker): length}, optional
        Known distances between markers, each given by its index or name. They fix `voxel_size`.
    diameter, polarity
        As for `detect_markers`; estimated when not given.
    progress
        Called with the fraction done and a message. Raise `Cancelled` from it to stop.

    Returns
    -------
    Calibration
        Look at `reliable` and `warnings` before using it.

    Raises
    ------
    PolytomoError
        If there are no markers, or none that can be followed through the views.
    """
    require_choice("beam", beam, ("auto", *BEAMS))
    check_distances(distances)
    report, source = Progress(progress), stack_or_tracks
    if isinstance(source, Tracks):
        nominal = check_nominal_angles(nominal_angles_deg, len(source.positions))
        result = calibrate_tracks(source, beam, nominal, report)
    elif isinstance(source, Detections):
        nominal = check_nominal_angles(nominal_angles_deg, len(source.positions))
        result = _from_detections(source, beam, nominal, report)
    else:
        stack = as_stack(source)
        given = stack.angles_deg if nominal_angles_deg is None else nominal_angles_deg
        nominal = check_nominal_angles(given, stack.data.shape[0])
        appearance = estimate_appearance(stack, diameter, polarity, None, report.part(0, 0.1))
        detections = find_markers(stack, appearance, report.part(0.1, 0.6))
        first = _from_detections(detections, beam, nominal, report.part(0.6, 0.8))
        tracks = recover_markers(stack, appearance, first, report.part(0.8, 0.9))
        result = first
        if not np.array_equal(tracks.positions, first.tracks.positions, equal_nan=True):
            result = calibrate_tracks(tracks, beam, nominal, report.part(0.9, 1))
        result = replace(
            result,
            diameter=first.diameter,
            polarity=first.polarity,
            pixel_size=stack.pixel_size,
            pixel_unit=stack.pixel_unit,
        )
        if diameter is None or polarity is None:
            seen_as = f"The markers were taken as {first.polarity}, {first.diameter:.1f} px wide."
            result = replace(result, assumptions=(seen_as, *result.assumptions))
    report(1, "Calibrated")
    return scaled(result, distances)


def _from_detections(
    detections: Detections, beam: str, nominal_deg: Array | None, progress: Progress
) -> Calibration:
    tracks = link_markers(
        detections, nominal_angles_deg=nominal_deg, progress=progress.part(0, 0.6)
    )
    result = calibrate_tracks(tracks, beam, nominal_deg, progress.part(0.6, 1))
    return replace(result, diameter=detections.diameter, polarity=detections.polarity)
