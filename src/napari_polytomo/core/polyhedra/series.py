"""The views of a polyhedron as one tilt series about the 3D y axis."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.least_squares import RIDGE, NormalEquations, damped
from ..data.axis import series_rotations
from ..data.geometry import tilt_rotations
from ..data.rigid import rigid_gauge
from .hull import quick_faces
from .kernels import SHIFT
from .model import Fit, Model, view_products
from .spectra import Spectra
from .templates import best_steps

FREE_MOTIONS = [1, 3, 4, 5]  # Of `rigid_gauge`: a series fixes all but the turn about y and shifts.
PROBE_DEG = 2.0  # A tilt that its view's curvature leaves looser than half this is tried out.


def on_axis(model: Model) -> Model:
    """With views that are nearly a series made exactly one, in the same 3D frame."""
    x, y, _ = model.rotations[:, :, 1].mean(axis=0)
    roll = np.degrees(np.arctan2(-x, y))
    return replace(model, rotations=series_rotations(roll, tilts_of(model.rotations)))


def tilts_of(rotations: Array, near_deg: Array | None = None) -> Array:
    """(J,) degrees about y, within half a turn of `near_deg`, or else of the view before."""
    tilts = np.degrees(np.arctan2(-rotations[:, 2, 0], rotations[:, 2, 2]))
    if near_deg is None:
        return np.unwrap(tilts, period=360)
    return tilts + 360 * np.round((near_deg - tilts) / 360)


def series_covariance(fit: Fit, spectra: Spectra) -> tuple[Array, Array]:
    """The (3K, 3K) covariance of the shape, and (J,) errors in degrees about the mean tilt."""
    tied, vertices = _beyond_first_order(fit, spectra), fit.model.vertices
    motions = rigid_gauge(vertices, len(tied.shared))
    shared = tied.covariance(motions[FREE_MOTIONS])[0]
    inverse = np.linalg.inv(damped(tied.own, RIDGE))
    alone, carried = inverse[:, 0, 0], (inverse @ tied.coupling)[:, 0]
    carried = carried - carried.mean(axis=0)
    variances = (carried @ shared * carried).sum(axis=1)
    variances += alone + (alone.mean() - 2 * alone) / len(alone)
    # How the object lies to the axis is uncertain too, but that is no error of its shape.
    shape = (np.eye(len(shared)) - np.linalg.pinv(motions) @ motions)[: vertices.size]
    return shape @ shared @ shape.T, np.degrees(np.sqrt(abs(variances)))


def _beyond_first_order(fit: Fit, spectra: Spectra) -> NormalEquations:
    """The equations, with a curvature for tilts that change their image only to second order.

    That is so across a mirror plane, as when a crystal lies on a facet at zero tilt.
    """
    own = fit.equations.own.copy()
    errors = np.degrees(np.sqrt(abs(np.linalg.inv(damped(own, RIDGE))[:, 0, 0])))
    loose = np.flatnonzero(errors > PROBE_DEG / 2)
    if len(loose) == 0:
        return fit.equations
    views = np.tile(loose, 2)
    poses = fit.model.select(views)
    turns = tilt_rotations(np.repeat([-PROBE_DEG, PROBE_DEG], len(loose)))
    poses = replace(poses, rotations=poses.rotations @ turns)
    products = view_products(poses, spectra, quick_faces(poses.vertices), views, by_vertices=False)
    costs = products[:, -1, -1] - best_steps(products[:, SHIFT:, SHIFT:], RIDGE)[1]
    rise = costs.reshape(2, -1).min(axis=0) - fit.equations.costs[loose]
    # Where χ² grows as the fourth power, it has risen by 1 at this curvature's standard error.
    beyond = np.sqrt(np.maximum(rise - (PROBE_DEG / errors[loose]) ** 2, 0))
    own[loose, 0, 0] += beyond / np.radians(PROBE_DEG) ** 2
    return replace(fit.equations, own=own)
