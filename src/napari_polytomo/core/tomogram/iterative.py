"""SIRT, and least squares with a total-variation penalty as in the paper's section V-D.

Voxels are kept from going negative, unless the specimen overfills the frame. Then each row of each
view may have a level of its own, for the matter outside the volume, and only contrast is recovered.

The verdict on any tomogram is whether one volume reprojects into all the views. Back-projection
does not reproduce its views where angles are few or missing, whatever their quality, so that volume
is a coarse least-squares one, from the same line integrals along the same geometry.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError, name_views
from ..base.progress import Progress
from ..base.reading import runs
from ..data.remark import Remark
from ..prepare.noise import pixel_noise
from .kernels import denoise
from .slab import Slab
from .survey import in_turns

ITERATIONS = 100  # Fixed, so that neighbouring slabs converge equally far and leave no seam.
DENOISE_ITERATIONS = 4  # For each proximal step, which starts from the last one's answer.
PENALTY = 2.0  # In standard deviations of the back-projected noise, which it has to outweigh.
MODEL_ERROR = 0.005  # Of the largest line integral: what interpolation alone adds.
SAMPLE_BYTES, VOXEL_BYTES = 17, 48  # What the methods hold for each, about.
MAX_BYTES = 8 * 2**30  # A slab this large would also take hours.
BATCH_WORK = 2**28  # Voxels times views between reports of progress.
MIN_BATCH_VIEWS = 16  # Fewer would leave threads idle.

JUDGING_ITERATIONS = 20  # With momentum, these leave a few percent of views that agree.
MAX_MISFIT = 0.25  # Of the views' contrast, beyond their noise.
OUTLIER_MISFIT = 0.2  # The same for one view, if that is also...
OUTLIER_RATIO = 3.0  # ...this many times what the typical view leaves.
ONLY_NOISE = 0.95  # The noise over the contrast, in views that show nothing.
SECTION_REACH = 2  # Widths. At 60° the views show this much of a specimen that overfills them.


class Problem:
    """A slab with its (J, U, V) line integrals, and the weights and rates of a descent.

    Those are SIRT's if it is `preconditioned`, and otherwise the same for every measured ray.
    """

    def __init__(
        self, slab: Slab, progress: Progress, message: str, preconditioned: bool = True
    ) -> None:
        needed = SAMPLE_BYTES * len(slab.views) * slab.width * slab.height
        needed += VOXEL_BYTES * len(slab.zs) * len(slab.xs) * len(slab.ys)
        if needed > MAX_BYTES:
            raise PolytomoError(
                f"An iterative method would need {needed / 1e9:.0f} GB for one slab of this "
                'volume. Bin it further, or use the method "fbp".'
            )
        first, self.progress, self.message = progress.part(0, 0), progress, message
        seeing = np.flatnonzero(self._read(slab, first).any(axis=(1, 2)))
        if 0 < len(seeing) < len(slab.views):  # As in a helix. Fewer views may need fewer rows.
            self._read(slab.select(seeing), first)
        self.weights, ones = self.measured, slab.empty() + 1
        if preconditioned:
            self.weights = self.measured / np.maximum(self.slab.project(ones, slice(None)), 1)
        # The inverses of the normal matrix's row sums are steps that cannot diverge.
        sums = self._there_and_back(ones, lambda views, _: views, first)
        self.rates = (sums > 0) / np.maximum(sums if preconditioned else sums.max(), 1)

    def solve(self, constrain: Callable[[Array], Array], iterations: int, momentum: bool) -> Array:
        """Return the voxels after gradient steps, each of which `constrain` corrects."""
        voxels = ahead = self.slab.empty()
        for step in range(iterations):
            part = self.progress.part(step / iterations, (step + 1) / iterations)
            gradient = self._there_and_back(ahead, self.residuals, part)
            previous, voxels = voxels, constrain(ahead - self.rates * gradient)
            ahead = voxels + step / (step + 3) * (voxels - previous) if momentum else voxels
        return voxels

    def residuals(self, views: Array, batch: slice) -> Array:
        """Subtract the data from a `batch` of projected `views`, in place, and any free levels."""
        views -= self.data[batch]
        if self.slab.overfills:
            total = np.maximum(self.weights[batch].sum(axis=1, keepdims=True, dtype="f4"), 1e-9)
            views -= (views * self.weights[batch]).sum(axis=1, keepdims=True) / total
        return views

    def feasible(self, voxels: Array) -> Array:
        """Return the nearest voxels that are allowed."""
        return voxels if self.slab.overfills else np.maximum(voxels, 0)

    def _read(self, slab: Slab, progress: Progress) -> Array:
        self.slab, self.data = slab, np.empty((len(slab.views), slab.width, slab.height), "f4")
        self.measured = np.empty(self.data.shape, bool)
        for batch, found in in_turns(slab.read, slab.batches(), progress, self.message):
            self.data[batch], self.measured[batch] = found
        return self.measured

    def _there_and_back(
        self, voxels: Array, change: Callable[[Array, slice], Array], progress: Progress
    ) -> Array:
        total = self.slab.empty()
        for batch in runs(len(self.data), max(BATCH_WORK // voxels.size, MIN_BATCH_VIEWS)):
            progress(batch.start / len(self.data), self.message)
            views = change(self.slab.project(voxels, batch), batch)
            self.slab.back_project(views * self.weights[batch], batch, total)
        return total


def sirt(slab: Slab, progress: Progress) -> Array:
    """Return (Z, X, Y) voxels by the simultaneous iterative reconstruction technique."""
    problem = Problem(slab, progress, "Reconstructing by SIRT")
    return problem.solve(problem.feasible, ITERATIONS, momentum=False)


def total_variation(weight: float, slab: Slab, progress: Progress) -> Array:
    """Return the voxels that minimise ½‖projection − data‖² + weight × TV, by FISTA."""
    problem = Problem(slab, progress, "Reconstructing with total variation", preconditioned=False)
    unit, smoothing = weight * float(problem.rates.max()), slab.empty()
    dual, seen = np.zeros((3, *smoothing.shape), np.float32), problem.rates > 0

    def denoised(voxels: Array) -> Array:
        noisy = voxels / unit
        clean = noisy + smoothing
        for _ in range(DENOISE_ITERATIONS):
            denoise(noisy, dual, clean)
        smoothing[:] = clean - noisy
        return problem.feasible(clean * unit) * seen

    return problem.solve(denoised, ITERATIONS, momentum=True) if unit else slab.empty()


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


def judge_voxels(slab: Slab, progress: Progress) -> list[Remark]:
    """Return a doubt unless a least-squares volume reprojects into all of a coarse slab's views."""
    if slab.overfills and slab.orbit.has_wedge and not slab.convergences.any():
        xs = np.arange(SECTION_REACH * slab.xs[0], SECTION_REACH * slab.xs[-1] + 1)
        slab = replace(slab, xs=xs, radius=SECTION_REACH * slab.radius)
    problem, every = Problem(slab, progress, "Reprojecting the volume"), slice(None)
    voxels = problem.solve(lambda voxels: voxels, JUDGING_ITERATIONS, momentum=True)
    slab, data = problem.slab, problem.data
    seen = problem.measured & (slab.project(slab.empty() + 1, every) > 1)
    residuals = problem.residuals(slab.project(voxels, every), every)
    counts = np.maximum(seen.sum(axis=(1, 2)), 1)

    def mean(values: Array) -> Array:
        return (values * seen).sum(axis=(1, 2), dtype=float) / counts

    contrasts = np.sqrt(mean((data - mean(data)[:, None, None]) ** 2))
    contrast = float(np.median(contrasts[counts > 1])) if counts.max() > 1 else 0
    if ONLY_NOISE * contrast <= pixel_noise(data[:, ::2], 1, seen[:, ::2]):
        return [Remark("blank-views", "The views show nothing. Check the stack and its fields.")]
    shares = np.sqrt(mean(residuals**2)) / np.maximum(contrasts, contrast)  # Tilted, it shows more.
    typical, noise = np.median(shares), pixel_noise(residuals, 1, seen) / contrast
    if (misfit := np.sqrt(max(typical**2 - 2 * noise**2, 0))) > MAX_MISFIT:
        text = (
            f"The volume's reprojection misses the views by {misfit:.0%} of their contrast. Check "
            "that the result is this stack's, and that the specimen kept still and lets the beam "
            "through."
        )
        return [Remark("voxel-misfit", text)]
    outliers = slab.views[shares > max(OUTLIER_MISFIT, OUTLIER_RATIO * typical)]
    text = (
        f"The volume's reprojection misses {name_views(outliers)} by up to {shares.max():.0%} of "
        "the contrast, which leaves streaks. Look at what is wrong there, and calibrate again "
        "with exclude_views."
    )
    return [Remark("voxel-outliers", text)] if len(outliers) else []
