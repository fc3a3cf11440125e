"""Point sources in one view alone, at any number and with overlaps: detect, then fit."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..algebraic.pairing import MAX_POINTS
from ..base.arrays import Array
from ..base.budget import Budget
from ..base.errors import PolytomoError
from ..base.least_squares import NormalEquations, minimise
from ..base.pixels import pixel_coordinates
from ..base.progress import Progress
from ..data.ball import BALL_VARIANCE, overlaps, resized
from .leftover import detection_sigmas, leftover, leftover_work
from .view import Look, Spots, frame_of, products_work, spot_products, spot_residual

ROUNDS = 4  # Each finds what the brighter spots hid.
WIDTHS = 2 ** np.arange(-1, 2.1, 0.25)  # Tried for a new ball, in sigmas of the typical one.
RADIUS_IN_WIDTHS = 1.8  # Of a ball, over the scale at which its Laplacian is strongest.


class TooManySpots(PolytomoError):
    """A view holds more spots than can be paired."""


def search_view(image: Array, look: Look, tick: Progress, budget: Budget) -> tuple[Spots, float]:
    """The spots of one view, and the sum of squares that they leave."""
    spots, cost = Spots.none(look), np.inf
    sigmas = detection_sigmas(image.size)
    for _ in range(ROUNDS):
        budget.charge(leftover_work(image, spots))
        rest = leftover(image, spots)
        places, heights = rest.peaks(sigmas)
        if len(spots.amplitudes):
            # Two spots fitted as one leave a peak on either side, and only one of them is new.
            pairs = KDTree(places).query_pairs(5 * spots.look.sigma, output_type="ndarray")
            places, heights = (np.delete(each, pairs[:, 1], axis=0) for each in (places, heights))
        if not len(heights):
            break
        if len(heights) + len(spots.amplitudes) > MAX_POINTS:
            raise TooManySpots(
                f"A view has more than {MAX_POINTS} spots, too many to pair. Crop to fewer, or use "
                "shape='polyhedron' for a solid."
            )
        more, lower = _fit(image, _with_more(image, spots, places, heights), tick, budget)
        if lower > cost * (1 - sigmas**2 * max(rest.correlation, 1) / image.size):
            break
        spots, cost = more.select(more.heights > (sigmas - 1) * rest.noise), lower
        if budget.spent:
            break
    return spots, cost


def _with_more(image: Array, spots: Spots, places: Array, heights: Array) -> Spots:
    """With a spot at each peak. A ball takes the size that shows there, and its other peaks."""
    look = spots.look
    new = Spots(places, heights, np.zeros(len(heights)), spots.background, look)
    if look.radius:
        widths = _widths_at(spot_residual(image, spots), places, look.sigma * WIDTHS)
        squares = (widths**2 - look.kernel.variance).clip(BALL_VARIANCE * look.radius**2 / 4)
        new = replace(new, radii=RADIUS_IN_WIDTHS * np.sqrt(squares))
        new = replace(new, amplitudes=heights**2 / new.heights)
        new = new.select(np.tril(overlaps(places, new.radii)).sum(axis=1) == 0)
    return replace(
        spots,
        positions=np.r_[spots.positions, new.positions],
        amplitudes=np.r_[spots.amplitudes, new.amplitudes],
        radii=np.r_[spots.radii, new.radii],
    )


def _widths_at(image: Array, places: Array, widths: Array) -> Array:
    """For each place, the least of `widths` at which the scaled Laplacian has a clear maximum."""
    x, y = pixel_coordinates(frame_of(image))
    responses = []
    for width in widths:
        u, v = ((x - places[:, :1]) / width) ** 2, ((y - places[:, 1:]) / width) ** 2
        across, down = np.exp(-u / 2) / width, np.exp(-v / 2) / width
        bends = (down @ image) * (1 - u) + (down * (1 - v)) @ image
        responses.append((bends * across).sum(axis=1))
    rising = np.array(responses)
    falls = np.diff(rising, axis=0, append=-np.inf) < 0
    return widths[(falls & (rising >= rising.max(axis=0) / 2)).argmax(axis=0)]


def _fit(image: Array, spots: Spots, tick: Progress, budget: Budget) -> tuple[Spots, float]:
    def linearise(spots: Spots) -> NormalEquations:
        tick(0, "Finding the spots")
        budget.charge(products_work(image, spots))
        products = spot_products(image, spots)
        if not spots.look.free_blur:
            products[-2] = products[:, -2] = 0
        return NormalEquations.from_products(products[None], len(products) - 1)

    def advance(old: Spots, step: Array, _: Array) -> Spots:
        count, reach = len(old.amplitudes), 1.5 * old.sigmas[:, None]
        radii = resized(old.radii, step[3 * count : -4]) if old.look.radius else old.radii
        moved = Spots(
            old.positions + step[: 2 * count].reshape(-1, 2).clip(-reach, reach),
            old.amplitudes + step[2 * count : 3 * count],
            radii,
            old.background + step[-4:-1],
            old.look.moved(step[-1], radii),
        )
        return moved.select(moved.amplitudes > 0) if moved.amplitudes.max() > 0 else old

    iterations = int(np.clip(budget.affords(products_work(image, spots)) / 2, 2, 15))
    spots, equations = minimise(
        spots, linearise, advance, iterations=iterations, tolerance=spots.look.sigma**2 / image.size
    )
    return spots, equations.cost
