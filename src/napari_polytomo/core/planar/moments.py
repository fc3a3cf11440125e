"""Remark 2 as the paper has it: knots from moments, paired and factorised, with no fit."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ..algebraic.moments import degree_needed, power_sums, require_degree
from ..algebraic.patch import Patch
from ..algebraic.prony import prony
from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.progress import Progress
from ..data.kernel import Kernel
from .fit import with_levels
from .knots import INTEGRALS, Knots
from .model import Figure
from .pairing import factorise_knots, pair_triplet, pair_with_figure
from .search import Solution
from .sinogram import MAX_VERTICES, MIN_VERTICES, Sinogram

PRECISION = 1e-4  # Of the signal (rms): the misfit that rounding in the moments may leave.
ROUNDING = 1e-13  # Of the peak: smaller samples lie outside the object.
TRIPLETS, CLEAREST_VIEWS = 4, 5  # Tried in turn, so that no one view spoils them all.
CONTENDERS = 36  # Times the best cost: pairings that explain their three views this well go on.


def solve_by_moments(
    sinogram: Sinogram, shape: str, count: int | None, kernel: Kernel | None, progress: Progress
) -> list[Solution]:
    """Every figure that the knots allow, scored against the samples."""
    if kernel is None:
        raise PolytomoError(
            "The method of moments needs the kernel, such as 'bspline:12'. Give it, or use "
            "method='auto'."
        )
    knots = _find_knots(sinogram, shape, count, kernel, progress.part(0, 0.3))
    floor = len(sinogram.grid) * ((PRECISION / sinogram.noise) ** 2).sum()
    solutions = []
    for figure in _figures(knots, sinogram, shape, progress.part(0.3, 1)):
        figure, costs = with_levels(figure.centred(), sinogram)
        solutions.append(Solution(sinogram.data.size * np.log(costs.sum() + floor), figure))
    if not solutions:
        raise PolytomoError(
            "No angles explain the vertices that the moments gave. They need noiseless views "
            "from three different directions, with no two vertices in line with the rays. "
            "Use method='auto'."
        )
    return solutions


def _knots_of(samples: Array, grid: Array, shape: str, count: int, kernel: Kernel) -> Knots:
    """Section III on a line: exact for a noiseless view without background."""
    inside = np.flatnonzero(abs(samples) > ROUNDING * abs(samples).max())
    centre, half = grid[inside[[0, -1]]].mean(), max(np.ptp(grid[inside]) / 2, 1.0)
    patch = Patch((grid[inside] - centre) / half, samples[inside], centre, half, noise=0.0)
    roots, weights = prony(power_sums(patch, kernel, 2 * count, INTEGRALS[shape]), count)
    knots = Knots(
        centre + half * roots.real.clip(-1, 1), weights.real / half ** INTEGRALS[shape], kernel
    )
    return knots.select(np.argsort(roots.real))


def _find_knots(
    sinogram: Sinogram, shape: str, count: int | None, kernel: Kernel, progress: Progress
) -> list[Knots]:
    """With `count` unknown, the fewest knots that give back every view."""
    counts = [count] if count else range(MIN_VERTICES, MAX_VERTICES + 1)
    require_degree(kernel, counts[0], INTEGRALS[shape], "vertices")
    for trial in counts:
        if kernel.family == "bspline" and kernel.parameter < degree_needed(trial, INTEGRALS[shape]):
            break
        knots, misfit = [], 0.0
        for view, samples in enumerate(sinogram.data):
            progress(view / len(sinogram.data) if count else 0, "Taking moments")
            knots.append(_knots_of(samples, sinogram.grid, shape, trial, kernel))
            model = knots[-1].weights @ knots[-1].profiles(sinogram.grid, INTEGRALS[shape])[0]
            misfit = max(misfit, (samples - model).std())
        if count or misfit < PRECISION:
            return knots
    raise PolytomoError(
        f"No number of vertices that the kernel {kernel} allows explains the moments. They need "
        "noiseless views; use method='auto'."
    )


def _figures(
    knots: list[Knots], sinogram: Sinogram, shape: str, progress: Progress
) -> Iterator[Figure]:
    # Moments place knots best when they are far apart.
    clearest = np.argsort([-np.diff(view.positions).min() for view in knots])[:CLEAREST_VIEWS]
    for index, triplet in enumerate(list(combinations(clearest, 3))[:TRIPLETS]):
        three = sinogram.select(np.array(triplet))
        figures = pair_triplet([knots[view] for view in triplet], shape)
        costs = np.array([with_levels(figure, three)[1].sum() for figure in figures])
        for figure, cost in zip(figures, costs, strict=True):
            whole_rim = len(figure.vertices) == len(knots[0].weights)
            if cost > CONTENDERS * max(costs.min(), 1) or not whole_rim:
                continue
            orders = []
            for view, samples in zip(knots, sinogram.data, strict=True):
                progress(index / TRIPLETS, "Pairing the vertices")
                orders.append(pair_with_figure(figure, view, samples, sinogram.grid))
            if (whole := factorise_knots(knots, np.array(orders), shape)) is not None:
                yield whole
