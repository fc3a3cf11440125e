"""Estimating the kernel of point sources and polygons: a Gaussian's width, then the family."""

import numpy as np

from .kernel import MAX_DEGREE, Kernel

SHARPEST = 0.25  # Sigma, px: a pixel's own width blurs more than this.


def widened(kernel: Kernel, variance_step: float) -> Kernel:
    """Return a Gaussian after a step in its variance, which may at most halve or double it."""
    variance = np.clip(kernel.variance + variance_step, kernel.variance / 2, 2 * kernel.variance)
    return Kernel("gaussian", max(float(np.sqrt(variance)), SHARPEST))


def similar_splines(gaussian: Kernel) -> list[Kernel]:
    """Return the B-splines that it may stand for. A Gaussian fitted to one comes out wider."""
    nearest = round(12 * gaussian.variance - 1)
    return [Kernel("bspline", n) for n in range(max(nearest - 2, 1), min(nearest, MAX_DEGREE) + 1)]
