"""Flat, dark and −log correction of raw projections."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..data.stack import Stack

MIN_TRANSMISSION = 1e-4  # Of the brightest pixel; keeps the logarithm of a dead pixel finite.
MAX_NEGATIVE = 0.01  # Noise takes a few counts below zero; more, and they are not counts.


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
    float array of the image's shape
    """
    values = flat_fielded(image, flat, dark)
    if polarity == "bright":
        return values
    if holds_counts(values) or (flat is not None and values.max() > 0):
        np.log(np.maximum(values, MIN_TRANSMISSION * values.max(), out=values), out=values)
    return np.negative(values, out=values)


def flat_fielded(image: Array, flat: Array | None = None, dark: Array | None = None) -> Array:
    """(image − dark) / (flat − dark) as a new float array.

    Pixels that are not finite, or that are dead in the flat field, hold the median.
    """
    values = np.array(image, np.result_type(image.dtype, np.float32))
    if dark is not None:
        values -= dark
    if flat is not None:
        gain = np.asarray(flat, values.dtype) - (0 if dark is None else dark)
        values /= np.where(gain > 0, gain, np.nan)
    finite = np.isfinite(values)
    if not finite.all():
        values[~finite] = np.median(values[finite]) if finite.any() else 0
    return values


def holds_counts(values: Array) -> bool:
    """Whether grey levels could be intensities, whose logarithm means something."""
    return bool(values.max() > 0 and np.mean(values < 0) < MAX_NEGATIVE)


def require_fitting_fields(stack: Stack) -> None:
    """Refuse a flat field, dark field or mask that is not one image of the views' size."""
    fields = {"flat field": stack.flat, "dark field": stack.dark, "mask": stack.bad_pixels}
    for name, field in fields.items():
        if field is not None and np.shape(field) != stack.frame:
            raise PolytomoError(
                f"The {name} has shape {np.shape(field)} and the views {stack.frame}. "
                "Give one image of the views' size."
            )
