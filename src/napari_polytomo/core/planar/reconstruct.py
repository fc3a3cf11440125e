"""The 2D case from end to end."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..base.budget import GAVE_UP
from ..base.errors import require_choice
from ..base.progress import Progress, ProgressCallback
from ..data.blur import similar_splines
from ..data.kernel import Kernel
from ..data.result import MIRROR_NOTE
from ..data.stack import spread_views
from ..data.verdict import RIVAL_CHI_SQUARED, shortfall_doubts
from ..sources.look import describe_look
from .fit import fit_figure, place_views
from .judge import (
    is_rough,
    judge_figure,
)
from .look import choose_look, correlation_of
from .model import Figure
from .moments import solve_by_moments
from .reconstruction import PLANAR_SHAPES, PlanarReconstruction
from .search import SAME_SCORE, WRONG_KERNEL, Search, Solution
from .sinogram import Sinogram, check_vertex_count, prepare_sinogram

PLANAR_METHODS = ("auto", "moments")
FINAL_SECONDS = 2.0  # Of counted work that the fit to all views gets, whatever the search took.
SEARCHED_VIEWS = 10  # Enough to fix the figure; the rest are then placed against it.


def reconstruct_2d(
    sinogram: Any,
    *,
    shape: str = "polygon",
    n_vertices: int | None = None,
    kernel: str | None = None,
    method: str = "auto",
    progress: ProgressCallback | None = None,
) -> PlanarReconstruction:
    """A convex polygon or point sources from 1D projections at unknown angles (Remark 2).

    Parameters
    ----------
    sinogram : (J, N) array-like
        One view a row, three or more, in any order. The object may be bright or dark.
    shape : "polygon" or "points"
        Points may have a size, as discs, and lie on an uneven background.
    n_vertices
        From 3 to 16; estimated if None.
    kernel
        ``"bspline:12"`` (a degree) or ``"gaussian:1.5"`` (sigma, px); estimated if None.
    method : "auto" or "moments"
        A fit to the samples, or the paper's method, which needs the kernel and no noise.
    progress
        Called with the fraction done and a message; raise `Cancelled` in it to stop.

    Returns
    -------
    PlanarReconstruction
        Turned so that the first view is at 0°, and mirrored so that the second is within 180°.

    Examples
    --------
    >>> scene = simulate_2d("points", n_vertices=4, snr_db=20)
    >>> reconstruct_2d(scene.sinogram, shape="points").vertices.shape
    (4, 2)
    """
    require_choice("shape", shape, PLANAR_SHAPES)
    require_choice("method", method, PLANAR_METHODS)
    if n_vertices is not None:
        check_vertex_count(n_vertices)
    blur = None if kernel is None else Kernel.parse(kernel)
    report = Progress(progress)
    views = prepare_sinogram(sinogram)
    gave_up = False
    if method == "moments":
        solutions = solve_by_moments(views, shape, n_vertices, blur, report.part(0, 0.9))
    else:
        views, solutions, gave_up = _solve_by_fit(
            views, shape, n_vertices, blur, report.part(0, 0.9)
        )

    lowest = min(solution.score for solution in solutions)
    rivals = [figure for score, figure in solutions if score < lowest + RIVAL_CHI_SQUARED]
    tied = [figure for score, figure in solutions if score <= lowest + 1e-3]
    if shape == "polygon":
        # Triangles that fit equally differ in area, and the paper's are of unit density.
        tied.sort(key=lambda figure: round(abs(abs(views.scale * figure.views[0, 2]) - 1), 4))
    figure = tied[0]
    free = blur is None and figure.kernel.family == "gaussian"
    if method == "auto":
        tick = report.part(0.9, 1)
        tolerance = 1e-6 if is_rough(figure, views) else 1e-9
        figure, _ = fit_figure(
            figure, views, tick, free_blur=free, iterations=100, tolerance=tolerance
        )
    figure = _upright(figure)

    verdict = judge_figure(figure, rivals, views, free, report.part(0.95, 1))
    count, assumptions = len(figure.vertices), [MIRROR_NOTE]
    doubts = verdict.doubts + shortfall_doubts(count, n_vertices, "vertices")
    if doubts and gave_up:
        doubts.append(GAVE_UP)
    if n_vertices is None:
        assumptions.append(f"The number of vertices was estimated as {count}.")
    if blur is None:
        assumptions.append(f"The kernel was estimated as {figure.kernel}.")
    assumptions += describe_look("discs", figure.radii, views.knot_spacing)
    result = replace(
        _as_result(figure, views, shape, "fit" if method == "auto" else method),
        vertex_errors=np.sqrt(abs(np.einsum("kaa->ka", verdict.vertex_covariances))),
        angle_errors_deg=verdict.direction_errors_deg,
        doubts=tuple(doubts),
        notes=tuple(verdict.notes),
        assumptions=tuple(assumptions),
    )
    report(1, "Done")
    return result.mirrored() if result.angles_deg[1] > 180 else result


def _solve_by_fit(
    views: Sinogram, shape: str, count: int | None, kernel: Kernel | None, progress: Progress
) -> tuple[Sinogram, list[Solution], bool]:
    """The views weighted by their residual, the minima found, and whether work ran out."""
    total, discs = len(views.data), False
    if shape == "points":
        views, discs = choose_look(views, kernel, WRONG_KERNEL[shape], progress.part(0, 0))
    some = spread_views(total, SEARCHED_VIEWS)
    search = Search(views.select(some), shape, count, kernel, discs)
    search.run(views, progress.part(0, 0.8))
    tick = progress.part(0.8, 1)
    best, gave_up = search.best, views.budget.spent
    views.budget.left = max(views.budget.left, 0) / 2 + FINAL_SECONDS
    near = sorted(search.found, key=lambda solution: solution.score)
    scores = np.array([min(solution.score, best.score + 1e3) for solution in near])
    # Exact solutions tie, so for three vertices a different score is not what tells them apart.
    distinct = (np.diff(scores, prepend=-np.inf) > SAME_SCORE / 10) | search.is_exact(best)
    close = scores < best.score + 3 * RIVAL_CHI_SQUARED
    figures = [near[index].figure for index in np.flatnonzero(distinct & close)[:16]]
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


def _better_spline(figure: Figure, cost: float, views: Sinogram, tick: Progress) -> Figure | None:
    """The figure under a B-spline of about its Gaussian's width, if one is clearly better."""
    trials = [replace(figure, kernel=spline) for spline in similar_splines(figure.kernel)]
    fits = [fit_figure(trial, views, tick) for trial in trials]
    spline, lowest = min(fits, key=lambda fit: fit[1], default=(None, np.inf))
    return spline if lowest < cost * (1 - RIVAL_CHI_SQUARED / views.data.size) else None


def _upright(figure: Figure) -> Figure:
    """Turned so that the first view is at angle zero."""
    across, along = figure.in_views()
    views = figure.views - [figure.views[0, 0], 0, 0, 0]
    return replace(figure, vertices=np.c_[across[0], along[0]], views=views)


def _as_result(figure: Figure, views: Sinogram, shape: str, method: str) -> PlanarReconstruction:
    """Back in the caller's grey levels."""
    angles, shifts, gains, background = figure.views.T
    gains, amplitudes = gains * views.scale, figure.amplitudes
    if amplitudes is not None:
        mean = gains.mean() or 1.0
        gains, amplitudes = gains / mean, amplitudes * mean
    return PlanarReconstruction(
        shape=shape,
        method=method,
        vertices=figure.vertices,
        amplitudes=amplitudes,
        radii=figure.radii,
        angles_deg=np.degrees(angles) % 360,
        shifts=shifts,
        width=len(views.grid),
        kernel=str(figure.kernel),
        gains=gains,
        background=views.background + background * views.scale,
        noise=abs(views.scale) * views.residual(figure).std(axis=1),
    )
