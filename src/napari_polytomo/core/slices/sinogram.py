"""Resampling the views onto an ideal detector in one plane across the axis."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from ..base.arrays import Array, Frame
from ..base.errors import PolytomoError
from ..base.parallel import map_views
from ..base.progress import Progress
from ..data.geometry import Geometry, frame_centre
from ..data.stack import Stack
from ..prepare.radiographs import line_integrals

MARGIN = 0.25  # Of the slice's side, at each end of the detector: room for shifts and for fading.
AIR_PERCENTILE = 2  # So little of a sinogram needs to be air for its level to be found.
AIR_SMOOTHING = 9  # Samples; keeps noise from passing for a lower level.


@dataclass(frozen=True, eq=False)
class Sinogram:
    """Line integrals through a slice, on a straight detector through the slice's centre.

    A point at (x, z) from the centre has depth ``z cos(angle) − x sin(angle)`` and lands at
    ``(x cos(angle) + z sin(angle)) / (1 + convergence × depth)`` from the middle sample. The
    unit of length is one sample, which is also a pixel of the slice.

    Attributes
    ----------
    values : (J, M) array
        Beyond the frame, the last value seen fades to zero.
    measured : (J, M) boolean array
        Which samples lie in the frame.
    angles : (J,) array
        Radians.
    convergence : float
        One over the distance to the source; 0 for a parallel beam.
    size : int
        The side of the slice.
    """

    values: Array
    measured: Array
    angles: Array
    convergence: float
    size: int

    @property
    def fan_angles(self) -> Array:
        """(M,) each ray's angle to the central one, radians."""
        count = self.values.shape[1]
        return np.arctan((np.arange(count) - (count - 1) / 2) * self.convergence)


def steady_point(geometry: Geometry) -> Array:
    """The 3D point that stays nearest the image centre in a parallel beam."""
    axes = geometry.rotations[:, :2]
    if geometry.magnifications is not None:
        axes = axes * geometry.magnifications[:, None, None]
    # Over a narrow arc depth is nearly free, and is then left at the origin's.
    return np.linalg.lstsq(axes.reshape(-1, 3), -geometry.shifts.ravel(), rcond=0.05)[0]


def slice_centre(geometry: Geometry, frame: Frame, row: float | None) -> Array:
    """The 3D point in the middle of the slice."""
    if geometry.sources is not None:
        if row is not None:
            raise PolytomoError(
                "In a cone beam only the slice level with the source is exact. Leave the row out, "
                "or export the ASTRA geometry to reconstruct a volume."
            )
        return np.array([0, np.median(geometry.vectors()[:, 0, 1]), 0])
    centre = steady_point(geometry)
    if row is not None:
        axis = geometry.rotations[:, :2, 1].mean(axis=0)
        along = int(abs(axis[1]) >= abs(axis[0]))
        if not 0 <= row <= frame[1 - along] - 1:
            raise PolytomoError(f"row must be from 0 to {frame[1 - along] - 1}; got {row}.")
        centre[1] += (row - frame_centre(frame)[along]) / axis[along]
    return centre


def take_sinogram(
    stack: Stack,
    geometry: Geometry,
    views: Array,
    centre: Array,
    polarity: str,
    binning: int,
    progress: Progress,
) -> Sinogram:
    """The sinogram of the plane through `centre`, from the `views` of the stack."""
    beam = geometry.vectors()[:, 0]
    rays = beam if geometry.sources is None else centre - beam
    angles = np.arctan2(-rays[:, 0], rays[:, 2])
    convergence = 0 if geometry.sources is None else 1 / np.median(np.hypot(*rays[:, ::2].T))
    slope_y, slope_x = np.median(abs(geometry.rotations[:, :2, 1]), axis=0) + 1e-9
    size = round(min(stack.frame[1] / slope_x, stack.frame[0] / slope_y)) // binning
    if size < 2:
        raise PolytomoError(f"Binning by {binning} leaves no slice. Choose a smaller factor.")
    count = (size + 2 * round(MARGIN * size)) * binning
    across = np.c_[np.cos(angles), np.zeros(len(angles)), np.sin(angles)]
    offsets = np.arange(count) - (count - 1) / 2
    pixels = np.array(
        [
            _one_view(geometry, j).project(centre + offsets[:, None] * step)[0]
            for j, step in enumerate(across)
        ]
    )
    inside = (abs(pixels[views]) <= np.array(stack.frame[::-1]) / 2).all(axis=-1)
    if not inside.any():
        raise PolytomoError("The slice misses the images. Check that the stack is this scan's.")

    sample = partial(_sample, polarity=polarity, flat=stack.flat, dark=stack.dark)
    lines = pixels + frame_centre(stack.frame)
    sampled = map_views(sample, stack.data, progress, "Reading the views", extras=lines)
    values = np.array(sampled, float)[views]
    if stack.flat is None:  # Then the line integrals are known only up to a constant.
        smooth = ndimage.uniform_filter1d(values, AIR_SMOOTHING)
        values -= np.percentile(smooth[inside], AIR_PERCENTILE)
    values = np.array([_fade(line, seen) for line, seen in zip(values, inside, strict=True)])
    bins = (len(views), -1, binning)
    return Sinogram(
        values.reshape(bins).mean(axis=-1) / binning,
        inside.reshape(bins).all(axis=-1),
        angles[views],
        float(convergence * binning),
        size,
    )


def _one_view(geometry: Geometry, view: int) -> Geometry:
    parts = {name: part for name, part in vars(geometry).items() if part is not None}
    return Geometry(**{name: part[view : view + 1] for name, part in parts.items()})


def _sample(
    image: Array, line: Array, polarity: str, flat: Array | None, dark: Array | None
) -> Array:
    integrals = line_integrals(image, polarity, flat, dark)
    return ndimage.map_coordinates(integrals, line.T[::-1], order=1, mode="nearest")


def _fade(line: Array, seen: Array) -> Array:
    """A step at the edge of the frame would ring through the whole filtered view."""
    if not seen.any():
        return np.zeros_like(line)
    first, last = np.flatnonzero(seen)[[0, -1]]
    weights = np.interp(np.arange(len(line)), [-1, first, last, len(line)], [0, 1, 1, 0])
    return line[np.arange(len(line)).clip(first, last)] * np.sin(weights * np.pi / 2) ** 2
