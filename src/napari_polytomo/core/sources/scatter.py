"""How much the spots of single views differ from the model: the noise that a verdict must use."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.least_squares import damped
from ..base.residuals import excess_sigmas
from ..data.rigid import POSE
from .model import Fit, SourceImages

SCATTER_SIGMAS = 3.0  # Spots that scatter this much more than the noise explains widen the errors.
LEAST_VARIANCE = 1e-6  # Of the weights: what rounding leaves in noiseless views decides nothing.


class Scatter(NamedTuple):
    """The χ² that one free number gains by chance, which is 1 for white noise of known size.

    Attributes
    ----------
    of_places
        For a spot's coordinate.
    of_poses
        For a choice between poses, which the spots' changing brightness sways too.
    information
        The mean χ² of moving a spot by a pixel.
    """

    of_places: float
    of_poses: float
    information: float


def scatter_of(data: SourceImages, fit: Fit) -> Scatter:
    """From what is gained by letting every spot move, and shine, on its own."""
    model, equations = fit
    count, views = len(model.points), len(data.images)
    gains, information = np.zeros(2), 0.0
    for view in range(views):
        products = data.products(model, view)
        gains += free_gains(products, 2 * count, count)
        information += np.diag(products)[: 2 * count].mean() / views
    variance = equations.cost / data.size
    poses = 3 * views - 3 if model.series else POSE * views - 6
    places = chance_gain(gains[0], max((2 * views - 3) * count - poses, 1), variance)
    lights = chance_gain(gains[1], max((count - 1) * (views - 1), 1), variance)
    return Scatter(places, max(places, lights, LEAST_VARIANCE), information)


def free_gains(products: Array, coordinates: int, count: int) -> tuple[float, float]:
    """The χ² gained in a view by freeing the spots' coordinates, and before that their amplitudes.

    The columns of `products` start with those two groups and end with the residual.
    """

    def gain(block: slice) -> float:
        pull = products[block, -1]
        return float(pull @ np.linalg.solve(damped(products[block, block], 1e-9), pull))

    lights = gain(slice(coordinates, coordinates + count))
    return gain(slice(coordinates + count)) - lights, lights


def chance_gain(gain: float, numbers: int, variance: float) -> float:
    """The gain for each of so many free numbers, or `variance` if that explains it."""
    beyond = excess_sigmas(max(gain, 0) / (variance + 1e-300), numbers) > SCATTER_SIGMAS
    return gain / numbers if beyond else variance
