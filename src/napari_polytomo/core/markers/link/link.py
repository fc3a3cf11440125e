"""Following markers through a scan about one axis, by the geometry that they reveal.

Three views give a first set of markers in 3D. Every other view is then matched against their
projections and not against its neighbour's detections, so crossings, gaps, false detections and
a jumping stage do not break or swap the tracks.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ...base.arrays import Array
from ...base.errors import PolytomoError
from ...base.limits import MAX_POINT_SOURCES
from ...base.progress import Progress, ProgressCallback
from ...data.points import Detections, Tracks, is_seen
from ...data.remark import Remark
from ...data.stack import MIN_VIEWS
from ..bundle.tracks import check_nominal_angles
from .column import follow_column
from .growth import Growth
from .place import MIN_MATCHES, Placer, gathered
from .seed import seeds
from .symmetry import is_symmetric, straighten

TOLERANCE = 0.4  # Diameters by which a detection may miss its prediction,
TOLERANCE_WITHOUT_DIAMETER = 0.02  # or this share of the markers' extent,
CROWDED = 0.15  # but at most this share of it,
MIN_TOLERANCE = 2.0  # and at least this many px.
STILL = 0.12  # Tolerances; a spot that stays this close in most views is on the detector.
STILL_SAMPLES = 16  # Views that each view is compared with.
ALWAYS, OFTEN = 0.7, 0.2  # Shares of them.
MIN_RECURRENCES = 3  # Two views may share a spot by chance.
TWIN = 0.8  # Share of a view's spots; where as many recur, the specimen has not turned.
BLEND = 0.8  # Diameters within which an unfound marker pulls its neighbour's detection aside.
COMPLETE = 0.9  # Share of the views; an attempt that places them and
CONVINCING = 0.7  # cleanly explains this share of the detections is not worth repeating.
SAME_SCORE = 0.02  # Relative; two attempts that score alike have found the same tracks.
MIN_PLACED = 0.3  # Share of the views.
FEW_VIEWS = 8  # In fewer, scattered points can be linked by chance; most must then be explained.


def link_markers(
    detections: Detections,
    *,
    nominal_angles_deg: Array | None = None,
    progress: ProgressCallback | None = None,
) -> Tracks:
    """Decide which detection is which marker in every view.

    Parameters
    ----------
    detections
        From `detect_markers`, or placed by hand. Each view needs three or more markers.
    nominal_angles_deg : (J,) array, optional
        They only put the views in order. Neighbouring views should be within about 20°.
    progress
        Called with the fraction done and a message. Raise `Cancelled` from it to stop.

    Returns
    -------
    Tracks
        Ordered by their mean row. False detections are left out, and so is a spot in which two
        markers merge.

    Raises
    ------
    PolytomoError
        If no markers move together as one rigid object.

    Examples
    --------
    >>> tracks = simulate_marker_scan(n_views=24, n_markers=5, size=64).truth.tracks
    >>> link_markers(Detections(tuple(tracks.positions), tracks.frame)).positions.shape
    (24, 5, 2)
    """
    report, spots = Progress(progress), _checked(detections)
    nominal = check_nominal_angles(nominal_angles_deg, len(spots))
    order = np.arange(len(spots)) if nominal is None else np.argsort(nominal, kind="stable")
    nominal, points = None if nominal is None else nominal[order], [view[:, :2] for view in spots]
    placer = _placer(points, detections.diameter)
    moving = _moving(points, placer.tolerance)
    spots = [spots[view][moving[view]] for view in order]
    points, notes, doubts = [view[:, :2] for view in spots], list[Remark](), list[Remark]()
    if n_still := round(float(np.median([np.count_nonzero(~kept) for kept in moving]))):
        text = f"Ignored {n_still} spot(s) that stay still, as dirt and lettering do."
        notes.append(Remark("still-spots", text))
    matches = follow_column(points, placer.tolerance, report.tick(0, "Linking markers"))
    if matches is None:
        if (growth := _best_growth(points, placer, nominal, report)) is None:
            raise _nothing_to_follow(points, n_still)
        if is_symmetric(growth):
            doubts, more = straighten(growth, nominal, order)
            notes += more
        matches = _unblended(growth, BLEND * (detections.diameter or placer.tolerance))
    tracks = gathered(spots, matches[:, (matches >= 0).any(axis=0)])[np.argsort(order)]
    tracks = tracks[:, np.argsort(np.nanmean(tracks[..., 1], axis=0))]
    report(1, "Linked the markers")
    return Tracks(
        tracks[..., :2].copy(),
        detections.frame,
        amplitudes=None if detections.amplitudes is None else tracks[..., 2].copy(),
        warnings=(*detections.warnings, *notes),
        doubts=(*detections.doubts, *doubts),
    )


def _moving(points: Sequence[Array], tolerance: float) -> list[Array]:
    """Return for each view which spots do not stay in place, as dirt and lettering do."""
    radius, moving = STILL * tolerance, []
    samples = [KDTree(view) for view in points[:: len(points) // STILL_SAMPLES + 1] if len(view)]
    everything, splits = np.concatenate(points), np.cumsum([len(view) for view in points])[:-1]
    gaps = np.array([tree.query(everything, distance_upper_bound=radius)[0] for tree in samples])
    most, some = (max(share * len(samples), MIN_RECURRENCES) for share in (ALWAYS, OFTEN))
    for near in np.split(gaps, splits, axis=1):
        always = (near < radius).sum(axis=0) >= most
        # Lettering that changes is there in fewer views, but exactly. A view's twin proves nothing.
        turned = (near[:, ~always] < radius).sum(axis=1) <= TWIN * np.count_nonzero(~always)
        moving.append(~always & ((near[turned] < radius / 3).sum(axis=0) < some))
    return moving


def _nothing_to_follow(points: Sequence[Array], n_still: int) -> PolytomoError:
    cause = "the spots found do not move together as one rigid object turning about an axis"
    if n_still and np.median([len(view) for view in points]) < MIN_MATCHES:
        cause = "the spots found stay still, so they are on the detector or nothing turns"
    return PolytomoError(
        f"There are no markers to follow: {cause}. Each view needs {MIN_MATCHES} or more, and "
        "neighbouring views should be within 20°. Check the detections, or give the nominal "
        "angles if the views are out of order."
    )


def _best_growth(
    points: Sequence[Array], placer: Placer, nominal: Array | None, report: Progress
) -> Growth | None:
    counts = np.array([len(view) for view in points])
    n_usable = np.count_nonzero(counts >= MIN_MATCHES)
    best, best_score, fraction = None, 0.0, 0.0
    growth: Growth | None = None

    def tick() -> None:
        nonlocal fraction
        fraction = max(fraction, 0 if growth is None else 0.95 * float(growth.placed.mean()))
        report(fraction, "Linking markers")

    for seed in seeds(points, placer.tolerance, tick):
        try:
            growth = Growth(points, seed, placer, nominal, tick)
            growth.grow()
        except np.linalg.LinAlgError:
            continue
        score, n_placed = growth.score(), growth.placed.sum()
        explained = np.count_nonzero(growth.matches >= 0) / counts.sum()
        if n_placed < MIN_PLACED * n_usable or (n_placed < FEW_VIEWS and explained < CONVINCING):
            continue
        repeated = abs(score - best_score) < SAME_SCORE * best_score
        is_convincing = explained >= CONVINCING and growth.is_clean()
        if score > best_score:
            best, best_score = growth, score
        if n_placed >= COMPLETE * n_usable and (is_convincing or repeated):
            break
    return best


def _checked(detections: Detections) -> list[Array]:
    """Return each view's (n, 3) finite x, y and amplitude, the strongest first."""
    if not isinstance(detections, Detections):
        raise PolytomoError(
            f"Expected Detections, got {type(detections).__name__}. Run detect_markers first."
        )
    spots = []
    for view, positions in enumerate(detections.positions):
        positions = np.asarray(positions, float).reshape(-1, 2)
        strengths = np.ones(len(positions))
        if detections.amplitudes is not None and len(detections.amplitudes[view]) == len(strengths):
            strengths = np.asarray(detections.amplitudes[view], float)
        rows = np.c_[positions, strengths][np.argsort(-strengths, kind="stable")]
        spots.append(rows[is_seen(rows[:, :2])])
    counts = np.array([len(view) for view in spots], int)
    if not counts.any():
        raise PolytomoError("There are no markers to link. Detect or click some first.")
    if np.count_nonzero(counts >= MIN_MATCHES) < MIN_VIEWS:
        raise PolytomoError(
            f"Too few markers to link: {MIN_VIEWS} views must show {MIN_MATCHES} or more, and a "
            f"typical view shows {np.median(counts):.0f}. Check the diameter, or add markers."
        )
    if counts.max() > MAX_POINT_SOURCES:
        raise PolytomoError(
            f"View {counts.argmax()} has {counts.max():,} detections, past the limit of "
            f"{MAX_POINT_SOURCES:,}. Keep the strongest."
        )
    return spots


def _placer(points: Sequence[Array], diameter: float | None) -> Placer:
    extent = np.sqrt(np.median([view.var(axis=0).sum() for view in points if len(view) > 1]))
    tolerance = TOLERANCE * diameter if diameter else TOLERANCE_WITHOUT_DIAMETER * extent
    tolerance = max(float(min(tolerance, CROWDED * extent)), MIN_TOLERANCE)
    area = np.prod(np.ptp(np.concatenate(points), axis=0) + 4 * tolerance)
    return Placer(tolerance, max(float(extent), tolerance), float(area))


def _unblended(growth: Growth, reach: float) -> Array:
    """Return the matches, without those that an unfound marker lies on top of."""
    matches, predicted = growth.matches.copy(), growth.bundle.project()
    for view, positions in enumerate(growth.positions()):
        unfound = predicted[view, matches[view] < 0]
        distances = np.linalg.norm(positions[:, None] - unfound, axis=-1)
        matches[view, (distances < reach).any(axis=1)] = -1
    return matches
