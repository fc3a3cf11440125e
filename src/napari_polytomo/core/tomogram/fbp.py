"""Weighted back-projection, which for a cone beam is the method of Feldkamp, Davis and Kress."""

from functools import cache

import numpy as np
from scipy import fft

from ..base.arrays import Array
from ..base.parallel import share_out
from ..base.progress import Progress
from .slab import Slab, runs
from .weights import Weights

BATCH_VIEWS = 32  # Enough to outweigh a pass over the voxels, and soon done, to hear a cancel.
BATCH_SAMPLES = 2**24  # 64 MB of filtered views.


def filtered_back_projection(slab: Slab, progress: Progress) -> Array:
    """(Z, X, Y) voxels, with only a batch of views in memory."""
    weights, voxels = Weights.of(slab.orbit), slab.empty()
    planes = weights.of_planes(slab.ys * slab.binning)
    seeing = np.flatnonzero(planes.any(axis=1))
    slab, planes = slab.select(seeing), planes[seeing]
    length, ramp = _ramp(slab.width)

    def filtered(index: int) -> Array:
        lines = slab.view(index)[0]
        lines *= weights.of_rays(seeing[index], slab.us * slab.binning).astype("f4")[:, None]
        return fft.irfft(fft.rfft(lines, length, axis=0) * ramp, length, axis=0)[: slab.width]

    for batch in runs(len(seeing), min(BATCH_VIEWS, BATCH_SAMPLES // (slab.width * slab.height))):
        progress(batch.start / len(seeing), "Back-projecting")
        views = np.stack(share_out(filtered, range(batch.start, batch.stop)))
        slab.back_project(views, batch, planes[batch], voxels)
    return voxels


@cache
def _ramp(width: int) -> tuple[int, Array]:
    """A length at which convolution does not wrap round, and the filter's (n, 1) spectrum."""
    length = fft.next_fast_len(2 * width - 1, real=True)
    offsets = np.minimum(np.arange(length), length - np.arange(length))
    # Built in space: sampling |frequency| instead would lose the mean.
    ramp = np.where(offsets == 0, 0.25, -(offsets % 2) / (np.pi * np.maximum(offsets, 1)) ** 2)
    return length, fft.rfft(ramp).real.astype(np.float32)[:, None]
