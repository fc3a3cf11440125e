"""The image of point sources."""

import numpy as np

from ..base.arrays import Array, Frame
from ..data.kernel import Kernel
from ..data.reconstruction import Reconstruction
from .view import Look, Spots, spot_image


def sources_image(result: Reconstruction, view: int, frame: Frame, kernel: Kernel) -> Array:
    """The sources of `result` in one view, before gain and background."""
    seen = result.geometry.select(np.array([view]))
    camera, matrix = seen.project(result.vertices)[0], seen.matrices()[0]
    scales = 1 / (result.vertices @ matrix[2, :3] + 1)
    scales *= 1 if seen.magnifications is None else seen.magnifications[0]
    amplitudes = np.ones(len(camera)) if result.amplitudes is None else result.amplitudes
    radii = np.zeros(len(camera)) if result.radii is None else result.radii
    look = Look(kernel, radius=float(radii.max()))
    return spot_image(
        frame, Spots(camera, amplitudes * scales**2, radii * scales, np.zeros(3), look)
    )
