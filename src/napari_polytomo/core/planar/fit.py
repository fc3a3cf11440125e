"""The nearest least-squares figure."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.least_squares import NormalEquations, minimise
from ..base.progress import Progress
from ..data.ball import node_count, resized
from ..data.blur import widened
from ..data.kernel import Kernel
from .model import Figure, differentiate, project
from .sinogram import MIN_VERTICES, Sinogram, convex_rim


def linearise(
    figure: Figure, sinogram: Sinogram, free_blur: bool = False, poses_only: bool = False
) -> NormalEquations:
    """The weighted normal equations, in the parameters of `differentiate`."""
    model, shared, own = differentiate(
        as_seen(figure, sinogram), sinogram.grid, free_blur, poses_only
    )
    columns = np.concatenate([shared, own, (sinogram.data - model)[:, None]], axis=1)
    columns = sinogram.flattened(columns)
    sinogram.budget.charge(model_work(figure, sinogram, columns.shape[1]))
    products = columns @ columns.mT / sinogram.noise[:, None, None] ** 2
    return NormalEquations.from_products(products, shared.shape[1])


def fit_figure(
    figure: Figure,
    sinogram: Sinogram,
    tick: Progress,
    *,
    free_blur: bool = False,
    iterations: int = 40,
    tolerance: float = 1e-5,
    steadiness: float = np.inf,
) -> tuple[Figure, float]:
    """The nearest minimum and its cost. A vertex that stops being a corner or a source is lost.

    Steps in the angles are damped as if each were known to `steadiness` (radians).
    """

    def equations(figure: Figure) -> NormalEquations:
        tick(0, "Fitting to the samples")
        found = linearise(figure, sinogram, free_blur)
        found.own[:, 0, 0] += found.cost / sinogram.data.size / steadiness**2
        return found

    def advance(figure: Figure, shared: Array, own: Array) -> Figure:
        count = len(figure.vertices)
        vertices = figure.vertices + shared[: 2 * count].reshape(2, -1).T
        kernel = widened(figure.kernel, shared[-1]) if free_blur else figure.kernel
        if figure.amplitudes is None:
            moved = Figure(convex_rim(vertices), None, figure.views + own, kernel)
        else:
            amplitudes, radii = figure.amplitudes + shared[2 * count : 3 * count], figure.radii
            radii = None if radii is None else resized(radii, shared[3 * count : 4 * count])
            moved = Figure(vertices, amplitudes, figure.views + own, kernel, radii)
            moved = moved.of_vertices(amplitudes > 0)
        if len(moved.vertices) < MIN_VERTICES:
            # Twice the gain is sure to be refused, and then a shorter step is tried.
            return replace(figure, views=figure.views * [1, 1, 2, 1])
        return moved

    affordable = sinogram.budget.affords(model_work(figure, sinogram, 4 * len(figure.vertices)))
    iterations = int(np.clip(affordable, 2, iterations))
    figure, final = minimise(figure, equations, advance, iterations=iterations, tolerance=tolerance)
    return figure.centred(), final.cost


def with_levels(figure: Figure, sinogram: Sinogram) -> tuple[Figure, Array]:
    """The figure with each view's best gain and background, and the (J,) costs."""
    plain = replace(figure, views=figure.views * [1, 1, 0, 0] + [0, 0, 1, 0])
    unit = project(as_seen(plain, sinogram), sinogram.grid)
    sinogram.budget.charge(model_work(figure, sinogram, 0) / 2)
    centred = sinogram.flattened(unit - unit.mean(axis=1, keepdims=True))
    pulls = (centred * sinogram.flattened(sinogram.data)).sum(axis=1)
    gains = np.maximum(pulls, 0) / ((centred**2).sum(axis=1) + 1e-30)
    residual = sinogram.data - gains[:, None] * unit
    views = np.c_[figure.views[:, :2], gains, residual.mean(axis=1)]
    costs = (sinogram.flattened(residual - views[:, 3:]) ** 2).sum(axis=1) / sinogram.noise**2
    return replace(figure, views=views), costs


def model_work(figure: Figure, sinogram: Sinogram, columns: int) -> float:
    """About how many microseconds the model takes, with so many derivatives."""
    sources, width = len(figure.views) * len(figure.vertices), len(sinogram.grid)
    work = 400 + (0.03 * sources + 0.008 * columns * len(figure.views)) * width
    if figure.radii is not None:
        kernel = as_seen(figure, sinogram).kernel
        near = (2 * figure.radii.mean() + 10 * kernel.variance**0.5) / np.diff(sinogram.grid[:2])[0]
        work += 0.045 * sources * near * node_count(figure.radii, kernel)
    return float(work)


def as_seen(figure: Figure, sinogram: Sinogram) -> Figure:
    """The figure under the smoothing that the views have had."""
    if not sinogram.smoothing:
        return figure
    sigma = float(np.sqrt(figure.kernel.variance + sinogram.smoothing**2))
    return replace(figure, kernel=Kernel("gaussian", sigma))
