"""Array type names, and the one operation for which numpy is needlessly slow."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Frame = tuple[int, int]
"""An image's (height, width) in pixels."""
Axes = dict[str, str]
"""The shapes of a type's array fields, such as "K3". A letter has one value throughout a result:
J counts views and K points."""


def cross(first: Array, second: Array) -> Array:
    """`np.cross` of (..., 3) vectors, in a fifth of its time when they are few."""
    out = np.empty(np.broadcast(first, second).shape)
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        out[..., i] = first[..., j] * second[..., k] - first[..., k] * second[..., j]
    return out
