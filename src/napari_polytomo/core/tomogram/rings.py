"""The detector's fixed pattern, which back-projects into rings about the axis.

The specimen moves across the detector and the pattern does not, so it is the fine detail that the
mean views of all arcs of the scan share.
"""

import numpy as np
from scipy import ndimage

from ..base.arrays import Array
from ..prepare.noise import MAD_TO_SIGMA

WINDOW = 11  # px. A stripe up to half as wide is removed; so is a wall that is centred on the axis.
VISIBLE_NOISE = 0.5  # Of one view's noise: the pattern at which rings stand out from it.
VISIBLE_CONTRAST = 2e-3  # Of the specimen's, likewise.
CHANCE = 3.0  # Times the noise of the mean view.


def fixed_pattern(sectors: Array) -> Array:
    """Return the (lines, width) pattern in (S, lines, width) mean line integrals."""
    details = np.empty_like(sectors)
    for detail, sector in zip(details, sectors, strict=True):
        # One long line, because scipy has a far quicker median for that.
        padded = np.pad(sector, ((0, 0), (WINDOW // 2,) * 2), "edge")
        smooth = ndimage.median_filter(padded.ravel(), WINDOW).reshape(padded.shape)
        smooth = smooth[:, WINDOW // 2 : -(WINDOW // 2)]
        # On a slope the median is the pixel itself, so the slope is taken away and it is run again.
        trend = ndimage.gaussian_filter1d(smooth, 1.5, mode="nearest")
        padded = np.pad(sector - trend, ((0, 0), (WINDOW // 2,) * 2), "reflect")
        rest = ndimage.median_filter(padded.ravel(), WINDOW).reshape(padded.shape)
        detail[:] = (padded - rest)[:, WINDOW // 2 : -(WINDOW // 2)]
    return np.asarray(np.median(details, axis=0))


def shows_rings(sectors: Array, n_views: int) -> bool:
    """Return whether the pattern in these mean line integrals of `n_views` would be seen."""
    if sectors.shape[2] < WINDOW:
        return False
    detail = np.diff(sectors, 4) / np.sqrt(70)  # Blind to what is smooth, with white noise's σ.
    shared = MAD_TO_SIGMA * np.median(abs(detail.mean(axis=0)))
    apart = MAD_TO_SIGMA * np.median(abs(np.diff(detail, axis=0))) / np.sqrt(2 * len(sectors))
    least = apart * max(CHANCE, VISIBLE_NOISE * np.sqrt(n_views))
    return bool(shared > max(least, VISIBLE_CONTRAST * np.ptp(np.quantile(sectors, [0.01, 0.99]))))
