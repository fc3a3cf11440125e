"""Following markers through a scan about one axis, by the geometry that they reveal.

Three views give a first set of markers in 3D. Every other view is then matched against their
projections and not against its neighbour's detections, so crossings, gaps, false detections and
a jumping stage do not break or swap the tracks.
"""

from collections.abc import Sequence

import numpy as np

from ...base.arrays import Array
from ...base.errors import PolytomoError, name_views
from ...base.limits import MAX_POINT_SOURCES
from ...base.progress import Progress, ProgressCallback
from ...data.points import Detections, Tracks
from ...data.remark import Remark
from ...data.stack import MIN_VIEWS
from ..bundle.adjust import FIRST_WIDTHS
from ..bundle.tracks import check_nominal_angles
from .column import follow_column
from .growth import Growth
from .place import MIN_MATCHES, Placer
from .seed import seeds
from .still import moving_spots, still_tracks
from .symmetry import SYMMETRY_DOUBT, SYMMETRY_NOTE, is_symmetric, straighten

TOLERANCE = 0.4  # Diameters by which a detection may miss its prediction,
TOLERANCE_WITHOUT_DIAMETER = 0.02  # or this share of the markers' extent,
CROWDED = 0.15  # but at most this share of it,
MIN_TOLERANCE = 2.0  # and at least this many px.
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
    report = Progress(progress)
    points, amplitudes = _checked(detections)
    nominal = check_nominal_angles(nominal_angles_deg, len(points))
    order = np.arange(len(points)) if nominal is None else np.argsort(nominal, kind="stable")
    placer = _placer(points, detections.diameter)
    moving = moving_spots(points, placer.tolerance)
    n_still = round(float(np.median([np.count_nonzero(~kept) for kept in moving])))
    ranks = [  # Strongest first.
        np.flatnonzero(moving[view])[np.argsort(-amplitudes[view][moving[view]], kind="stable")]
        for view in order
    ]
    ordered = [points[view][rank] for view, rank in zip(order, ranks, strict=True)]
    nominal = None if nominal is None else nominal[order]
    notes, doubts = list(detections.warnings), list(detections.doubts)
    if n_still:
        notes.append(
            Remark(
                "still-spots",
                f"Ignored {n_still} spot(s) that stay still, as dirt and lettering do.",
            )
        )
    matches = follow_column(ordered, placer.tolerance, lambda: report(0, "Linking markers"))
    if matches is None:
        growth = _best_growth(ordered, placer, nominal, report)
        if growth is None:
            raise _nothing_to_follow(ordered, n_still)
        if is_symmetric(growth):
            steady, undecided = straighten(growth, nominal)
            (notes if steady else doubts).append(SYMMETRY_NOTE if steady else SYMMETRY_DOUBT)
            if steady and len(undecided):
                notes.append(
                    Remark(
                        "alternative",
                        f"In {name_views(np.sort(order[undecided]))} a mirrored pose close by "
                        "fits as well, so the angle may be off by the stage's jitter, beyond its "
                        "standard error.",
                    )
                )
        matches = _unblended(growth, BLEND * (detections.diameter or placer.tolerance))
    positions, strengths = np.full((*matches.shape, 2), np.nan), np.full(matches.shape, np.nan)
    for view, rank, row in zip(order, ranks, matches, strict=True):
        positions[view, row >= 0] = points[view][rank[row[row >= 0]]]
        strengths[view, row >= 0] = amplitudes[view][rank[row[row >= 0]]]
    found = np.flatnonzero(~still_tracks(positions, placer.tolerance))
    found = found[np.argsort(np.nanmean(positions[:, found, 1], axis=0))]
    report(1, "Linked the markers")
    return Tracks(
        positions[:, found],
        detections.frame,
        amplitudes=None if detections.amplitudes is None else strengths[:, found],
        warnings=tuple(notes),
        doubts=tuple(doubts),
    )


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


def _checked(detections: Detections) -> tuple[list[Array], list[Array]]:
    if not isinstance(detections, Detections):
        raise PolytomoError(
            f"Expected Detections, got {type(detections).__name__}. Run detect_markers first."
        )
    points, amplitudes = [], []
    for view, positions in enumerate(detections.positions):
        positions = np.asarray(positions, float).reshape(-1, 2)
        strengths = np.ones(len(positions))
        if detections.amplitudes is not None and len(detections.amplitudes[view]) == len(strengths):
            strengths = np.asarray(detections.amplitudes[view], float)
        finite = np.isfinite(positions).all(axis=1)
        points.append(positions[finite])
        amplitudes.append(strengths[finite])
    counts = np.array([len(view) for view in points], int)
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
    return points, amplitudes


def _placer(points: Sequence[Array], diameter: float | None) -> Placer:
    extent = np.sqrt(np.median([view.var(axis=0).sum() for view in points if len(view) > 1]))
    tolerance = TOLERANCE * diameter if diameter else TOLERANCE_WITHOUT_DIAMETER * extent
    tolerance = max(float(min(tolerance, CROWDED * extent)), MIN_TOLERANCE)
    extent = max(float(extent), tolerance)
    area = np.prod(np.ptp(np.concatenate(points), axis=0) + 4 * tolerance)
    widths = FIRST_WIDTHS * np.array([1, 10 * extent, 10 * extent, 1, 1])
    return Placer(tolerance, extent, float(area), widths)


def _unblended(growth: Growth, reach: float) -> Array:
    """The matches, without those that an unfound marker lies on top of."""
    matches, predicted = growth.matches.copy(), growth.bundle.project()
    for view, positions in enumerate(growth.positions()):
        unfound = predicted[view, matches[view] < 0]
        distances = np.linalg.norm(positions[:, None] - unfound, axis=-1)
        matches[view, (distances < reach).any(axis=1)] = -1
    return matches
