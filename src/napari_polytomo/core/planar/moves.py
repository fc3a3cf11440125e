"""Neighbours of a figure that least squares cannot reach from it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter

from ..base.arrays import Array
from ..base.progress import Progress
from ..data.stack import MIN_VIEWS
from .fit import fit_figure, with_levels
from .judge import DIFFERENT_DEG
from .model import Figure
from .poses import candidate_poses, place_views
from .sinogram import MAX_VERTICES, MIN_VERTICES, Sinogram, convex_rim

TRIED = 3  # Of the places for a new source, and of the vertices to drop: the likeliest.
TRIED_POSES = 8
BULGE = 0.02  # Of an edge's length: enough to make a corner of its middle.
SOUND_SHARE = 0.6  # Of the views: so many are taken to be rightly placed.


def additions(figure: Figure, sinogram: Sinogram, tick: Progress) -> Iterator[Figure]:
    """Figures with one more vertex: on each edge, or where the residual calls for a source."""
    vertices = figure.vertices
    if len(vertices) >= MAX_VERTICES:
        return
    if figure.amplitudes is None:
        edges = np.roll(vertices, -1, axis=0) - vertices
        bulges = vertices + edges / 2 + BULGE * edges[:, ::-1] * [1, -1]
        for bulge in bulges:
            yield replace(figure, vertices=convex_rim(np.r_[vertices, [bulge]]))
    else:
        amplitudes = np.append(figure.amplitudes, figure.amplitudes.min() / 2)
        more = figure.of_vertices(np.r_[: len(vertices), figure.amplitudes.argmin()])
        for place in _unexplained(figure, sinogram, tick):
            yield replace(more, vertices=np.r_[vertices, [place]], amplitudes=amplitudes)


def removals(figure: Figure, sinogram: Sinogram, tick: Progress) -> Iterator[Figure]:
    """The few figures with one vertex fewer that fit best as they stand."""
    tick(0, "Trying fewer vertices")
    if (count := len(figure.vertices)) <= MIN_VERTICES:
        return
    fewer = [figure.of_vertices(keep) for keep in ~np.eye(count, dtype=bool)]
    yield from sorted(fewer, key=lambda f: with_levels(f, sinogram)[1].sum())[:TRIED]


def second_choices(figure: Figure, sinogram: Sinogram, tick: Progress) -> Iterator[Figure]:
    """One view at another of its angles: the figure has bent towards the one it has."""
    poses, costs = candidate_poses(figure, sinogram, tick)
    costs -= costs.min(axis=1, keepdims=True)
    costs[np.cos(poses[..., 0] - figure.views[:, :1]) > np.cos(np.radians(DIFFERENT_DEG))] = np.inf
    for index in np.argsort(costs, None)[:TRIED_POSES]:
        view, choice = divmod(index, costs.shape[1])
        views = figure.views.copy()
        views[view] = poses[view, choice]
        yield replace(figure, views=views)


def _unexplained(figure: Figure, sinogram: Sinogram, tick: Progress) -> Array:
    """(TRIED, 2) highest peaks of the back-projected residual."""
    grid, sigma = sinogram.grid, figure.sigma
    step = max(sigma, len(grid) / 256)
    residual = gaussian_filter1d(sinogram.residual(figure), step)
    axis = np.arange(grid[0], grid[-1], step)
    total = np.zeros((len(axis), len(axis)))
    for row, (angle, shift, _, _) in zip(residual, figure.views, strict=True):
        tick(0, "Looking for more sources")
        total += np.interp(np.cos(angle) * axis[:, None] + np.sin(angle) * axis + shift, grid, row)
    peaks = np.argwhere(total == maximum_filter(total, 3))
    return axis[peaks[np.argsort(-total[tuple(peaks.T)])[:TRIED]]]


def from_best_views(figure: Figure, sinogram: Sinogram, tick: Progress) -> Iterator[Figure]:
    """Refitted to the views that it suits best, free of the pull of wrongly placed ones."""
    best = np.argsort(with_levels(figure, sinogram)[1])
    if len(some := best[: max(int(SOUND_SHARE * len(best)), MIN_VIEWS)]) < len(best):
        part = replace(figure, views=figure.views[some])
        part = fit_figure(part, sinogram.select(some), tick)[0]
        yield place_views(part, sinogram, tick)
