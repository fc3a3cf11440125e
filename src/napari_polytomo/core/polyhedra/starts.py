"""Independent guesses at the poses, most promising first.

Any two views share one central line of their transforms. About one axis, all share the same line.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.transform import Rotation

from ..algebraic.common_line import unit_vectors
from ..algebraic.metric import upgrade_angles
from ..base.arrays import Array
from ..data.geometry import complete_rotations
from ..search.orders import SPANS_DEG
from .spectra import ANGLES, Lines

ONE_AXIS = 0.6  # Mismatch of the shared line below which one axis is the likelier story...
MAYBE_ONE_AXIS = 2.0  # ...and below which it is worth trying at all.
SAME_POSE_DEG = 7.0
TRIPLETS = 3
PER_BATCH = 6
TRIPLET_MATCHES = 8  # Best matches of each pair tried for the first three views...
LATER_MATCHES = 3  # ...and for each view added to them.
HINGE_STEPS = 48  # A match leaves one angle free: the hinge about the shared line.
BEAM = 16
BRANCHES = 2
MIN_TRIANGLE = 2e-3  # Gram determinant of three shared lines, below which they fix no poses.
DISTINCT_DEG = 20.0  # Closer poses than this lead to the same minimum.


def pose_guesses(lines: Lines, places: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Yield (J, 3, 3) poses for ever: from common lines, about one axis and at random."""
    axis, mismatch = shared_line(lines)
    about_axis = single_axis_starts(lines, axis, places) if mismatch < MAYBE_ONE_AXIS else []
    if mismatch < ONE_AXIS:
        yield from about_axis[:2]
        about_axis = about_axis[2:]
    common = CommonLines(lines)
    given: list[Array] = []
    waiting: list[tuple[float, Array]] = []
    while True:
        for _ in range(TRIPLETS):
            waiting += common.grown(rng.permutation(len(places)))
        waiting.sort(key=lambda entry: entry[0])
        enough = len(given) + PER_BATCH
        while waiting and len(given) < enough:
            rotations = waiting.pop(0)[1]
            if all(pose_gap_deg(rotations, other) > 2 * SAME_POSE_DEG for other in given):
                given.append(rotations)
                yield rotations
        yield from about_axis[:3]
        about_axis = about_axis[3:]
        yield Rotation.random(len(places), rng).as_matrix()


def pose_gap_deg(first: Array, second: Array) -> float:
    """Return the largest angle between the image axes of two sets of poses, once best aligned."""
    one, other = first[:, :2].reshape(-1, 3), second[:, :2].reshape(-1, 3)
    cosines = (one @ orthogonal_procrustes(one, other)[0] * other).sum(axis=1)
    return float(np.degrees(np.arccos(cosines.min().clip(-1, 1))))


class CommonLines:
    """How well each line of each view matches each line of every other."""

    def __init__(self, lines: Lines) -> None:
        self.count = len(lines.values)
        flat = lines.values.view(float).reshape(self.count * ANGLES, -1).astype(np.float32)
        flat -= flat.mean(axis=0)  # Keeps the differences of squares within single precision.
        norms = (flat**2).sum(axis=1)
        squares = -2 * flat @ flat.T
        squares += norms
        squares += norms[:, None] + len(lines.radii)
        # The root keeps one bad pair from outvoting the rest.
        np.sqrt(squares.clip(0, out=squares), out=squares)
        self.costs = squares.reshape(self.count, ANGLES, self.count, ANGLES)
        self.matches = np.zeros((self.count, self.count, TRIPLET_MATCHES, 2), int)
        for a, b in zip(*np.triu_indices(self.count, 1), strict=True):
            self.matches[a, b] = np.resize(_minima(self.costs[a, :, b]), (TRIPLET_MATCHES, 2))
            self.matches[b, a] = self.matches[a, b, :, ::-1]

    def grown(self, order: Array) -> list[tuple[float, Array]]:
        """Return the costs and (J, 3, 3) poses that come of placing the views in this order."""
        costs, poses = self._triplets(*order[:3])
        for placed in range(3, self.count if len(costs) else 0):
            costs, poses = self._add_view(costs, poses, order[:placed], order[placed])
        return [(cost, each[np.argsort(order)]) for cost, each in zip(costs, poses, strict=True)]

    def _triplets(self, a: int, b: int, c: int) -> tuple[Array, Array]:
        """Three matches give the angles between three 3D lines, and so the three poses."""
        picks = np.indices((TRIPLET_MATCHES,) * 3).reshape(3, -1)
        matches = self.matches[[a, a, b], [b, c, c]]
        ab, ac, bc = np.take_along_axis(matches, picks[..., None], axis=1)
        costs = self.costs[a, ab[:, 0], b, ab[:, 1]] + self.costs[a, ac[:, 0], c, ac[:, 1]]
        costs += self.costs[b, bc[:, 0], c, bc[:, 1]]
        lines = np.array([[ab[:, 0], ac[:, 0]], [ab[:, 1], bc[:, 0]], [ac[:, 1], bc[:, 1]]])
        in_views = unit_vectors(lines * (2 * np.pi / ANGLES))
        lines_of_view = (0, 1), (0, 2), (1, 2)
        gram = np.tile(np.eye(3), (len(ab), 1, 1))
        for (i, j), (one, other) in zip(lines_of_view, in_views, strict=True):
            gram[:, i, j] = gram[:, j, i] = (one * other).sum(axis=-1)
        possible = np.flatnonzero(np.linalg.det(gram) > MIN_TRIANGLE)
        best = possible[np.argsort(costs[possible], kind="stable")[:BEAM]]
        in_space = np.linalg.cholesky(gram[best])[:, lines_of_view]
        axes = np.linalg.solve(in_views[:, :, best].transpose(2, 0, 1, 3), in_space)
        return costs[best], complete_rotations(axes.reshape(-1, 2, 3)).reshape(-1, 3, 3, 3)

    def _add_view(
        self, costs: Array, poses: Array, placed: Array, view: int
    ) -> tuple[Array, Array]:
        matches = self.matches[placed, view]
        closest = self.costs[placed, matches[:, 0, 0], view, matches[:, 0, 1]]
        anchors = np.argsort(closest)[:3]
        there, here = matches[anchors, :LATER_MATCHES].reshape(-1, 2).T
        turns, hinges = _turns_and_hinges()
        relative = (turns[here, None] @ hinges).reshape(len(here), -1, 3) @ turns[-there]
        poses = poses.astype(np.float32)
        trials = relative.reshape(len(anchors), -1, 3) @ poses[:, anchors]
        # Rows of the trials, each as (B, 3, N): products with them are then long and contiguous.
        trials = trials.reshape(len(poses), -1, 3, 3)
        u_x, u_y, d = np.ascontiguousarray(trials.transpose(2, 0, 3, 1))
        here = _line_index(-poses[:, :, 2] @ u_y, poses[:, :, 2] @ u_x)
        there = _line_index(poses[:, :, 1] @ d, -poses[:, :, 0] @ d)
        places = (here * self.count + placed[:, None].astype(np.int32)) * ANGLES + there
        totals = costs[:, None] + self.costs[view].take(places).sum(axis=1)
        picks = distinct_best(totals, trials, BRANCHES)
        parents = np.repeat(np.arange(len(poses)), BRANCHES)
        totals, trials = totals[parents, picks.ravel()], trials[parents, picks.ravel()]
        best = np.argsort(totals, kind="stable")[:BEAM]
        grown = np.concatenate([poses[parents[best]], trials[best, None]], axis=1)
        return totals[best], grown.astype(float)


