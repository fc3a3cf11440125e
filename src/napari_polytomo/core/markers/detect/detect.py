"""Detecting small balls in radiographs or micrographs."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.errors import PolytomoError
from ...base.parallel import map_views
from ...base.progress import Progress, ProgressCallback
from ...data.calibration import Calibration
from ...data.geometry import frame_centre
from ...data.points import Detections, Tracks
from ...data.stack import Stack, as_stack
from ...prepare.clean import Flaws
from .appearance import NO_MARKERS, estimate_appearance
from .view import MIN_SEPARATION, Appearance

RECOVERY_REACH = 0.25  # Diameters from where the geometry expects a marker.


def detect_markers(
    stack: Any,
    *,
    diameter: float | None = None,
    polarity: str | None = None,
    logarithm: bool | None = None,
    progress: ProgressCallback | None = None,
) -> Detections:
    """Find the centres of balls of one size in every view, to a fraction of a pixel.

    Parameters
    ----------
    stack : (J, H, W) array-like or Stack
        Read a view at a time. A stack's `flat` and `dark` fields are applied.
    diameter
        About how wide the balls are, px; estimated when not given.
    polarity : "dark" or "bright"
        Estimated when not given.
    logarithm
        Whether to take the logarithm, under which a ball looks the same behind any thickness.
        By default it is taken for dark balls in images that hold counts.
    progress
        Called with the fraction done and a message. Raise `Cancelled` from it to stop.

    Returns
    -------
    Detections
        With amplitudes relative to the typical marker's, and the measured diameter.

    Raises
    ------
    PolytomoError
        If there are no markers.

    Examples
    --------
    >>> scan = simulate_marker_scan(beam="parallel", n_views=12, n_markers=5, size=64)
    >>> detect_markers(scan.stack).polarity
    'dark'
    """
    stack, report = as_stack(stack), Progress(progress)
    appearance = estimate_appearance(stack, diameter, polarity, logarithm, report.part(0, 0.15))
    return find_markers(stack, appearance, report.part(0.15, 1))


def find_markers(stack: Stack, appearance: Appearance, progress: Progress) -> Detections:
    """Return the markers of this appearance in every view."""
    outcomes = map_views(partial(_search, appearance), stack.data, progress, "Detecting markers")
    found, flaws = zip(*outcomes, strict=True)
    if not any(len(markers) for markers in found):
        raise PolytomoError(NO_MARKERS.format(given=""))
    return Detections(
        tuple(markers[:, :2] - frame_centre(stack.frame) for markers in found),
        stack.frame,
        amplitudes=tuple(markers[:, 2] for markers in found),
        diameter=appearance.diameter,
        polarity=appearance.correction.polarity,
        warnings=(*stack.warnings, *appearance.cleaner.remarks(dict(enumerate(flaws)))),
        doubts=appearance.cleaner.doubts,
    )


def _search(appearance: Appearance, image: Array) -> tuple[Array, Flaws]:
    cleaned = appearance.cleaner(image)
    return appearance.search(cleaned.values), cleaned.flaws


def recover_markers(
    stack: Stack, appearance: Appearance, calibration: Calibration, progress: Progress
) -> Tracks:
    """Look again for markers that were missed or rejected, where the geometry expects them.

    Knowing how many balls overlap, and roughly where, separates them better than a blind search.
    A position always comes from the pixels: where they show no ball, the gap stays.
    """
    centre, diameter = frame_centre(stack.frame), appearance.diameter
    expected = calibration.geometry.project(calibration.markers)
    inside: Array = ((abs(expected) - centre).max(axis=-1) < 0) & calibration.used.any(axis=0)
    positions = calibration.tracks.positions.copy()
    for view in np.flatnonzero((inside & ~calibration.used).any(axis=1)):
        progress(view / len(positions), "Recovering missed markers")
        markers = np.flatnonzero(inside[view])
        starts = expected[view, markers]
        gaps = np.linalg.norm(starts[:, None] - starts, axis=-1) + diameter * np.eye(len(starts))
        wanted = ~calibration.used[view, markers] & (gaps.min(1) > MIN_SEPARATION * diameter / 2)
        if wanted.any():
            image = appearance.cleaner(stack.data[view]).values
            found = appearance.confirm(image, starts + centre) - centre
            wanted &= np.linalg.norm(found - starts, axis=1) < RECOVERY_REACH * diameter
            # An excluded view's geometry is a guess, which most of its markers must bear out.
            if view not in calibration.excluded_views or wanted.mean() > 0.5:
                positions[view, markers[wanted]] = found[wanted]
    return replace(calibration.tracks, positions=positions, amplitudes=None)
