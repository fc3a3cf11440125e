"""Finding the round bright spots of one size in an image."""

import numpy as np

from ...base.arrays import Array
from ...base.compiled import compiled

PEAK_PER_CONTRAST = 0.2  # The strength of a ball whose own peak is 1, about.


def blob_peaks(
    image: Array, radius: float, limit: int, significance: float, floor: float = 0.0
) -> Array:
    """Return (n, 4) the strongest spots' pixel x and y, contrast and significance.

    A spot curves downwards in every direction, so its strength is the weaker of the two
    principal curvatures, which is near zero on edges and ridges.
    """
    sigma = 0.6 * radius
    taps = np.exp(-0.5 * (np.arange(-int(3 * sigma + 0.5), int(3 * sigma + 0.5) + 1) / sigma) ** 2)
    taps *= sigma / np.sqrt(PEAK_PER_CONTRAST) / taps.sum()  # So that curvature is contrast.
    smooth = _smoothed(image, taps.astype(np.float32))
    strength = _weaker_curvature(smooth)
    flat, stride = smooth.ravel(), smooth.size // 4000 * 2 + 1
    sample = abs(2 * flat[1:-1:stride] - flat[:-2:stride] - flat[2::stride])
    sample = sample[sample != 0]  # Saturated or padded areas say nothing about the noise.
    noise = float(np.median(sample)) if len(sample) else np.inf

    above = np.flatnonzero(strength > max(floor, significance * noise))
    down, right = np.indices((3, 3)).reshape(2, -1) - 1
    around = strength.ravel()[above[:, None] + down * strength.shape[1] + right]
    kept = np.flatnonzero(around.argmax(axis=1) == 4)
    kept = kept[np.argsort(-around[kept, 4], kind="stable")[:limit]]
    weights, peaks = np.maximum(around[kept], 0), around[kept, 4]
    rows, columns = np.divmod(above[kept], strength.shape[1])
    x, y = np.array([right, down]) @ weights.T / weights.sum(axis=1)
    return np.stack([columns + x, rows + y, peaks, peaks / noise], axis=1)


@compiled
def _smoothed(image: Array, taps: Array) -> Array:
    """Filter along both axes, repeating the border. scipy takes several times as long."""
    height, width = image.shape
    half = len(taps) // 2
    result = np.zeros((height, width), np.float32)
    line = np.empty(width + 2 * half, np.float32)
    inner = line[half : half + width]
    for y in range(height):
        for x in range(width):
            inner[x] = 0
        for index in range(len(taps)):
            row, tap = image[min(max(y + index - half, 0), height - 1)], taps[index]
            for x in range(width):
                inner[x] += tap * row[x]
        for x in range(half):
            line[x], line[half + width + x] = inner[0], inner[width - 1]
        out = result[y]
        for index in range(len(taps)):
            moved, tap = line[index:], taps[index]
            for x in range(width):
                out[x] += tap * moved[x]
    return result


@compiled
def _weaker_curvature(image: Array) -> Array:
    """Return the lesser of the two downward principal curvatures, and 0 on the border."""
    out = np.zeros_like(image)
    two, half, quarter = np.float32(2), np.float32(0.5), np.float32(0.25)
    for y in range(1, image.shape[0] - 1):
        above, row, below, line = image[y - 1], image[y], image[y + 1], out[y]
        for x in range(image.shape[1] - 2):
            xx = two * row[x + 1] - row[x] - row[x + 2]
            yy = two * row[x + 1] - above[x + 1] - below[x + 1]
            xy = quarter * (above[x] + below[x + 2] - above[x + 2] - below[x])
            gap = half * (xx - yy)
            line[x + 1] = half * (xx + yy) - np.sqrt(gap * gap + xy * xy)
    return out
