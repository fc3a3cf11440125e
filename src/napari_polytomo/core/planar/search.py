"""The default method: search a few views from many starts, then place and fit them all."""

from bisect import insort
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..base.arrays import Array
from ..data.ball import overlaps
from ..data.blur import similar_splines
from ..data.kernel import Kernel
from ..data.stack import MIN_VIEWS, spread_views
from ..prepare.noise import CORRELATED
from ..prepare.objects import local_maxima
from ..search.verdict import AS_LIKELY_CHI_SQUARED
from .fit import (
    TRIAL_ITERATIONS,
    candidate_poses,
    coarsened,
    cost_of,
    fit_figure,
    place_views,
    with_levels,
)
from .judge import DIFFERENT_DEG, is_rough, may_be_rough, may_hold_ghosts, misfit_doubts
from .knots import WRONG_KERNEL, choose_sources, no_knots
from .model import Figure, convex_rim
from .sinogram import MAX_VERTICES, MIN_VERTICES, Sinogram
from .starts import first_figures

SEARCHED_VIEWS = 10  # Enough to fix the figure; the rest are then placed against it.
MANY_VIEWS = 100  # Placing more against a figure that fits nothing only delays the verdict.
FINAL_SECONDS = 2.0  # Of counted work that the fit to all views gets, whatever the search took.
CONTENDERS = 16  # Minima that are kept as alternatives, if no more views have to be placed.
EXACT = 1e-7  # Of the signal (rms): a smaller misfit is none.
# The χ² that a vertex must explain. A source can go anywhere to suit the noise, a corner cannot.
PENALTY = {"points": 36.0, "polygon": 20.0}
# Real particles are never fitted exactly, and further sources must not be spent on their shapes.
ROUGH_PENALTY = 0.04  # Of the misfit that is left.
# How many starts must agree on a clean fit. A polygon has far more false minima.
AGREEING = {"points": 2, "polygon": 5}
IMPROVED = 4  # How many of the best distinct minima are worked on.
SAME_SCORE = 0.5  # In units of χ²: a smaller gain ends the search.
TRIED, TRIED_POSES = 3, 8  # The likeliest sources to add or vertices to drop, and other angles.
SOUND_SHARE = 0.6  # Of the views: so many are taken to be rightly placed.
BULGE = 0.02  # Of an edge's length: enough to make a corner of its middle.


class Solution(NamedTuple):
    """A local minimum and its penalised −2 log-likelihood."""

    score: float
    figure: Figure


@dataclass(eq=False)
class Search:
    """A search for `count` vertices, or for any number, in which a misfit under `floor` is none.

    Every minimum reached is kept in `found`, best first, for the verdict to look for alternatives.
    """

    views: Sinogram
    count: int | None
    floor: float
    found: list[Solution] = field(default_factory=list)

    def run(self, starts: Iterable[Figure]) -> None:
        """Fit from the starts until enough of them agree, or else improve the best few."""
        ends, improved, effort = [], [], self.views.effort
        reserve = effort.left / 2  # For improving what the starts have reached.
        for start in starts:
            end = self.fit(fit_figure(start, coarsened(self.views, start), TRIAL_ITERATIONS)[0])
            ends.append(min(end, self.fit(place_views(end.figure, self.views)), key=_score))
            settled = self._is_settled(ends, AGREEING[start.shape])
            if settled and not is_rough(start, self.views):
                return
            if settled or effort.left < reserve:
                break
        ends.sort(key=_score)
        for end in _distinct(ends, SAME_SCORE)[:IMPROVED]:
            improved.append(self.improve(end))
            if self._is_settled(improved + ends[1:], 2):
                break

    def fit(self, figure: Figure, iterations: int = 40) -> Solution:
        """Return the minimum nearest to `figure`."""
        figure, cost = fit_figure(figure, self.views, iterations)
        size, count = self.views.size, len(figure.vertices)
        score = size * np.log(cost + self.views.cost_at(self.floor))
        penalty = max(PENALTY[figure.shape], ROUGH_PENALTY * size * is_rough(figure, self.views))
        if figure.radii is not None:
            score += penalty * overlaps(figure.vertices, figure.radii).sum()
        if self.count is None:
            score += count * penalty
        elif count != self.count:
            score += np.inf if count > self.count else 2 * SAME_SCORE
        insort(self.found, solution := Solution(float(score), figure), key=_score)
        return solution

    def improve(self, solution: Solution) -> Solution:
        """Add and drop vertices and turn views, for as long as that gains."""
        for _ in range(2 * MAX_VERTICES):
            options = [solution._replace(score=solution.score - SAME_SCORE)]
            for move in (_additions, _removals, _turns, _from_best_views):
                options += self._try(move(solution.figure, self.views))
            if (best := min(options, key=_score)) is options[0]:
                break
            solution = best
        return solution

    def is_exact(self) -> bool:
        """Return whether the best figure leaves nothing to explain."""
        return cost_of(self.found[0].figure, self.views) < self.views.cost_at(self.floor)

    def _is_settled(self, ends: list[Solution], needed: int) -> bool:
        lowest, figure = self.found[0]
        if len(figure.vertices) == MIN_VERTICES:
            # Many fit nearly as well, and for three views several fit exactly.
            return len(self.views.data) > MIN_VIEWS and self.is_exact()
        agreeing = sum(end.score < lowest + SAME_SCORE for end in ends)
        if agreeing < needed and not may_be_rough(figure, self.views):
            return self.is_exact()
        return not (may_hold_ghosts(figure, self.views) or misfit_doubts(figure, self.views))

    def _try(self, figures: Iterable[Figure]) -> list[Solution]:
        """Return the most promising of `figures`, fitted; nothing if no work is left."""
        figures = takewhile(lambda _: not self.views.effort.spent, figures)
        tried = [self.fit(figure, TRIAL_ITERATIONS).figure for figure in figures]
        tried.sort(key=lambda figure: cost_of(figure, self.views))
        return [self.fit(figure) for figure in tried[:1]]


