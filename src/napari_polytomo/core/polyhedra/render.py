"""The image of a sharp polyhedron, from its closed-form Fourier transform."""

import numpy as np
from scipy import fft

from ..base.arrays import Array, Frame
from ..data.geometry import frame_centre
from ..data.kernel import Kernel
from ..data.polyhedron import volume
from .transform import projection_spectra

# Aliases are summed where the kernel passes more than this share of them.
QUICK_TOLERANCE, EXACT_TOLERANCE = 1e-3, 1e-17
# A low-degree B-spline never falls below the tolerance, so the sum also ends at a fixed order.
QUICK_ORDERS, EXACT_ORDERS = 1, 4


def polyhedron_image(
    camera: Array, faces: Array, frame: Frame, kernel: Kernel, exact: bool
) -> Array:
    """Drawn in the object's own box: that is cheaper, and what leaves the frame cannot wrap."""
    pixels = camera[:, :2] + frame_centre(frame)
    low = np.floor(pixels.min(axis=0) - kernel.reach).astype(int)
    high = np.ceil(pixels.max(axis=0) + kernel.reach).astype(int) + 1
    width, height = (fft.next_fast_len(int(n), real=True) for n in high - low)
    in_box = np.c_[pixels - low, camera[:, 2]]
    tolerance, orders = (
        (EXACT_TOLERANCE, EXACT_ORDERS) if exact else (QUICK_TOLERANCE, QUICK_ORDERS)
    )
    aliases = np.arange(-orders, orders + 1)[:, None]
    kx = 2 * np.pi * (fft.rfftfreq(width) + aliases)
    ky = 2 * np.pi * (fft.fftfreq(height) + aliases)
    spectrum = np.zeros((height, width // 2 + 1), complex)
    for across, across_transfer in zip(kx, kernel.transfer(kx), strict=True):
        for down, down_transfer in zip(ky, kernel.transfer(ky), strict=True):
            transfer = np.outer(down_transfer, across_transfer)
            transfer[0, 0] = 0 if across[0] == down[0] == 0 else transfer[0, 0]
            rows, columns = np.nonzero(abs(transfer) > tolerance)
            if len(rows):
                values = projection_spectra(
                    in_box[None], faces, np.array([across[columns], down[rows]])
                )
                spectrum[rows, columns] += transfer[rows, columns] * values[0]
    spectrum[0, 0] += volume(camera - camera.mean(axis=0), faces)
    box = fft.irfft2(spectrum, (height, width))

    image = np.zeros(frame)
    (left, top), (right, bottom) = np.clip([low, high], 0, frame[::-1])
    if left < right and top < bottom:
        image[top:bottom, left:right] = box[
            top - low[1] : bottom - low[1], left - low[0] : right - low[0]
        ]
    return image
