"""The detector's fixed pattern, which back-projects into rings about the axis.

The specimen moves across the detector and the pattern does not, so it is the fine detail that the
mean views of all arcs of the scan share.
"""

from typing import Any

import numpy as np
from scipy import ndimage

from ..base.arrays import Array
from ..data.remark import Remark
from ..prepare.flaws import lines_in
from ..prepare.noise import robust_sigma

WINDOW = 11  # px. A stripe up to half as wide is removed; so is a wall that is centred on the axis.
VISIBLE_CONTRAST = 2e-3  # Of the specimen's: the pattern at which rings begin to show.
CHANCE = 3.0  # Times the noise of the mean view.
STRIPE = 3.0  # A lone stripe must be this much stronger than a pattern that is everywhere.
RINGS = Remark("rings", "The detector's fixed pattern leaves rings. Use remove_rings=True.")
REMOVED = Remark("rings-removed", "Removed the detector's fixed pattern, which makes rings.")


def fixed_pattern(sectors: Array) -> Array:
    """Return the (lines, width) pattern in (S, lines, width) mean line integrals."""
    details = np.empty_like(sectors)
    for detail, sector in zip(details, sectors, strict=True):
        # On a slope the median is the pixel itself, so the slope is taken away and it is run again.
        level = sector - ndimage.gaussian_filter1d(_median(sector, "edge"), 1.5, mode="nearest")
        detail[:] = level - _median(level, "reflect")
    return np.asarray(np.median(details, axis=0))


def _median(lines: Array, mode: Any) -> Array:
    """Filter the lines as one long one, because scipy has a far quicker median for that."""
    padded, half = np.pad(lines, ((0, 0), (WINDOW // 2,) * 2), mode), WINDOW // 2
    return ndimage.median_filter(padded.ravel(), WINDOW).reshape(padded.shape)[:, half:-half]


def shows_rings(sectors: Array) -> bool:
    """Return whether the pattern in these mean line integrals would be seen."""
    if sectors.shape[2] < WINDOW:
        return False
    detail = np.diff(sectors, 4) / np.sqrt(70)  # Blind to what is smooth, with white noise's σ.
    shared = robust_sigma(detail.mean(axis=0))
    apart = robust_sigma(np.diff(detail, axis=0)) / np.sqrt(2 * len(sectors))
    contrast = np.ptp(np.quantile(sectors, [0.01, 0.99]))
    least = max(CHANCE * apart, VISIBLE_CONTRAST * contrast)
    stripes = lines_in(sectors.mean(axis=0)[None], STRIPE * least).all(axis=1)
    return bool(apart and (shared > least or stripes.any()))
