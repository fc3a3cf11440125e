"""Neighbours of a figure that least squares cannot reach from it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter

from ..base.arrays import Array
from ..base.progress import Progress
from ..data.stack import MIN_VIEWS
from .fit import candidate_poses, fit_figure, place_views, with_levels
from .model import Figure
from .sinogram import MAX_VERTICES, MIN_VERTICES, Sinogram, convex_rim


def additions(figure: Figure, sinogram: Sinogram, tick: Progress) -> Iterator[Figure]:
    """Figures with one more vertex: on each edge, or where the residual calls for a source."""
    vertices = figure.vertices
    if len(vertices) >= MAX_VERTICES:
        return
    if figure.amplitudes is None:
        edges = np.roll(vertices, -1, axis=0) - vertices
        bulges = vertices + edges / 2 + 0.02 * edges[:, ::-1] * [1, -1]
        grown = [replace(figure, vertices=convex_rim(np.r_[vertices, [b]])) for b in bulges]
        yield from grown
    else:
        amplitudes = np.append(figure.amplitudes, figure.amplitudes.min() / 2)
        more = figure.of_vertices(np.r_[: len(vertices), figure.amplitudes.argmin()])
        for place in _unexplained(figure, sinogram, tick):
            yield replace(more, vertices=np.r_[vertices, [place]], amplitudes=amplitudes)


def removals(figure: Figure, sinogram: Sinogram, tick: Progress) -> Iterator[Figure]:
    """The few figures with one vertex fewer that fit best as they stand."""
    tick(0, "Trying fewer vertices")
    count = len(figure.vertices)
    fewer = [figure.of_vertices(keep) for keep in ~np.eye(count, dtype=bool)] * (
        count > MIN_VERTICES
    )
    yield from sorted(fewer, key=lambda f: with_levels(f, sinogram)[1].sum())[:3]


def second_choices(figure: Figure, sinogram: Sinogram, tick: Progress) -> Iterator[Figure]:
    """One view at another of its angles: the figure has bent towards the one it has."""
    poses, costs = candidate_poses(figure, sinogram, tick)
    costs -= costs.min(axis=1, keepdims=True)
    costs[np.cos(poses[..., 0] - figure.views[:, :1]) > np.cos(np.radians(3))] = np.inf
    for view, choice in zip(*np.divmod(np.argsort(costs, None)[:8], costs.shape[1]), strict=True):
        views = figure.views.copy()
        views[view] = poses[view, choice]
        yield replace(figure, views=views)


def _unexplained(figure: Figure, sinogram: Sinogram, tick: Progress) -> Array:
    """(3, 2) highest peaks of the back-projected residual."""
    grid, sigma = sinogram.grid, figure.sigma
    step = max(sigma, len(grid) / 256)
    residual = gaussian_filter1d(sinogram.residual(figure), step)
    axis = np.arange(grid[0], grid[-1], step)
    total = np.zeros((len(axis), len(axis)))
    for row, (angle, shift, _, _) in zip(residual, figure.views, strict=True):
        tick(0, "Looking for more sources")
        total += np.interp(np.cos(angle) * axis[:, None] + np.sin(angle) * axis + shift, grid, row)
    peaks = np.argwhere(total == maximum_filter(total, 3))
    return axis[peaks[np.argsort(-total[tuple(peaks.T)])[:3]]]


def from_best_views(figure: Figure, sinogram: Sinogram, tick: Progress) -> Iterator[Figure]:
    """Refitted to the views that it suits best, free of the pull of wrongly placed ones."""
    best = np.argsort(with_levels(figure, sinogram)[1])
    if len(some := best[: max(len(best) * 3 // 5, MIN_VIEWS)]) < len(best):
        part = replace(figure, views=figure.views[some])
        part = fit_figure(part, sinogram.select(some), tick)[0]
        yield place_views(part, sinogram, tick)
