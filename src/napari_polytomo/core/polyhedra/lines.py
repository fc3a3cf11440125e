"""Central lines of the views' Fourier transforms, from which poses are first guessed."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..base.pixels import binned, even_waves, pixel_coordinates
from ..base.threads import side_by_side
from ..prepare.views import Views
from .spectra import object_boxes

ANGLES = 96  # Lines in a full turn.
RINGS = np.arange(1.0, 8.0) * 0.9  # Cycles across the object's box.
SAMPLES_ACROSS = 40  # Binning to this leaves the rings free of aliases.
# Lines are compared off their best angle: allow this share of each ring's contrast for that.
GRID_MISMATCH = 0.15


@dataclass(frozen=True, eq=False)
class Lines:
    """Each view's transform on a polar grid, about its centroid and for unit mass.

    Attributes
    ----------
    values : (J, ANGLES, R) complex array
        Already multiplied by `weights`.
    radii : (R,) array
        Rad/px.
    weights : (R,) array
        One over the difference expected between matching lines.
    spreads : (J, 2, 2) array
        Each view's second moments, px².
    """

    values: Array
    radii: Array
    weights: Array
    spreads: Array

    def select(self, views: Array) -> "Lines":
        """Only these views."""
        return replace(self, values=self.values[views], spreads=self.spreads[views])


def polar_frequencies(radii: Array, angles: int) -> Array:
    """(2, angles / 2 × R) frequencies on half a turn; the other half is their conjugate."""
    turn = 2 * np.pi * np.arange(angles // 2) / angles
    return np.array([np.outer(np.cos(turn), radii).ravel(), np.outer(np.sin(turn), radii).ravel()])


def measure_lines(views: Views) -> Lines:
    """Transform the masked, binned object in each view."""
    corners, (height, width) = object_boxes(views)
    block = max(1, max(height, width) // SAMPLES_ACROSS)
    radii = 2 * np.pi * RINGS / max(height, width)
    kx, ky = k = polar_frequencies(radii, ANGLES)
    x, y = pixel_coordinates((height, width), block)
    across, down = even_waves(x, kx), even_waves(y, ky)
    across /= np.sinc(k * block / (2 * np.pi)).prod(axis=0)
    columns, rows = pixel_coordinates(views.frame)
    values = np.empty((len(corners), len(kx)), complex)
    spreads, variances = np.empty((len(corners), 2, 2)), np.empty(len(corners))

    def measure(view: int) -> None:
        top, left = corners[view]
        box = np.s_[top : top + height, left : left + width]
        mask = views.mask(view)[box]
        image = binned(views.images[view][box] * mask, block)
        variances[view] = (
            mask.sum() * (views.block_noise[view] * views.block / image.sum()) ** 2 / block**4
        )
        image /= image.sum()
        cx, cy = views.centroids[view] - [
            columns[left : left + width].mean(),
            rows[top : top + height].mean(),
        ]
        values[view] = ((image @ across.view(float)).view(complex) * down).sum(axis=0) * np.exp(
            1j * (cx * kx + cy * ky)
        )
        dx, dy = x - cx, y - cy
        both = dy @ image @ dx
        spreads[view] = [[image.sum(axis=0) @ dx**2, both], [both, image.sum(axis=1) @ dy**2]]

    side_by_side(measure, range(len(corners)))
    half = values.reshape(len(corners), ANGLES // 2, -1)
    lines = np.concatenate([half, half.conj()], axis=1)
    weights = 1 / np.sqrt(2 * variances.mean() + GRID_MISMATCH**2 * lines.var(axis=(0, 1)))
    return Lines(lines * weights, radii, weights, spreads)
