"""Refine points and poses against 2D positions: section IV-B, then a joint adjustment."""

from functools import partial

import numpy as np

from ..base.arrays import Array
from ..base.least_squares import NormalEquations, minimise
from ..data.geometry import Geometry, turn_views
from ..data.points import is_seen
from ..data.rigid import POSE, pose_derivatives
from .metric import triangulate

SWEEPS = 5  # Alternation gains fast at first and then crawls; the joint adjustment finishes.
Model = tuple[Array, Geometry]
"""(K, 3) points and the views of them."""


def place_points(positions: Array, rotations: Array) -> Model:
    """Return the least-squares points, with mean zero, and shifts for the given rotations."""
    seen = is_seen(positions)
    axes = rotations[:, :2]
    shifts = np.nanmean(positions, axis=1)
    points = triangulate(axes, positions - shifts[:, None], seen)
    if not seen.all():
        # A view's centroid is then not the origin. The problem is linear: one step solves it.
        equations = linearise(positions, (points, Geometry(rotations, shifts)), turning=False)
        moves, own = equations.step(1e-12)
        points, shifts = points + moves.reshape(-1, 3), shifts + own[:, 3:]
    return centred((points, Geometry(rotations, shifts)))


def alternate(positions: Array, model: Model) -> Model:
    """Update u_y, the points and u_x in turn, each in closed form, as in section IV-B.

    The axes keep unit length, where the paper relaxes that. Its two steps cannot turn a view in
    its own plane, so a third does.
    """
    seen = is_seen(positions)[..., None]
    for _ in range(SWEEPS):
        points, geometry = model
        rotations = geometry.rotations
        targets = np.where(seen, positions - geometry.shifts[:, None], 0)
        for axis, about in ((1, [-1, 0, 0]), (0, [0, 1, 0])):
            camera = seen * (points @ rotations.mT)
            tilts = _best_tilts(camera[..., axis] + 1j * camera[..., 2], targets[..., axis])
            rotations = turn_views(rotations, np.outer(tilts, about))
        landed = points @ (rotations[:, 0] + 1j * rotations[:, 1]).T
        spins = np.angle((landed.T.conj() * (targets @ [1, 1j])).sum(axis=1))
        model = place_points(positions, turn_views(rotations, np.outer(spins, [0, 0, 1])))
    return model


def adjust(positions: Array, model: Model, iterations: int = 50, tolerance: float = 1e-8) -> Model:
    """Return the nearest minimum of the reprojection error over all points and poses at once."""

    def advance(state: Model, moves: Array, own: Array) -> Model:
        points, geometry = state
        rotations = turn_views(geometry.rotations, own[:, :3])
        return points + moves.reshape(-1, 3), Geometry(rotations, geometry.shifts + own[:, 3:])

    equations = partial(linearise, positions)
    model, _ = minimise(model, equations, advance, iterations=iterations, tolerance=tolerance)
    return centred(model)


def linearise(positions: Array, model: Model, turning: bool = True) -> NormalEquations:
    """Return normal equations in the points, and in each view's rotation vector and shift."""
    points, geometry = model
    n_views, n_points, _ = positions.shape
    seen = is_seen(positions)
    residuals = np.where(seen[..., None], positions - geometry.project(points), 0)
    axes = geometry.rotations[:, :2]
    own = pose_derivatives(points @ geometry.rotations.mT)[..., :2, :] * seen[..., None, None]
    own[..., :3] *= turning
    rows = own.reshape(n_views, -1, POSE)
    shared = np.zeros((n_points, 3, n_points, 3))
    each = np.arange(n_points)
    shared[each, :, each] = (seen.T @ (axes.mT @ axes).reshape(-1, 9)).reshape(-1, 3, 3)
    return NormalEquations(
        (residuals**2).sum(axis=(1, 2)),
        shared.reshape(3 * n_points, -1),
        (residuals @ axes).sum(axis=0).ravel(),
        rows.mT @ rows,
        (rows.mT @ residuals.reshape(n_views, -1, 1))[..., 0],
        (own.transpose(0, 3, 1, 2) @ axes[:, None]).reshape(n_views, POSE, -1),
    )


def spare_equations(seen: Array) -> int:
    """Return how many more coordinates the (J, K) mask holds than points and poses can absorb."""
    return int(2 * seen.sum() - POSE * seen.any(axis=1).sum() - 3 * seen.any(axis=0).sum() + 6)


def _best_tilts(points: Array, targets: Array) -> Array:
    """Return for each view the t that minimises Σ (Re(points · exp(−it)) − targets)².

    The cost is a trigonometric polynomial of degree two, so exp(it) solves a quartic.
    """
    second, first = (points**2).sum(axis=1), 2 * (points * targets).sum(axis=1)
    second = np.where(second == 0, 1e-12, second)
    companion = np.tile(np.eye(4, k=-1, dtype=complex), (len(points), 1, 1))
    companion[:, 0] = np.c_[first.conj(), 0 * first, -first, second] / second.conj()[:, None]
    tilts = np.c_[np.zeros(len(points)), np.angle(np.linalg.eigvals(companion))]
    landed = (points[:, None] * np.exp(-1j * tilts)[..., None]).real
    best = ((landed - targets[:, None]) ** 2).sum(axis=-1).argmin(axis=1)
    return tilts[np.arange(len(points)), best]


def centred(model: Model) -> Model:
    """Return the same views of the same points, measured from their mean."""
    points, geometry = model
    centre = points.mean(axis=0)
    return points - centre, geometry.centred_on(centre)
