"""The nearest least-squares figure, and each view's best poses against a figure as it stands."""

from dataclasses import replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ..algebraic.common_line import unit_vectors
from ..base.arrays import Array
from ..base.least_squares import NormalEquations, damped, minimise
from ..data.ball import node_count
from ..data.kernel import Kernel
from ..sources.order import Order
from .model import Figure, differentiate, plain_views, project
from .sinogram import MIN_VERTICES, Sinogram

TRIAL_ITERATIONS = 8  # Enough to tell a promising start or move.
COARSE = 1 / 32  # Of the radius: the smoothing under which a scanned pose is close enough.
SCAN_ANGLES = 240  # A step moves a vertex by less than that smoothing.
POSES = 4  # The best local optima of the scan that are refined, for each view.
VIEWS_AT_ONCE = 16  # To bound the scan's memory.


def linearise(figure: Figure, sinogram: Sinogram, poses_only: bool = False) -> NormalEquations:
    """Return the weighted normal equations, in the parameters of `differentiate`."""
    model, shared, own = differentiate(_as_seen(figure, sinogram), sinogram.grid, poses_only)
    columns = np.concatenate([shared, own, (sinogram.data - model)[:, None]], axis=1)
    columns = sinogram.flattened(columns)
    sinogram.effort.charge(_work(figure, sinogram, columns.shape[1]))
    products = columns @ columns.mT / sinogram.noise[:, None, None] ** 2
    return NormalEquations.from_products(products, shared.shape[1])


def fit_figure(
    figure: Figure,
    sinogram: Sinogram,
    iterations: int = 40,
    tolerance: float = 1e-5,
    steadiness: float = np.inf,
) -> tuple[Figure, float]:
    """Return the nearest minimum and its cost. A vertex that is no corner or source there is lost.

    Steps in the angles are damped as if each were known to `steadiness` (radians).
    """

    def equations(figure: Figure) -> NormalEquations:
        found = linearise(figure, sinogram)
        found.own[:, 0, 0] += found.cost / sinogram.data.size / steadiness**2
        return found

    def advance(figure: Figure, shared: Array, own: Array) -> Figure:
        moved = figure.moved(shared, own)
        if moved.amplitudes is not None:
            moved = moved.of_points(moved.amplitudes > 0)
        return moved if len(moved.vertices) >= MIN_VERTICES else figure

    affordable = sinogram.effort.affords(_work(figure, sinogram, 4 * len(figure.vertices)))
    iterations = int(np.clip(affordable, 2, iterations))
    figure, final = minimise(figure, equations, advance, iterations=iterations, tolerance=tolerance)
    return figure.centred(), final.cost


def with_levels(figure: Figure, sinogram: Sinogram) -> tuple[Figure, Array]:
    """Return the figure with each view's best gain and background, and the (J,) costs."""
    unit = _unit_views(figure, sinogram, figure.views * [1, 1, 0, 0] + [0, 0, 1, 0])
    centred = sinogram.flattened(unit - unit.mean(axis=1, keepdims=True))
    pulls = (centred * sinogram.flattened(sinogram.data)).sum(axis=1)
    gains = np.maximum(pulls, 0) / ((centred**2).sum(axis=1) + 1e-30)
    residual = sinogram.data - gains[:, None] * unit
    views = np.c_[figure.views[:, :2], gains, residual.mean(axis=1)]
    costs = (sinogram.flattened(residual - views[:, 3:]) ** 2).sum(axis=1) / sinogram.noise**2
    return replace(figure, views=views), costs


def cost_of(figure: Figure, sinogram: Sinogram) -> float:
    """Return the figure's cost at the best gains and backgrounds."""
    return float(with_levels(figure, sinogram)[1].sum())


def coarsened(sinogram: Sinogram, figure: Figure) -> Sinogram:
    """Return the views smoothed so that a rough pose of `figure` overlaps the true one."""
    radius = np.linalg.norm(figure.vertices - figure.vertices.mean(axis=0), axis=1).max()
    return sinogram.smoothed(float(np.clip(COARSE * radius, 1, len(sinogram.grid) / 32)))


