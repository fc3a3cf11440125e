"""Exact 1D projections of a polygon or of point sources, and their derivatives."""

from dataclasses import dataclass, replace
from functools import cache
from math import factorial

import numpy as np
from scipy.interpolate import BSpline, PPoly
from scipy.special import ndtr

from ..base.arrays import Array
from ..data.ball import DISC_VARIANCE, disc_nodes, node_count
from ..data.kernel import Kernel
from .reconstruction import PlanarReconstruction

# An edge that projects to less than this (px) is taken at its midpoint: the error of that
# equals the rounding error of dividing by its length.
END_ON = 1e-4
DISC_REACH = 5.0  # In sigmas of the blur, beyond a disc's rim: the rest is under its ripple.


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
    radii : (K,) array, or None unless the sources are discs
    """

    vertices: Array
    amplitudes: Array | None
    views: Array
    kernel: Kernel
    radii: Array | None = None

    @property
    def shape(self) -> str:
        """One of `PLANAR_SHAPES`."""
        return "polygon" if self.amplitudes is None else "points"

    @property
    def radius(self) -> float:
        """The distance of the farthest vertex from their mean, px."""
        return float(np.linalg.norm(self.vertices - self.vertices.mean(axis=0), axis=1).max())

    @property
    def sigma(self) -> float:
        """The width of the blur or, for discs, of the typical one under it, px."""
        radius = 0.0 if self.radii is None else np.median(self.radii)
        return float(np.sqrt(self.kernel.variance + DISC_VARIANCE * radius**2))

    def in_views(self) -> tuple[Array, Array]:
        """(J, K) coordinates across the rays, without the shift, and (J, K) along them."""
        cos, sin = np.cos(self.views[:, :1]), np.sin(self.views[:, :1])
        x, y = self.vertices.T
        return x * cos + y * sin, y * cos - x * sin

    def of_vertices(self, keep: Array) -> "Figure":
        """With only some vertices, which may repeat."""
        amplitudes, radii = (None if x is None else x[keep] for x in (self.amplitudes, self.radii))
        return replace(self, vertices=self.vertices[keep], amplitudes=amplitudes, radii=radii)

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


def source_profiles(
    kernel: Kernel, offsets: Array, radii: Array | None, derivatives: int = 0
) -> list[Array]:
    """Sources of unit amplitude at (..., K, N) offsets: points, or discs with (K,) radii.

    There follow up to so many `derivatives`: by position, by the variance of a Gaussian kernel,
    and for discs by the squared radius.
    """
    if radii is None:
        return _spikes(kernel, offsets, derivatives)
    places, weights = disc_nodes(node_count(radii, kernel))
    near = np.nonzero(
        abs(offsets) < min(kernel.reach, DISC_REACH * kernel.variance**0.5) + radii[:, None]
    )
    sizes = radii[near[-2], None]
    blocks = _spikes(kernel, offsets[near][:, None] - sizes * places, derivatives)
    if derivatives > 2:
        blocks.append(blocks[1] * places / (2 * sizes))
    profiles = np.zeros((len(blocks), *offsets.shape))
    for profile, block in zip(profiles, blocks, strict=True):
        profile[near] = block @ weights
    return list(profiles)


def project(figure: Figure, grid: Array) -> Array:
    """(J, N) model samples at the positions `grid`."""
    offsets, depths = _offsets(figure, grid)
    if figure.amplitudes is None:
        unit = np.einsum("jk,jkn->jn", depths - _next(depths), _edge_means(figure, offsets, 1))
    else:
        unit = figure.amplitudes @ source_profiles(figure.kernel, offsets, figure.radii)[0]
    return figure.views[:, 2:3] * unit + figure.views[:, 3:]


def differentiate(
    figure: Figure, grid: Array, free_blur: bool, poses_only: bool = False
) -> tuple[Array, Array, Array]:
    """The (J, N) model and its (J, P, N) shared and (J, 4, N) own derivatives.

    The shared parameters are all x, all y, any amplitudes and squared radii and, with `free_blur`,
    the Gaussian kernel's variance. The own ones are the columns of ``figure.views``.
    With `poses_only`, P is 0.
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
        spots, slopes, *rest = source_profiles(
            kernel, offsets, figure.radii, 1 if poses_only else 3
        )
        unit = figure.amplitudes @ spots
        across = figure.amplitudes[:, None] * slopes
        along = np.zeros_like(across)
        extra = [spots, *(figure.amplitudes[:, None] * each for each in rest[1:])]
        if free_blur:
            extra.append((figure.amplitudes @ rest[0])[:, None])

    angles, _, gains, background = figure.views.T[..., None]
    cos, sin = np.cos(angles)[..., None], np.sin(angles)[..., None]
    shared = across[:, :0]
    if not poses_only:
        shared = np.concatenate([across * cos - along * sin, across * sin + along * cos, *extra], 1)
    turning = (depths[:, None] @ across - figure.in_views()[0][:, None] @ along)[:, 0]
    own = [gains * turning, gains * across.sum(axis=1), unit, np.ones_like(unit)]
    return gains * unit + background, gains[..., None] * shared, np.stack(own, axis=1)


def render_2d(result: PlanarReconstruction) -> Array:
    """The (J, N) sinogram that a result predicts, with its gains and background."""
    views = np.c_[np.radians(result.angles_deg), result.shifts, result.gains, result.background]
    kernel = Kernel.parse(result.kernel)
    figure = Figure(result.vertices, result.amplitudes, views, kernel, result.radii)
    return project(figure, detector(result.width))


def _spikes(kernel: Kernel, offsets: Array, derivatives: int) -> list[Array]:
    values = blurred(kernel, offsets, 0)
    if not derivatives:
        return [values]
    gaussian = kernel.family == "gaussian"
    slopes = offsets * values / kernel.variance if gaussian else -blurred(kernel, offsets, -1)
    if derivatives == 1:
        return [values, slopes]
    return [values, slopes, (offsets * slopes - values) / (2 * kernel.variance)]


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
