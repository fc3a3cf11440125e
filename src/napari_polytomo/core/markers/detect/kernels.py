"""The per-pixel loops of marker detection, compiled. Import this only when it is needed."""

import numpy as np

from ...base.arrays import Array
from ...base.compiled import compiled


@compiled
def smoothed(image: Array, taps: Array) -> Array:
    """`image` filtered along both axes by an odd number of taps, its border repeated."""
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
def weaker_curvature(image: Array, out: Array) -> None:
    """Fill the inside of `out` with the lesser of the two downward principal curvatures."""
    two, half, quarter = np.float32(2), np.float32(0.5), np.float32(0.25)
    for y in range(1, image.shape[0] - 1):
        above, row, below, line = image[y - 1], image[y], image[y + 1], out[y]
        for x in range(image.shape[1] - 2):
            xx = two * row[x + 1] - row[x] - row[x + 2]
            yy = two * row[x + 1] - above[x + 1] - below[x + 1]
            xy = quarter * (above[x] + below[x + 2] - above[x + 2] - below[x])
            gap = half * (xx - yy)
            line[x + 1] = half * (xx + yy) - np.sqrt(gap * gap + xy * xy)


@compiled
def shadow_products(
    balls: Array,
    present: Array,
    offsets: Array,
    values: Array,
    valid: Array,
    basis: Array,
    dual: Array,
    radius: float,
    softness: float,
    residuals: Array,
) -> Array:
    """(N, 4M + 1, 4M + 1) products of each patch's derivatives and residual; see `fit_balls`.

    The background's (N, B, P) `basis` is projected out through its `dual`. Fills `residuals`.
    """
    n_patches, n_pixels = values.shape
    size = 4 * balls.shape[1]
    products = np.zeros((n_patches, size + 1, size + 1))
    peak = np.log1p(np.exp(1 / softness))
    for patch in range(n_patches):
        columns = np.zeros((size + 1, n_pixels))
        for pixel in range(n_pixels):
            columns[size, pixel] = values[patch, pixel] * valid[patch, pixel]
        for ball in range(present[patch]):
            contrast = balls[patch, ball, 2]
            scale = np.exp(-2 * balls[patch, ball, 3]) / radius**2
            for pixel in range(n_pixels):
                dx = offsets[0, pixel] - balls[patch, ball, 0]
                dy = offsets[1, pixel] - balls[patch, ball, 1]
                squared = (dx * dx + dy * dy) * scale
                if valid[patch, pixel] and squared < 1 + 16 * softness:
                    inside = np.exp((1 - squared) / softness)
                    height = np.sqrt(np.log1p(inside) / peak)
                    slope = contrast * inside / ((1 + inside) * height * softness * peak)
                    columns[4 * ball, pixel] = slope * scale * dx
                    columns[4 * ball + 1, pixel] = slope * scale * dy
                    columns[4 * ball + 2, pixel] = height
                    columns[4 * ball + 3, pixel] = slope * squared
                    columns[size, pixel] -= contrast * height
        for index in range(size + 1):
            if index < 4 * present[patch] or index == size:
                column = columns[index]
                for term in range(basis.shape[1]):
                    share = _dot(column, dual[patch, term])
                    for pixel in range(n_pixels):
                        column[pixel] -= share * basis[patch, term, pixel]
                for other in range(index + 1):
                    product = _dot(column, columns[other])
                    products[patch, index, other] = products[patch, other, index] = product
        for pixel in range(n_pixels):
            residuals[patch, pixel] = columns[size, pixel]
    return products


@compiled
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total
