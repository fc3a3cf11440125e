"""Flat, dark and −log correction of raw projections."""

import numpy as np

from ..arrays import Array

MIN_TRANSMISSION = 1e-4  # Of the brightest pixel; keeps the logarithm of a dead pixel finite.


def line_integrals(
    image: Array, polarity: str, flat: Array | None = None, dark: Array | None = None
) -> Array:
    """An image in which matter is bright and adds up along each ray.

    Parameters
    ----------
    image : array
        Raw grey levels: a view, or any part of one.
    polarity : "dark" or "bright"
        How matter appears. Dark matter absorbs, so counts get Beer's law, −log(image / flat).
        Without a flat field that is right up to a constant. An image with many negative
        values no longer holds counts, and is only negated.
    flat, dark : arrays of the image's shape, optional

    Returns
    -------
    float32 array of the image's shape
        Pixels that are not finite, or that are dead in the flat field, hold the median.
    """
    values = np.array(image, np.float32)
    if dark is not None:
        values -= dark
    if flat is not None:
        gain = np.asarray(flat, np.float32) - (0 if dark is None else dark)
        values /= np.where(gain > 0, gain, np.nan)
    finite = np.isfinite(values)
    if not finite.all():
        values[~finite] = np.median(values[finite]) if finite.any() else 0
    if polarity == "bright":
        return values
    if values.max() > 0 and (flat is not None or np.mean(values < 0) < 0.01):
        np.log(np.maximum(values, MIN_TRANSMISSION * values.max(), out=values), out=values)
    return np.negative(values, out=values)
