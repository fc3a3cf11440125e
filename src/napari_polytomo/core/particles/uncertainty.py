"""Standard errors of a particle's fit, and its vertices where the errors allow them to merge."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.cluster.hierarchy import fclusterdata
from scipy.spatial import ConvexHull

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..data.geometry import sphere_points
from ..search.poses import Poses
from .descent import Descent, Fit
from .faceted import Faceted
from .imaging import signal_chi_squared
from .model import DEPARTURE_SPREADS, DEPARTURES
from .solid import Solid, outline_normals
from .windows import Windows

SAME_VERTEX_SIGMAS = 4.0
SHORT_EDGE = 0.25  # Of the radius. A longer edge is kept however uncertain it is.
ROW_VARIANCE = 1.3  # Scan jitter moves both ends of a row together, which weights cannot tell.
PROBE = 1e-3  # px, for differences.
# Beyond the first μt most of the signal is an even grey that any shape explains, so misfit counts
# more. Beyond the second, little but the outlines is left.
FLAT, FLATTEST = 2.0, 6.0
# The errors are of the facets that were kept, and those that noise hid misplace more. This is the
# median ratio of the actual to the formal volume in ray-traced scenes.
HIDDEN_FACETS = 1.6
ON_OUTLINE = 0.055  # Of the radius. A corner that stands out less may be the fit's invention.


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What a fit leaves open.

    Attributes
    ----------
    solids
        The covariance of each solid's parameters.
    directions_deg : (J,) array
        Standard errors. In a series they are the tilts' about their mean.
    density
        The standard error of a core's.
    misfit
        The share of the signal that is not explained. It counts more in a saturated image.
    misplaced, unseen
        The shares of the volume that noise and misfit misplace, and that no outline vouches for.
    """

    solids: tuple[Array, ...]
    directions_deg: Array
    density: float
    misfit: float
    misplaced: float
    unseen: float


def uncertainty(descent: Descent, fit: Fit) -> Uncertainty:
    """Return what `fit` leaves open."""
    model, n = fit.model, fit.model.shape_size
    windows = descent.reweighted(model).windows
    variance = residual_variance(windows)
    shared, directions = standard_errors(descent.poses, fit, variance)
    ends = np.cumsum([0, *(solid.size for solid in model.solids)])
    covariances = tuple(shared[a:b, a:b] for a, b in pairwise(ends))
    misfit = windows.misfit * float(np.clip(model.attenuation, FLAT, FLATTEST)) / FLAT
    # The shape has absorbed about as much of what the model lacks as it has left over.
    absorbed = misfit**2 * signal_chi_squared(model, fit.equations) / n
    wider = standard_errors(descent.poses, fit, HIDDEN_FACETS**2 * variance + absorbed)[0]
    opaque = model.attenuation > FLATTEST
    outlined = opaque or "outlines" in model.effects
    unseen = _unseen(model.solids[0], model.rotations) if outlined else 0.0
    return Uncertainty(
        covariances,
        directions,
        float(np.sqrt(abs(shared[n, n]))),
        misfit,
        _misplaced(model.solids[0], wider[: ends[1], : ends[1]]),
        max(unseen, _missing_wedge(model.rotations)) if opaque else unseen,
    )


def residual_variance(windows: Windows) -> float:
    """Return the variance that errors must allow the weighted residuals."""
    return ROW_VARIANCE * (windows.variance or 1)


def standard_errors(poses: Poses, fit: Fit, variance: float) -> tuple[Array, Array]:
    """Return those of `Poses.errors`. The residuals' `variance` does not widen the priors."""
    model, equations = fit.model, fit.equations
    gauge = model.motions.T * equations.shared.diagonal()[: model.shape_size]
    gauge /= np.linalg.norm(gauge, axis=1, keepdims=True)
    if model.cone and poses.freedom == "axis":
        gauge[[3, 5]] = 0  # Its distance from the axis shows, and trades against its size.
    own = equations.own.copy()
    # Views that differ by more than was expected may also share more, which passes for shape.
    spreads = np.maximum(DEPARTURE_SPREADS, model.departures.std(axis=0, ddof=1))
    own[:, DEPARTURES, DEPARTURES] += np.diag(variance / spreads**2 - DEPARTURE_SPREADS**-2)
    return poses.errors(replace(equations, own=own), model.rotations, gauge, variance)


def _misplaced(solid: Solid, covariance: Array) -> float:
    """Return the volume that the surface's errors are expected to sweep, over the solid's own."""
    skin = solid.skin
    areas = np.linalg.norm(skin.area_vectors, axis=1)
    pushes = np.zeros((len(areas), solid.size + 2))  # On the middle of each triangle.
    columns = skin.handles[..., None] + np.arange(3)
    np.add.at(pushes, (np.arange(len(areas))[:, None, None, None], columns), skin.pushes / 3)
    swept = areas[:, None] * pushes[:, : solid.size]
    moves = swept @ solid.strains[..., 3]  # Moving it as a whole changes no shape.
    swept -= moves @ np.linalg.lstsq(moves, swept)[0]
    volumes = np.sqrt(2 / np.pi * abs(np.vecdot(swept @ covariance, swept)))
    return float(volumes.sum() / solid.measures[0])


def _unseen(solid: Solid, rotations: Array) -> float:
    """Return the share of its hull that could go without changing the outline in any view.

    Outlines only bound a solid, so a fit to them fills the wedge of directions that no view has.
    """
    sharp = replace(solid, rounding=0.0) if isinstance(solid, Faceted) else solid
    points = sharp.skin.triangles.reshape(-1, 3)
    hull = ConvexHull(points)
    corners = points[hull.vertices]
    heights = corners @ outline_normals(rotations, 72).reshape(-1, 3).T
    on_outline = heights > heights.max(axis=0) - ON_OUTLINE * solid.radius
    needed, touching = np.ones(len(corners), bool), on_outline.sum(axis=0)
    for corner in np.argsort(on_outline.sum(axis=1)):
        if (touching > on_outline[corner]).all():
            needed[corner], touching = False, touching - on_outline[corner]
    return float(1 - ConvexHull(corners[needed], qhull_options="QJ").volume / hull.volume)


def _missing_wedge(rotations: Array) -> float:
    """Return the share by which a cylinder's outlines overstate it, across the widest gap."""
    sines = abs(sphere_points(2000) @ rotations[:, 2].T)
    half_gap = np.arcsin(sines.min(axis=1).max())
    return float(2 / np.pi * (np.tan(half_gap) - half_gap))


def measure_errors_of(solid: Solid, covariance: Array) -> Array:
    """Return the errors of the volume and the surface area."""
    slopes = np.array([solid.moved(PROBE * step).measures for step in np.eye(solid.size)])
    slopes = (slopes - solid.moved(np.zeros(solid.size)).measures) / PROBE
    return np.sqrt(abs((slopes.T @ covariance @ slopes).diagonal()))


def sharp_vertices(solid: Faceted, covariance: Array) -> tuple[Array, Array]:
    """Return the (K, 3) vertices with the edges unrounded, and their (3K, 3K) covariance.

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
    """Return how far each four planes are from meeting in a point, and the derivatives of that."""
    normals, offsets = sharp.normals[fours], sharp.offsets[fours]
    weights = np.linalg.svd(normals)[0][..., 3]
    points = (np.linalg.pinv(normals) @ offsets[..., None]).mT
    rows = np.zeros((len(fours), sharp.parts, 3))
    rows[np.arange(len(fours))[:, None], fours] = weights[..., None] * sharp.pushes(fours, points)
    return (weights * offsets).sum(axis=1), rows.reshape(len(fours), -1)
