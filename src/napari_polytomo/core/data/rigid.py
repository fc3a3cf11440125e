"""How a view's pose and the 3D vertices move the vertices in that view's own axes."""

import numpy as np

from ..base.arrays import Array
from ..base.least_squares import NormalEquations

POSE = 5  # A rotation vector in the view's own axes, then the shift.
CROSS = np.cross(np.eye(3)[:, None], np.eye(3))  # CROSS[m, n] = e_m × e_n


def pose_derivatives(turned: Array) -> Array:
    """Return (..., 3, 5) derivatives of q = R v + shift by the pose, where `turned` holds R v."""
    slopes = np.empty((*turned.shape, POSE))
    slopes[..., :3] = (turned @ CROSS.transpose(1, 2, 0).reshape(3, 9)).reshape(*turned.shape, 3)
    slopes[..., 3:] = np.eye(3, 2)
    return slopes


def camera_derivatives(turned: Array, rotations: Array) -> tuple[Array, Array]:
    """Return the derivatives of q: (J, 3K, 3K) by the vertices and (J, 3K, 5) by the pose.

    `turned` (J, K, 3) holds R v.
    """
    views, count, _ = turned.shape
    by_vertices = np.zeros((views, count, 3, count, 3))
    by_vertices[:, np.arange(count), :, np.arange(count)] = rotations
    by_pose = pose_derivatives(turned)
    return by_vertices.reshape(views, 3 * count, -1), by_pose.reshape(views, 3 * count, POSE)


def rigid_gauge(vertices: Array, n_shared: int) -> Array:
    """Return (6, n_shared) rows that rule out a rigid motion of the first 3K parameters."""
    by_pose = pose_derivatives(vertices - vertices.mean(axis=0)).reshape(-1, POSE)
    motions = np.r_[by_pose[:, :3].T, np.tile(np.eye(3), len(vertices))]
    return np.pad(motions, [(0, 0), (0, n_shared - vertices.size)])


def standard_errors(
    equations: NormalEquations, vertices: Array, gauge: Array | None = None
) -> tuple[Array, Array]:
    """Return (K, 3, 3) vertex covariances and (J,) rms direction errors (°), for unit noise.

    The shared parameters start with the vertices and each view's own with its rotation vector.
    `gauge` holds any constraints besides the rigid ones.
    """
    rigid = rigid_gauge(vertices, len(equations.shared))
    shared, own = equations.covariance(rigid if gauge is None else np.r_[rigid, gauge])
    blocks = shared[: vertices.size, : vertices.size].reshape(len(vertices), 3, len(vertices), 3)
    covariances = np.einsum("kakb->kab", blocks)
    # Rounding can turn the huge variance of something undetermined negative.
    covariances = covariances * np.sign(np.einsum("kaa->k", covariances))[:, None, None]
    return covariances, np.degrees(np.sqrt(abs(own[:, 0, 0]) + abs(own[:, 1, 1])))
