"""A tilt series as a model: every view is one tilt-axis angle times a tilt about y."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from .geometry import tilt_rotations

LONG_SERIES = 8  # Steps.


@dataclass(frozen=True, eq=False)
class Series:
    """The series nearest to some views: ``rotations @ turn.T`` is about ``series.rotations``.

    Attributes
    ----------
    axis_deg
        Of the tilt axis from the image's y axis, within ±90°.
    tilts_deg : (J,) array
        With an arbitrary zero.
    turn : (3, 3) array
        The rotation that puts the object's tilt axis along y.
    scatter_deg
        The rms angle between the views and the series.
    """

    axis_deg: float
    tilts_deg: Array
    turn: Array
    scatter_deg: float

    @property
    def rotations(self) -> Array:
        """(J, 3, 3)."""
        return series_rotations(self.axis_deg, self.tilts_deg)


def series_rotations(axis_deg: float, tilts_deg: Array) -> Array:
    """Return (J, 3, 3) views about the object's y axis, which the images show turned."""
    return Rotation.from_euler("z", axis_deg, degrees=True).as_matrix() @ tilt_rotations(tilts_deg)


def series_tilts(rotations: Array) -> Array:
    """Return (J,) tilts in degrees of views about the y axis, with no jump of over half a turn."""
    return np.degrees(np.unwrap(np.arctan2(-rotations[:, 2, 0], rotations[:, 2, 2])))


def series_axis_deg(rotations: Array) -> float:
    """Return the tilt-axis angle in degrees of views about the y axis."""
    x, y, _ = rotations[:, :, 1].mean(axis=0)
    return float(np.degrees(np.arctan2(-x, y)))


def wrapped(angles_deg: Array | float) -> Array:
    """Return the angles within ±180°."""
    return np.asarray((angles_deg + 180) % 360 - 180)


def about_mean(angles_deg: Array) -> Array:
    """Return the angles from their circular mean, within ±180°."""
    return wrapped(angles_deg - np.angle(np.exp(1j * np.radians(angles_deg)).sum(), deg=True))


def in_one_turn(tilts_deg: Array) -> Array:
    """Return the tilts within a turn that begins after the widest gap between them."""
    around = np.sort(tilts_deg % 360)
    first = around[np.diff(around, prepend=around[-1] - 360).argmax()] - 1e-6
    return np.asarray((tilts_deg - first) % 360 + first)


def tilt_gap_deg(first: Array, second: Array) -> float:
    """Return the rms difference of two series, whatever their zero and sense."""
    return float(min(about_mean(first - second).std(), about_mean(first + second).std()))


def in_order(tilts_deg: Array, slack_deg: float = 3.0) -> bool:
    """Return whether the series only ever turns one way, but for the odd slip in a long one."""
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
    angle = float(np.degrees(np.arctan2(-x, y)))
    turn = Rotation.align_vectors([0, 1, 0], axis)[0].as_matrix()
    upright = series_rotations(angle, np.zeros(1)).mT @ rotations @ turn.T
    sines, cosines = upright[:, 0, 2] - upright[:, 2, 0], upright[:, 0, 0] + upright[:, 2, 2]
    tilts = np.degrees(np.unwrap(np.arctan2(sines, cosines)))
    misses = Rotation.from_matrix(upright @ tilt_rotations(tilts).mT).magnitude()
    return Series(angle, tilts, turn, float(np.degrees(np.sqrt(np.mean(misses**2)))))
