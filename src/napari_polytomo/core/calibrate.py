"""From radiographs, detections or tracks to the geometry of a scan."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .base.arrays import Array
from .base.errors import PolytomoError, require_choice
from .base.progress import Progress, ProgressCallback
from .data.calibration import BEAMS, Calibration
from .data.points import Detections, Tracks
from .data.remark import Remark
from .data.stack import Stack, as_stack, checked_axis, require_angle_use
from .markers.bundle.scale import Distances, check_distances, described_by, scaled
from .markers.bundle.tracks import calibrate_tracks, check_nominal_angles
from .markers.detect.appearance import estimate_appearance
from .markers.detect.detect import find_markers, recover_markers
from .markers.link.link import link_markers
from .prepare.views import excluded_mask


def calibrate(
    stack_or_tracks: Any,
    *,
    angles: str = "refine",
    beam: str = "auto",
    nominal_angles_deg: Array | None = None,
    axis_deg: float | None = None,
    distances: Distances | None = None,
    distance_unit: str | None = None,
    diameter: float | None = None,
    polarity: str | None = None,
    exclude_views: Iterable[int] = (),
    exclude_markers: Iterable[int | str] = (),
    progress: ProgressCallback | None = None,
) -> Calibration:
    """Measure the geometry of a scan about one axis from small balls fixed to the object.

    Parameters
    ----------
    stack_or_tracks : (J, H, W) array-like, Stack, Detections or Tracks
        Images are read a view at a time, and corrected by a stack's flat and dark fields.
    angles : "refine", "fixed" or "ignore"
        Whether the nominal angles are checked against measured ones, held, or not used at all.
    beam : "auto", "parallel" or "cone"
        "auto" takes the simpler model unless the tracks call for the other.
    nominal_angles_deg : (J,) array, optional
        The stage's angles; by default the stack's or the tracks'. They fix the zero and the sense
        of rotation and the order in which views are linked. They do not pull the measured angles,
        but stand in for them where the markers form a single column.
    axis_deg : float, optional
        The recorded direction of the tilt axis, as in `Stack`; by default the stack's. With
        nominal angles it settles the handedness.
    distances : {(marker, marker): length}, optional
        Known distances between markers, each given by its index or name. They fix `voxel_size`.
    distance_unit : str, optional
        Their unit, as pint spells it.
    diameter, polarity
        As for `detect_markers`; estimated when not given.
    exclude_views
        Indices of views to leave out. They take their nominal angle, or their neighbours' trend.
    exclude_markers
        Indices or names of markers to leave out, as the same call without them gives. They keep
        their places in the result.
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
    require_angle_use(angles)
    check_distances(distances)
    report, source = Progress(progress), stack_or_tracks
    if not isinstance(source, Tracks | Detections):
        source = as_stack(source)
    n_views = source.data.shape[0] if isinstance(source, Stack) else len(source.positions)
    if nominal_angles_deg is None and not isinstance(source, Detections):
        nominal_angles_deg = (
            source.angles_deg if isinstance(source, Stack) else source.nominal_angles_deg
        )
    nominal = None if angles == "ignore" else check_nominal_angles(nominal_angles_deg, n_views)
    if angles == "fixed" and nominal is None:
        raise PolytomoError("There are no stage angles to hold. Give them, or use angles='refine'.")
    if axis_deg is None and isinstance(source, Stack):
        axis_deg = source.axis_deg
    axis_deg = checked_axis(axis_deg)
    views, markers = _listed(exclude_views), _listed(exclude_markers)
    if views:
        excluded_mask(views, n_views)

    def solve(tracks: Tracks, part: Progress) -> Calibration:
        return calibrate_tracks(
            tracks, beam, nominal, part, views, markers, pinned=angles == "fixed", axis_deg=axis_deg
        )

    def link(found: Detections, part: Progress) -> Calibration:
        kept = tuple(np.empty((0, 2)) if j in views else p for j, p in enumerate(found.positions))
        tracks = link_markers(
            replace(found, positions=kept), nominal_angles_deg=nominal, progress=part.part(0, 0.6)
        )
        result = solve(tracks, part.part(0.6, 1))
        return replace(result, diameter=found.diameter, polarity=found.polarity)

    if isinstance(source, Tracks):
        result = solve(source, report)
    elif isinstance(source, Detections):
        result = link(source, report)
    else:
        appearance = estimate_appearance(source, diameter, polarity, None, report.part(0, 0.1))
        detections = find_markers(source, appearance, report.part(0.1, 0.6))
        result = first = link(detections, report.part(0.6, 0.8))
        tracks = recover_markers(source, appearance, first, report.part(0.8, 0.9))
        if not np.array_equal(tracks.positions, first.tracks.positions, equal_nan=True):
            result = solve(tracks, report.part(0.9, 1))
        result = replace(result, diameter=first.diameter, polarity=first.polarity)
        result = described_by(result, source)
        if diameter is None or polarity is None:
            seen_as = Remark(
                "marker-appearance",
                f"The markers were taken as {first.polarity}, {first.diameter:.1f} px wide.",
            )
            result = replace(result, assumptions=(seen_as, *result.assumptions))
    report(1, "Calibrated")
    return scaled(result, distances, distance_unit)


def _listed(items: Any) -> list[Any]:
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
