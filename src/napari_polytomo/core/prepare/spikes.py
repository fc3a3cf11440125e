"""The compiled loop behind `noise.without_hot_pixels`."""

from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.compiled import compiled, inlined

# Times the neighbours' spread. A blurred feature lifts its neighbours too, and one with a sigma
# of 0.56 px or more never gets this far; white noise does in one pixel of 3000.
CONTRAST = 6.0


@compiled
def replace_spikes(image: Array, least: float) -> Array:
    """A copy in which each pixel far outside the range of its eight neighbours is replaced."""
    height, width = image.shape
    clean = image.copy()
    if min(height, width) < 2:
        return clean
    for y in range(height):
        above, below = image[abs(y - 1)], image[height - 1 - abs(height - 2 - y)]
        row, out = image[y], clean[y]
        for x in range(width - 2):
            out[x + 1] = _mended(above, row, below, x, x + 1, x + 2, least)
        out[0] = _mended(above, row, below, 1, 0, 1, least)
        out[width - 1] = _mended(above, row, below, width - 2, width - 1, width - 2, least)
    return clean


@inlined
def _mended(
    above: Array, row: Array, below: Array, left: int, x: int, right: int, least: float
) -> float:
    a, b, c, d = above[left], above[x], above[right], row[left]
    e, f, g, h = row[right], below[left], below[x], below[right]
    # The extremes are left out of the spread, since hot pixels also come in pairs.
    high = _second_highest(a, b, c, d, e, f, g, h)
    low = -_second_highest(-a, -b, -c, -d, -e, -f, -g, -h)
    middle: Any = np.float32(0.5) * (high + low)
    value = row[x]
    return middle if abs(value - middle) > least + np.float32(CONTRAST) * (high - low) else value


@inlined
def _second_highest(
    a: float, b: float, c: float, d: float, e: float, f: float, g: float, h: float
) -> float:
    one, two = _highest_two(a, b, c, d)
    three, four = _highest_two(e, f, g, h)
    return max(min(one, three), max(two, four))


@inlined
def _highest_two(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    one, two = max(a, b), max(c, d)
    return max(one, two), max(min(one, two), max(min(a, b), min(c, d)))
