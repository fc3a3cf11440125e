"""The image of real particles: rounded, dented or cored, with a signal that saturates."""

import numpy as np
from scipy import ndimage

from ..base.arrays import Array, Frame
from ..data.geometry import frame_centre
from ..data.kernel import Kernel
from ..data.reconstruction import Reconstruction
from .model import PIXEL_VARIANCE
from .raster import add_thickness


def add_particle(result: Reconstruction, view: int, frame: Frame, fine: Array, gain: float) -> None:
    """Add `gain` times the thickness of one view to (2H, 2W) `fine` samples."""
    cores = [(result.core, result.core.density - 1)] if result.core else []
    for solid, density in [(result, 1.0), *cores]:
        points, faces = solid.surface
        place = solid.shifts[view] + frame_centre(frame)
        reach = np.linalg.norm(points, axis=1).max() + 1
        (left, top), (right, bottom) = np.clip(
            [place - reach, place + reach + 1], 0, frame[::-1]
        ).astype(int)
        layer = np.zeros((2 * (bottom - top), 2 * (right - left)), np.float32)
        add_thickness(
            points[faces],
            np.ascontiguousarray(solid.rotations[view]),
            place - [left, top],
            1.0,
            layer,
        )
        fine[2 * top : 2 * bottom, 2 * left : 2 * right] += gain * density * layer


def recorded(fine: Array, saturation: float, kernel: Kernel) -> Array:
    """The (H, W) signal of (2H, 2W) `fine` samples: saturated, blurred and binned."""
    if saturation:
        fine = -np.expm1(-saturation * fine) / saturation
    # Two samples to a pixel have the variance of three quarters of one.
    sigma = np.sqrt(max(kernel.variance - 0.75 * PIXEL_VARIANCE, 0))
    fine = ndimage.gaussian_filter(fine, 2 * sigma, mode="nearest")
    return np.asarray(fine.reshape(len(fine) // 2, 2, -1, 2).mean(axis=(1, 3)))
