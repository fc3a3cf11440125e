"""Exact 1D projections of a polygon or of point sources, and their derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from ..base.arrays import Array, Indexed
from ..data.ball import DISC_VARIANCE, disc_nodes, node_count, resized
from ..data.blur import widened
from ..data.kernel import Kernel
from ..sources.profiles import blurred, round_profiles, spike_profiles
from .reconstruction import PlanarReconstruction

# An edge that projects to less than this (px) is taken at its midpoint: the error of that
# equals the rounding error of dividing by its length.
END_ON = 1e-4


@dataclass(frozen=True, eq=False)
class Figure(Indexed):
    """The unknowns of the 2D case.

    Attributes
    ----------
    amplitudes, radii
        None for a polygon; the radii also unless the sources are discs.
    views
        Each view's angle (radians), shift (px), gain and background.
    free_blur
        Whether the kernel is a Gaussian whose width is being estimated.
    integrals
        How often the sources are integrated along the detector. Twice makes them ramps, and any
        one view of a polygon is a sum of those.
    """

    vertices: Annotated[Array, "K2"]
    amplitudes: Annotated[Array, "K"] | None
    views: Annotated[Array, "J4"]
    kernel: Kernel
    radii: Annotated[Array, "K"] | None = None
    free_blur: bool = False
    integrals: int = 0

    @property
    def shape(self) -> str:
        """One of `PLANAR_SHAPES`."""
        return "polygon" if self.amplitudes is None else "points"

    @property
    def sigma(self) -> float:
        """The width of the blur or, for discs, of the typical one under it, px."""
        radius = 0.0 if self.radii is None else np.median(self.radii)
        return float(np.sqrt(self.kernel.variance + DISC_VARIANCE * radius**2))

    @cached_property
    def turned(self) -> Array:
        """The (J, K) vertices in each view's axes: real across the rays, imaginary along them."""
        return self.vertices @ [1, 1j] * np.exp(-1j * self.views[:, :1])

    @cached_property
    def landed(self) -> Array:
        """The (J, K) places of the vertices on the detector, px."""
        return self.turned.real + self.views[:, 1:2]

    def centred(self) -> "Figure":
        """Return the figure with the same projections and vertices of mean zero."""
        views = np.c_[self.views[:, 0], self.landed.mean(axis=1), self.views[:, 2:]]
        return replace(self, vertices=self.vertices - self.vertices.mean(axis=0), views=views)

    def moved(self, shared: Array, own: Array | float) -> "Figure":
        """Return it after a step in the parameters of `differentiate`."""
        x, y, *sources = shared[:-1].reshape(-1, len(self.vertices))
        vertices = self.vertices + np.array([x, y]).T
        return replace(
            self,
            vertices=convex_rim(vertices) if self.amplitudes is None else vertices,
            amplitudes=None if self.amplitudes is None else self.amplitudes + sources[0],
            radii=None if self.radii is None else resized(self.radii, sources[1]),
            views=self.views + own,
            kernel=widened(self.kernel, shared[-1]) if self.free_blur else self.kernel,
        )

    def profiles(self, grid: Array, derivatives: int = 0) -> Array:
        """Return the (J, K, N) views of each source at unit amplitude, as `spike_profiles` does."""
        offsets = grid - self.landed[..., None]
        if self.radii is None:
            return spike_profiles(self.kernel, offsets, derivatives, self.integrals)
        nodes = disc_nodes(node_count(self.radii, self.kernel))
        return round_profiles(self.kernel, offsets, derivatives, self.radii, *nodes)


def plain_views(angles: Array, shifts: Array | float = 0.0) -> Array:
    """Return (J, 4) views at these angles, with unit gain and no background."""
    return np.column_stack(np.broadcast_arrays(angles, shifts, 1.0, 0.0))


def detector(width: int) -> Array:
    """Return the (N,) positions of the samples, px from the centre."""
    return np.arange(width) - (width - 1) / 2


def convex_rim(points: Array) -> Array:
    """Return the corners of the hull of (K, 2) points, in order; none if they are in line."""
    edges = np.diff(points, axis=0, append=points[:1])
    turns = np.angle((edges @ [1, 1j]) * np.roll(edges @ [1, -1j], 1))
    if (turns > 0).all() and turns.sum() < 3 * np.pi:
        return points
    try:
        return points[ConvexHull(points).vertices]
    except (QhullError, ValueError):
        return points[:0]


