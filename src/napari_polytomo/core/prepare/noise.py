"""Noise levels, from differences that are blind to the specimen."""

import numpy as np

from ..base.arrays import Array

MAD_TO_SIGMA = 1.4826
CLIP_SIGMAS = 4.5  # Keeps all but 0.02% of a Gaussian's variance, and drops edges and spikes.
CORRELATED = 1.5  # Below this, the residual's correlation is the chance of measuring it.
SPIKE_SIGMAS = 8.0  # Noise alone never gets this far.


def median_sigma(values: Array) -> float:
    """Return the standard deviation of zero-mean values from their median size."""
    return float(MAD_TO_SIGMA * np.median(abs(values)))


def robust_sigma(values: Array) -> float:
    """Return it more precisely, from all the values but the outliers."""
    sizes = abs(values).ravel()
    kept = sizes[sizes <= CLIP_SIGMAS * median_sigma(sizes[:: 1 + len(sizes) // 8000])]
    return float(np.sqrt(kept @ kept / len(kept)))


def pixel_detail(image: Array) -> Array:
    """Return (..., H − 2, W − 2) second differences: blind to ramps, with white noise's σ."""
    rows = image[..., :-2, :] + image[..., 2:, :] - 2 * image[..., 1:-1, :]
    return (rows[..., :-2] + rows[..., 2:] - 2 * rows[..., 1:-1]) / 6


def white_noise(rows: Array) -> Array:
    """Return each row's deviation from second differences, which ignore what is smooth."""
    return np.array([robust_sigma(row) for row in np.diff(rows, 2) / np.sqrt(6)])


def grain_noise(image: Array) -> float:
    """Return a deviation from first differences, which count a specimen's fine grain too."""
    # Sparse counts mostly tie, and have no median difference.
    return median_sigma(np.diff(image)) / np.sqrt(2) or np.diff(image, 2).std() / np.sqrt(6)


def pixel_noise(values: Array, axis: int = -1, measured: Array | None = None) -> float:
    """Return the deviation of a whole array, from the second differences that are `measured`."""
    bends = np.moveaxis(np.diff(values, 2, axis), axis, 0)
    if measured is not None:
        measured = np.moveaxis(measured, axis, 0)
        bends = bends[measured[2:] & measured[1:-1] & measured[:-2]]
    return robust_sigma(bends) / np.sqrt(6) if bends.size else 0.0
