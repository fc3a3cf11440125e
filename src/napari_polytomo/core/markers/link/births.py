"""New markers from the detections that no known marker explains."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ...base.arrays import Array
from ...base.progress import Tick
from ...data.axis import wrapped
from ...data.stack import spread_views
from ..bundle.model import Bundle

N_ANCHORS = 5  # Random views whose spare detections are tried, besides the two end views.
WINDOW_DEG = 25.0  # A new marker must show in the views this close to its anchor,
WITNESSES = (6, 12)  # of which this few and this many are asked,
MIN_SHARE = 0.6  # and this share must agree.


def new_markers(
    bundle: Bundle, spare: Sequence[Array], tolerance: float, rng: np.random.Generator, tick: Tick
) -> list[Array]:
    """Return 3D points that explain `spare` (n_j, 2) detections in a run of neighbouring views."""
    spare, born, geometry = list(spare), list[Array](), bundle.geometry()
    vectors, angles = geometry.vectors(), np.degrees(bundle.angles)
    candidates = rng.permutation(np.flatnonzero([len(points) for points in spare]))
    if len(candidates) < 3:
        return born
    ends = candidates[[angles[candidates].argmin(), angles[candidates].argmax()]]
    # Another turn of a helix shows other markers, so the height of a view counts as an angle.
    heights = np.degrees(vectors[:, 1, 1] / max(np.ptp(np.concatenate(spare)), 20 * tolerance))

    def rays(view: int) -> tuple[Array, Array]:
        origins, beam = vectors[view, 1] + spare[view] @ vectors[view, 2:], vectors[view, 0]
        rays = np.tile(beam, (len(origins), 1)) if geometry.sources is None else origins - beam
        return origins, rays / np.linalg.norm(rays, axis=1, keepdims=True)

    for anchor in dict.fromkeys([*candidates[:N_ANCHORS], *ends]):
        tick()
        gaps = abs(wrapped(angles - angles[anchor])) + abs(heights - heights[anchor])
        nearest = np.argsort(gaps, kind="stable")[: max((gaps < WINDOW_DEG).sum(), WITNESSES[0])]
        witnesses = nearest[spread_views(len(nearest), WITNESSES[1])]
        points = np.vstack([_crossings(rays(anchor), rays(v), tolerance) for v in witnesses[-3:]])
        if geometry.sources is not None:  # Rays also cross at and behind the source.
            points = points[np.linalg.norm(points[:, ::2], axis=1) < -0.9 * geometry.sources[0, 2]]
        projected, needed = geometry.project(points), max(3, MIN_SHARE * len(witnesses))
        misses, hits = np.stack([KDTree(spare[v]).query(projected[v]) for v in witnesses], axis=1)
        taken = np.zeros((len(witnesses), max(len(spare[view]) for view in witnesses) + 1), bool)
        rows, hits = np.arange(len(witnesses)), hits.astype(int)
        order = np.argsort(np.minimum(misses, tolerance).sum(axis=0), kind="stable")
        for index in order[(misses < tolerance).sum(axis=0)[order] >= needed]:
            agreeing = (misses[:, index] < tolerance) & ~taken[rows, hits[:, index]]
            if agreeing.sum() >= needed:
                taken[rows[agreeing], hits[agreeing, index]] = True
                born.append(points[index])
                for view, found in enumerate(spare):
                    spare[view] = found[np.hypot(*(found - projected[view, index]).T) > tolerance]
    return born


def _crossings(first: tuple[Array, Array], second: tuple[Array, Array], tolerance: float) -> Array:
    """Return (n, 3) where two views' rays, each a point and a direction, pass within tolerance."""
    normals = np.cross(first[1][:, None], second[1])
    between = second[0] - first[0][:, None]
    squared = (normals**2).sum(axis=-1)
    crossing = (between * normals).sum(axis=-1) ** 2 < tolerance**2 * squared
    rows, columns = np.nonzero(crossing & (squared > 1e-6))
    normals, between = normals[rows, columns], between[rows, columns]
    along = (np.cross(between, second[1][columns]) * normals).sum(axis=1) / squared[rows, columns]
    return first[0][rows] + along[:, None] * first[1][rows]
