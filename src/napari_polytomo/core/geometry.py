"""Where a 3D point lands in each view."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from .arrays import Array, Frame


@dataclass(frozen=True, eq=False)
class Geometry:
    """The views of a scan.

    Attributes
    ----------
    rotations : (J, 3, 3) array
        Rows (u_x, u_y, d) with d = u_x × u_y the viewing direction.
    shifts : (J, 2) array
        Where the 3D origin lands, px from the image centre.
    """

    rotations: Array
    shifts: Array

    def project(self, points: Array) -> Array:
        """(K, 3) points to (J, K, 2) image positions (x, y), px from the image centre."""
        return points @ self.rotations[:, :2].transpose(0, 2, 1) + self.shifts[:, None]


def frame_centre(frame: Frame | None) -> Array:
    """The (x, y) pixel index of the origin; pixel (0, 0) when the frame is unknown."""
    return np.zeros(2) if frame is None else (np.array(frame[::-1], float) - 1) / 2


def tilt_rotations(angles_deg: Array) -> Array:
    """(J, 3, 3) views about the y axis, with x' = x cos(angle) + z sin(angle)."""
    return Rotation.from_euler("y", np.c_[angles_deg], degrees=True).as_matrix()


def complete_rotations(image_axes: Array) -> Array:
    """The proper (J, 3, 3) rotations nearest to (J, 2, 3) rows (u_x, u_y)."""
    left, _, right = np.linalg.svd(image_axes, full_matrices=False)
    axes = left @ right
    return np.concatenate([axes, np.cross(axes[:, 0], axes[:, 1])[:, None]], axis=1)


def turn_views(rotations: Array, rotation_vectors: Array) -> Array:
    """Turn each view by a (J, 3) rotation vector (radians) given in its own axes."""
    return Rotation.from_rotvec(rotation_vectors).as_matrix() @ rotations
