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
from .place import MIN_MATCHES, vote

SEED_MARKERS = 30  # The strongest of the middle view's.
PLACES = (0.5, 0.3, 0.7, 0.12, 0.88)  # Where along the scan the seeds are taken.
REACHES = (6, 16, 40)  # In tolerances: how widely the moves across the axis may differ.
PERSPECTIVE_SLOPE = 0.08  # A cone beam also moves a marker along the axis, by this share.
N_AXES = 3  # The best-supported directions of the axis, which are then tested.
N_BLENDS = 12  # The best-supported ratios and bends, likewise.
MAX_RATIO = 3.0  # Of the second step to the first.
MAX_BEND = 0.35  # About one minus the cosine of the two steps, which reach 35° each.
MAX_TRIPLES = 600  # Bounds the work in a crowded view; the strongest spots come first.
TWIN = 0.8  # Share of the spots; a view that a shift matches this well shows no depth.
TURNED = 0.5  # Once a shift matches only this share of what it did, the specimen has turned enough.
N_COMPARED = 80  # Views searched for neighbours when their order means nothing.


@dataclass(frozen=True, eq=False)
class Seed:
    """Three views, (3, K) indices of matched detections, the axis's angle and the steps' ratio."""

    views: Array
    matches: Array
    axis: float
    ratio: float
    score: float


def seeds(points: Sequence[Array], tolerance: float, tick: Tick) -> Iterator[Seed]:
    """Yield seeds from several parts of the scan: among neighbours in order, then in appearance."""
    counts = np.array([len(view) for view in points])
    usable, tried = np.flatnonzero(counts >= MIN_MATCHES), set()
    if len(usable) < 3:
        return
    fullness = np.minimum(counts, np.quantile(counts[usable], 0.75))
    for number, place in enumerate(PLACES + PLACES[:3]):
        tick()
        gaps = abs(np.arange(1, len(usable) - 1) - place * len(usable))
        near = usable[1:-1][np.argsort(gaps, kind="stable")[: len(usable) // 12 + 1]]
        middle = near[fullness[near].argmax()]
        if number < len(PLACES):
            sides = usable[usable < middle][::-1], usable[usable > middle]
            first, last = (_far_enough(points, middle, side, tolerance) for side in sides)
        else:
            first, last = _most_alike(points, middle, usable, tolerance)
        if (views := (first, middle, last)) not in tried:
            tried.add(views)
            if found := list(_match_three(points, np.array(views), tolerance, tick)):
                yield max(found, key=lambda seed: seed.score)


def _agreement(points: Array, others: Array, tolerance: float) -> float:
    """Return the share of points that a plain shift carries onto others."""
    offsets = others - points[:SEED_MARKERS, None]
    return float(vote(offsets.reshape(1, -1, 2) / (2 * tolerance))[1][0] / min(offsets.shape[:2]))


def _far_enough(points: Sequence[Array], middle: int, side: Array, tolerance: float) -> int:
    """Return the first view of `side` that has turned enough to show depth."""
    agreements = []
    for step in np.unique(np.geomspace(1, max(0.6 * len(side), 1), 16).astype(int)):
        agreements.append(_agreement(points[middle], points[side[step - 1]], tolerance))
        if agreements[-1] <= TURNED * max(*agreements, 0.9):
            break
    return int(side[step - 1])


def _most_alike(points: Sequence[Array], middle: int, usable: Array, tolerance: float) -> Array:
    others = usable[usable != middle][:: len(usable) // N_COMPARED + 1]
    agreements = np.array(
        [[_agreement(points[middle], points[v], tolerance * k) for k in (1, 2, 4)] for v in others]
    )
    likeness = agreements.sum(axis=1) - 3 * (agreements[:, 0] > TWIN)
    return others[np.argsort(-likeness, kind="stable")[:2]]


def _match_three(
    points: Sequence[Array], views: Array, tolerance: float, tick: Tick
) -> Iterator[Seed]:
    """Yield a seed for each likely direction of the axis and blend of the moves."""
    before, middle, after = (points[view] @ [1, 1j] / tolerance for view in views)
    middle = middle[:SEED_MARKERS]
    moves = middle[:, None] - before, after - middle[:, None]
    for reach in REACHES:
        cell = np.array([reach, 2 + PERSPECTIVE_SLOPE * reach])
        axes = np.arange(0, np.pi, cell[1] / reach / 2)
        turns = np.exp(-1j * axes)
        votes = [vote(_as_pairs(np.outer(turns, move)) / cell) for move in moves]
        support = votes[0][1] + votes[1][1]
        is_peak = (support >= np.roll(support, 1)) & (support >= np.roll(support, -1))
        for index in np.lexsort((-support, ~is_peak))[:N_AXES]:
            tick()
            first, second = (
                _as_pairs(turns[index] * move) - cell * centres[index]
                for move, (centres, _) in zip(moves, votes, strict=True)
            )
            near = [(abs(move) < 0.75 * cell).all(axis=-1) for move in (first, second)]
            triples = np.argwhere(near[0][:, :, None] & near[1][:, None])[:MAX_TRIPLES, [1, 0, 2]]
            if len(triples) >= MIN_MATCHES:
                i, j, k = triples.T
                across = (middle * turns[index]).real[j]
                for kept, ratio, score in _blends(triples, first[j, i], second[j, k], across):
                    yield Seed(views, triples[kept].T, axes[index], ratio, score)


def _blends(
    triples: Array, first: Array, second: Array, across: Array
) -> Iterator[tuple[Array, float, float]]:
    """Yield the triples, the ratio and a score, for second = ratio · first − bend · across."""
    position = np.outer(across - across.mean(), [1, 0])
    move, width = max(np.ptp(first[:, 0]), 2), max(np.ptp(across), 1)
    ratios = np.arange(-MAX_RATIO, MAX_RATIO, min(2 / move, 0.25))
    bends = np.arange(0, min(MAX_BEND, (move + 2) / width), 2 / width)
    ratio, bend = (grid.reshape(-1, 1, 1) for grid in np.meshgrid(ratios, bends))
    offsets = second - ratio * first + bend * position
    design = np.stack(np.broadcast_arrays(first, position, *np.eye(2)), axis=-1)
    centres, counts = vote(offsets / 2)
    for index in np.argsort(-counts, kind="stable")[:N_BLENDS]:
        misses = np.linalg.norm(offsets[index] - 2 * centres[index], axis=1)
        for gate in (1.5, 1.0):
            if len(kept := _exclusive(triples, misses, gate)) < MIN_MATCHES:
                break
            blend = np.linalg.lstsq(design[kept].reshape(-1, 4), second[kept].ravel())[0]
            misses = np.linalg.norm(second - design @ blend, axis=1)
        else:  # Among equal fits, the shortest moves and the evenest steps are the likeliest.
            score = np.sum(1 - np.minimum(misses[kept], 1)) - 0.01 * first[kept].std()
            yield kept, blend[0], score - 0.1 * abs(blend[0] - 1)


def _exclusive(triples: Array, misses: Array, gate: float) -> Array:
    """Return the closest triples within the gate that share no detection."""
    kept, taken = [], set[tuple[int, int]]()
    for index in np.argsort(misses)[: np.count_nonzero(misses < gate)]:
        if not (ends := set(enumerate(triples[index].tolist()))) & taken:
            kept.append(index)
            taken |= ends
    return np.array(kept, int)


def _as_pairs(numbers: Array) -> Array:
    return np.stack([numbers.real, numbers.imag], axis=-1)
