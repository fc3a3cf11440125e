"""The step that all particles ask of their shared views, with their own parameters eliminated."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..base.least_squares import NormalEquations, damped
from ..search.poses import Poses

POSE = 3  # Each view's tilt and shift.
DAMPING = 1e-5  # Keeps facets that a view hardly sees from taking up its whole step.
LARGEST_TURN = np.radians(6)


@dataclass(frozen=True, eq=False)
class Pull:
    """One particle's equations for the (tilt, shift) of its `views` and, last, the tilt axis.

    The matrix is ``diag(blocks) − coupling @ carried`` with the axis's terms added, which takes
    room in proportion to the views.
    """

    views: Array
    blocks: Array
    by_axis: Array
    coupling: Array
    carried: Array
    gradient: Array
    variance: float

    @classmethod
    def of(cls, tied: NormalEquations, views: Array, variance: float) -> "Pull":
        """Reduce a particle's equations, tied to the axis, for residuals of this `variance`."""
        pose, local = slice(POSE), slice(POSE, None)
        count, shared = tied.coupling.shape[0], tied.coupling.shape[2] - 2  # It has no trend.
        # Each view's terms over (pose, shared, residual), less what its gain and background take.
        across = np.concatenate(
            [tied.own[:, :, pose], tied.coupling[..., :shared], tied.own_gradient[..., None]],
            axis=2,
        )
        taken = np.linalg.solve(damped(tied.own[:, local, local], DAMPING), across[:, local])
        rows = across[:, pose] - across[:, local, pose].mT @ taken
        common = np.c_[tied.shared[:shared, :shared], tied.shared_gradient[:shared]] - np.einsum(
            "jla,jlb->ab", across[:, local, POSE:-1], taken[..., POSE:], optimize=True
        )
        outer = np.r_[rows[..., POSE:].reshape(count * POSE, shared + 1), common[-1:]]
        shape = damped(
            common[:-1, : shared - 1],
            DAMPING,
            None if tied.stiffness is None else tied.stiffness[: shared - 1],
        )
        coupling = outer[:, : shared - 1]
        carried = np.linalg.solve(shape, coupling.T)
        return cls(
            views,
            rows[..., pose],
            outer[:, -2],
            coupling,
            carried,
            outer[:, -1] - common[:-1, -1] @ carried,
            variance,
        )


def shared_step(pulls: list[Pull], rotations: Array, poses: Poses) -> tuple[Array, Array]:
    """Return (J, 5) steps in the views' rotation vectors and shifts, and the tilts' errors."""
    count = len(rotations)
    matrix, gradient = np.zeros((POSE * count + 1,) * 2), np.zeros(POSE * count + 1)
    for pull in pulls:
        each = POSE * pull.views[:, None] + np.arange(POSE)
        at = np.r_[each.ravel(), -1]
        matrix[each[..., None], each[:, None]] += pull.blocks / pull.variance
        matrix[at, -1] += pull.by_axis / pull.variance
        matrix[-1, at[:-1]] += pull.by_axis[:-1] / pull.variance
        matrix[np.ix_(at, at)] -= pull.coupling @ pull.carried / pull.variance
        gradient[at] += pull.gradient / pull.variance
    tilts = np.arange(0, POSE * count, POSE)
    shown = matrix.diagonal()[tilts] > 0
    if trend := replace(poses, held=False).trend(rotations):
        prior = trend.equations()
        carried = prior.coupling[:, 0] @ np.linalg.inv(damped(prior.shared, 1e-9))
        matrix[np.ix_(tilts, tilts)] += (
            np.diag(prior.own[:, 0, 0]) - carried @ prior.coupling[:, 0].T
        )
        gradient[tilts] += prior.own_gradient[:, 0] - carried @ prior.shared_gradient
    # Turning or moving the whole field changes no image.
    free = np.zeros((4, count, POSE))
    free[0, :, 0], free[1:, :, 1:] = 1, rotations[:, :2].transpose(2, 0, 1)
    free = np.pad(free.reshape(4, -1), [(0, 0), (0, 1)])
    scales = 1e3 * (free**2 @ matrix.diagonal()) / (free**2).sum(axis=1) ** 2
    matrix = damped(matrix, 1e-9) + free.T * scales @ free
    errors = np.sqrt(abs(np.linalg.inv(matrix).diagonal()[tilts]))
    if poses.held:
        matrix[tilts] = matrix[:, tilts] = gradient[tilts] = 0
    step = np.linalg.solve(damped(matrix, 0), gradient)
    step /= max(1, abs(step[tilts]).max() / LARGEST_TURN)
    own = poses.widen(np.r_[step[-1], 0, 0], step[:-1].reshape(count, POSE), rotations)[1]
    return own, np.where(shown, errors, np.pi)