def solve_by_fit(
    views: Sinogram, shape: str, count: int | None, kernel: Kernel | None
) -> tuple[Sinogram, list[Solution], bool]:
    """Return the views weighted by their residual, the minima found, and whether work ran out.

    The views of a large, hopeless sinogram are only those that were searched.
    """
    empty, effort, total = no_knots(shape, kernel), views.effort, len(views.data)
    if shape == "points":
        views, empty = choose_sources(views, kernel)
    some = views.of_views(spread_views(total, SEARCHED_VIEWS))
    search = Search(some, count, EXACT if kernel else WRONG_KERNEL[shape])
    starts = first_figures(some, views, empty, count, search.floor)
    search.run(replace(start, free_blur=kernel is None) for start in starts)
    (lowest, figure), gave_up = search.found[0], effort.spent
    if gave_up and total > MANY_VIEWS:  # Discs can fit the views that were searched, and no others.
        fresh = views.of_views(spread_views(total, SEARCHED_VIEWS + 1)[1:-1])
        views = some if misfit_doubts(place_views(figure, fresh), fresh) else views
    effort.left, more_views = (
        max(effort.left, 0) / 2 + FINAL_SECONDS,
        len(views.data) > len(some.data),
    )
    # Exact solutions tie, so for three vertices a different score is not what tells them apart.
    minima = search.found if search.is_exact() else _distinct(search.found, SAME_SCORE / 10)
    figures = [each.figure for each in minima if each.score <= lowest + 3 * AS_LIKELY_CHI_SQUARED]
    if more_views:
        figures = [place_views(each, views) for each in figures[: 1 if gave_up else 2]]

    figure = _with_best_kernel(figures[0], views)
    residual = views.residual(figure)
    correlation = _correlation(residual, figure.sigma) if is_rough(figure, views) else 1.0
    views = replace(views.with_noise(residual.std(axis=1)), correlation=correlation)
    search = Search(views, count, search.floor if figure.free_blur else EXACT)
    for other in [figure, *figures[1:CONTENDERS]]:
        search.fit(replace(other, kernel=figure.kernel, free_blur=figure.free_blur))
    # More views than were searched would only show more of the shapes of real particles.
    if more_views and is_rough(figure, views):
        search.fit(place_views(search.found[0].figure, views))
    else:
        search.improve(search.found[0])
    effort.left = max(effort.left, 1)  # For the last fit.
    return views, search.found, gave_up


def _score(solution: Solution) -> float:
    return solution.score


