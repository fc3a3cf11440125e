"""Whether a residual is more than noise."""

import numpy as np

from .arrays import Array

NOISE_UNCERTAINTY = 0.02  # Relative error of a view's estimated noise variance.


def excess_sigmas(chi_squared: Array | float, freedom: float) -> Array:
    """Return how far χ² lies above its expectation, in Gaussian standard deviations.

    The cube root makes χ² nearly Gaussian (Wilson and Hilferty), even with few degrees of freedom.
    """
    variance = 2 / (9 * freedom) + (NOISE_UNCERTAINTY / 3) ** 2
    return (np.cbrt(np.asarray(chi_squared) / freedom) - 1 + 2 / (9 * freedom)) / np.sqrt(variance)
