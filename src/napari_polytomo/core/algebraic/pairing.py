"""Say which 2D points of different views are the same 3D point (section III-B)."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError, name_views
from ..base.progress import Progress, ProgressCallback
from ..data.geometry import Geometry
from ..data.points import Detections, Tracks
from ..data.remark import Remark
from ..data.stack import MIN_VIEWS, spread_views
from ..search.verdict import MOST_DROPPED
from .hypothesis import Hypothesis, gather, relink, seeds
from .metric import POINTS_PER_VIEW
from .poses import likely_poses

MAX_POINTS = 300  # In a view. Time grows with the cube, and neighbours crowd the common line.
SEARCH_VIEWS = 8  # Hypotheses compete on this many views; the winner then takes in the rest.
TRIPLETS = 6  # Enough for one to miss a bad view or two.
SEEDS_PER_TRIPLET = 2
TRIPLES_ALWAYS, TRIPLES_AT_NEED = 24, 64  # Points up to which all K³ triangles are affordable.
MISPLACED, NEGLIGIBLE_COST = 3.0, 0.1  # Against the usual view; a wrong pose costs about 0.3.
CONVINCING = 40.0  # Evidence that chance does not reach among the matchings that we try.
CLOSE_EVIDENCE = 5.0  # A hypothesis less than e⁵ times less likely is still in the running.
UNMATCHED_NOISE = 3.0  # Where one vertex was lost, the others are this much less precise too.
DISTINCT = 0.15  # Poses whose matrices differ by more, about 9°, are different answers.
MIN_MATCHED = 0.6  # Of a view's points. A view of another object matches a few by chance.
MAX_LEFT_OVER = 0.25  # Of all points.

COMPLETE = 0.9  # Of the points: a hypothesis that matches so many may end the search.
PRECISE = 3.5  # Evidence for each spare equation, at misses of about 1% of the size.
POINTS_PER_REPORT = 200  # Views are placed in batches of about this many points.


def pair_vertices(detections: Detections, *, progress: ProgressCallback | None = None) -> Tracks:
    """Match unlabelled 2D points across parallel-beam views at unknown angles.

    Pairs of views propose matchings along their common line, three views test them for a rigid
    object, and every view is then matched to that object. The cost is polynomial in the number of
    points and linear in the number of views.

    Parameters
    ----------
    detections
        Four or more points in each of three or more views. The counts may differ.
    progress
        Called with the fraction done and a message.

    Returns
    -------
    Tracks
        With NaN where a point is missing from a view. Points that match nothing are left out and
        reported, and so is a second pairing that fits as well.

    Raises
    ------
    PolytomoError
        If there are too few points or views.

    Examples
    --------
    >>> truth = simulate(n_vertices=5, n_views=4, size=64).truth
    >>> points = tuple(truth.geometry.project(truth.vertices))
    >>> pair_vertices(Detections(points, truth.frame)).positions.shape
    (4, 5, 2)
    """
    report = Progress(progress)
    padded = _padded(detections)
    counts = np.isfinite(padded[..., 0]).sum(axis=1)
    usable = np.flatnonzero(counts >= POINTS_PER_VIEW)
    if len(usable) < MIN_VIEWS:
        raise PolytomoError(
            f"Pairing needs {POINTS_PER_VIEW} or more points in each of {MIN_VIEWS} views; "
            f"{len(usable)} of the {len(counts)} views have that many. Add points or views."
        )
    found = padded[usable] - np.nanmean(padded[usable], axis=1, keepdims=True)
    size = np.median(np.sqrt(3 * np.nanmean(found**2, axis=(1, 2))))
    if not size > 0:
        raise PolytomoError("The points of a view all coincide. Check their coordinates.")
    found /= size

    searched = _search_views(counts[usable])
    best, *others = _search(found[searched], report.part(0, 0.7))
    likely = [other for other in others if other.evidence > best.evidence - CLOSE_EVIDENCE]
    contested = any(_differ(other, best) for other in likely)
    best, ambiguous = _grow(best, found, report.part(0.7, 1))

    matched = (best.labels >= 0).sum(axis=1)
    outliers = matched < MIN_MATCHED * np.minimum(counts[usable], best.labels.shape[1])
    outliers &= (~outliers).sum() >= MIN_VIEWS
    labels = np.full((len(counts), best.labels.shape[1]), -1)
    labels[usable[~outliers]] = best.labels[~outliers]
    labels = labels[:, np.argsort(np.where(labels < 0, counts.max(), labels)[0], kind="stable")]

    notes, doubts = list(detections.warnings), list(detections.doubts)
    left_over = np.where(outliers, 0, counts[usable] - matched)
    if outliers.any():
        text = (
            f"The points of {name_views(usable[outliers])} do not match those of the other views. "
            "Check that they show the same object."
        )
        (doubts if outliers.mean() > MOST_DROPPED else notes).append(Remark("views-left-out", text))
    if left_over.any():
        # Vertices, unlike spots, are rarely false in most views: the object lacks one.
        lacking = detections.amplitudes is None and 3 * (left_over > 0).sum() >= 2 * len(usable)
        many = left_over.sum() > MAX_LEFT_OVER * counts.sum()
        text = (
            f"Left out {left_over.sum()} of {counts.sum()} points, in "
            f"{name_views(usable[left_over > 0])}, that match nothing in the other views. Move or "
            "delete them."
        )
        (doubts if lacking or many else notes).append(Remark("points-left-out", text))
    partial = matched < np.maximum(counts[usable], labels.shape[1])
    ambiguous |= partial & (best.view_evidence < CLOSE_EVIDENCE)
    if contested or (ambiguous & ~outliers).any():
        where = "" if contested else f" in {name_views(usable[ambiguous & ~outliers])}"
        text = (
            f"Another pairing, with other directions, fits as well{where}: the points are nearly "
            "symmetric or flat for their noise. Add views or points, or fit the images instead."
        )
        doubts.append(Remark("alternative", text))
    amplitudes = None
    if detections.amplitudes is not None:
        amplitudes = np.full(padded.shape[:2], np.nan)
        amplitudes[np.isfinite(padded[..., 0])] = np.concatenate(detections.amplitudes)
        amplitudes = gather(amplitudes, labels)
    tracks = Tracks(gather(padded, labels), detections.frame, amplitudes=amplitudes)
    return replace(tracks, warnings=tuple(notes), doubts=tuple(doubts))


def _padded(detections: Detections) -> Array:
    """Return the positions as one (J, n, 2) array, with NaN after each view's last."""
    if not isinstance(detections, Detections):
        raise PolytomoError(
            f"Expected Detections, got {type(detections).__name__}. Use find_vertices first."
        )
    views = [np.asarray(view, float) for view in detections.positions]
    most = max(map(len, views), default=0)
    if most > MAX_POINTS:
        raise PolytomoError(
            f"A view has {most} points, and pairing takes up to {MAX_POINTS}. Keep the strongest."
        )
    padded = np.full((len(views), most, 2), np.nan)
    for index, view in enumerate(views):
        if view.size and (view.shape[1:] != (2,) or not np.isfinite(view).all()):
            raise PolytomoError(
                f"Expected finite (x, y) positions of shape (n, 2) in view {index}, got shape "
                f"{view.shape} or NaN. Delete the points that have no position."
            )
        padded[index, : len(view)] = view.reshape(-1, 2)
    return padded


