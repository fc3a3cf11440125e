"""First figures for the search: knots that are paired or followed, and random shapes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..base.arrays import Array
from ..data.stack import spread_views
from ..sources.order import (
    DENSE_VIEWS,
    STEADINESS,
    continued,
    is_in_order,
    seed_views,
    widening_runs,
)
from .fit import (
    TRIAL_ITERATIONS,
    coarsened,
    correlations,
    cost_of,
    fit_figure,
    place_views,
    with_levels,
)
from .knots import fit_knots
from .model import Figure, project
from .pairing import pair_triplet, with_count
from .sinogram import MAX_VERTICES, MIN_VERTICES, Sinogram

TRIPLETS = 8  # Of views, paired in turn: merged knots spoil some.
STARTS = 12  # For each number of knots, and at random: pairing can miss a polygon's faint knots.
FOLLOWED_VIEWS = 64  # Close enough to follow round a turn. Every seventh is a searched view.
KNOTS_SECONDS = 0.6  # Of counted work, for one view.
ROUGH_KNOTS = 0.2  # Of the signal (rms): a start needs only the particles that plainly show.


def first_figures(
    views: Sinogram, whole: Sinogram, empty: Figure, count: int | None, floor: float
) -> Iterator[Figure]:
    """Yield starts for `views`, which are spread evenly over the `whole`, the likeliest first.

    `empty`, `count` and `floor` are those of `fit_knots`.
    """
    rough = empty.radii is not None or views.knot_spacing is not None
    floor, rows = ROUGH_KNOTS if rough else max(floor, 1e-5), np.c_[: len(views.data)]
    knots = [fit_knots(views.of_views(row), empty, count, floor, KNOTS_SECONDS)[1] for row in rows]
    blur = float(np.median([view.kernel.parameter for view in knots]))
    kernel = replace(empty.kernel, parameter=blur)
    knots = [replace(view, kernel=kernel, free_blur=False) for view in knots]
    if rough and _is_dense(whole):
        series = whole.of_views(spread_views(len(whole.data), FOLLOWED_VIEWS))
        places = spread_views(len(series.data), len(knots))
        bright = [view.of_points(np.asarray(view.amplitudes) > 0) for view in knots]
        for seed in seed_views(np.array([len(view.vertices) for view in bright]), places):
            if len(bright[seed].vertices) >= MIN_VERTICES:
                yield place_views(_followed(bright[seed], int(places[seed]), series), views)
    figure = None
    for figure in _paired(knots, views, count):
        yield figure
    if empty.integrals or figure is None:
        yield from _random(knots[0], views, count)


def _paired(knots: list[Figure], views: Sinogram, given: int | None) -> Iterator[Figure]:
    """Yield the best pairings of a few triplets of views, with poses for all the views."""
    seen = np.array([len(view.vertices) for view in knots])
    # Knots that are close or faint go unseen, and noise seldom adds one.
    likely = np.r_[np.sort(seen)[-2:], seen.max() + 1].clip(MIN_VERTICES, MAX_VERTICES)
    ranks = sorted(combinations(range(len(seen)), 3), key=sum)[: TRIPLETS // (1 if given else 2)]
    for count in [given] if given else np.unique(likely):
        for rank, triplet in enumerate(
            np.argsort(abs(seen - count), kind="stable")[np.array(ranks)]
        ):
            views.effort.charge(15_000 + 0.02 * float(count) ** 6)
            if not (figures := pair_triplet([with_count(knots[j], count) for j in triplet])):
                continue
            three = coarsened(views.of_views(triplet), figures[0])
            figures.sort(key=partial(cost_of, sinogram=three))
            # Any pairing of three knots fits three views, so all must meet the other views.
            every = count == MIN_VERTICES and not rank
            for figure in figures[: None if every else max(2, STARTS // len(ranks))]:
                figure = fit_figure(with_levels(figure, three)[0], three, TRIAL_ITERATIONS)[0]
                yield place_views(figure, views).with_views(triplet, figure)


def _random(knots: Figure, views: Sinogram, count: int | None) -> Iterator[Figure]:
    """Yield figures in an ellipse as long and as wide as the widest and the narrowest view."""
    generator = np.random.default_rng(0)
    data = gaussian_filter1d(views.data, len(views.grid) / 64)
    widths = (data > data.max(axis=1, keepdims=True) / 2).sum(axis=1) + 2
    for _ in range(STARTS):
        gaps = generator.uniform(1, 4, count or generator.integers(4, 8))
        around = 2 * np.pi * (np.cumsum(gaps) / gaps.sum() + generator.uniform())
        vertices = 0.75 * np.c_[widths.max() * np.cos(around), widths.min() * np.sin(around)]
        amplitudes = None if knots.integrals else np.ones(len(gaps))
        radii = None if knots.radii is None else np.full(len(gaps), widths.min() / 16)
        figure = Figure(vertices, amplitudes, knots.views, knots.kernel, radii)
        yield place_views(figure.centred(), views)


def _is_dense(sinogram: Sinogram) -> bool:
    """Return whether the views are many, and each is more like the next than a distant one."""
    rows = sinogram.flattened(sinogram.data)
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def unlikeness(step: int) -> Array:
        return -correlations(rows[step:], rows[:-step])[0]

    return len(rows) >= DENSE_VIEWS and is_in_order(unlikeness, len(rows))


def _followed(figure: Figure, seed: int, series: Sinogram) -> Figure:
    """Return the figure that grows from the knots of view `seed`, view by view.

    Pairing needs three views that show the same particles unmerged, which a real sinogram may lack.
    Here the figure so far says where each particle will be, through every crossing.
    """
    coarse = series.smoothed(max(figure.sigma, 1))
    for known, wider in widening_runs(seed, len(coarse.data)):
        if coarse.effort.spent:
            break
        views = figure.views[wider.clip(known[0], known[-1]) - known[0]]
        views[:, 0] = continued(figure.views[:, 0], known, wider)
        some, new = coarse.of_views(wider), ~np.isin(wider, known)
        expected = project(replace(figure, views=views[new]), series.grid)
        views[new, 1] += correlations(series.flattened(series.data[wider[new]]), expected)[1]
        figure = with_levels(replace(figure, views=views), some)[0]
        figure = fit_figure(figure, some, iterations=5, steadiness=STEADINESS)[0]
    return figure
