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
from ..prepare.noise import MAD_TO_SIGMA
from .fbp import BATCH_VIEWS
from .kernels import denoise
from .slab import Slab, runs

ITERATIONS = 100  # Fixed, so that neighbouring slabs converge equally far and leave no seam.
DENOISE_ITERATIONS = 4  # For each proximal step, which starts from the last one's answer.
PENALTY = 2.0  # In standard deviations of the back-projected noise, which it has to outweigh.
MODEL_ERROR = 0.005  # Of the largest line integral: what interpolation alone adds.
SAMPLE_BYTES, VOXEL_BYTES = 17, 48  # What the methods hold for each, about.
MAX_BYTES = 8 * 2**30  # A slab this large would also take hours.
BATCH_WORK = 2**28  # Voxels times views between reports of progress.
MIN_BATCH_VIEWS = 16  # Fewer would leave threads idle.


@dataclass(frozen=True, eq=False)
class _Problem:
    """A slab with its (J, U, V) line integrals, and which of them are measured."""

    slab: Slab
    data: Array
    measured: Array
    message: str

    @classmethod
    def read(cls, slab: Slab, progress: Progress, message: str) -> "_Problem":
        shape = len(slab.views), slab.width, slab.height
        n_voxels = len(slab.zs) * len(slab.xs) * len(slab.ys)
        if (needed := SAMPLE_BYTES * math.prod(shape) + VOXEL_BYTES * n_voxels) > MAX_BYTES:
            raise PolytomoError(
                f"An iterative method would need {needed / 1e9:.0f} GB for one slab of this "
                'volume. Bin it further, or use the method "fbp".'
            )
        data = np.empty(shape, np.float32)
        measured = np.empty(data.shape, bool)

        def read(index: int) -> None:
            data[index], measured[index] = slab.view(index)

        for batch in runs(len(data), BATCH_VIEWS):
            progress(batch.start / len(data), message)
            share_out(read, range(batch.start, batch.stop))
        seeing = np.flatnonzero(measured.any(axis=(1, 2)))
        if 0 < len(seeing) < len(data):  # As in a helix. Fewer views may need fewer rows.
            return cls.read(slab.select(seeing), Progress(lambda *_: progress(1, message)), message)
        return cls(slab, data, measured, message)

    def gradient(self, voxels: Array, weights: Array, progress: Progress) -> Array:
        """The back-projection of `weights` × (the projection of `voxels` − the data)."""

        def residuals(views: Array, batch: slice) -> Array:
            views -= self.data[batch]
            if self.slab.levels.overfills:
                total = np.maximum(weights[batch].sum(axis=1, keepdims=True, dtype="f4"), 1e-9)
                views -= (views * weights[batch]).sum(axis=1, keepdims=True) / total
            return views * weights[batch]

        return self._there_and_back(voxels, residuals, progress)

    def row_sums(self, weights: Array, progress: Progress) -> Array:
        """Of the normal matrix. Their inverses are steps that cannot diverge."""
        ones = self.slab.empty() + 1
        return self._there_and_back(ones, lambda views, batch: views * weights[batch], progress)

    def feasible(self, voxels: Array) -> Array:
        """The nearest voxels that are allowed."""
        return voxels if self.slab.levels.overfills else np.maximum(voxels, 0)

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
    """(Z, X, Y) voxels by the simultaneous iterative reconstruction technique."""
    first, second, *steps = _steps(progress)
    problem, voxels = _Problem.read(slab, first, "Reconstructing by SIRT"), slab.empty()
    lengths = problem.slab.project(voxels + 1, slice(None))
    weights = problem.measured / np.maximum(lengths, 1)
    sums = problem.row_sums(weights, second)
    rates = (sums > 0) / np.maximum(sums, 1)
    for step in steps:
        voxels = problem.feasible(voxels - rates * problem.gradient(voxels, weights, step))
    return voxels


def total_variation(weight: float, slab: Slab, progress: Progress) -> Array:
    """The voxels that minimise ½‖projection − data‖² + weight × TV, by FISTA."""
    first, second, *steps = _steps(progress)
    problem = _Problem.read(slab, first, "Reconstructing with total variation")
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
    """The weight of total variation that the noise in some views of a whole volume calls for."""
    noises, largest = [], 0.0
    for index in range(len(slab.views))[:: len(slab.views) // 3]:
        values, measured = slab.view(index)
        if (inner := measured[2:] & measured[:-2]).any():
            noises.append(MAD_TO_SIGMA * np.median(abs(np.diff(values, 2, axis=0)[inner])) / 6**0.5)
            largest = max(largest, abs(values).max())
    noise = np.hypot(np.median(noises) if noises else 0, MODEL_ERROR * largest)
    return float(PENALTY * noise * np.sqrt(len(slab.views)))


def _steps(progress: Progress) -> list[Progress]:
    return [progress.part(*ends) for ends in pairwise(np.linspace(0, 1, ITERATIONS + 3))]
