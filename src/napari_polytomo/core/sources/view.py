"""The image of point sources in one view: its least-squares equations and what it leaves over.

The kernel is separable, so every derivative is a row profile times a column profile, and the
equations are products of small matrices however the spots overlap.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..base.arrays import Array, Frame
from ..base.pixels import pixel_coordinates
from ..data.geometry import frame_centre
from ..data.kernel import Kernel
from ..prepare.noise import robust_sigma

NARROWEST_FILTER = 0.6  # Sigma, px; a narrower Gaussian is poorly sampled.
SPOT_REACH = 3.0  # In sigmas: where a spot's own misfit lies.
MISFIT_MARGIN = 3.0  # A new spot must beat the typical spot's misfit by this factor.
HALO = 0.3  # Of that misfit: what rings and halos put beyond a spot's reach.
LEAST_MISFIT = 1e-6


@dataclass(frozen=True, eq=False)
class Spots:
    """(n, 2) positions (px from the centre), (n,) amplitudes, a background plane, a kernel."""

    positions: Array
    amplitudes: Array
    background: Array
    kernel: Kernel

    def select(self, keep: Array) -> "Spots":
        """Some of the spots."""
        return Spots(self.positions[keep], self.amplitudes[keep], self.background, self.kernel)


@dataclass(frozen=True, eq=False)
class Leftover:
    """A view's residual under the matched filter, in units of amplitude.

    Attributes
    ----------
    response : (H, W) array
        The amplitude that a further spot would have at each pixel.
    noise
        The standard deviation of `response`. Measured there, it holds for correlated noise too.
    misfit : (H, W) array
        How much `response` a wrong kernel or photon noise may leave, judged by the typical spot.
    """

    response: Array
    noise: float
    misfit: Array

    def peaks(self, sigmas: float, sign: int = 1) -> tuple[Array, Array]:
        """(n, 2) positions and (n,) amplitudes of what stands out, the strongest first."""
        response = sign * self.response
        rows, columns = np.nonzero(response > np.maximum(sigmas * self.noise, self.misfit))
        padded, heights = np.pad(response, 1, constant_values=-np.inf), response[rows, columns]
        top = np.ones(len(rows), bool)
        for down, across in np.ndindex(3, 3):
            # Of two equal neighbours, one must win.
            beats = np.greater if (down, across) < (1, 1) else np.greater_equal
            top &= beats(heights, padded[rows + down, columns + across])
        order = np.flatnonzero(top)[np.argsort(-heights[top], kind="stable")]
        return np.c_[columns, rows][order] - frame_centre(_frame(response)), heights[order]


def spot_residual(image: Array, spots: Spots) -> Array:
    """The (H, W) image less the spots and their background."""
    down, across = _profiles(_frame(image), spots, derivatives=False)
    return image - (down.T * _weights(spots)) @ across


def spot_products(image: Array, spots: Spots) -> Array:
    """MᵀM, where M has the model's derivatives and then the residual as its columns.

    There are 3n + 5: by x and y of each spot in turn, by the amplitudes, by the background's
    three numbers, by the variance of a Gaussian kernel, and the residual.
    """
    count = len(spots.amplitudes)
    down, across = _profiles(_frame(image), spots, derivatives=True)
    base = count + 3
    residual = image - (down[:base].T * _weights(spots)) @ across[:base]
    value, slope, widening = (
        np.arange(count),
        base + np.arange(count),
        base + count + np.arange(count),
    )
    rows = np.r_[np.c_[value, slope].ravel(), np.arange(base), value, widening]
    columns = np.r_[np.c_[slope, value].ravel(), np.arange(base), widening, value]
    factors = np.r_[spots.amplitudes.repeat(2), np.ones(base), spots.amplitudes, spots.amplitudes]
    terms = (down @ down.T)[rows][:, rows] * (across @ across.T)[columns][:, columns]
    terms *= np.outer(factors, factors)
    pulls = factors * np.einsum("tw,tw->t", (down @ residual)[rows], across[columns])

    # The last 2n terms add up to the one derivative by the variance.
    blur = 3 * count + 3
    products = np.empty((blur + 2, blur + 2))
    products[:blur, :blur] = terms[:blur, :blur]
    products[blur, :blur] = products[:blur, blur] = terms[blur:, :blur].sum(axis=0)
    products[blur, blur] = terms[blur:, blur:].sum()
    products[-1, :-1] = products[:-1, -1] = np.r_[pulls[:blur], pulls[blur:].sum()]
    products[-1, -1] = np.vdot(residual, residual)
    return products


def leftover(image: Array, spots: Spots) -> Leftover:
    """What `spots` do not explain of `image`."""
    sigma = max(np.sqrt(spots.kernel.variance), NARROWEST_FILTER)
    response = ndimage.gaussian_filter(spot_residual(image, spots), sigma, mode="constant")
    response *= 2 * np.pi * (sigma**2 + spots.kernel.variance)
    noise = robust_sigma(response[::2, ::2])
    boxes = _boxes(_frame(image), spots)
    if not boxes:
        return Leftover(response, noise, np.full(image.shape, 0.1 * response.max()))
    worst = np.array([abs(response[box]).max(initial=0) for box in boxes])
    sizes = abs(spots.amplitudes) + 1e-300
    share = max(MISFIT_MARGIN * float(np.median(worst / sizes)), LEAST_MISFIT)
    misfit = np.full(image.shape, min(HALO * share, 0.1) * np.median(sizes))
    for box, size in zip(boxes, sizes, strict=True):
        np.maximum(misfit[box], share * size, out=misfit[box])
    return Leftover(response, noise, misfit)


def excess_near_spots(image: Array, spots: Spots) -> Array:
    """(n,) sums of squared residuals around the spots, less what the view's noise explains."""
    squares = spot_residual(image, spots) ** 2
    squares -= robust_sigma(np.sqrt(squares)) ** 2
    return np.array([squares[box].sum() for box in _boxes(_frame(image), spots)])


