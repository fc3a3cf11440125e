"""Standard errors of a particle's fit, and its vertices where the errors allow them to merge."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.cluster.hierarchy import fclusterdata

from ..base.arrays import Array
from ..base.errors import PolytomoError
from .descent import Descent, Fit
from .faceted import Faceted
from .solid import Solid

SAME_VERTEX_SIGMAS = 4.0
SHORT_EDGE = 0.25  # Of the radius. A longer edge is kept however uncertain it is.
ROW_VARIANCE = 1.3  # Scan jitter moves both ends of a row together, which weights cannot tell.
PROBE = 1e-3  # px, for differences.


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance of each solid's parameters, and (J,) errors of the directions in degrees.

    In a series these are the tilts' errors about their mean.
    """

    solids: tuple[Array, ...]
    directions_deg: Array
    density: float


def uncertainty(descent: Descent, fit: Fit) -> Uncertainty:
    """With the free overall motion removed."""
    model, n = fit.model, fit.model.shape_size
    gauge = model.motions.T * fit.equations.shared.diagonal()[:n]
    gauge /= np.linalg.norm(gauge, axis=1, keepdims=True)
    if model.cone and descent.poses.freedom == "axis":
        gauge[[3, 5]] = 0  # Its distance from the axis shows, and trades against its size.
    variance = ROW_VARIANCE * (descent.reweighted(model).windows.variance or 1)
    shared, directions = descent.poses.errors(fit.equations, model.rotations, gauge, variance)
    ends = np.cumsum([0, *(solid.size for solid in model.solids)])
    blocks = tuple(shared[a:b, a:b] for a, b in pairwise(ends))
    return Uncertainty(blocks, directions, float(np.sqrt(abs(shared[n, n]))))


def measure_errors_of(solid: Solid, covariance: Array) -> Array:
    """The errors of the volume and the surface area."""
    slopes = np.array([solid.moved(PROBE * step).measures for step in np.eye(solid.size)])
    slopes = (slopes - solid.moved(np.zeros(solid.size)).measures) / PROBE
    return np.sqrt(abs((slopes.T @ covariance @ slopes).diagonal()))


def sharp_vertices(solid: Faceted, covariance: Array) -> tuple[Array, Array]:
    """The (K, 3) vertices with the edges unrounded, and their (3K, 3K) covariance.

    Four measured planes never meet in a point, but an octahedron's do. Edges whose length is
    within its error of zero are closed, by the least change to the planes.
    """
    sharp = replace(solid, rounding=0.0)
    covariance = covariance[:-1, :-1]
    # The tilts of `sharp` are about other middles, which adds some of each tilt to the offset.
    planes, recentre = np.arange(solid.parts), np.eye(len(covariance))
    recentre.reshape(solid.parts, 3, solid.parts, 3)[planes, 0, planes] = solid.pushes(
        planes, sharp.middles
    )
    covariance = recentre @ covariance @ recentre.T
    with suppress(PolytomoError, np.linalg.LinAlgError):  # The planes then stay as they were.
        sharp, covariance = _closed(sharp, covariance)
    corners = sharp.inner
    labels = fclusterdata(corners.points, 1e-4 * solid.radius, "distance")
    vertices, slopes = [], []
    for label in np.unique(labels):
        point, meeting = (
            corners.points[labels == label].mean(axis=0),
            np.unique(corners.planes[labels == label]),
        )
        by_planes = np.zeros((3, sharp.parts, 3))
        by_planes[:, meeting] = np.linalg.pinv(sharp.normals[meeting])[..., None] * sharp.pushes(
            meeting, point
        )
        vertices.append(point)
        slopes.append(by_planes.reshape(3, -1))
    chain = np.concatenate(slopes)
    return np.array(vertices), chain @ covariance @ chain.T


def _closed(sharp: Faceted, covariance: Array) -> tuple[Faceted, Array]:
    corners = sharp.inner
    lengths = np.linalg.norm(corners.points[corners.neighbours] - corners.points[:, None], axis=-1)
    short = (lengths < SHORT_EDGE * sharp.radius) & (
        corners.neighbours > np.arange(len(lengths))[:, None]
    )
    fours = [
        np.union1d(corners.planes[a], corners.planes[corners.neighbours[a, i]])
        for a, i in np.argwhere(short)
    ]
    if not fours:
        return sharp, covariance
    gaps, rows = _concurrence(sharp, np.array(fours))
    spreads = np.sqrt(abs((rows @ covariance * rows).sum(axis=1)))
    chosen, step, left = [], np.zeros(len(covariance)), covariance.copy()
    for edge in np.argsort(abs(gaps) / spreads):
        pull = left @ rows[edge]
        variance, gap = rows[edge] @ pull, gaps[edge] + rows[edge] @ step
        if variance > 1e-3 * spreads[edge] ** 2 and gap**2 < SAME_VERTEX_SIGMAS**2 * variance:
            chosen.append(fours[edge])
            step -= pull * gap / variance
            left -= np.outer(pull, pull) / variance
    if not chosen:
        return sharp, covariance
    closed = sharp
    for _ in range(6):
        gaps, rows = _concurrence(closed, np.array(chosen))
        # A metric that does not depend on how each plane's two tilts happen to be chosen.
        scales = np.repeat(
            covariance.diagonal().reshape(-1, 3) @ [[1, 0], [0, 0.5], [0, 0.5]], [1, 2], axis=1
        ).ravel()
        metric = covariance if closed is sharp else np.diag(scales)
        closed = closed.moved(
            np.r_[-metric @ rows.T @ np.linalg.solve(rows @ metric @ rows.T, gaps), 0]
        )
    if abs(closed.measures[0] / sharp.measures[0] - 1) > 0.01:
        return sharp, covariance
    return closed, left


def _concurrence(sharp: Faceted, fours: Array) -> tuple[Array, Array]:
    """How far each four planes are from meeting in a point, and the derivatives of that."""
    normals, offsets = sharp.normals[fours], sharp.offsets[fours]
    weights = np.linalg.svd(normals)[0][..., 3]
    points = (np.linalg.pinv(normals) @ offsets[..., None]).mT
    rows = np.zeros((len(fours), sharp.parts, 3))
    rows[np.arange(len(fours))[:, None], fours] = weights[..., None] * sharp.pushes(fours, points)
    return (weights * offsets).sum(axis=1), rows.reshape(len(fours), -1)
