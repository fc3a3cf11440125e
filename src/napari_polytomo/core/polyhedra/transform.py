"""The Fourier transform of a polyhedron's projection in closed form, and the image that it gives.

By the divergence theorem, as in the paper's Lemma 1, each triangle contributes a divided
difference of exp(−ip) at its corners' phases p = k·v. Moving a corner sweeps a wedge, which gives
the next divided difference. Nothing is rasterised, so the model is exact at every frequency.
"""

from itertools import product

import numpy as np
from scipy import fft

from ..base.arrays import Array, Frame
from ..base.threads import in_threads
from ..data.geometry import frame_centre
from ..data.kernel import Kernel
from ..data.polyhedron import volume
from .kernels import BLOCK, fill_spectra

FACES_PER_THREAD = 600  # Times blocks and poses; less is not worth waking a thread.
# Aliases are summed where the kernel passes more than this share of them.
QUICK_TOLERANCE, EXACT_TOLERANCE = 1e-3, 1e-17
# A low-degree B-spline never falls below the tolerance, so the sum also ends at a fixed order.
QUICK_ORDERS, EXACT_ORDERS = 1, 4


def in_blocks(values: Array, fill: float = 0.0) -> Array:
    """Return (..., C, N) rows in the kernels' layout, (..., blocks, C × BLOCK), padded."""
    if missing := -values.shape[-1] % BLOCK:
        values = np.concatenate([values, np.full((*values.shape[:-1], missing), fill)], axis=-1)
    blocks = values.reshape(*values.shape[:-1], -1, BLOCK).swapaxes(-3, -2)
    blocks = np.ascontiguousarray(blocks, float)
    return blocks.reshape(*blocks.shape[:-2], -1)


def projection_spectra(camera_vertices: Array, faces: Array, frequencies: Array) -> Array:
    """Return (J, N) transforms of the chord along z, at (2, N) non-zero (k_x, k_y) in rad/px.

    `camera_vertices` (J, K, 3) are in each view's own axes; `faces` (F, 3) face outward.
    """
    blocks = in_blocks(frequencies, fill=1.0)
    parts = np.zeros((len(camera_vertices), len(blocks), 2 * BLOCK))
    camera = np.ascontiguousarray(camera_vertices)
    worth = len(camera) * len(blocks) * len(faces) // FACES_PER_THREAD
    in_threads(
        lambda part: fill_spectra(camera[part], faces, blocks, parts[part]), len(camera), worth
    )
    spectra = parts[..., :BLOCK] + 1j * parts[..., BLOCK:]
    return spectra.reshape(len(parts), -1)[:, : frequencies.shape[1]]


def polyhedron_image(
    camera: Array, faces: Array, frame: Frame, kernel: Kernel, exact: bool
) -> Array:
    """Return one view, drawn in the object's own box so that what leaves the frame cannot wrap."""
    pixels = camera[:, :2] + frame_centre(frame)
    low = np.floor(pixels.min(axis=0) - kernel.reach).astype(int)
    high = np.ceil(pixels.max(axis=0) + kernel.reach).astype(int) + 1
    width, height = (fft.next_fast_len(int(n), real=True) for n in high - low)
    in_box = np.c_[pixels - low, camera[:, 2]]
    tolerance = EXACT_TOLERANCE if exact else QUICK_TOLERANCE
    orders = EXACT_ORDERS if exact else QUICK_ORDERS
    aliases = np.arange(-orders, orders + 1)[:, None]
    kx = 2 * np.pi * (fft.rfftfreq(width) + aliases)
    ky = 2 * np.pi * (fft.fftfreq(height) + aliases)
    spectrum = np.zeros((height, width // 2 + 1), complex)
    for across, down in product(kx, ky):
        transfer = np.outer(kernel.transfer(down), kernel.transfer(across))
        transfer[0, 0] *= across[0] != 0 or down[0] != 0
        rows, columns = np.nonzero(abs(transfer) > tolerance)
        if len(rows):
            k = np.array([across[columns], down[rows]])
            values = projection_spectra(in_box[None], faces, k)[0]
            spectrum[rows, columns] += transfer[rows, columns] * values
    spectrum[0, 0] += volume(camera - camera.mean(axis=0), faces)
    box = fft.irfft2(spectrum, (height, width))

    image = np.zeros(frame)
    (left, top), (right, bottom) = np.clip([low, high], 0, frame[::-1])
    if left < right and top < bottom:
        inside = box[top - low[1] :, left - low[0] :]
        image[top:bottom, left:right] = inside[: bottom - top, : right - left]
    return image