def distinct_best(costs: Array, rotations: Array, count: int) -> Array:
    """Return (B, count) indices of the lowest (B, N) costs whose rotations are far apart."""
    costs, flat = costs.copy(), rotations.reshape(*costs.shape, 9)
    picks = np.empty((len(costs), count), int)
    for rank in range(count):
        picks[:, rank] = costs.argmin(axis=1)
        traces = flat @ flat[np.arange(len(costs)), picks[:, rank], :, None]
        costs[traces[..., 0] > 1 + 2 * np.cos(np.radians(DISTINCT_DEG))] = np.inf
    return picks


def _line_index(x: Array, y: Array) -> Array:
    index = np.rint(np.arctan2(y, x) * np.float32(ANGLES / (2 * np.pi))).astype(np.int32)
    return index + (index < 0) * np.int32(ANGLES)


def _minima(costs: Array) -> Array:
    """Return the (N, 2) local minima, lowest first, in the half that the other repeats."""
    rows = costs[np.arange(-1, ANGLES // 2 + 2)]
    least = np.minimum(np.minimum(rows[:-2], rows[1:-1]), rows[2:])
    least = np.minimum(np.minimum(least, np.roll(least, 1, 1)), np.roll(least, -1, 1))
    places = np.argwhere(rows[1:-1] == least)
    return places[np.argsort(costs[tuple(places.T)], kind="stable")]


@cache
def _turns_and_hinges() -> tuple[Array, ...]:
    """Return rotations about z to each line, and about x by each step of a hinge."""
    return tuple(
        Rotation.from_euler(axis, np.c_[:count] * 2 * np.pi / count).as_matrix().astype(np.float32)
        for axis, count in (("z", ANGLES), ("x", HINGE_STEPS))
    )


def shared_line(lines: Lines) -> tuple[Array, float]:
    """Return each view's index of the line most alike in all, and its mismatch per ring.

    A mismatch near 1 or below is what noise and the grid explain. The axis is first taken to lie
    the same way in every image, as in a tilt series; failing that, each view may be turned.
    """
    values, count = lines.values, len(lines.values)
    upright = np.repeat(np.arange(ANGLES // 2)[:, None], count, axis=1)
    flat = values.view(float)
    closeness = 2 * flat[0, : ANGLES // 2] @ flat.mT - (flat**2).sum(axis=-1)[:, None]
    turned = closeness.argmax(axis=-1).T
    for choices in (upright, turned):
        mismatch = 2 * values[np.arange(count), choices].var(axis=1, ddof=1).mean(axis=-1)
        if mismatch.min() < 1.5:
            break
    return choices[mismatch.argmin()], float(mismatch.min())


def single_axis_starts(lines: Lines, axis: Array, places: Array) -> list[Array]:
    """Return (J, 3, 3) poses about the lines `axis`, for views at `places` (0 to 1) in the stack.

    The first needs no order. Each slice across the axis has its centre at a cos θ + b sin θ, so
    the transform's slopes across the line have rank two, and factorise into the angles.
    """
    views = np.arange(len(axis))
    slopes = (lines.values[views, (axis + 1) % ANGLES] - lines.values[views, axis - 1]).view(float)
    across = np.linalg.svd(slopes, full_matrices=False)[0][:, :2]
    tilts = [upgrade_angles(across), *(np.radians(span) * places for span in SPANS_DEG)]
    turn = axis * 2 * np.pi / ANGLES
    return [Rotation.from_euler("ZX", np.c_[turn, tilt]).as_matrix() for tilt in tilts]