def candidate_poses(figure: Figure, sinogram: Sinogram) -> tuple[Array, Array]:
    """Return each view's (J, POSES, 4) best local optima over angle and shift, and their costs."""
    coarse, count, poses, costs = coarsened(sinogram, figure), len(sinogram.data), [], []
    for some in np.array_split(np.arange(count), -(-count // VIEWS_AT_ONCE)):
        trials, owners = _scan(figure, coarse.of_views(some)), some.repeat(POSES)
        trials, copies = _fit_poses(trials, coarse.of_views(owners), 2), sinogram.of_views(owners)
        trials, cost = with_levels(_fit_poses(trials, copies, 4), copies)
        poses.append(trials.views)
        costs.append(cost)
    return np.concatenate(poses).reshape(-1, POSES, 4), np.concatenate(costs).reshape(-1, POSES)


def place_views(figure: Figure, sinogram: Sinogram) -> Figure:
    """Return the figure with the best pose for each view of `sinogram`, whatever its own were."""
    poses, costs = candidate_poses(figure, sinogram)
    views = np.arange(len(poses))
    variance = np.median(costs.min(axis=1)) * len(views) / sinogram.size
    costs += variance * order_penalties(poses[views, costs.argmin(axis=1), 0], poses[..., 0])
    best, lowest = poses[views, costs.argmin(axis=1)], costs.min(axis=1)
    # The scan can miss a view in which most sources merge; between its neighbours, a fit cannot.
    if len(lost := np.flatnonzero(order_penalties(best[:, 0], best[:, :1]))):
        before, after = best[abs(lost - 1)], best[views[-1] - abs(views[-2] - lost)]
        angles = np.angle(np.exp(1j * before[:, 0]) + np.exp(1j * after[:, 0]))
        between = replace(figure, views=plain_views(angles, (before + after)[:, 1] / 2))
        some = sinogram.of_views(lost)
        between, tried = with_levels(_fit_poses(between, some, 6), some)
        best[lost] = np.where((tried < lowest[lost])[:, None], between.views, best[lost])
    return replace(figure, views=best)


def order_penalties(angles: Array, choices: Array) -> Array:
    """Return the χ² of (J, C) `choices` of angle, if the (J,) `angles` show the views in order."""
    order = Order.of(unit_vectors(angles))
    return order.penalty(np.arange(len(angles))[:, None], unit_vectors(choices))


def correlations(rows: Array, others: Array) -> tuple[Array, Array]:
    """Return the highest product of (..., N) rows with shifted others, and the shift in samples."""
    length = next_fast_len(3 * rows.shape[-1] // 2, real=True)
    products = irfft(rfft(rows, length) * rfft(others, length).conj(), length)
    lags = products.argmax(axis=-1)
    near = np.take_along_axis(products, (lags[..., None] + [-1, 0, 1]) % length, -1)
    left, peak, right = np.moveaxis(near, -1, 0)
    between = (right - left) / (2 * (2 * peak - left - right) + 1e-30)
    return peak + (right - left) * between / 4, (
        lags + length // 2
    ) % length - length // 2 + between


def _scan(figure: Figure, coarse: Sinogram) -> Figure:
    """Return it in J × POSES views, at the peaks of its correlation over angle and shift."""
    angles = np.linspace(0, 2 * np.pi, SCAN_ANGLES, endpoint=False)
    templates = _unit_views(figure, coarse, plain_views(angles))
    templates /= np.linalg.norm(coarse.flattened(templates), axis=1, keepdims=True) + 1e-30
    coarse.effort.charge(0.015 * templates.size * len(coarse.data))
    peaks, lags = correlations(coarse.flattened(coarse.data)[:, None], templates)
    local = (peaks >= np.roll(peaks, 1, axis=1)) & (peaks >= np.roll(peaks, -1, axis=1))
    best = np.argsort(np.where(local, -peaks, np.inf), axis=1)[:, :POSES]
    shifts = np.take_along_axis(lags, best, 1) * coarse.spacing
    return replace(figure, views=plain_views(angles[best].ravel(), shifts.ravel()))


def _fit_poses(figure: Figure, sinogram: Sinogram, steps: int) -> Figure:
    """Take damped steps in the poses alone. Each view keeps only those that lower its own cost."""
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


def _unit_views(figure: Figure, sinogram: Sinogram, views: Array) -> Array:
    sinogram.effort.charge(_work(figure := replace(figure, views=views), sinogram, 0) / 2)
    return project(_as_seen(figure, sinogram), sinogram.grid)


def _work(figure: Figure, sinogram: Sinogram, columns: int) -> float:
    """Return about how many microseconds the model takes, with so many derivatives."""
    sources, width = len(figure.views) * len(figure.vertices), len(sinogram.grid)
    work = 400 + (0.03 * sources + 0.008 * columns * len(figure.views)) * width
    if figure.radii is not None:
        kernel = _as_seen(figure, sinogram).kernel
        near = (2 * figure.radii.mean() + 10 * kernel.variance**0.5) / sinogram.spacing
        work += 0.045 * sources * near * node_count(figure.radii, kernel)
    return float(work)


def _as_seen(figure: Figure, sinogram: Sinogram) -> Figure:
    """Return the figure under the smoothing that the views have had, which hides its own blur."""
    if not sinogram.smoothing:
        return figure
    sigma = float(np.sqrt(figure.kernel.variance + sinogram.smoothing**2))
    return replace(figure, kernel=Kernel("gaussian", sigma), free_blur=False)
