"""The views of a polyhedron as one tilt series about the 3D y axis."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.least_squares import RIDGE, NormalEquations, damped
from ..data.axis import series_rotations
from ..data.rigid import rigid_gauge
from .model import Model

FREE_MOTIONS = [1, 3, 4, 5]  # Of `rigid_gauge`: a series fixes all but the turn about y and shifts.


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


def series_covariance(tied: NormalEquations, vertices: Array) -> tuple[Array, Array]:
    """The (3K, 3K) covariance of the shape, and (J,) errors in degrees about the mean tilt."""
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
