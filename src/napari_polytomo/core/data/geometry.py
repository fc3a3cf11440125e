"""Where a 3D point lands in each view."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from scipy.spatial.transform import Rotation

from ..base.arrays import Array, Frame, arrays_along


@dataclass(frozen=True, eq=False)
class Geometry:
    """The views of a scan, for a parallel or a cone beam.

    A view has axes of its own: x along the image's columns, y along its rows and z = x × y away
    from the source. The detector is drawn through the 3D origin, so a 3D length is in pixels as
    they appear there. A scan about one axis turns about the 3D y axis: ``rotations[j]`` is the
    detector's attitude times ``tilt_rotations(angle)``.

    Attributes
    ----------
    rotations : (J, 3, 3) array
        Rows (u_x, u_y, d) with d = u_x × u_y the detector's normal, which for a parallel beam
        is the viewing direction.
    shifts : (J, 2) array
        Where the 3D origin lands, px from the image centre.
    magnifications : (J,) array or None
        Each view's factor about where the origin lands; None means 1.
    sources : (J, 3) array or None
        The source as seen from the 3D origin, in each view's own axes, so z is negative. None
        for a parallel beam.
    """

    rotations: Annotated[Array, "J33"]
    shifts: Annotated[Array, "J2"]
    magnifications: Annotated[Array, "J"] | None = None
    sources: Annotated[Array, "J3"] | None = None

    @classmethod
    def in_cone(cls, rotations: Array, shifts: Array, cone: float) -> "Geometry":
        """Return views whose source faces the image centre, 1 / `cone` away; parallel for 0."""
        if not cone:
            return cls(rotations, shifts)
        return cls(rotations, shifts, sources=-np.c_[shifts, np.full(len(shifts), 1 / cone)])

    def centred_on(self, point: Array) -> "Geometry":
        """Return the same views, for coordinates that are measured from a (3,) `point`."""
        return self.moved(np.tile(point, (len(self.shifts), 1)))

    def project(self, points: Array) -> Array:
        """Return (J, K, 2) image positions (x, y) of (K, 3) points, px from the image centre."""
        flat = points @ self.rotations[:, :2].transpose(0, 2, 1)
        if self.sources is not None:
            nearness = (self.rotations[:, 2] @ points.T / self.sources[:, 2:])[..., None]
            flat = (flat - self.sources[:, None, :2] * nearness) / (1 - nearness)
        if self.magnifications is not None:
            flat = flat * self.magnifications[:, None, None]
        return flat + self.shifts[:, None]

    def vectors(self) -> Array:
        """Return (J, 4, 3) vectors in the 3D frame that define each view.

        They are the ray direction (parallel beam) or the source's position (cone beam), the
        position of the image centre, and the steps to the next column and to the next row.
        """
        steps = self.rotations[:, :2]
        if self.magnifications is not None:
            steps = steps / self.magnifications[:, None, None]
        centres = -self.shifts[:, None] @ steps
        beam = self.rotations[:, 2:]
        if self.sources is not None:
            beam = self.sources[:, None] @ self.rotations
        return np.concatenate([beam, centres, steps], axis=1)

    def matrices(self) -> Array:
        """Return (J, 3, 4) matrices from (x, y, z, 1) to `project`'s positions, homogeneous."""
        matrices = np.zeros((len(self.shifts), 3, 4))
        matrices[:, :2, :3], matrices[:, 2, 3] = self.rotations[:, :2], 1
        if self.sources is not None:
            matrices[:, 2, :3] = -self.rotations[:, 2] / self.sources[:, 2:]
            matrices[:, :2, :3] += self.sources[:, :2, None] * matrices[:, 2:, :3]
        if self.magnifications is not None:
            matrices[:, :2] *= self.magnifications[:, None, None]
        matrices[:, :2] += self.shifts[..., None] * matrices[:, 2:]
        return matrices

    def select(self, views: Array) -> "Geometry":
        """Return some of the views."""
        return Geometry(**{name: part[views] for name, part in arrays_along(self, "J").items()})

    def moved(self, offsets: Array) -> "Geometry":
        """Return the views with the object moved in each, by (J, 3) px of its own frame."""
        landed = (self.matrices() @ np.c_[offsets, np.ones(len(offsets))][..., None])[..., 0]
        moved = replace(self, shifts=landed[:, :2] / landed[:, 2:])
        if self.sources is None:
            return moved
        return replace(
            moved,
            magnifications=(1 if self.magnifications is None else self.magnifications)
            / landed[:, 2],
            sources=self.sources - (self.rotations @ offsets[..., None])[..., 0],
        )

    def turned(self, angles_deg: Array) -> "Geometry":
        """Return the same instrument with the object turned further about y, by (J,) angles."""
        return replace(self, rotations=self.rotations @ tilt_rotations(angles_deg))


def frame_centre(frame: Frame | None) -> Array:
    """Return the (x, y) pixel index of the origin; pixel (0, 0) when the frame is unknown."""
    return np.zeros(2) if frame is None else (np.array(frame[::-1], float) - 1) / 2


def tilt_rotations(angles_deg: Array) -> Array:
    """Return (J, 3, 3) views about the y axis, with x' = x cos(angle) + z sin(angle)."""
    return Rotation.from_rotvec(np.outer(np.radians(angles_deg), [0, 1, 0])).as_matrix()


def complete_rotations(image_axes: Array) -> Array:
    """Return the proper (J, 3, 3) rotations nearest to (J, 2, 3) rows (u_x, u_y)."""
    left, _, right = np.linalg.svd(image_axes, full_matrices=False)
    axes = left @ right
    return np.concatenate([axes, np.cross(axes[:, 0], axes[:, 1])[:, None]], axis=1)


def turn_views(rotations: Array, rotation_vectors: Array) -> Array:
    """Turn each view by a (J, 3) rotation vector (radians) given in its own axes."""
    return Rotation.from_rotvec(rotation_vectors).as_matrix() @ rotations


def sphere_points(count: int) -> Array:
    """Return (count, 3) unit vectors spread evenly on a golden spiral, from +z to −z."""
    z = 1 - (2 * np.arange(count) + 1) / count
    around = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.c_[np.sqrt(1 - z**2) * np.cos(around), np.sqrt(1 - z**2) * np.sin(around), z]
