"""The image of point sources."""

import numpy as np

from ..base.arrays import Array, Frame
from ..data.kernel import Kernel
from ..data.reconstruction import Reconstruction
from .view import Look, Spots, spot_image


def sources_image(result: Reconstruction, camera: Array, frame: Frame, kernel: Kernel) -> Array:
    """The sources of `result` at (K, 3) `camera` positions, before gain and background."""
    amplitudes = np.ones(len(camera)) if result.amplitudes is None else result.amplitudes
    radii = np.zeros(len(camera)) if result.radii is None else result.radii
    look = Look(kernel, radius=float(radii.max()))
    return spot_image(frame, Spots(camera[:, :2], amplitudes, radii, np.zeros(3), look))
