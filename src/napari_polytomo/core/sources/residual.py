"""What point sources leave unexplained in one view."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..base.arrays import Array, Frame
from ..base.budget import Budget
from ..data.geometry import frame_centre
from ..prepare.background import spline_basis
from ..prepare.noise import robust_sigma
from ..prepare.objects import local_maxima
from .view import PointSpread, Spots, frame_of, spot_residual

NARROWEST_FILTER = 0.6  # Sigma, px; a narrower Gaussian is poorly sampled.
SPOT_REACH = 3.0  # In sigmas: where a spot's own misfit lies.
MISFIT_MARGIN = 3.0  # A new spot must beat the typical spot's misfit by this factor.
HALO = 0.3  # Of that misfit: what rings and halos put beyond a spot's reach.
NOISE_PEAK = 1.5  # In sigmas: what noise alone leaves within that reach, whatever the spot's size.
LEAST_MISFIT = 1e-6  # Of a spot's height: what rounding leaves in noiseless views.


@dataclass(frozen=True, eq=False)
class Residual:
    """A view's residual under the matched filter, in units of a typical spot's amplitude.

    Attributes
    ----------
    response : (H, W) array
        The amplitude that a further spot would have at each pixel.
    noise
        The standard deviation of `response`. Measured there, it holds for correlated noise too.
    misfit : (H, W) array
        How much `response` a wrong kernel or photon noise may leave, judged by the typical spot.
    correlation
        How many pixels of the residual count as one: 1 for white noise.
    """

    response: Array
    noise: float
    misfit: Array
    correlation: float

    def peaks(self, sigmas: float, sign: int = 1) -> tuple[Array, Array]:
        """Return (n, 2) positions and (n,) amplitudes of what stands out, the strongest first."""
        response = sign * self.response
        pixels, heights = local_maxima(response, np.maximum(sigmas * self.noise, self.misfit))
        return pixels[:, ::-1] - frame_centre(frame_of(response)), heights


def detection_sigmas(size: float) -> float:
    """Return the level that the highest of `size` pixels of noise passes once in 200 images."""
    return float(np.sqrt(2 * np.log(size)) + 0.5)


def filtered_residual(image: Array, spots: Spots, budget: Budget) -> Residual:
    """Return what `spots` do not explain of `image`."""
    sigma = max(spots.psf.sigma, NARROWEST_FILTER)
    budget.charge(600 + 30 * len(spots.amplitudes) + image.size * (0.012 + 0.004 * sigma))
    residual = spot_residual(image, spots)
    response = ndimage.gaussian_filter(residual, sigma, mode="constant")
    kept = _kept(spots.psf, frame_of(image))
    noise = robust_sigma(response[::2, ::2])
    white = kept * np.vdot(residual, residual) / image.size / (4 * np.pi * sigma**2)
    correlation = float(noise**2 / (white + 1e-300))
    unit = 2 * np.pi * (sigma**2 + spots.psf.sigma**2) / kept
    response, noise = response * unit, noise * unit
    boxes = spot_boxes(frame_of(image), spots)
    if not boxes:
        return Residual(response, noise, np.full(image.shape, 0.1 * response.max()), 1.0)
    worst = np.array([abs(response[box]).max(initial=0) for box in boxes]) - NOISE_PEAK * noise
    sizes = abs(spots.heights) + 1e-300
    share = max(MISFIT_MARGIN * float(np.median(worst / sizes)), LEAST_MISFIT)
    misfit = np.full(image.shape, min(HALO * share, 0.1) * np.median(sizes))
    for box, size in zip(boxes, sizes, strict=True):
        np.maximum(misfit[box], share * size, out=misfit[box])
    return Residual(response, noise, misfit, correlation)


def excess_near_spots(image: Array, spots: Spots) -> Array:
    """Return the (n,) sums of squared residuals around the spots, less the noise's share."""
    squares = spot_residual(image, spots) ** 2
    squares -= robust_sigma(np.sqrt(squares)) ** 2
    return np.array([squares[box].sum() for box in spot_boxes(frame_of(image), spots)])


def sample(image: Array, positions: Array) -> Array:
    """Return the image at (..., 2) positions, interpolated; zero outside."""
    pixels = np.moveaxis(positions + frame_centre(frame_of(image)), -1, 0)[::-1]
    return ndimage.map_coordinates(image, pixels, order=1)


def spot_boxes(frame: Frame, spots: Spots, sigmas: float = SPOT_REACH) -> list[tuple[slice, ...]]:
    """Return the rows and columns within so many of each spot's own sigmas of it."""
    reach = np.ceil(sigmas * np.maximum(spots.sigmas, NARROWEST_FILTER))[:, None, None]
    centres = np.rint(spots.positions + frame_centre(frame))[:, ::-1, None]
    ends = (centres + reach * [-1, 1] + [0, 1]).clip(0, max(frame)).astype(int)
    return [tuple(slice(*pair) for pair in box) for box in ends]


def _kept(psf: PointSpread, frame: Frame) -> float:
    """Return the share of a typical spot's energy that the background's spline does not take."""
    if not psf.knot_spacing:
        return 1.0
    taken = 1.0
    for length in frame:
        offsets = np.arange(length) - np.linspace(0.3, 0.7, 7)[:, None] * length
        spots = np.exp(-((offsets / max(psf.sigma, NARROWEST_FILTER)) ** 2) / 2)
        taken *= ((spots @ spline_basis(length, psf.knot_spacing)) ** 2).sum() / (spots**2).sum()
    return max(1 - taken, 0.1)
