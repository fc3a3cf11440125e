"""The step that all particles ask of their shared views, with their own parameters eliminated."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.least_squares import NormalEquations, damped

POSE = 3  # Each view's tilt and shift.
DAMPING = 1e-5  # Keeps facets that a view hardly sees from taking up its whole step.
LARGEST_TURN = np.radians(6)


@dataclass(frozen=True, eq=False)
class Pull:
    """One particle's equations for the (tilt, shift) of its `views` and, last, the roll.

    The matrix is ``diag(blocks) − coupling @ carried`` with the roll's terms added, which takes
    room in proportion to the views.
    """

    views: Array
    blocks: Array
    by_roll: Array
    coupling: Array
    carried: Array
    gradient: Array
    variance: float

    @classmethod
    def of(cls, tied: NormalEquations, views: Array, variance: float) -> "Pull":
        """From a particle's equations, tied to the axis, whose residuals have this `variance`."""
        pose, local = slice(POSE), slice(POSE, None)
        count, shared = tied.coupling.shape[0], tied.coupling.shape[2]
        # Each view's terms over (pose, shared, residual), less what its gain and background take.
        across = np.concatenate(
            [tied.own[:, :, pose], tied.coupling, tied.own_gradient[..., None]], axis=2
        )
        taken = np.linalg.solve(damped(tied.own[:, local, local], DAMPING), across[:, local])
        rows = across[:, pose] - across[:, local, pose].mT @ taken
        common = np.c_[tied.shared, tied.shared_gradient] - np.einsum(
            "jla,jlb->ab", across[:, local, POSE:-1], taken[..., POSE:], optimize=True
        )
        outer = np.r_[rows[..., POSE:].reshape(count * POSE, shared + 1), common[-1:]]
        shape = damped(
            common[:-1, : shared - 1],
            DAMPING,
            None if tied.stiffness is None else tied.stiffness[:-1],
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


def shared_step(pulls: list[Pull], rotations: Array) -> tuple[float, Array, Array]:
    """The step in roll, (J, 3) steps in tilt and shift, and the tilts' errors, all in radians."""
    count = len(rotations)
    matrix, gradient = np.zeros((POSE * count + 1,) * 2), np.zeros(POSE * count + 1)
    for pull in pulls:
        each = POSE * pull.views[:, None] + np.arange(POSE)
        at = np.r_[each.ravel(), -1]
        matrix[each[..., None], each[:, None]] += pull.blocks / pull.variance
        matrix[at, -1] += pull.by_roll / pull.variance
        matrix[-1, at[:-1]] += pull.by_roll[:-1] / pull.variance
        matrix[np.ix_(at, at)] -= pull.coupling @ pull.carried / pull.variance
        gradient[at] += pull.gradient / pull.variance
    # Turning or moving the whole field changes no image.
    free = np.zeros((4, count, POSE))
    free[0, :, 0], free[1:, :, 1:] = 1, rotations[:, :2].transpose(2, 0, 1)
    free = np.pad(free.reshape(4, -1), [(0, 0), (0, 1)])
    scales = 1e3 * (free**2 @ matrix.diagonal()) / (free**2).sum(axis=1) ** 2
    covariance = np.linalg.inv(damped(matrix, 1e-9) + free.T * scales @ free)
    step = covariance @ gradient
    steps = step[:-1].reshape(count, POSE)
    shrink = 1 / max(1, abs(steps[:, 0]).max() / LARGEST_TURN)
    errors = np.sqrt(abs(covariance.diagonal()[:-1:POSE]))
    return (
        shrink * float(step[-1]),
        shrink * steps,
        np.where(matrix.diagonal()[:-1:POSE] > 0, errors, np.pi),
    )