def _search_views(counts: Array) -> Array:
    """Return views with the usual number of points first, and otherwise from all over the stack."""
    unusual = abs(counts - np.sort(counts)[len(counts) // 2])
    limit = np.sort(unusual)[:SEARCH_VIEWS][-1]
    better, tied = np.flatnonzero(unusual < limit), np.flatnonzero(unusual == limit)
    chosen = np.r_[better, tied[spread_views(len(tied), SEARCH_VIEWS - len(better))]]
    # Dealt into three, so that the views of a triplet lie far apart in a tilt series.
    return chosen[np.lexsort((np.arange(len(chosen)) % 3, unusual[chosen]))]


def _search(found: Array, report: Progress) -> list[Hypothesis]:
    """Return hypotheses for all of `found`, likeliest first."""
    counts = np.isfinite(found[..., 0]).sum(axis=1)
    tried: list[Hypothesis] = []
    for number, triplet in enumerate(_triplets(len(found))):
        report(number / TRIPLETS, "Pairing the points")
        triplet = triplet[np.argsort(counts[triplet], kind="stable")]
        for seed in seeds(found[triplet], SEEDS_PER_TRIPLET):
            if seed.labels.shape[1] < counts[triplet].max():
                for _ in range(2):
                    seed = relink(seed.found, seed.model, seed.gate)
            latest = _grow(seed, found, report.part(*[number / TRIPLETS] * 2))[0]
            tried = sorted([*tried, latest], key=lambda hypothesis: -hypothesis.evidence)
            best = tried[0]
            complete = (best.labels >= 0).sum() >= COMPLETE * counts.sum()
            precise = best.evidence > max(CONVINCING, PRECISE * best.spare)
            confirmed = number > 0 and sum(not _differ(each, best) for each in tried) > 2
            if complete and (precise or confirmed):
                return tried
    return tried


def _triplets(n_views: int) -> Iterator[Array]:
    """Yield triplets of views that overlap little, so that no bad view spoils them all."""
    triplets = np.array(list(combinations(range(n_views), 3)))
    if len(triplets) < TRIPLETS:  # The first view is matched to the others, so order matters.
        triplets = np.concatenate([np.roll(triplets, turn, axis=1) for turn in range(3)])
    uses = np.zeros(n_views)
    for _ in range(min(TRIPLETS, len(triplets))):
        choice = uses[triplets].sum(axis=1).argmin()
        uses[triplets[choice]] += 1
        yield triplets[choice]
        triplets = np.delete(triplets, choice, axis=0)


def _grow(start: Hypothesis, found: Array, report: Progress) -> tuple[Hypothesis, Array]:
    """Match all of `found` to the points of `start`; also say which views have a second pose."""
    points = start.model[0]
    batch = max(1, POINTS_PER_REPORT // len(points))
    parts = []
    for first in range(0, len(found), batch):
        report(first / len(found), "Matching each view to the points")
        parts.append(likely_poses(points, found[first : first + batch], TRIPLES_ALWAYS))
    rotations, shifts, costs = (np.concatenate(part) for part in zip(*parts, strict=True))
    if TRIPLES_ALWAYS < len(points) <= TRIPLES_AT_NEED:
        least = costs.min(axis=1)
        for view in np.flatnonzero(least > MISPLACED * np.median(least) + NEGLIGIBLE_COST):
            report(1, "Matching each view to the points")
            again = likely_poses(points, found[[view]], TRIPLES_AT_NEED)
            if again[2].min() < least[view]:
                rotations[view], shifts[view], costs[view] = (each[0] for each in again)
    best = np.arange(len(found)), costs.argmin(axis=1)
    grown = relink(found, (points, Geometry(rotations[best], shifts[best])), 2 * start.gate)
    grown = relink(found, grown.model, grown.gate)
    distinct = abs(rotations - rotations[best][:, None]).max(axis=(2, 3)) > DISTINCT
    unmatched = (grown.labels >= 0).sum(axis=1) < np.isfinite(found[..., 0]).sum(axis=1)
    noise = grown.noise * np.where(unmatched, UNMATCHED_NOISE, 1)[:, None]
    close = costs - costs[best][:, None] < 2 * CLOSE_EVIDENCE * noise**2
    return grown, (distinct & close).any(axis=1)


def _differ(one: Hypothesis, other: Hypothesis) -> bool:
    """Return whether the views differ by more than a rotation or a mirror of the whole."""
    first, second = (each.model[1].rotations[:, :2].reshape(-1, 3) for each in (one, other))
    return bool(abs(first @ first.T - second @ second.T).max() > 2 * DISTINCT)
