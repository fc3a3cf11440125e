"""An uneven background as a cubic spline, and the padding that alignment leaves round a view."""

from functools import lru_cache

import numpy as np
from scipy import ndimage
from scipy.interpolate import BSpline

from ..base.arrays import Array

KNOT_SIGMAS = 6.0  # Knots this many of a spot's sigmas apart take little of what places it.
MAX_INTERVALS = 64  # Along an axis, to bound the work.
SPLINE_SHARE = 1 - 1e-6  # What the spline leaves of the background keeps its level determined.
UNEVEN = 2.0  # A spline must take up this many times what it would of white noise.
PADDED = 0.75  # Of a view's last row or column: so much of it differs from the padding beyond.
EDGE_RUN = 9  # Px along the edge, whose median continues a view into its padding.


@lru_cache(maxsize=32)
def spline_basis(length: int, spacing: float) -> Array:
    """Return orthonormal columns that span the cubic splines with knots about so far apart."""
    intervals = int(np.clip(round(length / max(spacing, 2)), 1, MAX_INTERVALS))
    knots = np.arange(-3, intervals + 4) * length / intervals
    return np.linalg.qr(BSpline.design_matrix(np.arange(length) + 0.5, knots, 3).toarray())[0]


def without_padding(image: Array) -> Array:
    """Continue an (H, W) view into any whole rows and columns of one value at its edges."""
    rows, columns = (np.flatnonzero(np.ptp(image, axis=axis) > 0) for axis in (1, 0))
    if not (len(rows) and len(columns)):
        return image
    inner = image[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    height, width = image.shape
    sides = (
        (rows[0], image[0, 0]),
        (width - 1 - columns[-1], image[0, -1]),
        (height - 1 - rows[-1], image[-1, 0]),
        (columns[0], image[0, 0]),
    )
    # A background without noise is of one value too, but the view goes on at that value.
    edges = inner[0], inner[:, -1], inner[-1], inner[:, 0]
    pairs = zip(sides, edges, strict=True)
    stops = [(edge != value).mean() > PADDED for (depth, value), edge in pairs if depth]
    if not (stops and all(stops)) or min(inner.shape) < min(image.shape) / 2:
        return image
    for depth, _ in sides:
        edge = ndimage.median_filter(inner[0], EDGE_RUN)
        inner = np.rot90(np.r_[np.tile(edge, (depth, 1)), inner])
    return inner
