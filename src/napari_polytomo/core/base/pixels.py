"""Small operations on the pixel grid."""

import numpy as np

from .arrays import Array, Frame
from .threads import in_batches

PIXELS_AT_ONCE = 2**19  # What stays in the cache, and is soon done, so that a cancel is heard.


def pixel_coordinates(frame: Frame, binning: int = 1) -> tuple[Array, Array]:
    """Return x of each column and y of each row, px from the image centre, after `binned`."""
    y, x = (np.arange(n // binning) * binning + (binning - n) / 2 for n in frame)
    return x, y


def binned(images: Array, factor: int | Frame) -> Array:
    """Return the last two axes binned by one factor, or by (rows, columns), as means.

    A partial binned pixel is dropped.
    """
    down, across = factor if isinstance(factor, tuple) else (factor, factor)
    if down == across == 1:
        return images
    if images.ndim > 2 and len(images) > 1 and images.size > PIXELS_AT_ONCE:
        size = max(1, PIXELS_AT_ONCE // images[0].size)
        return np.concatenate(
            in_batches(lambda part: binned(images[part], factor), len(images), size)
        )
    height, width = images.shape[-2] // down, images.shape[-1] // across
    means = np.zeros((*images.shape[:-2], height, width), np.result_type(images.dtype, np.float32))
    rows = np.zeros((*means.shape[:-1], images.shape[-1]), means.dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        for start in range(down):
            rows += images[..., start : height * down : down, :]
        for start in range(across):
            means += rows[..., start : width * across : across]
    means /= down * across
    return means


def plane(coefficients: Array, x: Array, y: Array) -> Array:
    """Return (..., len(y), len(x)) values of (..., 3) planes: level, x slope and y slope."""
    level, across, down = np.moveaxis(coefficients, -1, 0)[..., None, None]
    return (level + across * x) + down * y[:, None]


def even_waves(places: Array, frequencies: Array) -> Array:
    """Return exp(−i place × frequency) for even places, by products: exponentials cost more."""
    spacing = (places[-1] - places[0]) / max(len(places) - 1, 1)
    factors = np.tile(np.exp(-1j * spacing * frequencies), (len(places), 1))
    factors[0] = np.exp(-1j * places[0] * frequencies)
    return factors.cumprod(axis=0)
