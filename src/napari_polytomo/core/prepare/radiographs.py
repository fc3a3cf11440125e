"""Flat, dark and −log correction of raw projections."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..data.stack import Stack

MIN_TRANSMISSION = 1e-4  # Of the brightest pixel; keeps the logarithm of a dead pixel finite.
MAX_NEGATIVE = 0.01  # Noise takes a few counts below zero; more, and they are not counts.


def flat_fielded(raw: Array, dark: Array | None, gain: Array | None) -> Array:
    """Return (raw − dark) / gain as a new float array. The gain is the flat field less the dark."""
    values = np.array(raw, np.result_type(raw.dtype, np.float32), order="C")
    with np.errstate(all="ignore"):
        if dark is not None:
            values -= dark
        if gain is not None:
            values /= gain
    return values


def absorbance(transmission: Array) -> Array:
    """Return −log of a finite, flat-fielded view, which by Beer's law adds up along each ray."""
    floor = MIN_TRANSMISSION * transmission.max()
    return -np.log(np.maximum(transmission, floor)) if floor > 0 else -transmission


def holds_counts(values: Array) -> bool:
    """Return whether grey levels could be intensities, whose logarithm means something."""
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
