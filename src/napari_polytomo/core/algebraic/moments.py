"""Section III-A: projected vertices or point sources, exactly, from a view's complex moments.

A 1D view (Remark 2) is a patch whose places are real.
"""

from math import perm

import numpy as np
from scipy.special import bernoulli, comb, factorial

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..data.kernel import MAX_DEGREE, Kernel
from .patch import Patch
from .prony import count_roots, hankel_spectrum, prony

MIN_GAUSSIAN_SIGMA = 1.0  # It reproduces polynomials to exp(−2π²σ²), which is 3e-9 here.
SPARE_ORDERS = 16  # Moments past the least number pin the outer roots and so free the inner.
CLEARLY_LOWER = np.log(100)  # Of a determinant: noise leaves it alike for all kernels.
MAX_COUNTED = 14  # In double precision, the rank of a larger Hankel matrix cannot be read.


def degree_needed(n_roots: int, derivative: int) -> int:
    """The highest moment of a view that so many roots call for."""
    return 2 * n_roots - 1 - derivative


def require_degree(kernel: Kernel, n_roots: int, derivative: int, noun: str) -> None:
    """Refuse a kernel that does not reproduce the polynomials that `n_roots` call for."""
    order, what = degree_needed(n_roots, derivative), f"{n_roots} {noun}"
    if kernel.family == "bspline" and kernel.parameter < order:
        raise PolytomoError(
            f"The moments of {what} need a B-spline of degree {order} or more, and the kernel is "
            f"{kernel}. Use another method, or data sampled with bspline:{order}."
        )
    if kernel.family == "gaussian" and kernel.parameter < MIN_GAUSSIAN_SIGMA:
        raise PolytomoError(
            f"The moments of {what} need a B-spline of degree {order} or more, or a Gaussian of "
            f"sigma {MIN_GAUSSIAN_SIGMA:g} or more, and the kernel is {kernel}. Use another method."
        )


def dual_moments(kernel: Kernel | None, order: int, scale: float) -> Array:
    """Moments 0 to `order` of the filter that undoes the kernel, for lengths in units of `scale`.

    The kernel's shifts reproduce t**r with the coefficients Σₖ C(r, k) moments[k] n**(r − k).
    The filter's cumulants are the kernel's, negated. None stands for no blur.
    """
    cumulants = np.zeros(order + 3)
    if kernel is not None and kernel.family == "bspline":
        orders = np.arange(2, order + 3)
        cumulants[2:] = (kernel.parameter + 1) * bernoulli(order + 2)[2:] / orders
    elif kernel is not None:
        cumulants[2] = kernel.variance
    cumulants *= -(float(scale) ** -np.arange(order + 3))
    moments = np.ones(order + 1)
    for r in range(1, order + 1):
        moments[r] = comb(r - 1, np.arange(r)) * cumulants[r:0:-1] @ moments[:r]
    return moments


def complex_dual_moments(kernel: Kernel | None, order: int, scale: float) -> Array:
    """The means of (x + iy)**r / r! under that filter: the weights of a function's derivatives.

    Only multiples of four remain, and none but the first if the kernel is round.
    """
    orders = np.arange(order + 1)
    series = dual_moments(kernel, order, scale) / factorial(orders)
    return np.convolve(series, series * 1j**orders)[: order + 1].real


def unblurred_moments(patch: Patch, kernel: Kernel | None, order: int) -> Array:
    """τ₀ to τ_order of the unblurred view, with z measured from the patch's centre in its radii.

    The paper's geometric moments and binomial expansion give the same sums, but lose digits to
    cancellation; here the polynomial-reproducing coefficients are combined first.
    """
    sums, weighted = (
        np.empty(order + 1, patch.places.dtype),
        patch.values.astype(patch.places.dtype),
    )
    for r in range(order + 1):
        sums[r] = weighted.sum()
        weighted *= patch.places
    factorials = factorial(np.arange(order + 1))
    if np.iscomplexobj(patch.places):
        correction = complex_dual_moments(kernel, order, patch.radius)
    else:
        correction = dual_moments(kernel, order, patch.radius) / factorials
    return np.convolve(sums / factorials, correction)[: order + 1] * factorials


def power_sums(patch: Patch, kernel: Kernel | None, count: int, derivative: int) -> Array:
    """The weighted sum of z**r over the vertices for r < `count`: Lemma 1 with h = z**r.

    `derivative` is 3 for a polyhedron, 2 for a polygon and 0 for point sources.
    """
    moments = unblurred_moments(patch, kernel, count - 1 - derivative)
    weights = [float(perm(r, derivative)) for r in range(count)]
    return weights * np.r_[np.zeros(derivative), moments]


def locate_by_moments(
    patch: Patch, kernel: Kernel | None, n_roots: int, derivative: int
) -> tuple[Array, Array]:
    """The (K,) complex places, in the patch's units, and their weights."""
    return prony(power_sums(patch, kernel, 2 * n_roots + SPARE_ORDERS, derivative), n_roots)


def identify_kernel(patch: Patch, derivative: int) -> Kernel | None:
    """The B-spline under which the moments lose rank; None for a round blur, or in noise."""
    kernels = [None, *(Kernel("bspline", float(degree)) for degree in range(MAX_DEGREE + 1))]
    sums = (power_sums(patch, kernel, 2 * MAX_COUNTED + 1, derivative) for kernel in kernels)
    determinants = np.array([np.log(hankel_spectrum(each)).sum() for each in sums])
    best, second = np.argsort(determinants)[:2]
    return kernels[best] if determinants[best] < determinants[second] - CLEARLY_LOWER else None


def count_by_moments(patch: Patch, kernel: Kernel | None, derivative: int) -> int | None:
    """K from the rank of the moments, or None where noise hides it."""
    return count_roots(power_sums(patch, kernel, 2 * MAX_COUNTED + 1, derivative))
