"""The default method: search a few views, then place and fit them all."""

from dataclasses import replace

import numpy as np

from ..base.progress import Progress
from ..data.blur import similar_splines
from ..data.kernel import Kernel
from ..data.stack import spread_views
from ..search.verdict import RIVAL_CHI_SQUARED
from .fit import fit_figure
from .judge import is_rough, misfit_doubts
from .look import choose_look, correlation_of
from .model import Figure
from .poses import place_views
from .search import SAME_SCORE, WRONG_KERNEL, Search, Solution
from .sinogram import Sinogram

FINAL_SECONDS = 2.0  # Of counted work that the fit to all views gets, whatever the search took.
SEARCHED_VIEWS = 10  # Enough to fix the figure; the rest are then placed against it.
MANY_VIEWS = 100  # Placing more against a figure that fits nothing only delays the verdict.
CONTENDERS = 16  # Minima that are kept as rivals, if no more views have to be placed against them.
# Tolerances of the last fit. An ideal figure is exact to rounding; a rough one creeps for ever.
EXACTLY, ROUGHLY = 1e-9, 1e-6


def solve_by_fit(
    views: Sinogram, shape: str, count: int | None, kernel: Kernel | None, progress: Progress
) -> tuple[Sinogram, list[Solution], bool]:
    """The views weighted by their residual, the minima found, and whether work ran out.

    The views of a large, hopeless sinogram are only those that were searched.
    """
    total, discs = len(views.data), False
    if shape == "points":
        views, discs = choose_look(views, kernel, WRONG_KERNEL[shape], progress.part(0, 0))
    some = spread_views(total, SEARCHED_VIEWS)
    search = Search(views.select(some), shape, count, kernel, discs)
    search.run(views, progress.part(0, 0.8))
    tick = progress.part(0.8, 1)
    best, gave_up = search.best, views.budget.spent
    if gave_up and total > MANY_VIEWS:  # Discs can fit the views that were searched, and no others.
        fresh = views.select(spread_views(total, SEARCHED_VIEWS + 1)[1:-1])
        if misfit_doubts(place_views(best.figure, fresh, tick), fresh):
            views, total = search.sinogram, len(some)
    views.budget.left = max(views.budget.left, 0) / 2 + FINAL_SECONDS
    near = sorted(search.found, key=lambda solution: solution.score)
    scores = np.array([min(solution.score, best.score + 1e3) for solution in near])
    # Exact solutions tie, so for three vertices a different score is not what tells them apart.
    distinct = (np.diff(scores, prepend=-np.inf) > SAME_SCORE / 10) | search.is_exact(best)
    close = scores < best.score + 3 * RIVAL_CHI_SQUARED
    figures = [near[index].figure for index in np.flatnonzero(distinct & close)[:CONTENDERS]]
    if len(some) < total:
        figures = [place_views(figure, views, tick) for figure in figures[: 1 if gave_up else 2]]

    figure, cost = fit_figure(figures[0], views, tick, free_blur=kernel is None)
    figures[0] = figure
    if (
        kernel is None
        and not discs
        and (spline := _better_spline(figure, cost, views, tick)) is not None
    ):
        figure, kernel = spline, spline.kernel
        figures = [replace(other, kernel=kernel) for other in figures]
    residual = views.residual(figure)
    views = views.with_noise(residual.std(axis=1))
    if is_rough(figure, views):
        views = replace(views, correlation=correlation_of(residual, figure.sigma))
    search = Search(views, shape, count, kernel, discs, tick)
    for other in figures:
        search.fit(other)
    # More views than were searched would only show more of the shapes of real particles.
    if len(some) < total and is_rough(figure, views):
        search.turn_views(search.best.figure)
    else:
        search.improve(search.best)
    views.budget.left = max(views.budget.left, 1)  # For the last fit.
    return views, search.found, gave_up


def polished(figure: Figure, views: Sinogram, free_blur: bool, tick: Progress) -> Figure:
    """The chosen figure, fitted to the last digit."""
    tolerance = ROUGHLY if is_rough(figure, views) else EXACTLY
    return fit_figure(
        figure, views, tick, free_blur=free_blur, iterations=100, tolerance=tolerance
    )[0]


def _better_spline(figure: Figure, cost: float, views: Sinogram, tick: Progress) -> Figure | None:
    """The figure under a B-spline of about its Gaussian's width, if one is clearly better."""
    trials = [replace(figure, kernel=spline) for spline in similar_splines(figure.kernel)]
    fits = [fit_figure(trial, views, tick) for trial in trials]
    spline, lowest = min(fits, key=lambda fit: fit[1], default=(None, np.inf))
    return spline if lowest < cost * (1 - RIVAL_CHI_SQUARED / views.data.size) else None
