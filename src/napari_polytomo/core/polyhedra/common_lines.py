"""Starting poses for free views. Any two views share one central line of their transforms."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import ndimage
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
        flat = lines.values.view(float).reshape(self.count * ANGLES, -1)
        norms = (flat**2).sum(axis=1)
        squares = np.maximum(norms[:, None] + norms - 2 * flat @ flat.T, 0)
        # The root keeps one bad pair from outvoting the rest.
        self.costs = np.sqrt(squares + len(lines.radii), dtype=np.float32).reshape(
            self.count, ANGLES, self.count, ANGLES
        )
        self.matches = np.zeros((self.count, self.count, TRIPLET_MATCHES, 2), int)
        for a, b in itertools.combinations(range(self.count), 2):
            costs = self.costs[a, :, b]
            lowest = costs == ndimage.minimum_filter(costs, 3, mode="wrap")
            places = np.argwhere(lowest[: ANGLES // 2 + 1])  # The other half repeats these.
            places = places[np.argsort(costs[tuple(places.T)], kind="stable")]
            self.matches[a, b] = np.resize(places, (TRIPLET_MATCHES, 2))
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
        anchors = np.argsort(self.costs[placed, :, view].min(axis=(1, 2)))[:3]
        angles = self.matches[placed[anchors], view, :LATER_MATCHES] * (2 * np.pi / ANGLES)
        hinge = np.linspace(0, 2 * np.pi, HINGE_STEPS, endpoint=False)
        euler = np.stack(np.broadcast_arrays(angles[..., 1:], hinge, -angles[..., :1]), axis=-1)
        relative = Rotation.from_euler("ZXZ", euler.reshape(-1, 3)).as_matrix().astype(np.float32)
        poses = poses.astype(np.float32)
        trials = (relative.reshape(len(anchors), -1, 3) @ poses[:, anchors]).reshape(
            len(poses), -1, 3, 3
        )
        totals = np.repeat(costs[:, None], trials.shape[1], axis=1)
        for slot, other in enumerate(placed):
            turn = (trials.reshape(len(poses), -1, 3) @ poses[:, slot].transpose(0, 2, 1)).reshape(
                trials.shape
            )
            here = _line_index(-turn[..., 1, 2], turn[..., 0, 2])
            there = _line_index(turn[..., 2, 1], -turn[..., 2, 0])
            totals += self.costs[view, :, other][here, there]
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
    # Negative indices wrap, as angles do.
    return np.rint(np.arctan2(y, x) * np.float32(ANGLES / (2 * np.pi))).astype(np.intp)
