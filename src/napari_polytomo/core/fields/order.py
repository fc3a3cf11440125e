"""The order of a field's tilts, when the stage's angles are not there to give it."""

import numpy as np
from scipy import fft
from scipy.spatial.distance import cdist

from ..base.arrays import Array
from ..base.pixels import binned
from ..search.orders import usual_orders

BLOCKS_PER_RADIUS = 3
PLAINLY_SHORTER = 0.85  # Than the path through the views as they come.


def tilt_ranks(images: Array, radius: float) -> Array:
    """(J,) each view's rank by tilt, in the scheme of acquisition whose neighbours are most alike.

    Views are compared by the moduli of their spectra, which shifts do not change.
    """
    blocks = binned(images, max(1, round(radius / BLOCKS_PER_RADIUS)))
    blocks = blocks - blocks.mean(axis=(1, 2), keepdims=True)
    moduli = abs(fft.rfft2(blocks)).reshape(len(blocks), -1)
    gaps = cdist(moduli, moduli, "cosine")

    def length(ranks: Array) -> float:
        path = np.argsort(ranks)
        return float(gaps[path[:-1], path[1:]].sum())

    plain = np.arange(len(images))
    two_sweeps = [np.r_[plain[first:], plain[:first][::-1]] for first in plain[1:]]
    best = min([*usual_orders(len(images)), *two_sweeps], key=length)
    return best if length(best) < PLAINLY_SHORTER * length(plain) else plain
