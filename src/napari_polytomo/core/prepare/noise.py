"""One view's noise level and hot pixels."""

import numpy as np

from ..base.arrays import Array

MAD_TO_SIGMA = 1.4826
CLIP_SIGMAS = 4.5  # Keeps all but 0.02% of a Gaussian's variance, and drops edges and spikes.
SPIKE_SIGMAS = 8.0  # Noise alone never gets this far.
SPIKE_CONTRAST = 4.0  # A blurred feature lifts its neighbours too; a hot pixel does not.
NEIGHBOURS = np.array([(row, column) for row in (0, 1, 2) for column in (0, 1, 2)])[
    np.arange(9) != 4
]


def robust_sigma(values: Array) -> float:
    """The standard deviation of zero-mean values, ignoring outliers."""
    sizes = abs(values).ravel()
    kept = sizes[sizes <= CLIP_SIGMAS * MAD_TO_SIGMA * np.median(sizes[:: 1 + len(sizes) // 8000])]
    return float(np.sqrt(kept @ kept / len(kept)))


def pixel_detail(image: Array) -> Array:
    """(H − 2, W − 2) second differences along both axes: blind to ramps, with white noise's σ."""
    rows = image[:-2] + image[2:] - 2 * image[1:-1]
    return (rows[:, :-2] + rows[:, 2:] - 2 * rows[:, 1:-1]) / 6


def mend_hot_pixels(image: Array, noise: float) -> int:
    """Replace lone pixels that stand far from all their neighbours, in place, and count them."""
    padded = np.pad(image, 1, mode="reflect")
    detail = abs(pixel_detail(padded))
    # A smaller spike does no more harm than noise, and might be a count on the object.
    least = SPIKE_SIGMAS * noise + np.ptp(np.quantile(image[::3, ::3], [0.005, 0.995]))
    rows, columns = np.nonzero(detail > least / 2)
    around = np.sort(padded[rows[:, None] + NEIGHBOURS[:, 0], columns[:, None] + NEIGHBOURS[:, 1]])
    typical = around[:, 3:5].mean(axis=1)
    # The extremes are left out of the spread, since hot pixels also come in pairs.
    allowed = least + SPIKE_CONTRAST * (around[:, -2] - around[:, 1])
    value = image[rows, columns]
    hot = (abs(value - typical) > allowed) & ((value >= around[:, -2]) | (value <= around[:, 1]))
    image[rows[hot], columns[hot]] = typical[hot]
    return int(hot.sum())
