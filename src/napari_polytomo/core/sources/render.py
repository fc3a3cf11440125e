"""The image of point sources."""

from ..base.arrays import Array, Frame
from ..base.pixels import pixel_coordinates
from ..data.kernel import Kernel
from ..data.reconstruction import Reconstruction


def sources_image(result: Reconstruction, camera: Array, frame: Frame, kernel: Kernel) -> Array:
    """The sources of `result` at (K, 3) `camera` positions, before gain and background."""
    x, y = pixel_coordinates(frame)
    amplitudes = 1.0 if result.amplitudes is None else result.amplitudes
    down, across = kernel.profile(y - camera[:, 1:2]), kernel.profile(x - camera[:, :1])
    return (down.T * amplitudes) @ across
