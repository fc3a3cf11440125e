"""A start for a dense series in order: follow one view's particles outwards, view by view.

Pairing needs three views that show the same particles unmerged, which a real sinogram may lack.
Here the figure so far says where each particle will be, through every crossing.
"""

from dataclasses import replace

import numpy as np
from scipy.fft import irfft, rfft

from ..base.arrays import Array
from ..base.progress import Progress
from ..sources.order import is_in_order
from .fit import fit_figure, with_levels
from .knots import Knots
from .model import Figure, project
from .sinogram import Sinogram

FEWEST_VIEWS = 12
FIRST_STEP = np.radians(2)  # A guess, which the curvature of the tracks then corrects.
GROWTH = 0.15  # Of the views so far, added at each end.
RECENT = 6  # Views whose trend predicts the next angles.
STEADINESS = np.radians(0.3)  # Over a narrow range, larger steps trade against smaller depths.


def is_dense(sinogram: Sinogram) -> bool:
    """Whether the views are many, and each looks more like the next than like a distant one."""
    rows = sinogram.flattened(sinogram.data)
    return len(rows) >= FEWEST_VIEWS and is_in_order(
        lambda step: -_match(rows[step:], rows[:-step])[0], len(rows)
    )


def followed(knots: Knots, seed: int, sinogram: Sinogram, tick: Progress) -> Figure:
    """The figure that grows from the knots of view `seed`."""
    knots = knots.select(knots.weights > 0)
    flat = np.c_[knots.positions, np.zeros(len(knots.positions))]
    figure = Figure(flat, knots.weights, np.array([[0.0, 0, 1, 0]]), knots.kernel, knots.radii)
    coarse, known = sinogram.smoothed(max(figure.sigma, 1)), np.array([seed])
    while len(known) < len(coarse.data) and not coarse.budget.spent:
        more = max(int(GROWTH * len(known)), 1)
        wider = np.arange(max(known[0] - more, 0), min(known[-1] + more + 1, len(coarse.data)))
        figure = replace(figure, views=_predicted(figure.views, known, wider))
        some, new = coarse.select(wider), ~np.isin(wider, known)
        fresh = replace(figure, views=figure.views[new])
        rows = sinogram.flattened(sinogram.data[wider[new]])
        figure.views[new, 1] += _match(rows, project(fresh, sinogram.grid))[1]
        figure, known = with_levels(figure, some)[0], wider
        figure = fit_figure(figure, some, tick, iterations=5, steadiness=STEADINESS)[0]
    return figure


def _predicted(views: Array, known: Array, wider: Array) -> Array:
    """The (J, 4) poses of the `wider` run of views, continued from those of the `known` run."""
    nearest = wider.clip(known[0], known[-1])
    predicted = views[nearest - known[0]]
    for beyond, end in ((wider < nearest, views[:RECENT]), (wider > nearest, views[-RECENT:])):
        step = (end[-1, 0] - end[0, 0]) / (len(end) - 1) if len(end) > 1 else FIRST_STEP
        predicted[beyond, 0] += step * (wider - nearest)[beyond]
    return predicted


def _match(rows: Array, others: Array) -> tuple[Array, Array]:
    """The best correlation of each row with its other, and the shift (px) of the other for it."""
    width = rows.shape[1]
    products = irfft(rfft(rows, 2 * width) * rfft(others, 2 * width).conj())
    norms = np.linalg.norm(rows, axis=1) * np.linalg.norm(others, axis=1) + 1e-30
    return products.max(axis=1) / norms, (products.argmax(axis=1) + width) % (2 * width) - width
