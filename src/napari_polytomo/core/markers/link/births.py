"""New markers from the detections that no known marker explains."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ...base.arrays import Array
from ...base.progress import Tick
from ...data.geometry import Geometry
from ...data.stack import spread_views

N_ANCHORS = 5  # Random views whose spare detections are tried, besides the two end views.
WINDOW = np.radians(25)  # A new marker must show in the views this close to its anchor,
WITNESSES = (6, 12)  # of which this few and this many are asked,
MIN_SHARE = 0.6  # and this share must agree.


def new_markers(
    geometry: Geometry,
    angles: Array,
    spare: Sequence[Array],
    tolerance: float,
    rng: np.random.Generator,
    tick: Tick,
) -> Array:
    """(n, 3) points that explain `spare` (n_j, 2) detections in a run of neighbouring views."""
    spare, born = list(spare), [np.empty((0, 3))]
    vectors = geometry.vectors()
    candidates = rng.permutation(np.flatnonzero([len(points) for points in spare]))
    if len(candidates) < 3:
        return born[0]
    ends = candidates[[angles[candidates].argmin(), angles[candidates].argmax()]]
    heights = vectors[:, 1, 1] / max(np.ptp(np.concatenate(spare)), 20 * tolerance)
    for anchor in dict.fromkeys([*candidates[:N_ANCHORS], *ends]):
        tick()
        gaps = abs(np.angle(np.exp(1j * (angles - angles[anchor]))))
        gaps += abs(heights - heights[anchor])  # Another turn of a helix shows other markers.
        nearest = np.argsort(gaps, kind="stable")[: max((gaps < WINDOW).sum(), WITNESSES[0])]
        witnesses = nearest[spread_views(len(nearest), WITNESSES[1])]
        rays = {view: _rays(geometry, vectors[view], spare[view]) for view in (anchor, *witnesses)}
        points = np.concatenate(
            [_crossings(rays[anchor], rays[view], tolerance) for view in witnesses[-3:]]
        )
        if geometry.sources is not None:  # Rays also cross at and behind the source.
            points = points[np.linalg.norm(points[:, ::2], axis=1) < -0.9 * geometry.sources[0, 2]]
        if not len(points):
            continue
        projected = geometry.project(points)
        misses, hits = np.stack(
            [KDTree(spare[view]).query(projected[view]) for view in witnesses], axis=1
        )
        taken = np.zeros((len(witnesses), max(len(spare[view]) for view in witnesses) + 1), bool)
        rows, hits = np.arange(len(witnesses)), hits.astype(int)
        needed = max(3, MIN_SHARE * len(witnesses))
        order = np.argsort(np.minimum(misses, tolerance).sum(axis=0), kind="stable")
        for index in order[(misses < tolerance).sum(axis=0)[order] >= needed]:
            agreeing = (misses[:, index] < tolerance) & ~taken[rows, hits[:, index]]
            if agreeing.sum() >= needed:
                taken[rows[agreeing], hits[agreeing, index]] = True
                born.append(points[[index]])
                for view, found in enumerate(spare):
                    apart = np.linalg.norm(found - projected[view, index], axis=1) > tolerance
                    spare[view] = found[apart]
    return np.concatenate(born)


def _rays(geometry: Geometry, vectors: Array, points: Array) -> tuple[Array, Array]:
    """A point on, and the unit direction of, the ray to each of a view's (n, 2) points."""
    origins = vectors[1] + points @ vectors[2:]
    rays = np.tile(vectors[0], (len(points), 1))
    if geometry.sources is not None:
        rays = origins - rays
    return origins, rays / np.linalg.norm(rays, axis=1, keepdims=True)


def _crossings(first: tuple[Array, Array], second: tuple[Array, Array], tolerance: float) -> Array:
    """(n, 3) where a ray of one view passes within the tolerance of a ray of the other."""
    normals = np.cross(first[1][:, None], second[1])
    between = second[0] - first[0][:, None]
    squared = (normals**2).sum(axis=-1)
    crossing = (between * normals).sum(axis=-1) ** 2 < tolerance**2 * squared
    rows, columns = np.nonzero(crossing & (squared > 1e-6))
    normals, between = normals[rows, columns], between[rows, columns]
    along = (np.cross(between, second[1][columns]) * normals).sum(axis=1) / squared[rows, columns]
    return first[0][rows] + along[:, None] * first[1][rows]
