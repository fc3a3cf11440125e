"""Projection of a round slice and its exact transpose, for a parallel or a fan beam."""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array
from ..base.compiled import compiled
from ..base.progress import Progress
from .sinogram import Sinogram

BATCH_PIXELS = 2**25  # About a tenth of a second between reports of progress.


def project(image: Array, sinogram: Sinogram, progress: Progress, message: str) -> Array:
    """(J, M) line integrals through `image`, each times the cosine of its fan angle."""
    lines = np.zeros_like(sinogram.values)
    for views in _batches(sinogram, progress, message):
        _trace(image, lines[views], sinogram.angles[views], sinogram.convergence, 1, True)
    return lines


def back_project(
    lines: Array, sinogram: Sinogram, progress: Progress, message: str, power: int = 1
) -> Array:
    """Smear (J, M) `lines` over the slice, weighted by magnification to the `power`.

    With power 1 this is the transpose of `project`; filtered back-projection needs 2.
    """
    image = np.zeros((sinogram.size, sinogram.size))
    lines = np.ascontiguousarray(lines)
    for views in _batches(sinogram, progress, message):
        _trace(image, lines[views], sinogram.angles[views], sinogram.convergence, power, False)
    return image


def _batches(sinogram: Sinogram, progress: Progress, message: str) -> Iterator[slice]:
    n_views, step = len(sinogram.angles), max(1, BATCH_PIXELS // sinogram.size**2)
    for start in range(0, n_views, step):
        progress(start / n_views, message)
        yield slice(start, start + step)


@compiled
def _trace(
    image: Array, lines: Array, angles: Array, convergence: float, power: int, forward: bool
) -> None:
    size, count = image.shape[0], lines.shape[1]
    middle = (size - 1) / 2
    for view in range(len(angles)):
        cos, sin, line = np.cos(angles[view]), np.sin(angles[view]), lines[view]
        for row in range(size):
            z = row - middle
            first = int(np.ceil(middle - np.sqrt((size / 2) ** 2 - z**2)))
            for column in range(first, size - first):
                x = column - middle
                scale = 1 / (1 + convergence * (z * cos - x * sin))
                position = (x * cos + z * sin) * scale + (count - 1) / 2
                if not 0 <= position < count - 1:
                    continue
                left = int(position)
                part = position - left
                weight = scale if power == 1 else scale * scale
                if forward:
                    line[left] += weight * image[row, column] * (1 - part)
                    line[left + 1] += weight * image[row, column] * part
                else:
                    image[row, column] += weight * (line[left] * (1 - part) + line[left + 1] * part)