def sample(image: Array, positions: Array) -> Array:
    """The image at (..., 2) positions, interpolated; zero outside."""
    pixels = np.moveaxis(positions + frame_centre(_frame(image)), -1, 0)[::-1]
    return ndimage.map_coordinates(image, pixels, order=1)


def _frame(image: Array) -> Frame:
    return image.shape[0], image.shape[1]


def _boxes(frame: Frame, spots: Spots) -> list[tuple[slice, ...]]:
    reach = np.ceil(SPOT_REACH * max(np.sqrt(spots.kernel.variance), NARROWEST_FILTER))
    centres = np.rint(spots.positions + frame_centre(frame))[:, ::-1, None]
    ends = (centres + np.array([-reach, reach + 1])).clip(0, max(frame)).astype(int)
    return [tuple(slice(*pair) for pair in box) for box in ends]


def _weights(spots: Spots) -> Array:
    return np.r_[spots.amplitudes, spots.background]


def _profiles(frame: Frame, spots: Spots, derivatives: bool) -> tuple[Array, Array]:
    """Down and across: each spot's profile, the background's three, then slopes and widenings."""
    x, y = pixel_coordinates(frame)
    kernel, height = spots.kernel, len(y)
    offsets = np.c_[y - spots.positions[:, 1:], x - spots.positions[:, :1]]
    near = abs(offsets) < kernel.reach
    values, slopes = np.zeros((2, *offsets.shape))
    values[near] = kernel.profile(offsets[near])
    planes = np.ones((3, offsets.shape[1]))
    planes[1, height:], planes[2, :height] = x, y
    parts = [values, planes]
    if derivatives:
        slopes[near] = -kernel.profile(offsets[near], derivative=True)
        parts += [slopes, (offsets * slopes - values) / (2 * kernel.variance)]
    profiles = np.concatenate(parts)
    return profiles[:, :height], profiles[:, height:]
