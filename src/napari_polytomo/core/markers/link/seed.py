"""Matching markers across three views with no geometry known, to start the linking from.

Between two views markers move across the axis only, apart from a common shift (the common line
of section III-B). That narrows the pairs down. A third view decides, since a marker's second
move is a fixed blend of its first move and its position (the rank condition of Lemma 2).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ...base.progress import Tick
from .chain import follow
from .place import MIN_MATCHES
from .votes import differences, vote

SEED_MARKERS = 30  # The strongest of the middle view's.
PLACES = (0.5, 0.3, 0.7, 0.12, 0.88)  # Where along the scan the seeds are taken.
REACHES = (6, 16, 40)  # In tolerances: how widely the moves across the axis may differ.
PERSPECTIVE_SLOPE = 0.08  # A cone beam also moves a marker along the axis, by this share.
MIN_CHAIN = 5  # Steps to a seed's end view; so many are short enough to follow by nearness.
N_ROLLS = 3  # The best-supported directions of the axis, which are then tested.
MAX_RATIO = 3.0  # Of the second step to the first.
MAX_BEND = 0.35  # About one minus the cosine of the two steps, which reach 35° each.
MAX_TRIPLES = 600  # Bounds the work in a crowded view; the strongest spots come first.
TWIN = 0.8  # Share of the spots; a view that a shift matches this well shows no depth.
TURNED = 0.5  # Once a shift matches only this share of what it did, the specimen has turned enough.
N_COMPARED = 80  # Views searched for neighbours when their order means nothing.


@dataclass(frozen=True, eq=False)
class Seed:
    """Three views, (3, K) indices of matched detections, the axis's roll and the steps' ratio."""

    views: Array
    matches: Array
    roll: float
    ratio: float
    score: float


def seeds(points: Sequence[Array], tolerance: float, tick: Tick) -> Iterator[Seed]:
    """Seeds from several parts of the scan: among neighbours in order, then in appearance."""
    usable = np.flatnonzero([len(view) >= MIN_MATCHES for view in points])
    if len(usable) < 3:
        return
    tried = set()
    for count, place in enumerate(PLACES + PLACES[:3]):
        tick()
        middle = _fullest_near(points, usable, place)
        before, after = usable[usable < middle][::-1], usable[usable > middle]
        seed = None
        if count < len(PLACES):
            paths = [_far_enough(points, middle, side, tolerance) for side in (before, after)]
            seed = _chain_three(points, middle, paths, tolerance, tick)
            views = (paths[0][-1], middle, paths[1][-1])
        else:
            first, last = _most_alike(points, middle, usable, tolerance)
            views = (first, middle, last)
        if views not in tried:
            tried.add(views)
            if seed := seed or _match_three(points, np.array(views), tolerance, tick):
                yield seed


def _fullest_near(points: Sequence[Array], usable: Array, place: float) -> int:
    """The view with the most detections near this fraction of the scan, never an end view."""
    gaps = abs(np.arange(1, len(usable) - 1) - place * len(usable))
    near = usable[1:-1][np.argsort(gaps, kind="stable")[: len(usable) // 12 + 1]]
    usual = np.quantile([len(points[view]) for view in usable], 0.75)
    return int(max(near, key=lambda view: min(len(points[view]), usual)))


def _chain_three(
    points: Sequence[Array], middle: int, paths: list[Array], tolerance: float, tick: Tick
) -> Seed | None:
    """A seed from the short steps that lead out to its end views, if there are such steps."""
    if min(len(path) for path in paths) < MIN_CHAIN:
        return None
    start = points[middle][:SEED_MARKERS]
    (first, before), (last, after) = (
        follow(start, points, path, tolerance, tick) for path in paths
    )
    kept = np.flatnonzero((before >= 0) & (after >= 0))
    if len(kept) < max(MIN_MATCHES, len(start) / 2):
        return None
    moves = np.array(
        [start[kept] - points[first][before[kept]], points[last][after[kept]] - start[kept]]
    )
    moves = (moves - np.median(moves, axis=1, keepdims=True)) @ [1, 1j]
    lengths = np.maximum(abs(moves).mean(axis=1), 1e-9)
    return Seed(
        np.array([first, middle, last]),
        np.array([before[kept], kept, after[kept]]),
        roll=float(np.angle((moves**2).sum()) / 2),
        ratio=float(np.clip(lengths[1] / lengths[0], 1 / MAX_RATIO, MAX_RATIO)),
        score=len(kept),
    )


def _agreement(points: Array, others: Array, tolerance: float) -> float:
    """The share of points that a plain shift carries onto others."""
    points = points[:SEED_MARKERS]
    count = vote(differences(others, points)[None] / (2 * tolerance))[2][0]
    return float(count / min(len(points), len(others)))


def _far_enough(points: Sequence[Array], middle: int, side: Array, tolerance: float) -> Array:
    """The views of `side` up to the first that has turned enough to show depth."""
    agreements = []
    for step in np.unique(np.geomspace(1, max(0.6 * len(side), 1), 16).astype(int)):
        agreements.append(_agreement(points[middle], points[side[step - 1]], tolerance))
        if agreements[-1] <= TURNED * max(*agreements, 0.9):
            break
    return side[:step]


def _most_alike(
    points: Sequence[Array], middle: int, usable: Array, tolerance: float
) -> tuple[int, int]:
    others = usable[usable != middle][:: len(usable) // N_COMPARED + 1]
    agreements = np.array(
        [[_agreement(points[middle], points[v], tolerance * k) for k in (1, 2, 4)] for v in others]
    )
    likeness = agreements.sum(axis=1) - 3 * (agreements[:, 0] > TWIN)
    first, last = others[np.argsort(-likeness, kind="stable")[:2]]
    return int(first), int(last)


def _match_three(
    points: Sequence[Array], views: Array, tolerance: float, tick: Tick
) -> Seed | None:
    before, middle, after = (points[view] @ [1, 1j] / tolerance for view in views)
    middle = middle[:SEED_MARKERS]
    moves = middle[:, None] - before, after - middle[:, None]
    best = None
    for reach in REACHES:
        cell = np.array([reach, 2 + PERSPECTIVE_SLOPE * reach])
        rolls = np.arange(0, np.pi, cell[1] / reach / 2)
        support, centres = np.zeros(len(rolls)), np.zeros((2, len(rolls), 2))
        for side, move in enumerate(moves):
            tick()
            turned = _as_pairs(np.exp(-1j * rolls)[:, None] * move.ravel())
            order, peaks, counts = vote(turned / cell, len(rolls))
            support[order] += counts
            centres[side, order] = peaks * cell
        is_peak = (support >= np.roll(support, 1)) & (support >= np.roll(support, -1))
        for index in np.lexsort((-support, ~is_peak))[:N_ROLLS]:
            tick()
            turn = np.exp(-1j * rolls[index])
            first, second = (
                _as_pairs(move * turn) - centre
                for move, centre in zip(moves, centres[:, index], strict=True)
            )
            near = [(abs(move) < 0.75 * cell).all(axis=-1) for move in (first, second)]
            found = _consistent_triples(first, second, near, (middle * turn).real)
            if found and (best is None or found[2] > best.score):
                best = Seed(views, found[0], rolls[index], found[1], found[2])
    return best


def _consistent_triples(
    first: Array, second: Array, near: list[Array], across: Array
) -> tuple[Array, float, float] | None:
    """The (3, K) matches, ratio and score for which second = ratio · first − bend · across."""
    triples = np.array(
        [
            (before, middle, after)
            for middle in range(len(across))
            for before in np.flatnonzero(near[0][middle])
            for after in np.flatnonzero(near[1][middle])
        ][:MAX_TRIPLES]
    ).reshape(-1, 3)
    if len(triples) < MIN_MATCHES:
        return None
    before, middle, after = triples.T
    first, second = first[middle, before], second[middle, after]
    position = np.c_[across[middle] - across[middle].mean(), np.zeros(len(middle))]
    move, width = max(np.ptp(first[:, 0]), 2), max(np.ptp(position[:, 0]), 1)
    ratios = np.arange(-MAX_RATIO, MAX_RATIO, min(2 / move, 0.25))
    bends = np.arange(0, min(MAX_BEND, (move + 2) / width), 2 / width)
    ratio, bend = (grid.reshape(-1, 1, 1) for grid in np.meshgrid(ratios, bends))
    offsets = second - ratio * first + bend * position
    design = np.concatenate(
        [np.stack([first, position], axis=-1), np.tile(np.eye(2), (len(first), 1, 1))], axis=-1
    )
    best = None
    for index, centre, _ in zip(*vote(offsets / 2, 12), strict=True):
        misses, blend = np.linalg.norm(offsets[index] - 2 * centre, axis=1), np.zeros(4)
        for gate in (1.5, 1.0):
            kept = _exclusive(triples, misses, gate)
            if len(kept) >= MIN_MATCHES:
                blend = np.linalg.lstsq(design[kept].reshape(-1, 4), second[kept].ravel())[0]
                misses = np.linalg.norm(second - design @ blend, axis=1)
        # Among matches that fit equally, the shortest moves and evenest steps are the likeliest.
        if len(kept) >= MIN_MATCHES:
            score = np.sum(1 - np.minimum(misses[kept], 1)) - 0.01 * first[kept].std()
            score -= 0.1 * abs(blend[0] - 1)
            if best is None or score > best[2]:
                best = triples[kept].T, float(blend[0]), float(score)
    return best


def _exclusive(triples: Array, misses: Array, gate: float) -> Array:
    """The closest triples within the gate that share no detection."""
    kept, taken = [], set[tuple[int, int]]()
    for index in np.argsort(misses)[: np.count_nonzero(misses < gate)]:
        ends = set(enumerate(triples[index].tolist()))
        if not ends & taken:
            kept.append(index)
            taken |= ends
    return np.array(kept, int)


def _as_pairs(numbers: Array) -> Array:
    return np.stack([numbers.real, numbers.imag], axis=-1)
