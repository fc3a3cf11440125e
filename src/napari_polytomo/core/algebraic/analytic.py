"""Section IV-A: projected vertices or point sources, in noise, from analytic functions.

With h = 1 / (z − a), Lemma 1 makes the measurements η(a) = P(a) / Q(a), where the roots of Q are
the projected vertices. Lengths are in units of the patch's radius.
"""

from dataclasses import dataclass
from math import factorial

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy.linalg import convolution_matrix

from ..base.arrays import Array
from ..base.least_squares import MIN_DAMPING, NormalEquations, minimise
from ..data.kernel import Kernel
from .moments import Patch, complex_dual_moments, polynomial_roots

N_POLES, POLE_RADIUS = 50, 1.2  # The paper's.
MAX_ROOTS = (N_POLES - 1) // 2  # Appendix B needs more than 2K poles.
LEAST_NOISE = 1e-4  # Of the peak. The coefficients are approximate, and so is any real kernel.
WEAKEST_MODE = 1e-13  # Of the largest variance; fainter combinations are rounding error.
CHUNK = 1024  # Pixels at a time, to stay in the cache.
LINEAR_ITERATIONS = 6
SETTLED = 1e-4  # Of χ²: a step that gains less moves no root by much of its error.
ROOT_SPREAD = 0.6  # A weak prior: a vertex that leaves no trace stays inside the object.


@dataclass(frozen=True, eq=False)
class Measurements:
    """η at the (W,) poles, and an (M, W) matrix that turns its noise white, of unit variance.

    `derivative` is 3 for a polyhedron and 0 for point sources.
    """

    poles: Array
    values: Array
    whitening: Array
    derivative: int


@dataclass(frozen=True, eq=False)
class RationalFit:
    """(K,) complex roots, their weights and rms errors, and the χ² left with its freedom."""

    roots: Array
    weights: Array
    errors: Array
    chi_squared: float
    spare: int


def measure(patch: Patch, kernel: Kernel | None, derivative: int) -> Measurements:
    """Weigh the pixels with the coefficients of each pole's function."""
    poles = POLE_RADIUS * np.exp(2j * np.pi * np.arange(N_POLES) / N_POLES)
    correction = complex_dual_moments(kernel, 4, patch.radius)[4]
    values, covariance = np.zeros(N_POLES, complex), np.zeros((N_POLES, N_POLES), complex)
    for start in range(0, len(patch.values), CHUNK):
        part = slice(start, start + CHUNK)
        weights = _coefficients(patch.places[part], poles, correction, derivative)
        values += patch.values[part] @ weights
        covariance += weights.T @ weights.conj()
    variances, modes = np.linalg.eigh(covariance)
    kept = variances > WEAKEST_MODE * variances[-1]
    noise = max(patch.noise, LEAST_NOISE * patch.values.max())
    whitening = (modes[:, kept] / (noise * np.sqrt(variances[kept]))).conj().T
    return Measurements(poles, values, whitening, derivative)


def _coefficients(places: Array, poles: Array, correction: float, derivative: int) -> Array:
    """Return (N, W) least-squares coefficients of the given derivative of 1 / (a − z).

    Each is the function's product with the kernel's dual, expanded about its pixel. The function
    is analytic, so the first term after its own value is that of its fourth derivative.
    """
    inverse = 1 / (poles - places[:, None])
    fourth = inverse * inverse
    fourth *= fourth
    leading = fourth if derivative == 3 else inverse
    return leading * (factorial(derivative) + correction * factorial(derivative + 4) * fourth)


def annihilating_roots(measured: Measurements, n_roots: int) -> Array:
    """Return the roots of Q by appendix B: a known filter annihilates Q η = P."""
    n_poles = len(measured.poles)
    taps = np.poly(np.exp(2j * np.pi * np.arange(n_roots) / n_poles))
    matrix = convolution_matrix(taps, n_poles, mode="valid") * measured.values
    null = np.linalg.svd(matrix @ polyvander(measured.poles, n_roots))[2][-1].conj()
    return polynomial_roots(null)


