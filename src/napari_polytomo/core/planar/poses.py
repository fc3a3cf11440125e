"""Each view's best angles and shifts against a figure as it stands."""

from dataclasses import replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ..base.arrays import Array
from ..base.least_squares import damped
from ..base.progress import Progress
from ..sources.order import Order
from .fit import as_seen, linearise, model_work, with_levels
from .model import Figure, project
from .sinogram import Sinogram

COARSE = 1 / 32  # Of the radius: the smoothing under which a scanned pose is close enough.
SCAN_ANGLES = 240  # A step moves a vertex by less than that smoothing.
POSES = 4  # The best local optima of the scan that are refined, for each view.
VIEWS_AT_ONCE = 16  # To bound the scan's memory.


def coarsened(sinogram: Sinogram, figure: Figure) -> Sinogram:
    """The views smoothed so that a rough pose of `figure` overlaps the true one."""
    return sinogram.smoothed(float(np.clip(COARSE * figure.radius, 1, len(sinogram.grid) / 32)))


def candidate_poses(figure: Figure, sinogram: Sinogram, tick: Progress) -> tuple[Array, Array]:
    """Each view's (J, POSES, 4) best local optima over all angles and shifts, and their costs."""
    poses, costs = [], []
    for start in range(0, len(sinogram.data), VIEWS_AT_ONCE):
        tick(0, "Searching the angles")
        some = sinogram.select(np.arange(start, min(start + VIEWS_AT_ONCE, len(sinogram.data))))
        copies = some.select(np.repeat(np.arange(len(some.data)), POSES))
        trials = replace(figure, views=_scan(figure, coarsened(some, figure)))
        trials, cost = with_levels(_polished(trials, copies), copies)
        poses.append(trials.views)
        costs.append(cost)
    return np.concatenate(poses).reshape(-1, POSES, 4), np.concatenate(costs).reshape(-1, POSES)


def place_views(figure: Figure, sinogram: Sinogram, tick: Progress) -> Figure:
    """The figure with the best pose for each view of `sinogram`, whatever its own were."""
    poses, costs = candidate_poses(figure, sinogram, tick)
    views = np.arange(len(poses))
    variance = np.median(costs.min(axis=1)) * len(views) / sinogram.size
    costs += variance * order_penalties(poses[views, costs.argmin(axis=1), 0], poses[..., 0])
    best, lowest = poses[views, costs.argmin(axis=1)], costs.min(axis=1)
    # The scan can miss a view in which most sources merge; between its neighbours, a fit cannot.
    if len(astray := np.flatnonzero(order_penalties(best[:, 0], best[:, :1]))):
        before, after = best[abs(astray - 1)], best[views[-1] - abs(views[-2] - astray)]
        between = (before + after) / 2
        between[:, 0] = np.angle(np.exp(1j * before[:, 0]) + np.exp(1j * after[:, 0]))
        some = sinogram.select(astray)
        trials, tried = with_levels(_polished(replace(figure, views=between), some), some)
        better = tried < lowest[astray]
        best[astray[better]] = trials.views[better]
    return replace(figure, views=best)


def order_penalties(angles: Array, choices: Array) -> Array:
    """The χ² for (J, C) `choices` of angle, if the (J,) `angles` show the views to be in order."""
    present, other = (np.stack([np.cos(x), np.sin(x)], axis=-1) for x in (angles, choices))
    return Order.of(present).penalty(np.arange(len(angles))[:, None], other)


def _scan(figure: Figure, coarse: Sinogram) -> Array:
    """(J × POSES, 4) peaks of the correlation with the figure, over angle and shift."""
    views = np.zeros((SCAN_ANGLES, 4))
    views[:, 0], views[:, 2] = np.linspace(0, 2 * np.pi, SCAN_ANGLES, endpoint=False), 1
    templates = project(as_seen(replace(figure, views=views), coarse), coarse.grid)
    coarse.budget.charge(model_work(replace(figure, views=views), coarse, 0) / 2)
    templates /= np.linalg.norm(coarse.flattened(templates), axis=1, keepdims=True) + 1e-30
    length = next_fast_len(3 * len(coarse.grid) // 2, real=True)
    spectra = rfft(coarse.flattened(coarse.data), length)
    products = irfft(spectra[:, None] * rfft(templates, length).conj(), length)
    coarse.budget.charge(0.01 * products.size)
    lags = products.argmax(axis=-1)
    left, peak, right = (
        np.take_along_axis(products, (lags[..., None] + step) % length, -1)[..., 0]
        for step in (-1, 0, 1)
    )
    between = (right - left) / (2 * (2 * peak - left - right) + 1e-30)
    peak = peak + (right - left) * between / 4
    local = (peak >= np.roll(peak, 1, axis=1)) & (peak >= np.roll(peak, -1, axis=1))
    best = np.argsort(np.where(local, -peak, np.inf), axis=1)[:, :POSES]
    lags = (lags + length // 2) % length - length // 2 + between
    poses = views[best]
    poses[..., 1] = np.take_along_axis(lags, best, 1) * (coarse.grid[1] - coarse.grid[0])
    return poses.reshape(-1, 4)


def _polished(figure: Figure, sinogram: Sinogram) -> Figure:
    return _fit_poses(_fit_poses(figure, coarsened(sinogram, figure), 2), sinogram, 4)


def _fit_poses(figure: Figure, sinogram: Sinogram, steps: int) -> Figure:
    """Damped steps in the poses alone. The views are independent, so each keeps only its gains."""
    trial, _ = with_levels(figure, sinogram)
    best, moves = trial.views.copy(), np.zeros_like(trial.views)
    costs = np.full(len(best), np.inf)
    for _ in range(steps + 1):
        equations = linearise(trial, sinogram, poses_only=True)
        better = equations.costs < costs
        best[better], costs[better] = trial.views[better], equations.costs[better]
        fresh = np.linalg.solve(damped(equations.own, 1e-6), equations.own_gradient[..., None])
        moves = np.where(better[:, None], fresh[..., 0], moves / 4)
        trial = replace(figure, views=best + moves)
    return replace(figure, views=best)
