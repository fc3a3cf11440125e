"""Whether the sources of a sinogram are points or discs, and whether its background is even."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, grey_opening

from ..base.arrays import Array
from ..base.progress import Progress
from ..data.kernel import Kernel
from ..data.stack import spread_views
from ..prepare.background import KNOT_SIGMAS, UNEVEN
from ..prepare.noise import CORRELATED
from ..sources.look import LOOK_SECONDS, LOOK_VIEWS, RESOLVED_SIGMA
from .knots import FWHM_SIGMAS, knots_by_fit, no_knots
from .sinogram import Sinogram

WIDEST = 1 / 6  # Of the detector: what is wider is background.
BROADENED = 1.3  # Times a given kernel's variance: narrower peaks are the kernel itself.
FAINTEST_FLOOR = 0.01  # Of the peak, for views with next to no noise.
CLEARLY = 10.0  # In χ², for each view: a lesser gain keeps the simpler look.


def choose_look(
    views: Sinogram, kernel: Kernel | None, floor: float, tick: Progress
) -> tuple[Sinogram, bool]:
    """The views with the background that suits a few of them, and whether they show discs."""
    some = [views.select(j[None]) for j in spread_views(len(views.data), LOOK_VIEWS)]
    width = float(np.median([_peak_sigma(view) for view in some]))
    uneven = 2 * sum(map(_has_floor, some)) > len(some)
    sharp = width < RESOLVED_SIGMA or (
        kernel is not None and width**2 < BROADENED * kernel.variance
    )
    if sharp and not uneven:
        return views, False

    def fitted(discs: bool, spacing: float | None) -> float:
        score = 0.0
        for view in some:
            tick(0, "Measuring the sources")
            with views.budget.share(LOOK_SECONDS) as share:
                view = replace(view, knot_spacing=spacing, budget=share)
                first = no_knots(view, "points", kernel, discs)
                score += knots_by_fit(view, "points", None, first, kernel is None, floor)[0]
        return score

    spacing = max(KNOT_SIGMAS * width, len(views.grid) / 24) if uneven else None
    discs = not sharp and fitted(True, spacing) + CLEARLY * len(some) < fitted(False, spacing)
    return replace(views, knot_spacing=spacing), discs


def correlation_of(residual: Array, sigma: float) -> float:
    """How many samples of (J, N) residuals count as one, for features of this width."""
    smooth = gaussian_filter1d(residual, max(sigma, 1), mode="constant")
    white = (residual**2).mean(axis=1) / (2 * np.sqrt(np.pi) * max(sigma, 1))
    ratio = float(np.median((smooth**2).mean(axis=1) / (white + 1e-300)))
    return ratio if ratio > CORRELATED else 1.0


def _peak_sigma(view: Sinogram) -> float:
    """The width of the view's highest peak, above whatever it stands on."""
    peaks = view.data[0] - _floor(view)
    top = gaussian_filter1d(peaks, 1).argmax()
    low = np.flatnonzero(np.r_[True, peaks < peaks[top] / 2, True]) - 1
    return float(low[low > top].min() - low[low < top].max() - 1) / FWHM_SIGMAS


def _floor(view: Sinogram) -> Array:
    length = len(view.grid)
    return grey_opening(gaussian_filter1d(view.data[0], length / 256), int(WIDEST * length))


def _has_floor(view: Sinogram) -> bool:
    """Whether something wider than any source rises above the noise."""
    return bool(np.ptp(_floor(view)) > UNEVEN * view.noise[0] + FAINTEST_FLOOR * view.data.max())
