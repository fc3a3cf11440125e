"""The image of real particles: rounded, dented or cored, with a signal that saturates."""

import numpy as np
from scipy import ndimage

from ..base.arrays import Array, Frame
from ..data.geometry import frame_centre
from ..data.kernel import Kernel
from ..data.reconstruction import Reconstruction
from .model import PIXEL_VARIANCE, window_cameras
from .raster import add_thickness


def add_particle(result: Reconstruction, view: int, frame: Frame, fine: Array, gain: float) -> None:
    """Add `gain` times the thickness of one view to (2H, 2W) `fine` samples."""
    cores = [(result.core, result.core.density - 1)] if result.core else []
    places = result.geometry.select(np.array([view])).project(result.vertices)[0]
    places += frame_centre(frame)
    box = np.clip([places.min(axis=0) - 2, places.max(axis=0) + 4], 0, frame[::-1]).astype(int)
    (left, top), (right, bottom) = box
    thickness = np.zeros((2 * (bottom - top), 2 * (right - left)), np.float32)
    drifts = np.zeros((1, 2)) if result.drifts is None else result.drifts[[view]]
    for solid, density in [(result, 1.0), *cores]:
        (points, faces), seen = solid.surface, solid.geometry.select(np.array([view]))
        origin = box[:1] - frame_centre(frame)
        camera = window_cameras(seen.matrices(), seen.rotations, drifts, origin, 1)[0]
        add_thickness(points[faces], camera, layer := np.zeros_like(thickness))
        thickness += density * layer
    if result.hardenings is not None:
        thickness /= np.maximum(1 + result.hardenings[view] * thickness, 0.2)
    fine[2 * top : 2 * bottom, 2 * left : 2 * right] += gain * thickness


def recorded(fine: Array, saturation: float, fringe: float, kernel: Kernel) -> Array:
    """Saturate, blur, fringe and bin (2H, 2W) `fine` samples into an (H, W) signal."""
    if saturation:
        fine = -np.expm1(-saturation * fine) / saturation
    # Two samples to a pixel have the variance of three quarters of one.
    sigma = np.sqrt(max(kernel.variance - 0.75 * PIXEL_VARIANCE, 0))
    fine = ndimage.gaussian_filter(fine, 2 * sigma, mode="nearest")
    fine -= 4 * fringe * ndimage.laplace(fine)
    return np.asarray(fine.reshape(len(fine) // 2, 2, -1, 2).mean(axis=(1, 3)))
