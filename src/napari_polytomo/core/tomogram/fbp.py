"""Weighted back-projection, which for a cone beam is the method of Feldkamp, Davis and Kress.

Many parallel views are summed through the Fourier slice theorem. A filtered row is a sum of waves,
and its back-projection is the same waves in the plane. FINUFFT adds those of all views on the
voxels' grid, at a cost that grows as views × width and not as views × width².
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft

from ..base.arrays import Array
from ..base.progress import Progress
from ..base.reading import runs
from ..base.threads import THREADS
from .slab import Slab
from .survey import in_turns
from .weights import Weights

BATCH_VIEWS = 32  # Enough to outweigh a pass over the voxels, and soon done, to hear a cancel.
BATCH_SAMPLES = 2**24  # 64 MB of filtered views.
FILTERED_SAMPLES = 2**17  # At once, to stay in the cache.
FOURIER_VIEWS = 100  # With fewer, adding up the views voxel by voxel is as quick.
MAX_LEAN = 0.05  # Voxels by which a ray may leave its plane.
TOLERANCE = 1e-3  # Of the transform; far below what interpolating a view costs.
BAND = 1.5  # Of the Nyquist frequency. A cut at that frequency would ring at every edge.
GUARD = 8  # Samples beyond the voxels' reach, which keep a row's two ends apart.
MAX_WAVES = 2**24  # 128 MB. A slab with more takes its views in several groups.
TASK_VOXELS = 2**22  # Enough to outweigh planning a transform, and soon done, to hear a cancel.
MESSAGE = "Back-projecting"


def quickest_method(whole: Slab) -> Callable[[Slab, Progress], Array]:
    """Return the Fourier method if each plane has its own row in every view, and views are many."""
    orbit = whole.orbit
    is_flat = abs(orbit.slopes).max() * whole.radius <= MAX_LEAN and not orbit.convergences.any()
    suits = is_flat and not orbit.pitch and len(whole.views) >= FOURIER_VIEWS
    return fourier_back_projection if suits else filtered_back_projection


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
            progress(which.start / len(seeing), MESSAGE)
            slab.back_project(np.ascontiguousarray(views[run]), which, voxels, planes[which])
    return voxels


def fourier_back_projection(slab: Slab, progress: Progress) -> Array:
    """Return the same voxels for a parallel beam at right angles to the axis."""
    slab, count, planes = replace(slab, by_rows=True), len(slab.views), len(slab.ys)
    skipped = max(int(slab.width / 2 - slab.radius) - GUARD, 0)
    period = fft.next_fast_len(2 * int(slab.radius) + 2 * GUARD + 4, real=True)
    indices = np.arange(int(BAND * period / 2))
    frequencies = indices * 2 * np.pi / period
    # Each wave stands for its mirror image too, and is damped as by linear interpolation.
    factors = (np.where(indices, 2, 1) / period * np.sinc(indices / period) ** 2).astype("f4")
    voxels = np.zeros((len(slab.zs), planes, len(slab.xs)), np.float32)

    def to_waves(lines: Array) -> Array:
        return fft.fft(lines[..., skipped : slab.width - skipped], period)[..., : len(indices)]

    size = -(-count // -(-count * len(frequencies) * planes // MAX_WAVES))
    tasks = runs(planes, min(TASK_VOXELS // voxels[:, 0].size, -(-planes // THREADS)))
    weights, every = Weights.of(slab.orbit), np.arange(count)
    for batch, waves in filtered_views(slab, weights, every, size, to_waves, progress):
        sines, cosines = np.sin(slab.orbit.angles[batch]), np.cos(slab.orbit.angles[batch])
        # The transform counts voxels from the middle one, and the waves start at the first sample.
        starts = sines * slab.zs[len(slab.zs) // 2] + cosines * slab.xs[len(slab.xs) // 2]
        phases = np.outer(starts - slab.us[skipped], frequencies).astype("f4")
        waves *= (factors * np.cos(phases) + 1j * factors * np.sin(phases))[:, None]
        points = [np.outer(each, frequencies).astype("f4").ravel() for each in (sines, cosines)]
        part = progress.part(batch.start / count, batch.stop / count)
        list(in_turns(partial(_add_waves, waves, points, voxels), tasks, part, MESSAGE))
    voxels *= (slab.zs[:, None] ** 2 <= slab.radius**2 - slab.xs**2)[:, None]
    return voxels.mT


def _add_waves(waves: Array, points: list[Array], voxels: Array, planes: slice) -> None:
    """Add (J, Y, F) waves, with (z, x) frequencies at `points`, to some of (Z, Y, X) voxels."""
    import finufft

    # One thread for each plane, so that the sums do not depend on how many there are.
    eps = max(TOLERANCE, 1e-7 * max(shape := voxels.shape[::2]))  # Single precision's limit.
    plan = finufft.Plan(1, shape, eps=eps, isign=1, dtype="complex64", nthreads=1, upsampfac=1.25)
    plan.setpts(*points)
    for plane in range(planes.start, planes.stop):
        voxels[:, plane] += plan.execute(waves[:, plane].ravel()).real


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
    length = fft.next_fast_len(2 * slab.width - 1, real=True)  # Convolution does not wrap round.
    offsets = np.minimum(np.arange(length), length - np.arange(length))
    # The filter is built in space: sampling |frequency| instead would lose the mean.
    taps = np.where(offsets == 0, 0.25, -(offsets % 2) / (np.pi * np.maximum(offsets, 1)) ** 2)
    ramp = fft.rfft(taps).real.astype(np.float32)

    def filtered(batch: slice) -> list[Array]:
        views, parts = slab.read(batch)[0], []
        views *= weights.of_rays(numbers[batch], slab.us * slab.binning).astype("f4")[..., None]
        for run in runs(len(views), FILTERED_SAMPLES // views[0].size):
            spectra = fft.rfft(views[run].mT, length)
            spectra *= ramp
            parts.append(finish(fft.irfft(spectra, length, overwrite_x=True)[..., : slab.width]))
        return parts

    start, held = 0, []
    # The caller reports its way through each run, so reading reports only where the run begins.
    waiting = Progress(lambda *_: progress(start / len(numbers), MESSAGE))
    for batch, parts in in_turns(filtered, slab.batches(), waiting, MESSAGE):
        held += parts
        if batch.stop - start >= least or batch.stop == len(numbers):
            views, held = np.concatenate(held), []
            yield slice(start, batch.stop), views
            start = batch.stop
