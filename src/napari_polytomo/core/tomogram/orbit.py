"""A scan's measured views as an ideal detector would see them, and the space that they cover."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Array, Frame
from ..data.calibration import scanned_arc
from ..data.geometry import Geometry, frame_centre

OFFSET_DETECTOR = 0.05  # Of the width. An axis nearer the middle than this counts as centred.
FULL_TURN = np.radians(340)  # One step short of a turn, with coarse steps.
WEDGE = np.radians(15)  # Of a half turn. With more unscanned, the scan is a tilt series.
HELICAL = 0.05  # Of the height: a rise per turn that is more than drift.


@dataclass(frozen=True, eq=False)
class Orbit:
    """J views on an ideal detector, which stands upright on the axis and faces the beam.

    A point (x, y, z) from `centre` has the depth ``z cos(angle) − x sin(angle)`` and lands at::

        u = (x cos(angle) + z sin(angle)) / (1 + convergence × depth)
        v = (y + slope × depth) / (1 + convergence × depth)
    """

    centre: Array  # The point of the axis that is seen at the middle of the images, on average.
    angles: Array  # (J,) radians.
    convergences: Array  # (J,) one over the distance to the source; 0 for a parallel beam.
    slopes: Array  # (J,) how far the ray through the centre falls in a unit of depth.
    warps: Array  # (J, 3, 3) from (u, v, 1) to the measured image's homogeneous (column, row).
    frame: Frame
    scanned: Array  # The angles of all views, also of those that `select` has left out.

    @classmethod
    def about(cls, centre: Array, geometry: Geometry, frame: Frame) -> "Orbit":
        """Return the views of `geometry`, about the line along y through `centre`."""
        beam = geometry.vectors()[:, 0]
        rays = beam if geometry.sources is None else centre - beam
        angles, lengths = np.arctan2(-rays[:, 0], rays[:, 2]), np.hypot(rays[:, 0], rays[:, 2])
        detectors = np.zeros((len(rays), 4, 3))
        detectors[:, 0, 0], detectors[:, 2, 0] = np.cos(angles), np.sin(angles)
        detectors[:, 1, 1], detectors[:, :, 2] = 1, [*centre, 1]
        warps = geometry.matrices() @ detectors
        warps[:, :2] += frame_centre(frame)[:, None] * warps[:, 2:]
        convergences = (geometry.sources is not None) / lengths
        return cls(centre, angles, convergences, -rays[:, 1] / lengths, warps, frame, angles)

    def select(self, views: Array) -> "Orbit":
        """Return some of the views."""
        per_view = ("angles", "convergences", "slopes", "warps")
        return replace(self, **{name: getattr(self, name)[views] for name in per_view})

    @cached_property
    def middles(self) -> Array:
        """(J, 2) where the middle of each image lies on the ideal detector."""
        middles = np.linalg.inv(self.warps) @ [*frame_centre(self.frame), 1]
        return middles[:, :2] / middles[:, 2:]

    @cached_property
    def axis_is_vertical(self) -> bool:
        """Whether the axis is nearer the images' columns than their rows."""
        x, y = self._axis_direction
        return bool(y >= x)

    @cached_property
    def sides(self) -> tuple[float, float]:
        """How far an image reaches through its middle, along the axis and across it."""
        height, width = self.frame
        x, y = self._axis_direction + 1e-9
        return min(height / y, width / x), min(width / y, height / x)

    @property
    def has_wedge(self) -> bool:
        """Whether the views fall well short of a half turn."""
        step = np.median(np.diff(np.unique(self.scanned)))
        return bool(scanned_arc(self.scanned) + step < np.pi - WEDGE)

    @cached_property
    def offset(self) -> float:
        """The u of the detector's middle if it is set off to widen a full turn, and else 0."""
        offset = float(np.median(self.middles[:, 0]))
        arc = scanned_arc(self.angles)
        return offset if abs(offset) > OFFSET_DETECTOR * self.sides[1] and arc > FULL_TURN else 0.0

    @cached_property
    def pitch(self) -> float:
        """How far the images move along the axis in a turn of a helical scan, and else 0."""
        turned = np.unwrap(self.angles)
        if np.ptp(turned) < FULL_TURN:
            return 0.0
        pitch = 2 * np.pi * float(np.polyfit(turned, self.middles[:, 1], 1)[0])
        return pitch if abs(pitch) > HELICAL * self.sides[0] else 0.0

    @property
    def extent(self) -> tuple[float, float]:
        """The height and the diameter of the cylinder that the scan covers."""
        further_turns = max(np.ptp(np.unwrap(self.angles)) / (2 * np.pi) - 1, 0)
        height, width = self.sides
        return height + abs(self.pitch) * further_turns, width + 2 * abs(self.offset)

    def grid(self, binning: int) -> Frame:
        """Return the same in voxels."""
        height, width = (max(round(side) // binning, 1) for side in self.extent)
        return height, width

    @cached_property
    def _axis_direction(self) -> Array:
        steps = self.warps[:, :2, 1] - self.warps[:, :2, 2] * self.warps[:, 2:, 1]
        return np.median(abs(steps) / np.linalg.norm(steps, axis=1, keepdims=True), axis=0)
