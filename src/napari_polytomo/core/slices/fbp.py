"""Filtered back-projection for any spacing of the views."""

import numpy as np

from ..base.arrays import Array
from ..base.progress import Progress
from .projector import back_project
from .sinogram import Sinogram

UNSCANNED_GAP = 2.5  # A gap this many times the next largest is an arc that was not scanned.
SHORT_SCAN_FADE = np.radians(20)  # Over this, a ray hands its weight to the opposite one.


def filtered_back_projection(sinogram: Sinogram, progress: Progress) -> Array:
    """The slice by the ramp filter, in the form for a straight fan-beam detector."""
    from scipy.signal import fftconvolve  # Slow to import, and needed only here.

    lines = sinogram.values * np.cos(sinogram.fan_angles) * _ray_weights(sinogram)
    offsets = np.arange(1 - lines.shape[1], lines.shape[1])
    # Built in space: sampling |frequency| instead would lose the slice's mean.
    ramp = np.where(offsets == 0, 0.25, -(offsets % 2) / (np.pi * np.maximum(abs(offsets), 1)) ** 2)
    filtered = fftconvolve(lines, ramp[None], mode="same", axes=1)
    return back_project(filtered, sinogram, progress, "Back-projecting", power=2)


def _ray_weights(sinogram: Sinogram) -> Array:
    """The angle that each ray stands for, shared with the opposite ray where there is one."""
    if not sinogram.convergence:
        return _shares(sinogram.angles, np.pi)[0][:, None]
    shares, start = _shares(sinogram.angles, 2 * np.pi)
    if start is None:
        return shares[:, None] / 2

    def window(angles: Array) -> Array:
        along = (angles - start) % (2 * np.pi)
        room = np.minimum(along, shares.sum() - along) / SHORT_SCAN_FADE
        return np.sin(np.clip(room, 0, 1) * np.pi / 2) ** 2

    own = window(sinogram.angles)[:, None]
    opposite = window(sinogram.angles[:, None] + np.pi - 2 * sinogram.fan_angles)
    return shares[:, None] * own / np.maximum(own + opposite, np.finfo(float).tiny)


def _shares(angles: Array, period: float) -> tuple[Array, float | None]:
    """Half the gap to each neighbour, and where the scanned arc starts if it is not closed."""
    order = np.argsort(angles % period)
    ordered = angles[order] % period
    gaps = np.diff(ordered, append=ordered[0] + period)
    second, widest = np.argsort(gaps)[-2:]
    start = None
    if gaps[widest] > UNSCANNED_GAP * gaps[second]:
        gaps[widest] = gaps[second]
        start = ordered[(widest + 1) % len(gaps)] - gaps[second] / 2
    shares = np.empty(len(angles))
    shares[order] = (gaps + np.roll(gaps, 1)) / 2
    return shares, start
