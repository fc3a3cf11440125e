"""Where the vertices lie in one view.

A view of point sources is a sum of K spikes, and a view of a polygon is a sum of K ramps, so
that its second derivative is such a sum too. We call the spikes knots.
"""

from dataclasses import dataclass, replace
from math import factorial

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import eigvals
from scipy.ndimage import gaussian_filter1d, label

from ..algebraic.moments import dual_moments
from ..base.arrays import Array
from ..base.least_squares import NormalEquations, minimise
from ..data.blur import widened
from ..data.kernel import Kernel
from .model import blurred
from .sinogram import MAX_VERTICES

INTEGRALS = {"points": 0, "polygon": 2}  # How often the spikes are integrated to give a view.
ROUNDING = 1e-13  # Of the peak: smaller samples lie outside the object.
CANDIDATES = 96  # Places tried for each new knot.


@dataclass(frozen=True, eq=False)
class Knots:
    """(K,) positions (px) and weights of one view's spikes, and the kernel that blurs them."""

    positions: Array
    weights: Array
    kernel: Kernel


def degree_needed(shape: str, count: int) -> int:
    """The highest moment of a view that `count` knots call for."""
    return 2 * count - 1 - INTEGRALS[shape]


def knots_by_moments(samples: Array, grid: Array, shape: str, count: int, kernel: Kernel) -> Knots:
    """Section III on a line: exact for a noiseless view without background.

    Chebyshev polynomials over the object's extent stand in for powers, whose Hankel matrix is
    far worse conditioned. The annihilating filter's roots are then the eigenvalues of a pencil.
    """
    inside = np.flatnonzero(abs(samples) > ROUNDING * abs(samples).max())
    window = slice(inside[0], inside[-1] + 1)
    centre, half = grid[inside[[0, -1]]].mean(), max(np.ptp(grid[inside]) / 2, 1.0)
    polynomials = chebyshev.chebder(np.eye(2 * count), INTEGRALS[shape], 1 / half)
    # The kernel reproduces a polynomial from the samples of that polynomial deblurred.
    deblurred = np.zeros_like(polynomials)
    for order, moment in enumerate(dual_moments(kernel, len(polynomials) - 1, half)):
        term = chebyshev.chebder(polynomials, order)
        deblurred[: len(term)] += moment / float(factorial(order)) * term
    moments = chebyshev.chebval((grid[window] - centre) / half, deblurred) @ samples[window]

    i, j = np.ogrid[: count + 1, :count]
    products = (moments[i + j] + moments[abs(i - j)]) / 2
    times_x = (products[1:] + products[abs(np.arange(count) - 1)]) / 2
    roots = np.sort(np.clip(np.nan_to_num(eigvals(times_x, products[:-1]).real), -1, 1))
    weights = np.linalg.lstsq(chebyshev.chebvander(roots, 2 * count - 1).T, moments)[0]
    return Knots(centre + half * roots, weights, kernel)


def knots_by_fit(
    samples: Array, grid: Array, shape: str, count: int | None, kernel: Kernel | None, floor: float
) -> Knots:
    """Add knots while the fit gains by them, then drop those that it does not need.

    At most `count` remain. A misfit under `floor` (rms) counts as none.
    """
    order = INTEGRALS[shape]
    free_blur = kernel is None and shape == "points"
    kernel = kernel or _guess_blur(samples, shape)

    def columns(knots: Knots) -> tuple[Array, Array]:
        offsets = grid - knots.positions[:, None]
        spikes = blurred(knots.kernel, offsets, order)
        slopes = -knots.weights[:, None] * blurred(knots.kernel, offsets, order - 1)
        model = knots.weights @ spikes
        rows = [slopes, spikes, np.ones((1, len(grid)))]
        if free_blur and len(offsets):
            rows.append(((offsets * slopes).sum(axis=0) - model)[None] / knots.kernel.variance / 2)
        residual = samples - model
        return residual - residual.mean(), np.concatenate(rows).T

    def linearise(knots: Knots) -> NormalEquations:
        residual, derivatives = columns(knots)
        return NormalEquations.from_jacobians(
            residual[None], derivatives[None], derivatives[None, :, :0]
        )

    def advance(knots: Knots, step: Array, _: Array) -> Knots:
        n = len(knots.positions)
        blur = widened(knots.kernel, step[-1]) if free_blur else knots.kernel
        return Knots(knots.positions + step[:n], knots.weights + step[n : 2 * n], blur)

    def settle(knots: Knots, positions: Array) -> tuple[float, Knots]:
        spikes = blurred(knots.kernel, grid - positions[:, None], order)
        weights = np.linalg.lstsq(np.c_[spikes.T, np.ones(len(grid))], samples)[0][:-1]
        start = replace(knots, positions=positions, weights=weights)
        knots, equations = minimise(
            start, linearise, advance, iterations=25, tolerance=1e-3, damping=1e-6
        )
        misfit = np.log(equations.cost / len(grid) + floor**2)
        return len(grid) * misfit + 2.5 * np.log(len(grid)) * len(positions), knots

    def best_addition(knots: Knots) -> Array:
        residual, derivatives = columns(knots)
        if shape == "points":
            places = grid[np.argsort(gaussian_filter1d(residual, 1))[-CANDIDATES:]]
        else:
            places = np.linspace(grid[1], grid[-2], CANDIDATES)
        spikes = blurred(knots.kernel, grid - places[:, None], order)
        basis = np.linalg.qr(derivatives)[0]
        spikes -= spikes @ basis @ basis.T
        gains = spikes @ residual / (np.linalg.norm(spikes, axis=1) + 1e-9)
        return np.append(knots.positions, places[np.argmax(abs(gains) if order else gains)])

    most = min(count or MAX_VERTICES, len(grid) // 4)
    knots = Knots(np.empty(0), np.empty(0), kernel)
    trail: list[tuple[float, Knots]] = []
    # Two knots may gain little until both are there, so look two past the best.
    while len(trail) < most + 2 and (not trail or np.argmin([s for s, _ in trail[::-1]]) < 2):
        trail.append(settle(knots, best_addition(knots)))
        knots = trail[-1][1]
    while len(knots.positions) > 1:
        fewer = [np.delete(knots.positions, k) for k in range(len(knots.positions))]
        trail.append(
            settle(knots, min(fewer, key=lambda p: _misfit(samples, grid, p, knots, order)))
        )
        knots = trail[-1][1]
        if len(knots.positions) <= most and trail[-1][0] > min(s for s, _ in trail):
            break
    return min((item for item in trail if len(item[1].positions) <= most), key=lambda x: x[0])[1]


def _misfit(samples: Array, grid: Array, positions: Array, knots: Knots, order: int) -> float:
    """What is left after a linear step in the weights and positions."""
    offsets = grid - positions[:, None]
    rows = [blurred(knots.kernel, offsets, n) for n in (order, order - 1)]
    design = np.concatenate([*rows, np.ones((1, len(grid)))]).T
    return float(np.linalg.norm(samples - design @ np.linalg.lstsq(design, samples)[0]))


def _guess_blur(samples: Array, shape: str) -> Kernel:
    if shape == "polygon":
        return Kernel("gaussian", 1.0)
    runs = label(samples >= samples.max() / 2)[0]
    half_width = (runs == runs[samples.argmax()]).sum() / 2
    return Kernel("gaussian", max(half_width / np.sqrt(2 * np.log(2)), 0.5))