def project(figure: Figure, grid: Array) -> Array:
    """Return the (J, N) model samples at the positions `grid`."""
    if figure.amplitudes is None:
        depths = figure.turned.imag
        means = _edge_means(figure.kernel, grid - figure.landed[..., None], 1)
        unit = np.einsum("jk,jkn->jn", depths - _next(depths), means)
    else:
        unit = figure.amplitudes @ figure.profiles(grid)[0]
    return figure.views[:, 2:3] * unit + figure.views[:, 3:]


def differentiate(
    figure: Figure, grid: Array, poses_only: bool = False
) -> tuple[Array, Array, Array]:
    """Return the (J, N) model and its (J, P, N) shared and (J, 4, N) own derivatives.

    The shared parameters are all x, all y, any amplitudes and squared radii, and the variance of
    a free blur. The own ones are the columns of ``figure.views``. With `poses_only`, P is 0.
    """
    kernel, turned = figure.kernel, figure.turned
    free_blur, widening = figure.free_blur and not poses_only, np.zeros((len(turned), len(grid)))
    if figure.amplitudes is None:
        # By Green's theorem, a chord is the integral round the rim of a blurred step by depth.
        offsets, rises = grid - figure.landed[..., None], (turned - _next(turned)).imag[..., None]
        means, steps = _edge_means(kernel, offsets, 1), blurred(kernel, offsets, 1)
        lengths, end_on = _edge_lengths(offsets)
        by_start, by_end = (means - steps) / lengths, (_next(steps) - means) / lengths
        by_start[end_on] = by_end[end_on] = -blurred(kernel, offsets[end_on], 0) / 2
        unit, sources = (rises * means).sum(axis=1), []
        across, along = rises * by_start + _next(rises * by_end, -1), means - _next(means, -1)
        if free_blur:
            widening = (rises * _edge_means(kernel, offsets, -1)).sum(axis=1) / 2
    else:
        widths = not poses_only and (free_blur or figure.radii is not None)
        spots, slopes, *rest = figure.profiles(grid, 1 + widths)
        unit, across = figure.amplitudes @ spots, figure.amplitudes[:, None] * slopes
        along = np.zeros((*turned.shape, 1))
        sources = [spots, *(figure.amplitudes[:, None] * growth for growth in rest[1:])]
        if free_blur:
            widening = figure.amplitudes @ rest[0]

    angles, _, gains, background = figure.views.T[..., None]
    cos, sin, shared = np.cos(angles)[..., None], np.sin(angles)[..., None], across[:, :0]
    if not poses_only:
        by_x, by_y = across * cos - along * sin, across * sin + along * cos
        shared = np.concatenate([by_x, by_y, *sources, widening[:, None]], axis=1)
    turning = (turned.imag[:, None] @ across - turned.real[:, None] @ along)[:, 0]
    own = [gains * turning, gains * across.sum(axis=1), unit, np.ones_like(unit)]
    return gains * unit + background, gains[..., None] * shared, np.stack(own, axis=1)


def render_2d(result: PlanarReconstruction) -> Array:
    """Return the (J, N) sinogram that a result predicts, with its gains and background."""
    views = np.c_[np.radians(result.angles_deg), result.shifts, result.gains, result.background]
    kernel = Kernel.parse(result.kernel)
    figure = Figure(result.vertices, result.amplitudes, views, kernel, result.radii)
    return project(figure, detector(result.width))


def _edge_lengths(offsets: Array) -> tuple[Array, Array]:
    lengths = offsets[..., :1] - _next(offsets[..., :1])
    end_on = abs(lengths) < END_ON
    return np.where(end_on, 1.0, lengths), end_on[..., 0]


def _edge_means(kernel: Kernel, offsets: Array, order: int) -> Array:
    """Return the (J, K, N) means of `blurred` along the edge from each vertex to the next."""
    integral = blurred(kernel, offsets, order + 1)
    lengths, end_on = _edge_lengths(offsets)
    means = (integral - _next(integral)) / lengths
    if end_on.any():
        means[end_on] = blurred(kernel, (offsets + _next(offsets))[end_on] / 2, order)
    return means


def _next(values: Array, step: int = 1) -> Array:
    return np.concatenate([values[:, step:], values[:, :step]], axis=1)
