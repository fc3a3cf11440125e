"""Section III-A: projected vertices or point sources, exactly, from a view's complex moments.

A 1D view (Remark 2) is a patch whose places are real.
"""

from dataclasses import dataclass
from math import perm

import numpy as np
from scipy import ndimage
from scipy.linalg import hankel
from scipy.special import bernoulli, comb, factorial

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.pixels import pixel_coordinates
from ..data.kernel import MAX_DEGREE, Kernel
from ..prepare.views import Views

LEAST_NOISE = 1e-12  # Of the peak: the least noise that a pixel is taken to have.
EDGE_SIGMAS = 6.0  # No pixel of background is this bright.
MIN_GAUSSIAN_SIGMA = 1.0  # It reproduces polynomials to exp(−2π²σ²), which is 3e-9 here.
SPARE_ORDERS = 16  # Moments past the least number pin the outer roots and so free the inner.
CLEARLY_LOWER = np.log(100)  # Of a determinant: noise leaves it alike for all kernels.
COUNTING_SUMS = 29  # Enough for 14 roots. In double precision, no higher rank can be read.
RANK_GAP = 1e3  # A drop between singular values that a weak root alone rarely makes.
ROUNDING = 1e-11  # Relative; singular values below this are the arithmetic's, not the signal's.


@dataclass(frozen=True, eq=False)
class Patch:
    """The pixels in an object's support.

    Attributes
    ----------
    places : (N,) array
        (x + iy − centre) / radius, so within the unit circle. Real for a 1D view.
    values : (N,) array
    centre, radius
        In px.
    noise
        Standard deviation of a value.
    """

    places: Array
    values: Array
    centre: complex
    radius: float
    noise: float


def cut_patch(views: Views, view: int) -> Patch:
    """Return one view's support. Weights that grow outwards would amplify the background."""
    image, mask = views.images[view], views.mask(view)
    noise = max(float(views.noise[view]), LEAST_NOISE * image.max())
    # In clean data the kernel's tails and the tips of the object reach far beyond the mask.
    beyond = mask | (image > EDGE_SIGMAS * noise)
    if (beyond != mask).any():
        mask = ndimage.binary_propagation(mask, mask=beyond)
        mask = ndimage.maximum_filter(mask, 3)
    x, y = pixel_coordinates(views.frame)
    pixels = (x + 1j * y[:, None])[mask]
    centre = complex(*views.centroids[view])
    radius = max(float(abs(pixels - centre).max()), 1.0)
    return Patch((pixels - centre) / radius, image[mask], centre, radius, noise)


def degree_needed(n_roots: int, derivative: int) -> int:
    """Return the highest moment of a view that so many roots call for."""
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
    """Return moments 0 to `order` of the filter that undoes the kernel, in units of `scale`.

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
    """Return the means of (x + iy)**r / r! under that filter, which weigh r-th derivatives.

    Only multiples of four remain, and none but the first if the kernel is round.
    """
    orders = np.arange(order + 1)
    series = dual_moments(kernel, order, scale) / factorial(orders)
    return np.convolve(series, series * 1j**orders)[: order + 1].real


def unblurred_moments(patch: Patch, kernel: Kernel | None, order: int) -> Array:
    """Return τ₀ to τ_order of the unblurred view, with z in the patch's own units.

    The paper's geometric moments and binomial expansion give the same sums, but lose digits to
    cancellation; here the polynomial-reproducing coefficients are combined first.
    """
    weighted = patch.values.astype(patch.places.dtype)
    sums = np.empty(order + 1, weighted.dtype)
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
    """Return the weighted sum of z**r over the vertices for r < `count`: Lemma 1 with h = z**r.

    `derivative` is 3 for a polyhedron, 2 for a polygon and 0 for point sources.
    """
    moments = unblurred_moments(patch, kernel, count - 1 - derivative)
    weights = [float(perm(r, derivative)) for r in range(count)]
    return weights * np.r_[np.zeros(derivative), moments]


def locate(patch: Patch, kernel: Kernel | None, count: int, derivative: int) -> tuple[Array, Array]:
    """Return the (K,) complex places, in the patch's units, and their weights."""
    return prony(power_sums(patch, kernel, 2 * count + SPARE_ORDERS, derivative), count)


def count_by_rank(patch: Patch, kernel: Kernel | None, derivative: int) -> int:
    """Return K from the rank of the moments, or 0 where noise hides it."""
    return count_roots(power_sums(patch, kernel, COUNTING_SUMS, derivative))


def identify_kernel(patch: Patch, derivative: int) -> Kernel | None:
    """Return the B-spline under which the moments lose rank; None for a round blur, or in noise."""
    kernels = [None, *(Kernel("bspline", float(degree)) for degree in range(MAX_DEGREE + 1))]
    sums = (power_sums(patch, kernel, COUNTING_SUMS, derivative) for kernel in kernels)
    determinants = np.array([np.log(hankel_spectrum(each)).sum() for each in sums])
    best, second = np.argsort(determinants)[:2]
    return kernels[best] if determinants[best] < determinants[second] - CLEARLY_LOWER else None


def prony(power_sums: Array, n_roots: int) -> tuple[Array, Array]:
    """Return the complex (K,) roots z and weights w behind ``power_sums[r] = Σ w z**r``.

    Takes 2K or more sums, real or complex. They are best conditioned when the roots are centred
    and scaled to about the unit circle.
    """
    matrix = hankel(power_sums[:-n_roots], power_sums[-n_roots - 1 :])
    taps = np.linalg.svd(matrix)[2][-1].conj()
    roots = polynomial_roots(taps)
    # Scaled columns keep a far root from swamping the others.
    reach = np.maximum(abs(roots), 1)
    orders = np.arange(len(power_sums))[:, None]
    powers = (roots / reach) ** orders * reach ** (orders - orders[-1])
    return roots, np.linalg.lstsq(powers, power_sums)[0] * reach ** -orders[-1].astype(float)


def polynomial_roots(coefficients: Array) -> Array:
    """Return all K roots from K + 1 rising coefficients; a vanishing last one gives a far root."""
    least = np.finfo(float).eps * abs(coefficients).max()
    leading = coefficients[-1] if abs(coefficients[-1]) > least else least
    return np.roots(np.r_[leading, coefficients[-2::-1]]).astype(complex)


def hankel_spectrum(power_sums: Array) -> Array:
    """Return the singular values of the sums' Hankel matrix, relative to the largest."""
    half = len(power_sums) // 2
    values = np.linalg.svd(hankel(power_sums[: half + 1], power_sums[half:]), compute_uv=False)
    return np.maximum(values / (values[0] or 1), np.finfo(float).eps)


def count_roots(power_sums: Array) -> int:
    """Return the rank of the sums' Hankel matrix, or 0 if it is full or noise blurs it."""
    values = hankel_spectrum(power_sums)
    drops = np.where(values[1:] < ROUNDING, values[:-1] / values[1:], 0)
    return int(drops.argmax()) + 1 if drops.max(initial=0) > RANK_GAP else 0
