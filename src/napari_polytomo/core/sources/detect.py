"""Point sources in one view alone, at any number and with overlaps: detect, then fit."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ..algebraic.pairing import MAX_POINTS
from ..base.arrays import Array
from ..base.budget import Budget
from ..base.errors import PolytomoError
from ..base.least_squares import NormalEquations, minimise
from ..base.pixels import binned, pixel_coordinates
from ..base.progress import Progress
from ..data.ball import BALL_VARIANCE, overlaps, resized
from ..prepare.noise import robust_sigma
from ..prepare.objects import local_maxima
from .residual import detection_sigmas, filtered_residual
from .view import PointSpread, Spots, frame_of, products_work, spot_products, spot_residual

ROUNDS = 4  # Each finds what the brighter spots hid.
WIDTHS = 2 ** np.arange(-1, 2.1, 0.25)  # Tried for a new ball, in sigmas of the typical one.
RADIUS_IN_WIDTHS = 1.8  # Of a ball, over the scale at which its Laplacian is strongest.
WIDEST = 1 / 16  # Sigma over the frame's side: anything wider is an object, not a spot.
MOST_BLOBS = 30  # At each scale; the strongest say enough about the width.


class TooManySpots(PolytomoError):
    """A view holds more spots than can be paired."""


def search_view(
    image: Array, psf: PointSpread, tick: Progress, budget: Budget
) -> tuple[Spots, float]:
    """Return the spots of one view, and the sum of squares that they leave."""
    spots, cost = Spots.none(psf), np.inf
    sigmas = detection_sigmas(image.size)
    for _ in range(ROUNDS):
        rest = filtered_residual(image, spots, budget)
        places, heights = rest.peaks(sigmas)
        if len(spots.amplitudes):
            # Two spots fitted as one leave a peak on either side, and only one of them is new.
            pairs = KDTree(places).query_pairs(5 * spots.psf.sigma, output_type="ndarray")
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
        spots, cost = more.of_points(more.heights > (sigmas - 1) * rest.noise), lower
        if budget.spent:
            break
    return spots, cost


def _with_more(image: Array, spots: Spots, places: Array, heights: Array) -> Spots:
    """Add a spot at each peak. A ball takes the size that shows there, and its other peaks."""
    psf = spots.psf
    new = Spots(places, heights, np.zeros(len(heights)), spots.background, psf)
    if psf.radius:
        widths = _widths_at(spot_residual(image, spots), places, psf.sigma * WIDTHS)
        squares = (widths**2 - psf.kernel.variance).clip(BALL_VARIANCE * psf.radius**2 / 4)
        new = replace(new, radii=RADIUS_IN_WIDTHS * np.sqrt(squares))
        new = replace(new, amplitudes=heights**2 / new.heights)
        new = new.of_points(np.tril(overlaps(places, new.radii)).sum(axis=1) == 0)
    positions = np.r_[spots.positions, new.positions]
    amplitudes, radii = np.r_[spots.amplitudes, new.amplitudes], np.r_[spots.radii, new.radii]
    return Spots(positions, amplitudes, radii, spots.background, psf)


def _widths_at(image: Array, places: Array, widths: Array) -> Array:
    """Return for each place the least of `widths` at which the scaled Laplacian clearly peaks."""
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
        if not spots.psf.free_blur:
            products[-2] = products[:, -2] = 0
        return NormalEquations.from_products(products[None], len(products) - 1)

    def advance(old: Spots, step: Array, _: Array) -> Spots:
        count, reach = len(old.amplitudes), 1.5 * old.sigmas[:, None]
        radii = resized(old.radii, step[3 * count : -4]) if old.psf.radius else old.radii
        positions = old.positions + step[: 2 * count].reshape(-1, 2).clip(-reach, reach)
        amplitudes = old.amplitudes + step[2 * count : 3 * count]
        psf = old.psf.moved(step[-1], radii)
        moved = Spots(positions, amplitudes, radii, old.background + step[-4:-1], psf)
        return moved.of_points(moved.amplitudes > 0) if moved.amplitudes.max() > 0 else old

    iterations = int(np.clip(budget.affords(products_work(image, spots)) / 2, 2, 15))
    spots, equations = minimise(
        spots, linearise, advance, iterations=iterations, tolerance=spots.psf.sigma**2 / image.size
    )
    return spots, equations.cost


def blob_widths(image: Array, tick: Progress) -> tuple[float, Array]:
    """Return the contrast and the sigmas of the strong bright blobs; none if none stands out."""
    sigmas = 0.42 * np.sqrt(2) ** np.arange(max(2 * np.log2(WIDEST * min(image.shape) / 0.3), 5))
    smooth = ndimage.gaussian_filter(image.astype(np.float32), sigmas[0], mode="nearest")
    blobs, pixel = [], 1
    for sigma, wider in pairwise(sigmas):
        tick(0, "Measuring the blur")
        if sigma > 2 * pixel:
            smooth, pixel = binned(smooth, 2), 2 * pixel
        step = np.sqrt(wider**2 - sigma**2) / pixel
        # The difference of two blurs ignores the background, and peaks at a spot's own width.
        response = smooth - (smooth := ndimage.gaussian_filter(smooth, step, mode="nearest"))
        least = max(detection_sigmas(image.size) * robust_sigma(response), response.max() / 4)
        pixels, heights = (each[:MOST_BLOBS] for each in local_maxima(response, least))
        widths = np.full(len(heights), np.sqrt(sigma * wider))
        blobs += np.c_[heights, widths, (pixels + 0.5) * pixel].tolist()
    if not blobs:
        return 0.0, np.empty(0)
    table = np.array(sorted(blobs, reverse=True))
    heights, widths, places = table[:, 0], table[:, 1], table[:, 2:]
    gaps = np.linalg.norm(places[:, None] - places, axis=-1)
    own = ~np.tril(gaps < np.minimum.outer(widths, widths) + 1, -1).any(axis=1)
    contrast = heights[own][:3][-1]
    return float(heights[own][:3].mean()), widths[own & (heights >= contrast / 2)]
