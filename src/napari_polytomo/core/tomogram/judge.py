"""The verdict on a tomogram's voxels: does one volume reproject into all the views?

Back-projection does not reproduce its views where angles are few or missing, whatever their
quality. So the volume that is reprojected is a coarse least-squares one, from the same line
integrals along the same geometry.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import name_views
from ..base.progress import Progress
from ..data.remark import Remark, as_remarks
from ..prepare.noise import pixel_noise
from .iterative import Problem
from .scan import Alignment
from .slab import Slab

ITERATIONS = 20  # With momentum, these leave a few percent of views that agree.
MAX_MISFIT = 0.25  # Of the views' contrast, beyond their noise.
OUTLIER_MISFIT = 0.2  # The same for one view, if that is also...
OUTLIER_RATIO = 3.0  # ...this many times what the typical view leaves.
ONLY_NOISE = 0.95  # The noise over the contrast, in views that show nothing.
SECTION_REACH = 2  # Widths. At 60° the views show this much of a specimen that overfills them.
MESSAGE = "Reprojecting the volume"


@dataclass(eq=False)
class Judge:
    """A result with the remarks that planning gave, and a coarse volume still to be checked."""

    result: Alignment
    coarse: Slab | None

    def verdict(self, progress: Progress) -> Alignment:
        """Return the result with any doubts about the voxels. Only the first call does the work."""
        if (coarse := self.coarse) is not None:
            doubts = _doubts(*misfits(coarse, progress))
            self.result = replace(self.result, doubts=as_remarks((*self.result.doubts, *doubts)))
            self.coarse = None
        return self.result


def misfits(slab: Slab, progress: Progress) -> tuple[Array, Array, float]:
    """Return views' numbers, their rms residuals and the noise, over the views' contrast."""
    if slab.overfills and slab.orbit.has_wedge and not slab.convergences.any():
        xs = np.arange(SECTION_REACH * slab.xs[0], SECTION_REACH * slab.xs[-1] + 1)
        slab = replace(slab, xs=xs, radius=SECTION_REACH * slab.radius)
    problem = Problem.read(slab, progress, MESSAGE)
    weights, rates = problem.sirt_steps(progress)
    voxels = ahead = problem.slab.empty()
    for step in range(ITERATIONS):
        previous, voxels = voxels, ahead - rates * problem.gradient(ahead, weights, progress)
        ahead = voxels + np.float32(step / (step + 3)) * (voxels - previous)
    every, data = slice(None), problem.data
    seen = problem.measured & (problem.slab.project(1 + 0 * voxels, every) > 1)
    residuals = problem.residuals(problem.slab.project(voxels, every), every, weights)
    counts = np.maximum(seen.sum(axis=(1, 2)), 1)

    def rms(values: Array) -> Array:
        return np.sqrt((values**2 * seen).sum(axis=(1, 2), dtype=float) / counts)

    means = (data * seen).sum(axis=(1, 2)) / counts
    contrasts = rms(data - means[:, None, None])
    contrast = float(np.median(contrasts[counts > 1])) if counts.max() > 1 else 0
    if ONLY_NOISE * contrast <= pixel_noise(data[:, ::2], 1, seen[:, ::2]):
        return problem.slab.views, np.full(len(data), np.inf), 0.0
    shares = rms(residuals) / np.maximum(contrasts, contrast)  # A tilted section shows more.
    return problem.slab.views, shares, pixel_noise(residuals, 1, seen) / contrast


def _doubts(views: Array, residuals: Array, noise: float) -> list[Remark]:
    typical = float(np.median(residuals))
    if not np.isfinite(typical):
        return [Remark("blank-views", "The views show nothing. Check the stack and its fields.")]
    if (misfit := np.sqrt(max(typical**2 - 2 * noise**2, 0))) > MAX_MISFIT:
        text = (
            f"The volume's reprojection misses the views by {misfit:.0%} of their contrast. Check "
            "that the result is this stack's, and that the specimen kept still and lets the beam "
            "through."
        )
        return [Remark("voxel-misfit", text)]
    if (outliers := residuals > max(OUTLIER_MISFIT, OUTLIER_RATIO * typical)).any():
        text = (
            f"The volume's reprojection misses {name_views(views[outliers])} by up to "
            f"{residuals.max():.0%} of the contrast, which leaves streaks. Look at what is wrong "
            "there, and calibrate again with exclude_views."
        )
        return [Remark("voxel-outliers", text)]
    return []
