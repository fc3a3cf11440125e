"""The unknowns of a scan about one axis, and how they move the markers' images.

A marker is lifted along y and turned about it by the view's angle, the axis is leant by `TILT`,
and the result is projected, magnified, displaced, turned by the tilt-axis angle and shifted, in
that order. `PERSPECTIVE` is one over the source distance, so the parallel beam is an ordinary point
of the model and not a limit. `SLIDE` is the share of each view's motion along the axis that is only
the image's; the rest is the object's, as in a helical scan. Only perspective tells the two apart.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from ...base.arrays import Array
from ...data.geometry import Geometry, tilt_rotations

# Columns of `rig`, which all views share. A slant is the source's offset over its distance.
SHIFT_X, SHIFT_Y, AXIS, TILT, PERSPECTIVE, SLANT_X, SLANT_Y, SLIDE = range(8)
# Columns of `views`. All but the angle are departures from a steady stage.
ANGLE, ACROSS, ALONG, WOBBLE, ZOOM = range(5)
N_RIG, N_OWN = 8, 5
MIN_DEPTH = 0.05  # Of the source distance; keeps a wild trial step from passing the source.


@dataclass(frozen=True, eq=False)
class Bundle:
    """(K, 3) markers, the (8,) rig and (J, 5) views, in px and radians."""

    markers: Array
    rig: Array
    views: Array

    @classmethod
    def steady(cls, markers: Array, shift: Array, axis: float, angles: Array) -> "Bundle":
        """Return a parallel beam and a perfectly steady stage at (J,) angles."""
        rig = np.r_[shift, axis, np.zeros(N_RIG - TILT)]
        return cls(markers, rig, np.outer(angles, np.eye(N_OWN)[ANGLE]))

    @property
    def angles(self) -> Array:
        """(J,) radians."""
        return self.views[:, ANGLE]

    def select(self, views: Array | slice, markers: Array | slice = slice(None)) -> "Bundle":
        """Return some of the views and markers."""
        return Bundle(self.markers[markers], self.rig, self.views[views])

    def upright(self, positions: Array) -> Array:
        """Return (J, n, 2) image positions as (J, 2, n) coordinates across and along the axis."""
        return self._to_upright() @ (positions - self.rig[:AXIS]).mT

    def predict(self) -> Array:
        """Return (J, 2, K) positions of the markers, to compare with `upright` ones."""
        return self._displaced(self._stages()[-1])

    def project(self) -> Array:
        """Return (J, K, 2) image positions."""
        return self.predict().mT @ self._to_upright() + self.rig[:AXIS]

    def linearised(self, positions: Array) -> Array:
        """Return (J, 17, 2, K) derivatives by marker (3), rig (8) and view (5), then residuals."""
        x, z, height, depth, divisor, flat = self._stages()
        tilt_cos, tilt_sin = np.cos(self.rig[TILT]), np.sin(self.rig[TILT])
        cos, sin = np.cos(self.angles)[:, None, None], np.sin(self.angles)[:, None, None]
        zoom = np.exp(self.views[:, ZOOM, None, None])
        gain, predicted = zoom / divisor, self._displaced(flat)
        by_x, by_height = gain * [[1], [0]], gain * [[0], [1]]
        by_depth = gain * (self.rig[SLANT_X:SLIDE, None] - self.rig[PERSPECTIVE] * flat)
        by_z = by_depth * tilt_cos - by_height * tilt_sin

        columns = np.empty((len(flat), 3 + N_RIG + N_OWN + 1, *flat.shape[1:]))
        marker, rig, own = np.split(columns.swapaxes(0, 1), [3, 3 + N_RIG])
        marker[0] = by_x * cos - by_z * sin
        marker[1] = by_height * tilt_cos + by_depth * tilt_sin
        marker[2] = by_x * sin + by_z * cos
        rig[:AXIS] = self._to_upright().transpose(2, 0, 1)[..., None]
        rig[AXIS] = own[WOBBLE] = predicted[:, ::-1] * [[-1], [1]]
        rig[TILT] = by_depth * height - by_height * depth
        rig[PERSPECTIVE] = -gain * flat * depth
        rig[SLANT_X], rig[SLANT_Y] = by_x * depth, by_height * depth
        own[ANGLE] = by_x * z - by_z * x
        slid = [[0], [1]] - marker[1]
        rig[SLIDE] = slid * self.views[:, ALONG, None, None]
        own[ACROSS], own[ALONG] = [[1], [0]], marker[1] + self.rig[SLIDE] * slid
        own[ZOOM] = zoom * flat
        own[-1] = self.upright(positions) - predicted
        return columns

    def geometry(self) -> Geometry:
        """Return the same views in the shared type. The perspective must not be negative."""
        axes, turns, sources = self.rig[AXIS] + self.views[:, WOBBLE], self._to_upright(), None
        attitudes = Rotation.from_euler("xz", np.c_[np.full_like(axes, self.rig[TILT]), axes])
        if self.rig[PERSPECTIVE] > 0:
            slants = self.rig[SLANT_X:SLIDE] @ turns
            sources = np.c_[slants, -np.ones_like(axes)] / self.rig[PERSPECTIVE]
        return Geometry(
            attitudes.as_matrix() @ tilt_rotations(np.degrees(self.angles)),
            (self._displaced(0).mT @ turns)[:, 0] + self.rig[:AXIS],
            np.exp(self.views[:, ZOOM]),
            sources,
        ).moved(np.outer(self.views[:, ALONG], [0, 1 - self.rig[SLIDE], 0]))

    def mirrored(self) -> "Bundle":
        """Return the reflection in depth: the same images, with opposite sense and perspective."""
        rig, views = self.rig * [1, 1, 1, -1, -1, -1, -1, 1], self.views * [-1, 1, 1, 1, 1]
        return Bundle(self.markers * [1, 1, -1], rig, views)

    def upended(self) -> "Bundle":
        """Return it with the axis pointing the other way: the same images, with opposite sense."""
        rig, views = self.rig * [1, 1, 1, -1, 1, -1, -1, 1], self.views * [-1, -1, -1, 1, 1]
        rig[AXIS] += np.pi
        return Bundle(self.markers * [-1, -1, 1], rig, views)

    def rezeroed(self, offset: float) -> "Bundle":
        """Return the same images, with `offset` added to every angle."""
        markers = self.markers @ tilt_rotations(np.degrees([offset]))[0]
        return replace(self, markers=markers, views=self.views + offset * np.eye(N_OWN)[ANGLE])

    def _to_upright(self) -> Array:
        axes = self.rig[AXIS] + self.views[:, WOBBLE]
        cos, sin = np.cos(axes), np.sin(axes)
        return np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)

    def _displaced(self, flat: Array | float) -> Array:
        shifts = self.views[:, ACROSS:WOBBLE] * [1, self.rig[SLIDE]]
        return np.exp(self.views[:, ZOOM, None, None]) * flat + shifts[..., None]

    def _stages(self) -> tuple[Array, ...]:
        """Return (J, 1, K) x and z turned, height and depth leant, the divisor, and the image."""
        cos, sin = np.cos(self.angles)[:, None, None], np.sin(self.angles)[:, None, None]
        tilt_cos, tilt_sin = np.cos(self.rig[TILT]), np.sin(self.rig[TILT])
        first, y, last = self.markers.T
        y = y + self.views[:, ALONG, None, None] * (1 - self.rig[SLIDE])
        x, z = first * cos + last * sin, last * cos - first * sin
        height, depth = y * tilt_cos - z * tilt_sin, y * tilt_sin + z * tilt_cos
        divisor = np.maximum(1 + self.rig[PERSPECTIVE] * depth, MIN_DEPTH)
        slanted = np.concatenate([x, height], axis=1) + self.rig[SLANT_X:SLIDE, None] * depth
        return x, z, height, depth, divisor, slanted / divisor