def fit_rational(measured: Measurements, n_roots: int) -> RationalFit:
    """Return the roots that minimise the whitened misfit of P / Q.

    The paper's linear iteration runs from the annihilating filter and from Q = a**K. Its fixed
    point is not the minimum, so Gauss–Newton finishes from the best iterate of each.
    """
    finished = []
    for roots in (annihilating_roots(measured, n_roots), np.zeros(n_roots, complex)):
        iterates = [_inside(roots)]
        for _ in range(LINEAR_ITERATIONS):
            iterates.append(_inside(_linear_step(measured, iterates[-1])))
        best = min(iterates[1:], key=lambda roots: _project(measured, roots)[0])
        finished.append(_descend(measured, best))
    cost, roots = min(finished, key=lambda pair: pair[0])
    terms = measured.whitening @ (1 / (measured.poles[:, None] - roots))
    weights = np.linalg.lstsq(terms, measured.whitening @ measured.values)[0]
    spare = len(measured.whitening) - 2 * n_roots + measured.derivative
    slopes = _project(measured, roots)[2]
    covariance = np.linalg.inv(slopes.conj().T @ slopes + np.eye(n_roots) / ROOT_SPREAD**2)
    errors = np.sqrt(abs(covariance.diagonal()))
    return RationalFit(roots, weights, errors, cost - _prior(roots), spare)


def _numerator_terms(measured: Measurements, roots: Array) -> Array:
    """Return (W, K − derivative) terms a**m / Q(a).

    A polyhedron's first three power sums vanish, so P has three terms fewer than the paper's.
    """
    denominator = (measured.poles[:, None] - roots).prod(axis=1, keepdims=True)
    return np.vander(measured.poles, len(roots) - measured.derivative) / denominator


def _linear_step(measured: Measurements, roots: Array) -> Array:
    """Return the roots of the monic Q that minimises |(Q η − P) / Q_previous|."""
    poles, n_roots = measured.poles, len(roots)
    scaled = measured.values / (poles[:, None] - roots).prod(axis=1)
    denominator_terms = np.vander(poles, n_roots + 1) * scaled[:, None]
    terms = measured.whitening @ np.c_[_numerator_terms(measured, roots), denominator_terms]
    leading = n_roots - measured.derivative
    solution = np.linalg.lstsq(np.delete(terms, leading, axis=1), -terms[:, leading])[0]
    return np.roots(np.r_[1, solution[leading:]]).astype(complex)


def _project(measured: Measurements, roots: Array) -> tuple[float, Array, Array]:
    """Return the cost, the residual and its slopes by the roots, with the best P for them."""
    terms = _numerator_terms(measured, roots)
    basis, triangle = np.linalg.qr(measured.whitening @ terms)
    data = measured.whitening @ measured.values
    shares = basis.conj().T @ data
    model = terms @ np.linalg.solve(triangle, shares)
    slopes = measured.whitening @ (model[:, None] / (measured.poles[:, None] - roots))
    residual = data - basis @ shares
    cost = float(np.vdot(residual, residual).real) + _prior(roots)
    return cost, residual, slopes - basis @ (basis.conj().T @ slopes)


def _descend(measured: Measurements, roots: Array) -> tuple[float, Array]:
    """Return the cost and the roots at the nearest minimum."""

    def linearise(roots: Array) -> NormalEquations:
        _, residual, slopes = _project(measured, roots)
        slopes = np.r_[slopes, np.eye(len(roots)) / ROOT_SPREAD]
        columns = np.c_[slopes, 1j * slopes, np.r_[residual, -roots / ROOT_SPREAD]]
        products = (columns.conj().T @ columns).real
        return NormalEquations.from_products(products[None], 2 * len(roots))

    def advance(roots: Array, step: Array, _: Array) -> Array:
        return _inside(roots + step.reshape(2, -1).T @ [1, 1j])

    roots, equations = minimise(roots, linearise, advance, tolerance=SETTLED, damping=MIN_DAMPING)
    return equations.cost, roots


def _prior(roots: Array) -> float:
    return float(np.vdot(roots, roots).real) / ROOT_SPREAD**2


def _inside(roots: Array) -> Array:
    """Return roots outside the unit circle, where the object is not, reflected into it."""
    return roots / np.maximum(abs(roots), 1) ** 2
