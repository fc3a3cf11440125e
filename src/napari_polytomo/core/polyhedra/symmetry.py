"""Rotations and reflections that carry one set of vertices onto another, or onto itself."""

from functools import lru_cache

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.distance import cdist

from ..base.arrays import Array
from ..data.rigid import standard_errors
from .model import Fit

SAME_SHAPE_SIGMAS = 5.0
# Among random shapes a lone mirror or two-fold axis can be chance; more symmetry is a crystal's.
CRYSTAL_ORDER = 3


def same_shape(fit: Fit, other: Fit) -> int:
    """Return in how many ways the vertices of `other` match those of `fit`, within its errors."""
    variances = np.einsum("kaa->k", standard_errors(fit.equations, fit.model.vertices)[0])
    tolerance = min(SAME_SHAPE_SIGMAS * np.sqrt(variances.mean()), 0.1 * np.ptp(fit.model.vertices))
    return congruences(fit.model.vertices, other.model.vertices, tolerance)


@lru_cache(maxsize=1)  # Successive stages ask it of the same fit.
def is_crystal(fit: Fit) -> bool:
    """Return whether the shape is symmetric by more than chance, within its errors."""
    return same_shape(fit, fit) >= CRYSTAL_ORDER


def congruences(first: Array, second: Array, tolerance: float) -> int:
    """Count the orthogonal maps that put (K, 3) `first` on `second`, within `tolerance`.

    With the same vertices twice, this is the order of their symmetry group.
    """
    if len(first) != len(second):
        return 0
    first, second = first - first.mean(axis=0), second - second.mean(axis=0)
    # Three vertices that span a large volume fix the map, so try every triple shaped like them.
    a = first[np.linalg.norm(first, axis=1).argmax()]
    b = first[np.linalg.norm(np.cross(a, first), axis=1).argmax()]
    frame = np.array([a, b, first[abs(first @ np.cross(a, b)).argmax()]])
    radii = abs(np.linalg.norm(second, axis=1) - np.linalg.norm(frame, axis=1)[:, None]) < tolerance
    apart = abs(cdist(second, second) - cdist(frame, frame)[..., None, None]) < 2 * tolerance
    found = set()
    for i, j in np.argwhere(radii[0][:, None] & radii[1] & apart[0, 1]):
        for k in np.flatnonzero(radii[2] & apart[0, 2, i] & apart[1, 2, j]):
            order = cdist(_aligned(first, frame, second[[i, j, k]]), second).argmin(axis=1)
            misses = np.linalg.norm(_aligned(first, first, second[order]) - second[order], axis=1)
            if misses.max() < tolerance and len(set(order)) == len(order):
                found.add(tuple(order))
    return len(found)


def _aligned(points: Array, source: Array, target: Array) -> Array:
    return points @ orthogonal_procrustes(source, target)[0]
