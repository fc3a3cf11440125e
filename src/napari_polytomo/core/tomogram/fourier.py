"""Filtered back-projection of a parallel beam through the Fourier slice theorem.

A filtered row is a sum of waves, and its back-projection is the same waves in the plane. FINUFFT
adds those of all views on the voxels' grid, at a cost that grows as views × width and not as
views × width².
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft

from ..base.arrays import Array
from ..base.parallel import share_out
from ..base.progress import Progress
from ..base.reading import runs
from ..base.threads import THREADS
from .fbp import filtered_views
from .slab import Slab
from .weights import Weights

MIN_VIEWS = 100  # With fewer, adding up the views voxel by voxel is as quick.
MAX_LEAN = 0.05  # Voxels by which a ray may leave its plane.
TOLERANCE = 1e-3  # Of the transform; far below what interpolating a view costs.
BAND = 1.5  # Of the Nyquist frequency. A cut at that frequency would ring at every edge.
GUARD = 8  # Samples beyond the voxels' reach, which keep a row's two ends apart.
MAX_WAVES = 2**24  # 128 MB. A slab with more takes its views in several groups.
TASK_VOXELS = 2**22  # Enough to outweigh planning a transform, and soon done, to hear a cancel.


def suits(slab: Slab) -> bool:
    """Return whether each plane has its own row in every view, and there are many views."""
    orbit = slab.orbit
    is_flat = abs(orbit.slopes).max() * slab.radius <= MAX_LEAN and not orbit.convergences.any()
    return bool(is_flat and not orbit.pitch and len(slab.views) >= MIN_VIEWS)


def fourier_back_projection(slab: Slab, progress: Progress) -> Array:
    """Return the (Z, X, Y) voxels of a slab that `suits`."""
    slab, count = replace(slab, by_rows=True), len(slab.views)
    skipped = max(int(slab.width / 2 - slab.radius) - GUARD, 0)
    period = fft.next_fast_len(2 * int(slab.radius) + 2 * GUARD + 4, real=True)
    indices = np.arange(int(BAND * period / 2))
    frequencies = indices * 2 * np.pi / period
    # Each wave stands for its mirror image too, and is damped as by linear interpolation.
    factors = np.where(indices, 2, 1) / period * np.sinc(indices / period) ** 2
    voxels = np.zeros((len(slab.zs), len(slab.ys), len(slab.xs)), np.float32)

    def to_waves(lines: Array) -> Array:
        return fft.fft(lines[..., skipped : slab.width - skipped], period)[..., : len(indices)]

    groups = -(-count * len(frequencies) * len(slab.ys) // MAX_WAVES)
    tasks = runs(len(slab.ys), min(TASK_VOXELS // voxels[:, 0].size, -(-len(slab.ys) // THREADS)))
    for batch, waves in filtered_views(
        slab, Weights.of(slab.orbit), np.arange(count), -(-count // groups), to_waves, progress
    ):
        sines, cosines = np.sin(slab.orbit.angles[batch]), np.cos(slab.orbit.angles[batch])
        # The transform counts voxels from the middle one, and the waves start at the first sample.
        starts = sines * slab.zs[len(slab.zs) // 2] + cosines * slab.xs[len(slab.xs) // 2]
        phases = np.outer(starts - slab.us[skipped], frequencies).astype("f4")
        turns = np.empty(phases.shape, np.complex64)
        turns.real, turns.imag = np.cos(phases), np.sin(phases)
        waves *= (turns * factors.astype("f4"))[:, None]
        points = [np.outer(each, frequencies).astype("f4").ravel() for each in (sines, cosines)]
        for some in runs(len(tasks), THREADS):
            done = batch.start + (batch.stop - batch.start) * some.start / len(tasks)
            progress(done / count, "Back-projecting")
            share_out(partial(_add_waves, waves, points, voxels), tasks[some])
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
