"""The pixels around one particle in each view, binned, with their weights."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..base.arrays import Array, Indexed
from ..base.pixels import PIXELS_AT_ONCE, binned
from ..base.threads import in_threads
from ..data.geometry import frame_centre
from .kernels import CAUSAL


@dataclass(frozen=True, eq=False)
class Windows:
    """J windows of h × w bins.

    Attributes
    ----------
    images : (J, h, w) array
    binning
        Image pixels along a bin's side.
    origins : (J, 2) array
        The (x, y) centre of each window's first bin, px from the image centre.
    weights : (J, h, w) array
        One over the error of each bin's prediction; zero outside the frame and where masked.
    kinds, taps : (J, h, w) indices and (J, 2, len(CAUSAL)) array
        How each bin's noise follows its earlier neighbours', off and on the particle.
    others : (J, 2h, 2w) array, or an empty one
        What neighbouring particles add to the signal before it saturates.
    variance
        How much more the weighted residual adds up over a facet's width than white noise would.
        None until the noise is measured.
    misfit
        What the model left when it was, as a share of the signal.
    """

    images: Array
    binning: int
    origins: Array
    weights: Array
    kinds: Array
    taps: Array
    others: Array
    variance: float | None = None
    misfit: float = 1.0

    @property
    def used(self) -> Array:
        """(J, h, w) booleans."""
        return self.weights > 0


@dataclass(frozen=True, eq=False)
class Cutouts(Indexed):
    """(J, H, W) pixels around one particle, NaN where unusable, from (J, 2) `origins` (x, y)."""

    pixels: Annotated[Array, "JHW"]
    origins: Annotated[Array, "J2"]

    @classmethod
    def around(cls, images: Array, centres: Array, half: Array) -> "Cutouts":
        """Cut out the (x, y) `half` widths around (J, 2) `centres`, px from the image centre."""
        frame = images.shape[1], images.shape[2]
        width, height = size = 2 * np.ceil(half).astype(int)
        corners = np.rint(centres + frame_centre(frame) - (size - 1) / 2).astype(int)
        pixels = np.empty((len(images), height, width), np.float32)
        boxes = np.c_[corners, *np.clip([corners, corners + size], 0, frame[::-1])].tolist()

        def copy(part: slice) -> None:
            pixels[part] = np.nan
            for image, cutout, box in zip(images[part], pixels[part], boxes[part], strict=True):
                x, y, left, top, right, bottom = box
                if left < right and top < bottom:
                    inside = image[top:bottom, left:right]
                    cutout[top - y : bottom - y, left - x : right - x] = inside

        in_threads(copy, len(images), pixels.size // PIXELS_AT_ONCE)
        return cls(pixels, corners - frame_centre(frame))

    def windows(self, binning: int) -> Windows:
        """Return them binned, with every usable bin weighted alike."""
        images = binned(self.pixels, binning)
        used = np.isfinite(images)
        return Windows(
            np.where(used, images, 0).astype(np.float32),
            binning,
            self.origins + (binning - 1) / 2,
            used.astype(np.float32),
            np.zeros(used.shape, np.uint8),
            np.zeros((len(used), 2, len(CAUSAL)), np.float32),
            np.empty((0, 0, 0), np.float32),
        )
