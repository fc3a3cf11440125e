"""From radiographs, detections or tracks to the geometry of a scan."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .base.arrays import Array
from .base.blas import one_blas_thread
from .base.errors import PolytomoError, require_choice
from .base.progress import Progress, ProgressCallback
from .data.calibration import BEAMS, POLARITIES, Calibration
from .data.points import Detections, Tracks
from .data.remark import Remark
from .data.stack import Stack, as_stack, checked_axis, require_angle_use
from .markers.bundle.scale import Distances, check_distances, described_by, scaled
from .markers.bundle.tracks import calibrate_tracks, check_nominal_angles
from .markers.detect.appearance import MIN_DIAMETER, estimate_appearance
from .markers.detect.detect import find_markers, recover_markers
from .markers.detect.view import Appearance
from .markers.link.link import link_markers
from .prepare.views import excluded_mask
from .specimens.opposites import MIN_ROWS
from .specimens.series import Series
from .specimens.solve import from_images, from_stage
from .suggest import suggest_kind

USINGS = ("auto", "markers", "images", "stage")
CLEAR_MARKERS = 1.4  # In merit: beads reach 2, and the roundest blobs of a specimen about 1.

Method = Callable[[Progress], Calibration]


def calibrate(
    stack_or_tracks: Any,
    *,
    using: str = "auto",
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
    """Measure the geometry of a scan about one axis, from markers or from the specimen itself.

    Parameters
    ----------
    stack_or_tracks : (J, H, W) array-like, Stack, Detections or Tracks
        Images are read a view at a time, and corrected by a stack's flat and dark fields.
    using : "auto", "markers", "images" or "stage"
        "markers" follows small balls fixed to the object. "images" needs none, and measures each
        view's shift and angle, and the axis. "stage" trusts the angles and measures only the axis.
        "auto" takes markers where there are some, or where an option below speaks of them.
    angles : "refine", "fixed" or "ignore"
        Whether the nominal angles are checked against measured ones, held, or not used at all.
    beam : "auto", "parallel" or "cone"
        "auto" takes the simpler model unless the tracks call for the other. Without markers a
        beam is a cone if the stack has a `source_distance`.
    nominal_angles_deg : (J,) array, optional
        The stage's angles; by default the stack's or the tracks'. They fix the zero and the sense
        of rotation and the order in which views are linked. They do not pull the angles that
        markers measure, but stand in for them where the markers form a single column. Without
        markers they are a prior.
    axis_deg : float, optional
        The recorded direction of the tilt axis, as in `Stack`; by default the stack's. With
        nominal angles it settles the handedness.
    distances : {(marker, marker): length}, optional
        Known distances between markers, each given by its index or name. They fix `voxel_size`.
    distance_unit : str, optional
        Their unit, as pint spells it.
    diameter, polarity
        As for `detect_markers`; estimated when not given. Without markers, `polarity` says how
        matter appears.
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
        If the views have neither markers that can be followed nor a specimen in common.

    Examples
    --------
    >>> calibrate(simulate_marker_scan(n_views=24, size=96).truth.tracks).beam
    'cone'
    """
    require_choice("beam", beam, ("auto", *BEAMS))
    require_choice("using", using, USINGS)
    require_choice("polarity", polarity or POLARITIES[0], POLARITIES)
    require_angle_use(angles)
    check_distances(distances)
    report, source = Progress(progress), stack_or_tracks
    if isinstance(source, Tracks | Detections):
        n_views, recorded = len(source.positions), getattr(source, "nominal_angles_deg", None)
    else:
        source = as_stack(source)
        n_views, recorded = source.data.shape[0], source.angles_deg
        axis_deg = source.axis_deg if axis_deg is None else axis_deg
    axis_deg = checked_axis(axis_deg)
    nominal = recorded if nominal_angles_deg is None else nominal_angles_deg
    nominal = None if angles == "ignore" else check_nominal_angles(nominal, n_views)
    views, markers = _listed(exclude_views), _listed(exclude_markers)
    wanted = ~excluded_mask(views, n_views) if views else np.ones(n_views, bool)
    if angles == "fixed" and nominal is None:
        raise PolytomoError("There are no stage angles to hold. Give them, or use angles='refine'.")
    if nominal is not None and len(np.unique(nominal[wanted])) == 1:
        raise PolytomoError("The nominal angles are all the same. Correct them or give none.")
    if distances or markers or diameter is not None or not isinstance(source, Stack):
        if using in ("images", "stage"):
            raise PolytomoError(
                f"using={using!r} takes images, and no tracks, diameter, distances or excluded "
                "markers. Leave those out, or use using='markers'."
            )
        using = "markers"

    def from_points(found: Tracks | Detections, part: Progress) -> Calibration:
        if isinstance(found, Tracks):
            held = angles == "fixed"
            return calibrate_tracks(found, beam, nominal, held, axis_deg, wanted, markers, part)
        kept = tuple(p if wanted[j] else np.empty((0, 2)) for j, p in enumerate(found.positions))
        tracks = link_markers(
            replace(found, positions=kept), nominal_angles_deg=nominal, progress=part.part(0, 0.6)
        )
        result = from_points(tracks, part.part(0.6, 1))
        return replace(result, diameter=found.diameter, polarity=found.polarity)

    def from_markers(appearance: Appearance, part: Progress) -> Calibration:
        found = find_markers(source, appearance, part.part(0, 0.55))
        result = from_points(found, part.part(0.55, 0.8))
        tracks = recover_markers(source, appearance, result, part.part(0.8, 0.9))
        if not np.array_equal(tracks.positions, result.tracks.positions, equal_nan=True):
            result = from_points(tracks, part.part(0.9, 1))
        if diameter is None or polarity is None:
            text = f"The markers were taken as {found.polarity}, {found.diameter:.1f} px wide."
            seen_as = Remark("marker-appearance", text)
            result = replace(result, assumptions=(seen_as, *result.assumptions))
        return replace(result, diameter=found.diameter, polarity=found.polarity)

    def from_pixels(part: Progress) -> Calibration:
        distance = None if beam == "parallel" else source.source_distance
        if beam == "cone" and distance is None:
            raise PolytomoError(
                "Without markers a cone beam needs its source distance. Give it, in pixels at the "
                "axis, as Stack(source_distance=)."
            )
        known = replace(source, angles_deg=nominal, axis_deg=axis_deg, source_distance=distance)
        series = Series(known, np.flatnonzero(wanted), polarity)
        with one_blas_thread():
            if using == "stage" or (using == "auto" and min(source.frame) < MIN_ROWS):
                return from_stage(series, part)
            return from_images(series, angles == "fixed", part)

    if isinstance(source, Stack):
        methods: list[Method] = [from_pixels]
        first = report.part(0, 0.1)
        estimate = partial(estimate_appearance, source, diameter, polarity, None, first)
        if using == "markers":
            methods = [partial(from_markers, estimate())]
        elif using == "auto":
            with suppress(PolytomoError):  # There are no markers.
                seen = estimate()
                is_clear = seen.merit >= CLEAR_MARKERS and seen.diameter > MIN_DIAMETER
                signs = is_clear + (suggest_kind(source) in ("markers", "points"))
                # With one sign of markers, both methods are tried; with two, only they are.
                methods = [partial(from_markers, seen)] * (signs > 0) + methods * (signs < 2)
        result = described_by(_first_reliable(methods, report.part(0.1, 1)), source)
    else:
        result = from_points(source, report)
    report(1, "Calibrated")
    return scaled(result, distances, distance_unit)


def _first_reliable(methods: list[Method], progress: Progress) -> Calibration:
    """Return the first result without doubts, or else the first of all."""
    results, errors = [], []
    for index, method in enumerate(methods):
        try:
            results.append(method(progress.part(index / len(methods), (index + 1) / len(methods))))
        except PolytomoError as error:
            errors.append(error)
        if results and results[-1].reliable:
            return results[-1]
    if not results:
        raise errors[0]
    return results[0]


def _listed(items: Any) -> list[Any]:
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
