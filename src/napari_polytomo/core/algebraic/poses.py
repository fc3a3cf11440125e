"""The pose of a view from its unlabelled 2D points and known 3D points.

Three matched points fix a parallel view up to a reflection in their plane, so a few anchors in the
image are tried against all triples of 3D points. Positions are centred, in units of the size.
"""

from itertools import permutations

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..base.arrays import Array
from ..data.geometry import Geometry, complete_rotations, turn_views
from ..data.rigid import POSE, pose_derivatives
from .metric import solve_damped

ANCHOR_SETS = 3  # One false or noisy anchor spoils its set.
KEPT_PER_SET = 2
WITNESSES = 12  # Points that score a hypothesis; more add time but no discrimination.
MAX_HYPOTHESES = 4000  # Per anchor set, chosen by how nearly they preserve lengths.


def likely_poses(points: Array, found: Array, most_for_triples: int) -> tuple[Array, Array, Array]:
    """Return each view's best few poses, for (K, 3) points and (J, n, 2) positions padded with NaN.

    With more points than `most_for_triples` the centroid is the third anchor: that is K times
    quicker, but points that are missing or false move it.

    Returns
    -------
    rotations, shifts : (J, C, 3, 3) and (J, C, 2) arrays
    costs : (J, C) array
        Sums of squared distances between matched points, each capped.
    """
    reach = 0.7 / np.sqrt(len(points))  # About half the distance between neighbours.
    triangles = _Triangles(points, from_centroid=len(points) > most_for_triples)
    guesses = [triangles.poses(view[np.isfinite(view[:, 0])], reach) for view in found]
    axes, shifts = (np.concatenate(part) for part in zip(*guesses, strict=True))
    geometry = complex_views(axes, shifts)
    repeated = found.repeat(len(axes) // len(found), axis=0)
    each = np.arange(len(repeated))[:, None]
    for remaining in (3, 2, 1, 0):
        labels, distances = assign(geometry.project(points), repeated, reach)
        if remaining:
            weights = (labels >= 0) / (1 + (2 * np.minimum(distances, 10) / reach) ** 2) ** 2
            geometry = _step(points, np.nan_to_num(repeated[each, labels]), weights, geometry)
    costs = np.where(labels >= 0, np.minimum(distances, reach), 0) ** 2
    results = geometry.rotations, geometry.shifts, costs.sum(axis=1)
    rotations, shifts, costs = (each.reshape(len(found), -1, *each.shape[1:]) for each in results)
    return rotations, shifts, costs


def complex_views(axes: Array, shifts: Array) -> Geometry:
    """Return the views nearest to (J, 3) axes u_x + i u_y, with (J,) shifts x + iy."""
    rotations = complete_rotations(np.stack([axes.real, axes.imag], axis=1))
    return Geometry(rotations, np.c_[shifts.real, shifts.imag])


def assign(expected: Array, found: Array, reach: float) -> tuple[Array, Array]:
    """Match (J, K, 2) expected to (J, n, 2) found positions one to one, view by view.

    Returns (J, K) indices, −1 where a view runs out of points, and the distances, there infinite.
    """
    distances = abs((expected @ [1, 1j])[:, :, None] - (found @ [1, 1j])[:, None])
    # Beyond reach a match is no better than none, but the nearer still breaks the tie.
    costs = np.minimum(distances, reach) ** 2 + 1e-3 * reach * distances
    labels = np.full(expected.shape[:2], -1)
    for view, cost in enumerate(costs):
        present = np.flatnonzero(np.isfinite(cost[0]))
        rows, columns = linear_sum_assignment(cost[:, present])
        labels[view, rows] = present[columns]
    matched = np.take_along_axis(distances, labels[..., None], axis=2)[..., 0]
    return labels, np.where(labels >= 0, matched, np.inf)


class _Triangles:
    """All ordered triangles of the 3D points, ready to be laid on three image points."""

    def __init__(self, points: Array, from_centroid: bool) -> None:
        self.points = points
        self.from_centroid = from_centroid
        corners = points[list(permutations(range(len(points)), 3 - self.from_centroid))]
        if self.from_centroid:
            corners = np.insert(corners, 0, points.mean(axis=0), axis=1)
        self.origins = corners[:, 0]
        a, b = corners[:, 1] - self.origins, corners[:, 2] - self.origins
        normals = np.cross(a, b)
        areas = np.linalg.norm(normals, axis=1, keepdims=True) + 1e-12
        self.normals = normals / areas
        self.duals = np.cross(b, self.normals) / areas, np.cross(self.normals, a) / areas

    def poses(self, view: Array, reach: float) -> tuple[Array, Array]:
        """Return the best few complex axes u_x + i u_y, and shifts, for a view's (n, 2) points."""
        image = view @ [1, 1j]
        witnesses = image[:: -(-len(image) // WITNESSES)]
        best = []
        for origin, first, second in self._anchors(image):
            flat = (first - origin) * self.duals[0] + (second - origin) * self.duals[1]
            # Perpendicular axes of equal length: the complex axis has a square of zero.
            lift = np.sqrt(-(flat**2).sum(axis=1))
            scales = np.sqrt(((abs(flat) ** 2).sum(axis=1) + abs(lift) ** 2) / 2) + 1e-12
            count = min(max(len(scales) // 4, 40), MAX_HYPOTHESES)
            near = np.argsort(abs(np.log(scales)), kind="stable")[:count]
            lifts = np.array([1, -1])[:, None, None] * lift[near, None] * self.normals[near]
            axes = (flat[near] + lifts) / scales[near, None]
            shifts = origin - (axes * self.origins[near]).sum(axis=-1)
            axes, shifts = axes.reshape(-1, 3), shifts.ravel()
            landed = (self.points @ axes.T + shifts).astype(np.complex64)
            nearest = abs(landed - witnesses.astype(np.complex64)[:, None, None]).min(axis=1)
            costs = (np.minimum(nearest, reach) ** 2).sum(axis=0)
            kept = np.argsort(costs, kind="stable")[:KEPT_PER_SET]
            best.append((axes[kept], shifts[kept]))
        axes, shifts = zip(*best, strict=True)
        return np.concatenate(axes), np.concatenate(shifts)

    def _anchors(self, image: Array) -> list[tuple[complex, complex, complex]]:
        """Return large triangles of image points, sharing as few corners as they can."""
        fresh = np.ones(len(image))
        sets = []
        for _ in range(ANCHOR_SETS):
            origin = image.mean()
            if not self.from_centroid:
                start = (abs(image - origin) * fresh).argmax()
                origin, fresh[start] = image[start], fresh[start] / 4
            areas = abs(np.outer((image - origin).conj(), image - origin).imag)
            first, second = divmod(int((areas * np.outer(fresh, fresh)).argmax()), len(image))
            fresh[[first, second]] /= 4
            sets.append((origin, image[first], image[second]))
        return sets


def _step(points: Array, targets: Array, weights: Array, geometry: Geometry) -> Geometry:
    """Return the views after one weighted Gauss–Newton step of each pose."""
    slopes = pose_derivatives(points @ geometry.rotations.mT)[..., :2, :]
    slopes = slopes.reshape(len(weights), -1, POSE)
    weighted = slopes.mT * weights.repeat(2, axis=1)[:, None]
    residuals = (targets - geometry.project(points)).reshape(len(weights), -1, 1)
    damping = 1e-4 * np.eye(POSE)  # A flat object seen face on does not move when it tilts.
    step = solve_damped(weighted @ slopes + damping, weighted @ residuals)[..., 0]
    return Geometry(turn_views(geometry.rotations, step[:, :3]), geometry.shifts + step[:, 3:])
