"""A first look at one view's blobs, before anything is known of their width or sign."""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from ..base.arrays import Array
from ..base.pixels import binned
from ..base.progress import Progress
from ..prepare.noise import robust_sigma
from .leftover import detection_sigmas

WIDEST = 1 / 16  # Sigma over the frame's side: anything wider is an object, not a spot.
MOST_BLOBS = 30  # At each scale; the strongest say enough about the width.


def blob_widths(image: Array, tick: Progress) -> tuple[float, Array]:
    """The contrast of the strong bright blobs, and their sigmas; none if nothing stands out."""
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
        if response.max() > least:
            peaks = np.argwhere((response > least) & (response == _around(response)))
            heights = response[tuple(peaks.T)]
            blobs += [
                (heights[i], np.sqrt(sigma * wider), *(peaks[i] + 0.5) * pixel)
                for i in np.argsort(-heights)[:MOST_BLOBS]
            ]
    if not blobs:
        return 0.0, np.empty(0)
    table = np.array(sorted(blobs, reverse=True))
    heights, widths, places = table[:, 0], table[:, 1], table[:, 2:]
    gaps = np.linalg.norm(places[:, None] - places, axis=-1)
    own = ~np.tril(gaps < np.minimum.outer(widths, widths) + 1, -1).any(axis=1)
    contrast = heights[own][:3][-1]
    return float(heights[own][:3].mean()), widths[own & (heights >= contrast / 2)]


def _around(response: Array) -> Array:
    padded = np.pad(response, 1, mode="edge")
    rows = np.maximum(np.maximum(padded[:-2], padded[2:]), padded[1:-1])
    return np.maximum(np.maximum(rows[:, :-2], rows[:, 2:]), rows[:, 1:-1])
