"""Exact 1D projections of a polygon or of point sources, and their derivatives."""

from dataclasses import dataclass, replace
from functools import cache
from math import factorial

import numpy as np
from scipy.interpolate import BSpline, PPoly
from scipy.special import ndtr

from ..base.arrays import Array
from ..data.kernel import Kernel
from .reconstruction import PlanarReconstruction

# An edge that projects to less than this (px) is taken at its midpoint: the error of that
# equals the rounding error of dividing by its length.
END_ON = 1e-4


@dataclass(frozen=True, eq=False)
class Figure:
    """The unknowns of the 2D case.

    Attributes
    ----------
    vertices : (K, 2) array
    amplitudes : (K,) array, or None for a polygon
    views : (J, 4) array
        Each view's angle (radians), shift (px), gain and background.
    kernel
    """

    vertices: Array
    amplitudes: Array | None
    views: Array
    kernel: Kernel

    @property
    def radius(self) -> float:
        """The distance of the farthest vertex from their mean, px."""
        return float(np.linalg.norm(self.vertices - self.vertices.mean(axis=0), axis=1).max())

    def in_views(self) -> tuple[Array, Array]:
        """(J, K) coordinates across the rays, without the shift, and (J, K) along them."""
        cos, sin = np.cos(self.views[:, :1]), np.sin(self.views[:, :1])
        x, y = self.vertices.T
        return x * cos + y * sin, y * cos - x * sin

    def centred(self) -> "Figure":
        """The same projections, from vertices of mean zero."""
        views = self.views.copy()
        views[:, 1] += self.in_views()[0].mean(axis=1)
        return replace(self, vertices=self.vertices - self.vertices.mean(axis=0), views=views)


def detector(width: int) -> Array:
    """(N,) positions of the samples, px from the centre."""
    return np.arange(width) - (width - 1) / 2


def blurred(kernel: Kernel, offsets: Array, order: int) -> Array:
    """The kernel's slope (`order` −1), itself (0), or its integral (1, a step; 2, a ramp)."""
    if order == 2:
        values = np.maximum(offsets, 0)
    else:
        values = (offsets > 0).astype(float) if order == 1 else np.zeros_like(offsets)
    near = abs(offsets) < kernel.reach
    x = offsets[near]
    if kernel.family == "bspline":
        values[near] = _spline_integral(int(kernel.parameter), order)(x)
    elif order < 1:
        values[near] = kernel.profile(x, derivative=order < 0)
    else:
        step = ndtr(x / kernel.parameter)
        values[near] = step if order == 1 else x * step + kernel.variance * kernel.profile(x)
    return values


def project(figure: Figure, grid: Array) -> Array:
    """(J, N) model samples at the positions `grid`."""
    offsets, depths = _offsets(figure, grid)
    if figure.amplitudes is None:
        unit = np.einsum("jk,jkn->jn", depths - _next(depths), _edge_means(figure, offsets, 1))
    else:
        unit = figure.amplitudes @ blurred(figure.kernel, offsets, 0)
    return figure.views[:, 2:3] * unit + figure.views[:, 3:]


def differentiate(figure: Figure, grid: Array, free_blur: bool) -> tuple[Array, Array, Array]:
    """The (J, N) model and its (J, P, N) shared and (J, 4, N) own derivatives.

    The shared parameters are all x, all y, any amplitudes and, with `free_blur`, the Gaussian
    kernel's variance. The own ones are the columns of ``figure.views``.
    """
    kernel = figure.kernel
    offsets, depths = _offsets(figure, grid)
    if figure.amplitudes is None:
        # By Green's theorem, a chord is the integral round the rim of a blurred step by depth.
        rises = (depths - _next(depths))[..., None]
        means = _edge_means(figure, offsets, 1)
        unit = (rises * means).sum(axis=1)
        steps = blurred(kernel, offsets, 1)
        lengths, end_on = _edge_lengths(offsets)
        by_start, by_end = (means - steps) / lengths, (_next(steps) - means) / lengths
        by_start[end_on] = by_end[end_on] = -blurred(kernel, offsets[end_on], 0) / 2
        across = rises * by_start + _previous(rises * by_end)
        along = means - _previous(means)
        extra = []
        if free_blur:
            extra.append((rises * _edge_means(figure, offsets, -1)).sum(axis=1, keepdims=True) / 2)
    else:
        spots = blurred(kernel, offsets, 0)
        unit = figure.amplitudes @ spots
        across = -figure.amplitudes[:, None] * blurred(kernel, offsets, -1)
        along = np.zeros_like(across)
        extra = [spots]
        if free_blur:
            widening = (offsets * across).sum(axis=1) - unit
            extra.append(widening[:, None] / (2 * kernel.variance))

    angles, _, gains, background = figure.views.T[..., None]
    cos, sin = np.cos(angles)[..., None], np.sin(angles)[..., None]
    shared = np.concatenate([across * cos - along * sin, across * sin + along * cos, *extra], 1)
    turning = (depths[:, None] @ across - figure.in_views()[0][:, None] @ along)[:, 0]
    own = [gains * turning, gains * across.sum(axis=1), unit, np.ones_like(unit)]
    return gains * unit + background, gains[..., None] * shared, np.stack(own, axis=1)


def render_2d(result: PlanarReconstruction) -> Array:
    """The (J, N) sinogram that a result predicts, with its gains and background."""
    views = np.c_[np.radians(result.angles_deg), result.shifts, result.gains, result.background]
    figure = Figure(result.vertices, result.amplitudes, views, Kernel.parse(result.kernel))
    return project(figure, detector(result.width))


def _offsets(figure: Figure, grid: Array) -> tuple[Array, Array]:
    across, depths = figure.in_views()
    return grid - (across + figure.views[:, 1:2])[..., None], depths


def _edge_lengths(offsets: Array) -> tuple[Array, Array]:
    lengths = offsets[..., :1] - _next(offsets[..., :1])
    end_on = abs(lengths) < END_ON
    return np.where(end_on, 1.0, lengths), end_on[..., 0]


def _edge_means(figure: Figure, offsets: Array, order: int) -> Array:
    """(J, K, N) means of `blurred` along the edge from each vertex to the next."""
    integral = blurred(figure.kernel, offsets, order + 1)
    lengths, end_on = _edge_lengths(offsets)
    means = (integral - _next(integral)) / lengths
    if end_on.any():
        means[end_on] = blurred(figure.kernel, (offsets + _next(offsets))[end_on] / 2, order)
    return means


def _next(values: Array) -> Array:
    return np.concatenate([values[:, 1:], values[:, :1]], axis=1)


def _previous(values: Array) -> Array:
    return np.concatenate([values[:, -1:], values[:, :-1]], axis=1)


@cache
def _spline_integral(degree: int, order: int) -> PPoly:
    knots = np.arange(degree + 2) - (degree + 1) / 2
    spline = BSpline.basis_element(knots)
    taylor = [spline(knots[:-1], nu=n) / float(factorial(n)) for n in range(degree, -1, -1)]
    return PPoly(np.array(taylor), knots).antiderivative(order)
