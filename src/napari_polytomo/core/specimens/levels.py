"""Views at several resolutions, and where each of them can be trusted."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..base.arrays import Array, Frame
from ..base.compiled import compiled
from ..base.pixels import binned

COARSEST = 28  # The least pixels along a side, geometrically averaged.
BACKGROUND = 4.0  # Binned px. What varies more slowly would leak into the detail, and is removed.
QUIET = 0.1  # Of the power where the specimen is. Beyond so quiet an edge there is nothing.
RIM = (0, 0), (1, 1), (1, 1)
TINY = np.finfo(np.float32).tiny


@dataclass(frozen=True, eq=False)
class Level:
    """(J, h, w) `images` binned from a `frame`, with a rim of one pixel for what lies beyond."""

    images: Array
    binning: int
    frame: Frame

    def sampled(self, matrices: Array, shape: Frame, views: Array | None = None) -> Array:
        """Return `views` at ``matrix @ (column, row, 1)``, which gives px from the image centre."""
        y, x = np.array(self.frame) / (2 * self.binning) + 0.5
        to_indices = np.array([[1 / self.binning, 0, x], [0, 1 / self.binning, y], [0, 0, 1]])
        out = np.empty((len(matrices), *shape), np.float32)
        views = np.arange(len(matrices)) if views is None else views
        _sample(self.images, views, to_indices @ matrices, out)
        return out

    def covers(self, matrices: Array, shape: Frame) -> Array:
        """Return booleans for which of the same places lie within the frame."""
        points = matrices @ np.r_[np.indices(shape)[::-1].reshape(2, -1), [np.ones(np.prod(shape))]]
        inside = abs(points[:, :2]) < points[:, 2:] * np.array(self.frame)[::-1, None] / 2
        return inside.all(axis=1).reshape(-1, *shape)


@dataclass(frozen=True, eq=False)
class Views:
    """(J, h, w) `images` binned from a `frame`, and the share of each pixel that is a hole."""

    images: Array
    holes: Array
    binning: int
    frame: Frame
    _details: dict[tuple[int, float], Level] = field(default_factory=dict)

    @property
    def finest(self) -> int:
        """Return the last level's number. Level 0 is the coarsest, and each is twice as fine."""
        side = min(np.sqrt(self.images[0].size) / COARSEST, min(self.images.shape[1:]) / 8)
        return int(np.log2(max(side, 1)))

    def select(self, views: Array) -> "Views":
        """Return some of the views."""
        return Views(self.images[views], self.holes[views], self.binning, self.frame)

    def plain(self, step: float) -> Level:
        """Return the views in pixels of at most `step` px. Their edges go on for ever."""
        factor = int(np.clip(step // self.binning, 1, 2**self.finest))
        return self._level(np.pad(binned(self.images, factor), RIM, "edge"), factor)

    def detail(self, number: int, background: float = BACKGROUND) -> Level:
        """Return a level without its background, in which all views have the same contrast."""
        factor = 2 ** max(self.finest - number, 0)
        if (factor, background) not in self._details:
            images = binned(self.images, factor)
            sigmas = 0, background, background
            smooth = ndimage.gaussian_filter(images, sigmas, mode="nearest", truncate=3)
            images = (images - smooth) * (1 - binned(self.holes, factor))
            images /= images.std(axis=(1, 2), keepdims=True) + TINY
            self._details[factor, background] = self._level(np.pad(images, RIM), factor)
        return self._details[factor, background]

    @cached_property
    def missing(self) -> Level:
        """Return maps that reach 1 in holes and beyond the frame, if the specimen goes so far."""
        factor = 2**self.finest
        images = binned(self.images, factor)
        power = ndimage.gaussian_laplace(images, 1.0, mode="nearest", axes=(1, 2))
        power = ndimage.gaussian_filter(power**2, (1, 2, 2), mode="nearest")
        usual = np.percentile(power, 90, axis=(1, 2), keepdims=True) + 1e-20
        maps = np.pad(np.minimum(power / (QUIET * usual), 1) ** 2, RIM, mode="edge")
        maps[:, 1:-1, 1:-1] *= binned(self.holes, factor)
        return self._level(maps, factor)

    def _level(self, images: Array, factor: int) -> Level:
        return Level(images, self.binning * factor, self.frame)


def grid(corner: Array, step: float) -> Array:
    """Return the matrix from (column, row, 1) to places that are `step` apart."""
    return np.array([[step, 0, corner[0]], [0, step, corner[1]], [0, 0, 1]])


@compiled
def _sample(images: Array, views: Array, matrices: Array, out: Array) -> None:
    """Interpolate each of the `views` at ``matrix @ (column, row, 1)``; its edges repeat."""
    last_y, last_x = images.shape[1] - 1.001, images.shape[2] - 1.001
    for index in range(len(views)):
        image, m = images[views[index]], matrices[index]
        for row in range(out.shape[1]):
            for column in range(out.shape[2]):
                scale = 1 / max(m[2, 0] * column + m[2, 1] * row + m[2, 2], 0.05)
                x = min(max((m[0, 0] * column + m[0, 1] * row + m[0, 2]) * scale, 0.0), last_x)
                y = min(max((m[1, 0] * column + m[1, 1] * row + m[1, 2]) * scale, 0.0), last_y)
                i, k = int(y), int(x)
                above = image[i, k] + (x - k) * (image[i, k + 1] - image[i, k])
                below = image[i + 1, k] + (x - k) * (image[i + 1, k + 1] - image[i + 1, k])
                out[index, row, column] = above + (y - i) * (below - above)
