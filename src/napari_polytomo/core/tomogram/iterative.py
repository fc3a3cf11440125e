"""SIRT, and least squares with a total-variation penalty as in the paper's section V-D.

Voxels are kept from going negative, unless the specimen overfills the frame. Then each row of each
view may have a level of its own, for the matter outside the volume, and only contrast is recovered.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.parallel import share_out
from ..base.progress import Progress
from ..base.reading import runs
from ..base.threads import THREADS
from ..prepare.noise import pixel_noise
from .kernels import denoise
from .slab import Slab

ITERATIONS = 100  # Fixed, so that neighbouring slabs converge equally far and leave no seam.
DENOISE_ITERATIONS = 4  # For each proximal step, which starts from the last one's answer.
PENALTY = 2.0  # In standard deviations of the back-projected noise, which it has to outweigh.
MODEL_ERROR = 0.005  # Of the largest line integral: what interpolation alone adds.
SAMPLE_BYTES, VOXEL_BYTES = 17, 48  # What the methods hold for each, about.
MAX_BYTES = 8 * 2**30  # A slab this large would also take hours.
BATCH_WORK = 2**28  # Voxels times views between reports of progress.
MIN_BATCH_VIEWS = 16  # Fewer would leave threads idle.


@dataclass(frozen=True, eq=False)
class Problem:
    """A slab with its (J, U, V) line integrals, and which of them are measured."""

    slab: Slab
    data: Array
    measured: Array
    message: str

    @classmethod
    def read(cls, slab: Slab, progress: Progress, message: str) -> "Problem":
        shape = len(slab.views), slab.width, slab.height
        n_voxels = len(slab.zs) * len(slab.xs) * len(slab.ys)
        if (needed := SAMPLE_BYTES * math.prod(shape) + VOXEL_BYTES * n_voxels) > MAX_BYTES:
            raise PolytomoError(
                f"An iterative method would need {needed / 1e9:.0f} GB for one slab of this "
                'volume. Bin it further, or use the method "fbp".'
            )
        data = np.empty(shape, np.float32)
        measured = np.empty(data.shape, bool)

        def read(batch: slice) -> None:
            data[batch], measured[batch] = slab.read(batch)

        batches = slab.batches()
        for wave in runs(len(batches), THREADS):
            progress(wave.start / len(batches), message)
            share_out(read, batches[wave])
        seeing = np.flatnonzero(measured.any(axis=(1, 2)))
        if 0 < len(seeing) < len(data):  # As in a helix. Fewer views may need fewer rows.
            return cls.read(slab.select(seeing), Progress(lambda *_: progress(1, message)), message)
        return cls(slab, data, measured, message)

    def gradient(self, voxels: Array, weights: Array, progress: Progress) -> Array:
        """Return the back-projection of `weights` × (the projection of `voxels` − the data)."""

        def weighted(views: Array, batch: slice) -> Array:
            return self.residuals(views, batch, weights) * weights[batch]

        return self._there_and_back(voxels, weighted, progress)

    def residuals(self, views: Array, batch: slice, weights: Array) -> Array:
        """Subtract the data from a `batch` of projected `views`, in place, and any free levels."""
        views -= self.data[batch]
        if self.slab.overfills:
            total = np.maximum(weights[batch].sum(axis=1, keepdims=True, dtype="f4"), 1e-9)
            views -= (views * weights[batch]).sum(axis=1, keepdims=True) / total
        return views

    def sirt_steps(self, progress: Progress) -> tuple[Array, Array]:
        """Return SIRT's weights for the samples and its rates for the voxels."""
        lengths = self.slab.project(self.slab.empty() + 1, slice(None))
        weights = self.measured / np.maximum(lengths, 1)
        sums = self.row_sums(weights, progress)
        return weights, (sums > 0) / np.maximum(sums, 1)

    def row_sums(self, weights: Array, progress: Progress) -> Array:
        """Return the normal matrix's row sums, whose inverses are steps that cannot diverge."""
        ones = self.slab.empty() + 1
        return self._there_and_back(ones, lambda views, batch: views * weights[batch], progress)

    def feasible(self, voxels: Array) -> Array:
        """Return the nearest voxels that are allowed."""
        return voxels if self.slab.overfills else np.maximum(voxels, 0)

    def _there_and_back(
        self, voxels: Array, change: Callable[[Array, slice], Array], progress: Progress
    ) -> Array:
        total = self.slab.empty()
        for batch in runs(len(self.data), max(BATCH_WORK // voxels.size, MIN_BATCH_VIEWS)):
            progress(batch.start / len(self.data), self.message)
            views = change(self.slab.project(voxels, batch), batch)
            self.slab.back_project(views, batch, np.ones((len(views), voxels.shape[2])), total)
        return total


def sirt(slab: Slab, progress: Progress) -> Array:
    """Return (Z, X, Y) voxels by the simultaneous iterative reconstruction technique."""
    first, second, *steps = _steps(progress)
    problem, voxels = Problem.read(slab, first, "Reconstructing by SIRT"), slab.empty()
    weights, rates = problem.sirt_steps(second)
    for step in steps:
        voxels = problem.feasible(voxels - rates * problem.gradient(voxels, weights, step))
    return voxels


def total_variation(weight: float, slab: Slab, progress: Progress) -> Array:
    """Return the voxels that minimise ½‖projection − data‖² + weight × TV, by FISTA."""
    first, second, *steps = _steps(progress)
    problem = Problem.read(slab, first, "Reconstructing with total variation")
    sums = problem.row_sums(problem.measured, second)
    lipschitz, seen = float(sums.max()), sums > 0
    voxels, ahead, smoothing, momentum = slab.empty(), slab.empty(), slab.empty(), 1.0
    if not (lipschitz and weight):
        return voxels
    dual, unit = np.zeros((3, *voxels.shape), np.float32), weight / lipschitz
    for step in steps:
        gradient = problem.gradient(ahead, problem.measured, step)
        descended = (ahead - gradient / lipschitz) / unit
        clean = descended + smoothing
        for _ in range(DENOISE_ITERATIONS):
            denoise(descended, dual, clean)
        smoothing = clean - descended
        previous, voxels = voxels, problem.feasible(clean * unit) * seen
        earlier, momentum = momentum, (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        ahead = voxels + (earlier - 1) / momentum * (voxels - previous)
    return voxels


def penalty_weight(slab: Slab) -> float:
    """Return the weight of total variation that the noise in some of the views calls for."""
    noises, largest = [], 0.0
    for index in range(len(slab.views))[:: len(slab.views) // 3]:
        values, measured = (each[0] for each in slab.read(slice(index, index + 1)))
        if measured.any():
            noises.append(pixel_noise(values, 0, measured))
            largest = max(largest, abs(values).max())
    noise = np.hypot(np.median(noises) if noises else 0, MODEL_ERROR * largest)
    return float(PENALTY * noise * np.sqrt(len(slab.views)))


def _steps(progress: Progress) -> list[Progress]:
    return [progress.part(*ends) for ends in pairwise(np.linspace(0, 1, ITERATIONS + 3))]
