"""A tilt series as a model: every view is one roll of the detector times a tilt about y.

A fit works out its equations for free views, whose own parameters start with a rotation vector.
`tie_to_axis` restricts those equations to a series, and `untie_step` widens the step again.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from ..base.least_squares import NormalEquations
from .geometry import tilt_rotations

LONG_SERIES = 8  # Steps.


@dataclass(frozen=True, eq=False)
class Series:
    """The series nearest to some views: ``rotations @ turn.T`` is about ``series.rotations``.

    Attributes
    ----------
    roll_deg
        Of the tilt axis from the image's y axis, within ±90°.
    tilts_deg : (J,) array
        With an arbitrary zero.
    turn : (3, 3) array
        The rotation that puts the object's tilt axis along y.
    scatter_deg
        The rms angle between the views and the series.
    """

    roll_deg: float
    tilts_deg: Array
    turn: Array
    scatter_deg: float

    @property
    def rotations(self) -> Array:
        """(J, 3, 3)."""
        return series_rotations(self.roll_deg, self.tilts_deg)


def series_rotations(roll_deg: float, tilts_deg: Array) -> Array:
    """(J, 3, 3) views about the object's y axis, which the images show turned by `roll_deg`."""
    return Rotation.from_euler("z", roll_deg, degrees=True).as_matrix() @ tilt_rotations(tilts_deg)


def series_tilts(rotations: Array) -> Array:
    """(J,) tilts in degrees of views about the y axis, with no jump of over half a turn."""
    return np.degrees(np.unwrap(np.arctan2(-rotations[:, 2, 0], rotations[:, 2, 2])))


def in_order(tilts_deg: Array, slack_deg: float = 3.0) -> bool:
    """Whether the series only ever turns one way, but for the odd slip in a long one."""
    steps = (np.diff(tilts_deg) + 180) % 360 - 180
    steps *= np.sign(steps.sum())
    slack = max(slack_deg, np.median(steps) * (len(steps) >= LONG_SERIES))
    return bool(steps.min() > -slack and (steps < -slack_deg).mean() < 0.15)


def nearest_series(rotations: Array) -> Series:
    """Describe (J, 3, 3) views as one series, however badly that suits them."""
    # The axis is the one direction of the object that lands alike in every view.
    in_image, _, in_object = np.linalg.svd(rotations[:, :2].mean(axis=0))
    sign = 1 if in_image[1, 0] >= 0 else -1
    (x, y), axis = sign * in_image[:, 0], sign * in_object[0]
    roll = float(np.degrees(np.arctan2(-x, y)))
    turn = Rotation.align_vectors([0, 1, 0], axis)[0].as_matrix()
    upright = series_rotations(roll, np.zeros(1)).mT @ rotations @ turn.T
    sines, cosines = upright[:, 0, 2] - upright[:, 2, 0], upright[:, 0, 0] + upright[:, 2, 2]
    tilts = np.degrees(np.unwrap(np.arctan2(sines, cosines)))
    misses = Rotation.from_matrix(upright @ tilt_rotations(tilts).mT).magnitude()
    return Series(roll, tilts, turn, float(np.degrees(np.sqrt(np.mean(misses**2)))))


def tie_to_axis(free: NormalEquations, rotations: Array) -> NormalEquations:
    """With the roll as a last shared parameter, and a tilt in place of each rotation vector."""
    size = free.own.shape[1]
    chain = np.eye(size)[:, 2:].copy()
    chain[:3, 0] = rotations[0, :, 1]
    by_roll = free.coupling[:, 2].sum(axis=0)
    roll = free.own[:, 2, 2].sum()
    shared = np.full((len(by_roll) + 1,) * 2, roll)
    shared[:-1, :-1], shared[-1, :-1], shared[:-1, -1] = free.shared, by_roll, by_roll
    return NormalEquations(
        free.costs,
        shared,
        np.append(free.shared_gradient, free.own_gradient[:, 2].sum()),
        chain.T @ free.own @ chain,
        free.own_gradient @ chain,
        chain.T @ np.concatenate([free.coupling, free.own[..., 2:3]], axis=-1),
        None if free.stiffness is None else np.append(free.stiffness, roll),
    )


def untie_step(shared: Array, own: Array, rotations: Array) -> tuple[Array, Array]:
    """A step of tied equations as one of free views, which keeps them exactly in a series."""
    # The product of the roll's and the tilt's quaternions, written out since every step needs it.
    (x, y, z), c, s = rotations[0, :, 1], np.cos(shared[-1] / 2), np.sin(shared[-1] / 2)
    cosines, sines = np.cos(own[:, :1] / 2), np.sin(own[:, :1] / 2)
    vectors = sines * [c * x - s * y, c * y + s * x, c * z] + cosines * [0, 0, s]
    halves = np.arctan2(np.linalg.norm(vectors, axis=1, keepdims=True), c * cosines - s * z * sines)
    return shared[:-1], np.hstack([2 * vectors / np.sinc(halves / np.pi), own[:, 1:]])
