"""Remark 2 as the paper has it: knots from moments, paired and factorised, with no fit."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ..algebraic.moments import Patch, degree_needed, power_sums, prony, require_degree
from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..data.kernel import Kernel
from .fit import cost_of, with_levels
from .knots import no_knots, with_knots
from .model import Figure, project
from .pairing import factorise_knots, pair_triplet, pair_with_figure
from .search import Solution
from .sinogram import MAX_VERTICES, MIN_VERTICES, Sinogram

PRECISION = 1e-4  # Of the signal (rms): the misfit that rounding in the moments may leave.
ROUNDING = 1e-13  # Of the peak: smaller samples lie outside the object.
TRIPLETS, CLEAREST_VIEWS = 4, 5  # Tried in turn, so that no one view spoils them all.
KNOTS_WORK = 500  # Microseconds for one view.
CONTENDERS = 36  # Times the best cost: pairings that explain their three views this well go on.


def solve_by_moments(
    sinogram: Sinogram, shape: str, count: int | None, kernel: Kernel | None
) -> list[Solution]:
    """Return every figure that the knots allow, scored against the samples."""
    if kernel is None:
        raise PolytomoError(
            "The method of moments needs the kernel, such as 'bspline:12'. Give it, or use "
            "method='auto'."
        )
    knots, solutions = _find_knots(sinogram, no_knots(shape, kernel), count), []
    for figure in _figures(knots, sinogram):
        figure, costs = with_levels(figure.centred(), sinogram)
        score = sinogram.data.size * np.log(costs.sum() + sinogram.cost_at(PRECISION))
        solutions.append(Solution(score, figure))
    if not solutions:
        raise PolytomoError(
            "No angles explain the vertices that the moments gave. They need noiseless views "
            "from three different directions, with no two vertices in line with the rays. "
            "Use method='auto'."
        )
    return solutions


def _knots_of(samples: Array, sinogram: Sinogram, empty: Figure, count: int) -> Figure:
    """Return a view's sorted knots by section III, exactly if it has no noise or background."""
    sinogram.effort.charge(KNOTS_WORK)
    grid, inside = sinogram.grid, np.flatnonzero(abs(samples) > ROUNDING * abs(samples).max())
    centre, half = grid[inside[[0, -1]]].mean(), max(np.ptp(grid[inside]) / 2, 1.0)
    patch = Patch((grid[inside] - centre) / half, samples[inside], centre, half, noise=0.0)
    roots, weights = prony(power_sums(patch, empty.kernel, 2 * count, empty.integrals), count)
    places, weights = centre + half * roots.real.clip(-1, 1), weights.real / half**empty.integrals
    return with_knots(empty, places, weights).of_points(np.argsort(places))


def _find_knots(sinogram: Sinogram, empty: Figure, count: int | None) -> list[Figure]:
    """Return `count` knots for each view or, for None, the fewest that give every view back."""
    kernel, grid = empty.kernel, sinogram.grid
    require_degree(kernel, count or MIN_VERTICES, empty.integrals, "vertices")
    for trial in [count] if count else range(MIN_VERTICES, MAX_VERTICES + 1):
        if kernel.family == "bspline" and kernel.parameter < degree_needed(trial, empty.integrals):
            break
        knots = [_knots_of(samples, sinogram, empty, trial) for samples in sinogram.data]
        residual = sinogram.data - np.concatenate([project(view, grid) for view in knots])
        if count or residual.std(axis=1).max() < PRECISION:
            return knots
    raise PolytomoError(
        f"No number of vertices that the kernel {kernel} allows explains the moments. They need "
        "noiseless views; use method='auto'."
    )


def _figures(knots: list[Figure], sinogram: Sinogram) -> Iterator[Figure]:
    """Yield the figures of a few triplets of views, each factorised again with all the views."""
    places = np.array([view.vertices[:, 0] for view in knots])
    # Moments place knots best when they are far apart.
    clearest = np.argsort(-np.diff(places).min(axis=1))[:CLEAREST_VIEWS]
    for triplet in np.array(list(combinations(clearest, 3))[:TRIPLETS]):
        figures = pair_triplet([knots[view] for view in triplet])
        costs = np.array([cost_of(figure, sinogram.of_views(triplet)) for figure in figures])
        for figure, cost in zip(figures, costs, strict=True):
            if cost <= CONTENDERS * max(costs.min(), 1) and len(figure.vertices) == places.shape[1]:
                views = zip(places, sinogram.data, strict=True)
                orders = np.array([pair_with_figure(figure, *view, sinogram) for view in views])
                if (whole := factorise_knots(knots, orders)) is not None:
                    yield whole
