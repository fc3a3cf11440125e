"""Starting poses for free views. Any two views share one central line of their transforms."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from ..data.geometry import complete_rotations
from .lines import ANGLES, Lines

TRIPLET_MATCHES = 8  # Best matches of each pair tried for the first three views...
LATER_MATCHES = 3  # ...and for each view added to them.
HINGE_STEPS = 48  # A match leaves one angle free: the hinge about the shared line.
BEAM = 16
BRANCHES = 2
MIN_TRIANGLE = 2e-3  # Gram determinant of three shared lines, below which they fix no poses.
DISTINCT_DEG = 20.0  # Closer poses than this lead to the same minimum.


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

    def starts(self, rng: np.random.Generator, rounds: int) -> Iterator[tuple[Array, Array]]:
        """For each round, the (B,) costs and (B, J, 3, 3) poses grown from another triplet."""
        for _ in range(rounds):
            order = rng.permutation(self.count)
            costs, poses = self._triplets(*order[:3])
            if len(costs) == 0:
                continue
            for placed in range(3, self.count):
                costs, poses = self._add_view(costs, poses, order[:placed], order[placed])
            yield costs, poses[:, np.argsort(order)]

    def _triplets(self, a: int, b: int, c: int) -> tuple[Array, Array]:
        """Three matches give the angles between three 3D lines, and so the three poses."""
        picks = np.indices((TRIPLET_MATCHES,) * 3).reshape(3, -1)
        pairs = (a, b), (a, c), (b, c)
        ab, ac, bc = found = [
            self.matches[pair][pick] for pair, pick in zip(pairs, picks, strict=True)
        ]
        costs = sum(
            self.costs[i, m[:, 0], j, m[:, 1]] for (i, j), m in zip(pairs, found, strict=True)
        )
        in_views = _unit_vectors(
            np.array([[ab[:, 0], ac[:, 0]], [ab[:, 1], bc[:, 0]], [ac[:, 1], bc[:, 1]]])
        )
        lines_of_view = (0, 1), (0, 2), (1, 2)
        gram = np.tile(np.eye(3), (len(ab), 1, 1))
        for (i, j), (one, other) in zip(lines_of_view, in_views, strict=True):
            gram[:, i, j] = gram[:, j, i] = (one * other).sum(axis=-1)
        possible = np.flatnonzero(np.linalg.det(gram) > MIN_TRIANGLE)
        best = possible[np.argsort(np.asarray(costs)[possible], kind="stable")[:BEAM]]
        in_space = np.linalg.cholesky(gram[best])[:, lines_of_view]
        axes = np.linalg.solve(in_views[:, :, best].transpose(2, 0, 1, 3), in_space)
        return np.asarray(costs)[best], complete_rotations(axes.reshape(-1, 2, 3)).reshape(
            -1, 3, 3, 3
        )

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
        return totals[best], np.concatenate(
            [poses[parents[best]], trials[best, None]], axis=1
        ).astype(float)


def distinct_best(costs: Array, rotations: Array, count: int) -> Array:
    """(B, count) indices of the lowest (B, N) costs whose (B, N, 3, 3) rotations are far apart."""
    costs, flat = costs.copy(), rotations.reshape(*costs.shape, 9)
    picks = np.empty((len(costs), count), int)
    for rank in range(count):
        picks[:, rank] = costs.argmin(axis=1)
        traces = flat @ flat[np.arange(len(costs)), picks[:, rank], :, None]
        costs[traces[..., 0] > 1 + 2 * np.cos(np.radians(DISTINCT_DEG))] = np.inf
    return picks


def _unit_vectors(lines: Array) -> Array:
    angles = lines * (2 * np.pi / ANGLES)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def _line_index(x: Array, y: Array) -> Array:
    index = np.rint(np.arctan2(y, x) * np.float32(ANGLES / (2 * np.pi))).astype(np.int32)
    return index + (index < 0) * np.int32(ANGLES)


def _minima(costs: Array) -> Array:
    """(N, 2) places of the local minima, lowest first, in the half that the other repeats."""
    rows = costs[np.arange(-1, ANGLES // 2 + 2)]
    least = np.minimum(np.minimum(rows[:-2], rows[1:-1]), rows[2:])
    least = np.minimum(np.minimum(least, np.roll(least, 1, 1)), np.roll(least, -1, 1))
    places = np.argwhere(rows[1:-1] == least)
    return places[np.argsort(costs[tuple(places.T)], kind="stable")]


@cache
def _turns_and_hinges() -> tuple[Array, ...]:
    """Rotations about z to each line, and about x by each step of a hinge."""
    return tuple(
        Rotation.from_euler(axis, np.c_[:count] * 2 * np.pi / count).as_matrix().astype(np.float32)
        for axis, count in (("z", ANGLES), ("x", HINGE_STEPS))
    )
