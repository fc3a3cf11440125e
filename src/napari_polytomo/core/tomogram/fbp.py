"""Weighted back-projection, which for a cone beam is the method of Feldkamp, Davis and Kress."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from scipy import fft

from ..base.arrays import Array
from ..base.parallel import share_out
from ..base.progress import Progress
from ..base.reading import runs
from ..base.threads import THREADS
from .slab import Slab
from .weights import Weights

BATCH_VIEWS = 32  # Enough to outweigh a pass over the voxels, and soon done, to hear a cancel.
BATCH_SAMPLES = 2**24  # 64 MB of filtered views.
FILTERED_SAMPLES = 2**17  # At once, to stay in the cache.


def filtered_back_projection(slab: Slab, progress: Progress) -> Array:
    """Return (Z, X, Y) voxels, with only a batch of views in memory."""
    weights, voxels = Weights.of(slab.orbit), slab.empty()
    planes = weights.of_planes(slab.ys * slab.binning)
    seeing = np.flatnonzero(planes.any(axis=1))
    slab, planes = slab.select(seeing), planes[seeing]
    size = min(BATCH_VIEWS, BATCH_SAMPLES // (slab.width * slab.height))
    for batch, views in filtered_views(slab, weights, seeing, size, np.matrix_transpose, progress):
        for run in runs(len(views), size):
            which = slice(batch.start + run.start, batch.start + run.stop)
            progress(which.start / len(seeing), "Back-projecting")
            slab.back_project(np.ascontiguousarray(views[run]), which, planes[which], voxels)
    return voxels


def filtered_views(
    slab: Slab,
    weights: Weights,
    numbers: Array,
    least: int,
    finish: Callable[[Array], Array],
    progress: Progress,
) -> Iterator[tuple[slice, Array]]:
    """Yield runs of about `least` views, weighted, ramp-filtered and passed through `finish`.

    `finish` gets (n, V, U) lines. `numbers` are the slab's views' places among the `weights`.
    """
    length, ramp = _ramp(slab.width)

    def filtered(batch: slice) -> list[Array]:
        views, parts = slab.read(batch)[0], []
        views *= weights.of_rays(numbers[batch], slab.us * slab.binning).astype("f4")[..., None]
        for run in runs(len(views), FILTERED_SAMPLES // views[0].size):
            spectra = fft.rfft(views[run].mT, length)
            spectra *= ramp
            parts.append(finish(fft.irfft(spectra, length, overwrite_x=True)[..., : slab.width]))
        return parts

    batches, start, held = slab.batches(), 0, []
    for wave in runs(len(batches), THREADS):
        progress(start / len(numbers), "Back-projecting")
        held += [part for parts in share_out(filtered, batches[wave]) for part in parts]
        if (stop := batches[wave][-1].stop) - start >= least or stop == len(numbers):
            views, held = np.concatenate(held), []
            yield slice(start, stop), views
            start = stop


@cache
def _ramp(width: int) -> tuple[int, Array]:
    """Return a length at which convolution does not wrap round, and the filter's spectrum."""
    length = fft.next_fast_len(2 * width - 1, real=True)
    offsets = np.minimum(np.arange(length), length - np.arange(length))
    # Built in space: sampling |frequency| instead would lose the mean.
    ramp = np.where(offsets == 0, 0.25, -(offsets % 2) / (np.pi * np.maximum(offsets, 1)) ** 2)
    return length, fft.rfft(ramp).real.astype(np.float32)