def _distinct(solutions: list[Solution], gap: float) -> list[Solution]:
    """Return one of each run of sorted solutions that have about the same score."""
    gaps = np.diff([min(each.score, 1e300) for each in solutions], prepend=-np.inf)
    return [solutions[index] for index in np.flatnonzero(gaps > gap)]


def _with_best_kernel(start: Figure, views: Sinogram) -> Figure:
    """Return the fit, under a B-spline of about its Gaussian's width if one is clearly better."""
    figure, cost = fit_figure(start, views)
    fits = [(figure, cost * (1 - AS_LIKELY_CHI_SQUARED / views.data.size))]
    if figure.free_blur and figure.radii is None:
        for spline in similar_splines(figure.kernel):
            fits.append(fit_figure(replace(figure, kernel=spline, free_blur=False), views))
    return min(fits, key=lambda fit: fit[1])[0]


def _correlation(residual: Array, sigma: float) -> float:
    """Return how many samples of (J, N) residuals count as one, for features of this width."""
    smooth = gaussian_filter1d(residual, max(sigma, 1), mode="constant")
    white = (residual**2).mean(axis=1) / (2 * np.sqrt(np.pi) * max(sigma, 1))
    ratio = float(np.median((smooth**2).mean(axis=1) / (white + 1e-300)))
    return ratio if ratio > CORRELATED else 1.0


def _additions(figure: Figure, views: Sinogram) -> Iterator[Figure]:
    """Yield figures with one more vertex: on each edge, or where the residuals agree on one."""
    vertices, grid = figure.vertices, views.grid
    if len(vertices) >= MAX_VERTICES:
        return
    if figure.amplitudes is None:
        edges = np.roll(vertices, -1, axis=0) - vertices
        for bulge in vertices + edges / 2 + BULGE * edges[:, ::-1] * [1, -1]:
            yield replace(figure, vertices=convex_rim(np.r_[vertices, [bulge]]))
        return
    step = max(figure.sigma, len(grid) / 256)
    axis, rows = np.arange(grid[0], grid[-1], step), gaussian_filter1d(views.residual(figure), step)
    total = np.zeros((len(axis), len(axis)))
    for row, (angle, shift, _, _) in zip(rows, figure.views, strict=True):
        views.effort.charge(0.01 * total.size)
        total += np.interp(np.cos(angle) * axis[:, None] + np.sin(angle) * axis + shift, grid, row)
    amplitudes = np.append(figure.amplitudes, figure.amplitudes.min() / 2)
    more = figure.of_points(np.r_[: len(vertices), figure.amplitudes.argmin()])
    for place in axis[local_maxima(total, 0)[0][:TRIED]]:
        yield replace(more, vertices=np.r_[vertices, [place]], amplitudes=amplitudes)


def _removals(figure: Figure, views: Sinogram) -> Iterator[Figure]:
    """Yield the few figures with one vertex fewer that fit best as they stand."""
    if (count := len(figure.vertices)) > MIN_VERTICES:
        fewer = [figure.of_points(keep) for keep in ~np.eye(count, dtype=bool)]
        yield from sorted(fewer, key=lambda each: cost_of(each, views))[:TRIED]


def _from_best_views(figure: Figure, views: Sinogram) -> Iterator[Figure]:
    """Yield it refitted to the views that it suits best, free of wrongly placed ones' pull."""
    best = np.argsort(with_levels(figure, views)[1])
    if len(some := best[: max(int(SOUND_SHARE * len(best)), MIN_VIEWS)]) < len(best):
        yield place_views(fit_figure(figure.of_views(some), views.of_views(some))[0], views)


def _turns(figure: Figure, views: Sinogram) -> Iterator[Figure]:
    """Yield it with every view at its best angle, and then with one at another.

    The figure has bent towards the angles that it has, so another may win only once refitted.
    """
    if views.effort.spent:
        return
    yield place_views(figure, views)
    poses, costs = candidate_poses(figure, views)
    costs -= costs.min(axis=1, keepdims=True)
    costs[np.cos(poses[..., 0] - figure.views[:, :1]) > np.cos(np.radians(DIFFERENT_DEG))] = np.inf
    for index in np.argsort(costs, None)[:TRIED_POSES]:
        view, choice = divmod(index, costs.shape[1])
        turned = figure.views.copy()
        turned[view] = poses[view, choice]
        yield replace(figure, views=turned)
