"""The linear steps of section III-C: rank-3 factors, their metric upgrade, and the points.

Leading axes are batches, so that pairing can try many hypotheses in one call.
"""

import numpy as np

from ..base.arrays import Array
from ..data.geometry import complete_rotations
from ..data.points import is_seen

POINTS_PER_VIEW = 4  # Three points fit a pose and its reflection in their plane equally well.
VIEWS_PER_POINT = 2
RIDGE = 1e-13  # Relative; what the data leave free goes to zero, and the verdict names it.
GUESSED_SPREAD = 0.05  # sin² of 13°: how far apart views are put when noise hides their spread.
GAP_SWEEPS = 20  # Enough to hand a fair start to the refinement, which does the rest.


def affine_motion(positions: Array) -> Array:
    """Return (J, 2, 3) image axes, up to one linear map, from (J, K, 2) positions with NaN gaps.

    Views that share too few points with the others come back as NaN.
    """
    seen = is_seen(positions)
    motion = np.full((len(positions), 2, 3), np.nan)
    views, tracks = _largest_complete_block(seen)
    if views.sum() < VIEWS_PER_POINT or tracks.sum() < POINTS_PER_VIEW:
        return motion
    block = positions[views][:, tracks]
    shifts = np.zeros((len(positions), 2))
    shifts[views] = block.mean(axis=1)
    motion[views] = leading_motion(block - shifts[views][:, None])
    sweeps = 0 if seen.all() else GAP_SWEEPS
    while sweeps:
        tracks = seen[views].sum(axis=0) >= VIEWS_PER_POINT
        known = seen & tracks
        offsets = np.where(known[..., None], positions - shifts[:, None], 0)
        points = triangulate(motion[views], offsets[views], known[views])
        before, views = views, views | (known.sum(axis=1) >= POINTS_PER_VIEW)
        design = np.c_[points / points.std(), np.ones(len(points))] * known[views][..., None]
        targets = np.where(known[..., None], positions, 0)[views]
        cameras = solve_damped(design.mT @ design, design.mT @ targets)
        motion[views], shifts[views] = cameras[:, :3].mT / points.std(), cameras[:, 3]
        sweeps -= (views == before).all()
    return motion


def leading_motion(centred: Array) -> Array:
    """Return the (..., J, 2, 3) leading singular vectors of Ω, from (..., J, K, 2) positions."""
    *batch, n_views, n_points, _ = centred.shape
    omega = centred.mT.reshape(*batch, 2 * n_views, n_points)
    return np.linalg.svd(omega, full_matrices=False)[0][..., :3].reshape(*batch, n_views, 2, 3)


def upgrade_metric(motion: Array) -> Array:
    """Return (..., J, 3, 3) rotations from (..., J, 2, 3) affine image axes (Theorem 1).

    The paper asks for unit axes only. Asking for perpendicular ones too keeps the system regular
    for views about one axis.
    """
    axes = _orthonormal_axes(motion)
    return complete_rotations(axes.reshape(-1, 2, 3)).reshape(*axes.shape[:-2], 3, 3)


def upgrade_angles(motion: Array) -> Array:
    """Return (J,) radians from (J, 2) affine detector axes: the same for views of a plane."""
    x, y = _orthonormal_axes(motion[:, None])[:, 0].T
    return np.arctan2(y, x)


def _orthonormal_axes(motion: Array) -> Array:
    """Return (..., J, R, D) axes under the linear map that makes each view's most orthonormal.

    Where noise leaves no real map, a small spread of the views is guessed.
    """
    *batch, n_views, n_axes, size = motion.shape
    motion = np.linalg.qr(motion.reshape(*batch, -1, size))[0].reshape(motion.shape)
    left, right = np.triu_indices(n_axes)
    products = motion[..., left, :, None] * motion[..., right, None, :]
    design = (products + products.mT).reshape(*batch, -1, size**2) / 2
    wanted = np.tile(left == right, n_views)[:, None]
    metric = solve_damped(design.mT @ design, design.mT @ wanted).reshape(*batch, size, size)
    values, vectors = np.linalg.eigh(metric + metric.mT)
    largest = abs(values).max(axis=-1, keepdims=True)
    values = np.where(values > RIDGE * largest, values, GUESSED_SPREAD * largest) / 2
    return np.asarray(motion @ (vectors * np.sqrt(values)[..., None, :])[..., None, :, :])


def triangulate(axes: Array, offsets: Array, seen: Array) -> Array:
    """Return the (..., K, 3) least-squares points behind (..., J, K, 2) shift-free positions.

    `axes` are (..., J, 2, 3), and `seen` (..., J, K) says which positions count.
    """
    normal = seen.mT.astype(float) @ (axes.mT @ axes).reshape(*axes.shape[:-2], 9)
    pull = (np.where(seen[..., None], offsets, 0) @ axes).sum(axis=-3)
    return solve_damped(normal.reshape(*normal.shape[:-1], 3, 3), pull[..., None])[..., 0]


def solve_damped(normal: Array, right: Array) -> Array:
    """Solve batches of normal equations that may be singular."""
    trace = np.einsum("...ii->...", normal)[..., None, None]
    return np.linalg.solve(normal + (RIDGE * trace + (trace == 0)) * np.eye(len(normal.T)), right)


def _largest_complete_block(seen: Array) -> tuple[Array, Array]:
    """Return masks of views and tracks with no gap, chosen greedily for spare equations."""
    tracks = seen[seen.sum(axis=1).argmax()].copy()
    best, most = (np.zeros(len(seen), bool), tracks.copy()), 0
    while tracks.sum() >= POINTS_PER_VIEW:
        missing = (~seen[:, tracks]).sum(axis=1)
        views = missing == 0
        spare = (views.sum() - 1) * (tracks.sum() - 3)
        if spare > most:
            best, most = (views, tracks.copy()), spare
        if views.all():
            break
        nearest = missing == missing[~views].min()
        tracks[np.where(tracks, (~seen[nearest]).sum(axis=0), -1).argmax()] = False
    return best
