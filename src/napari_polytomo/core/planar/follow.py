"""A start for a dense series in order: follow one view's particles outwards, view by view.

Pairing needs three views that show the same particles unmerged, which a real sinogram may lack.
Here the figure so far says where each particle will be, through every crossing.
"""

from dataclasses import replace

import numpy as np
from scipy.fft import irfft, rfft

from ..base.arrays import Array
from ..base.progress import Progress
from ..sources.runs import DENSE_VIEWS, STEADINESS, continued, is_in_order, widening_runs
from .fit import fit_figure, with_levels
from .knots import Knots
from .model import Figure, project
from .sinogram import Sinogram


def is_dense(sinogram: Sinogram) -> bool:
    """Whether the views are many, and each looks more like the next than like a distant one."""
    rows = sinogram.flattened(sinogram.data)
    return len(rows) >= DENSE_VIEWS and is_in_order(
        lambda step: -_match(rows[step:], rows[:-step])[0], len(rows)
    )


def followed(knots: Knots, seed: int, sinogram: Sinogram, tick: Progress) -> Figure:
    """The figure that grows from the knots of view `seed`."""
    knots = knots.select(knots.weights > 0)
    flat = np.c_[knots.positions, np.zeros(len(knots.positions))]
    figure = Figure(flat, knots.weights, np.array([[0.0, 0, 1, 0]]), knots.kernel, knots.radii)
    coarse = sinogram.smoothed(max(figure.sigma, 1))
    for known, wider in widening_runs(seed, len(coarse.data)):
        if coarse.budget.spent:
            break
        views = figure.views[wider.clip(known[0], known[-1]) - known[0]]
        views[:, 0] = continued(figure.views[:, 0], known, wider)
        some, new = coarse.select(wider), ~np.isin(wider, known)
        rows = sinogram.flattened(sinogram.data[wider[new]])
        views[new, 1] += _match(rows, project(replace(figure, views=views[new]), sinogram.grid))[1]
        figure = with_levels(replace(figure, views=views), some)[0]
        figure = fit_figure(figure, some, tick, iterations=5, steadiness=STEADINESS)[0]
    return figure


def _match(rows: Array, others: Array) -> tuple[Array, Array]:
    """The best correlation of each row with its other, and the shift (px) of the other for it."""
    width = rows.shape[1]
    products = irfft(rfft(rows, 2 * width) * rfft(others, 2 * width).conj())
    norms = np.linalg.norm(rows, axis=1) * np.linalg.norm(others, axis=1) + 1e-30
    return products.max(axis=1) / norms, (products.argmax(axis=1) + width) % (2 * width) - width
