"""A run of planes across the axis, and the part of each view that sees it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.parallel import share_out
from ..base.reading import runs
from . import kernels
from .levels import Projections
from .orbit import Orbit
from .survey import Thumbnails

MARGIN = 0.25  # Of the diameter, at each end of the detector: room for shifts and for fading.
CUBIC_REACH = 2  # px
TILE_VOXELS = 2**18  # The share of one thread at a time: small enough to stay in its cache.
TILE_VIEWS = 8


@dataclass(frozen=True, eq=False)
class Slab:
    """Voxels, and J views of them. The unit of length is a voxel, also on the ideal detector."""

    source: Projections | Thumbnails  # Of the line integrals.
    orbit: Orbit  # Of the views that count.
    views: Array  # (J,) their indices in the stack.
    binning: int
    zs: Array  # The voxels' coordinates from the orbit's centre, in steps of 1.
    xs: Array
    ys: Array
    radius: float  # Voxels further than this from the axis stay zero.
    width: int  # The number of samples across the ideal detector, whose middle is on the axis.
    overfills: bool  # As in `Levels`.
    by_rows: bool = False  # Whether one row of each view sees each plane, and no others are read.

    def select(self, views: Array) -> "Slab":
        """Return the same voxels in fewer views."""
        return replace(self, orbit=self.orbit.select(views), views=self.views[views])

    def empty(self) -> Array:
        """Return (Z, X, Y) zeros."""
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
        if self.by_rows:
            return np.full(len(self.views), self.ys[0])
        return self.ys[0] + np.floor(self.shadows.min(axis=(1, 2)) - self.ys[0]) - self._spare

    @cached_property
    def height(self) -> int:
        """How many rows of each view are needed."""
        if self.by_rows:
            return len(self.ys)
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

    def batches(self) -> list[slice]:
        """Return the runs of views that are best read together."""
        low, high = self._windows
        pixels = max(int((high - low).prod(axis=1).max()), self.width * self.height)
        return self.source.batches(self.views, pixels)

    def read(self, which: slice) -> tuple[Array, Array]:
        """Return (n, U, V) line integrals times their rays' cosines, and which are measured.

        Beyond the sides of the frame the last value fades to zero, since a step would ring through
        the whole filtered view. Beyond the top and the bottom it goes on.
        """
        low, high = self._windows[0][which].min(axis=0), self._windows[1][which].max(axis=0)
        columns, rows = map(slice, low.tolist(), high.tolist())
        parts = self.source.read(self.views[which], (rows, columns))
        images, holes = map(np.ascontiguousarray, parts)
        matrices = self._matrices[which].copy()
        matrices[:, :2] -= low[:, None] * matrices[:, 2:]
        edges = (np.c_[[0, 0], self._sizes] - 0.5 - low[:, None]).astype("f4")
        fades = np.zeros(2, "f4")
        fades[0 if self.orbit.axis_is_vertical else 1] = (1 / MARGIN + 2) / self.width
        values = np.empty((len(images), self.width, self.height), np.float32)
        measured = np.empty(values.shape, bool)
        kernels.warp(images, holes, matrices, edges, fades, values, measured)

        convergences, slopes = self.convergences[which, None], self.orbit.slopes[which, None]
        across = 1 + (convergences * self.us) ** 2 if convergences.any() else np.ones((1, 1))
        along = (convergences * (self.tops[which, None] + np.arange(self.height)) - slopes) ** 2
        secants = np.sqrt(across.astype("f4")[..., None] + along.astype("f4")[:, None])
        values /= self.binning * secants
        return values, measured

    @property
    def _sizes(self) -> Array:
        """The width and the height of a binned view."""
        return np.floor_divide(self.orbit.frame, self.source.bins)[::-1]

    @cached_property
    def _matrices(self) -> Array:
        """(J, 3, 3) from a sample's indices to a binned view's homogeneous (column, row)."""
        b, (rows, columns) = self.binning, self.source.bins
        to_ideal = np.tile([[b, 0, b * self.us[0]], [0, b, 0], [0, 0, 1]], (len(self.views), 1, 1))
        to_ideal[:, 1, 2] = b * self.tops
        from_binned = [[columns, 0, (columns - 1) / 2], [0, rows, (rows - 1) / 2], [0, 0, 1]]
        return np.asarray(np.linalg.inv(np.array(from_binned)) @ self.orbit.warps @ to_ideal)

    @cached_property
    def _windows(self) -> tuple[Array, Array]:
        """The (J, 2) first and after-last (column, row) that are needed of each binned view."""
        corners = self._matrices @ [[0, self.width] * 2, [0, 0, self.height, self.height], [1] * 4]
        corners = np.clip(corners[:, :2] / corners[:, 2:], 0, self._sizes[:, None] - 1).astype(int)
        low, high = corners.min(axis=2) - CUBIC_REACH, corners.max(axis=2) + CUBIC_REACH + 1
        return np.maximum(low, 0), np.minimum(high, self._sizes)

    def back_project(self, views: Array, which: slice, voxels: Array, shares: Any = 1) -> None:
        """Add (n, U, V) `views` to `voxels`, with (n, Y) `shares`. `which` says which they are."""
        zs, xs, rays = self.zs.astype("f4"), self.xs.astype("f4"), self.rays[:, which].copy()
        weights = np.full((len(views), len(self.ys)), shares, np.float32)

        def add(rows: slice) -> None:
            kernels.back_project(voxels[rows], zs[rows], xs, self.radius, views, rays, weights)

        share_out(add, runs(len(zs), TILE_VOXELS // voxels[0].size))

    def project(self, voxels: Array, which: slice) -> Array:
        """Return the (n, U, V) line integrals of `voxels` in some of the views."""
        zs, xs, rays = self.zs.astype("f4"), self.xs.astype("f4"), self.rays[:, which]
        views = np.zeros((rays.shape[1], self.width, self.height), np.float32)

        def add(some: slice) -> None:
            kernels.project(voxels, zs, xs, self.radius, views[some], rays[:, some].copy())

        share_out(add, runs(len(views), TILE_VIEWS))
        return views
