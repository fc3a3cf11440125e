"""A run of planes across the axis, and the part of each view that sees it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Array
from ..base.parallel import share_out
from . import kernels
from .levels import Levels
from .orbit import Orbit

MARGIN = 0.25  # Of the diameter, at each end of the detector: room for shifts and for fading.
CUBIC_REACH = 2  # px
TILE_VOXELS = 2**18  # The share of one thread at a time: small enough to stay in its cache.
TILE_VIEWS = 8


@dataclass(frozen=True, eq=False)
class Slab:
    """Voxels, and J views of them. The unit of length is a voxel, also on the ideal detector.

    Attributes
    ----------
    levels
    orbit
        Of the views that count.
    views : (J,) array
        Their indices in the stack.
    binning
    zs, xs, ys : arrays
        The voxels' coordinates from the orbit's centre, in steps of 1.
    radius
        Voxels further than this from the axis stay zero.
    width
        The number of samples across the ideal detector, whose middle is on the axis.
    """

    levels: Levels
    orbit: Orbit
    views: Array
    binning: int
    zs: Array
    xs: Array
    ys: Array
    radius: float
    width: int

    def select(self, views: Array) -> "Slab":
        """The same voxels in fewer views."""
        return replace(self, orbit=self.orbit.select(views), views=self.views[views])

    def empty(self) -> Array:
        """(Z, X, Y) zeros."""
        return np.zeros((len(self.zs), len(self.xs), len(self.ys)), np.float32)

    @cached_property
    def shadows(self) -> Array:
        """(J, 2, 2) the v of the first and last plane, at the nearest and furthest depth."""
        depths = np.array([-self.radius, self.radius])
        heights = self.ys[[0, -1], None] + self.orbit.slopes[:, None, None] * depths
        return heights / (1 + self.convergences[:, None, None] * depths)

    @property
    def convergences(self) -> Array:
        """(J,) one over the distance to the source."""
        return self.orbit.convergences * self.binning

    @cached_property
    def tops(self) -> Array:
        """(J,) the v of each view's first row. Rows are level with planes, to spare blurring."""
        return self.ys[0] + np.floor(self.shadows.min(axis=(1, 2)) - self.ys[0]) - self._spare

    @cached_property
    def height(self) -> int:
        """How many rows of each view are needed."""
        return int((self.shadows.max(axis=(1, 2)) - self.tops).max()) + 2 + self._spare

    @property
    def _spare(self) -> int:
        return kernels.spare_rows(1 / (1 + self.convergences.max() * self.radius))

    @cached_property
    def rays(self) -> Array:
        """(6, J) the angle's cosine and sine, convergence, slope, first plane and first row."""
        angles, slopes = self.orbit.angles, self.orbit.slopes
        first = np.full_like(angles, self.ys[0])
        parts = np.cos(angles), np.sin(angles), self.convergences, slopes, first, self.tops
        return np.array(parts, np.float32)

    @property
    def us(self) -> Array:
        """(U,) the samples' distances from the axis."""
        return np.arange(self.width) - (self.width - 1) / 2

    def view(self, index: int) -> tuple[Array, Array]:
        """(U, V) line integrals, each times the cosine of its ray's angle, and which are measured.

        Beyond the sides of the frame the last value fades to zero, since a step would ring through
        the whole filtered view. Beyond the top and the bottom it goes on.
        """
        b, top = self.binning, self.tops[index]
        to_ideal = [[b, 0, b * self.us[0]], [0, b, b * top], [0, 0, 1]]
        to_binned = [[1, 0, (1 - b) / 2], [0, 1, (1 - b) / 2], [0, 0, b]]
        matrix = to_binned @ self.orbit.warps[index] @ to_ideal
        sizes = np.array(self.orbit.frame[::-1]) // b
        corners = matrix @ [[0, self.width] * 2, [0, 0, self.height, self.height], [1] * 4]
        corners = np.clip(corners[:2] / corners[2], 0, sizes[:, None] - 1).astype(int)
        low = np.maximum(corners.min(axis=1) - CUBIC_REACH, 0)
        high = np.minimum(corners.max(axis=1) + CUBIC_REACH + 1, sizes)
        columns, rows = map(slice, low, high)
        image = self.levels.integrals(self.views[index], rows, columns, b)

        matrix[:2] -= low[:, None] * matrix[2]
        values = np.empty((self.width, self.height), np.float32)
        positions = np.empty((2, *values.shape), np.float32)
        kernels.warp(image, matrix, values, positions)
        middle, half = (each.astype("f4")[:, None, None] for each in ((sizes - 1) / 2 - low, sizes))
        beyond = abs(positions - middle) - half / 2
        room = MARGIN / (1 + 2 * MARGIN) * self.width
        fade = np.clip(1 - beyond[0 if self.orbit.axis_is_vertical else 1] / room, 0, 1)
        values *= fade * fade * (3 - 2 * fade)

        convergence, slope = self.convergences[index], self.orbit.slopes[index]
        across = (1 + (convergence * self.us) ** 2).astype("f4") * b**2
        along = ((convergence * (top + np.arange(self.height)) - slope) ** 2).astype("f4") * b**2
        values /= np.sqrt(across[:, None] + along)
        return values, (beyond[0] <= 0) & (beyond[1] <= 0)

    def back_project(self, views: Array, which: slice, weights: Array, voxels: Array) -> None:
        """Add (n, U, V) `views` to `voxels`, with (n, Y) `weights`. `which` says which they are."""
        zs, xs = self.zs.astype("f4"), self.xs.astype("f4")
        rays, weights = (np.ascontiguousarray(a, "f4") for a in (self.rays[:, which], weights))

        def add(rows: slice) -> None:
            kernels.back_project(voxels[rows], zs[rows], xs, self.radius, views, rays, weights)

        share_out(add, runs(len(zs), TILE_VOXELS // voxels[0].size))

    def project(self, voxels: Array, which: slice) -> Array:
        """(n, U, V) what `view` would give for some of the views, if `voxels` were the object."""
        zs, xs, rays = self.zs.astype("f4"), self.xs.astype("f4"), self.rays[:, which]
        views = np.zeros((rays.shape[1], self.width, self.height), np.float32)

        def add(some: slice) -> None:
            kernels.project(voxels, zs, xs, self.radius, views[some], rays[:, some].copy())

        share_out(add, runs(len(views), TILE_VIEWS))
        return views


def runs(count: int, length: int) -> list[slice]:
    """``range(count)`` in pieces of `length`, or of 1 if that is less."""
    length = max(length, 1)
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]
