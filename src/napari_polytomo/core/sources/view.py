"""The image of point sources in one view, and its least-squares equations.

The kernel is separable and a ball is a short sum of separable terms, so every derivative is made
of row profiles times column profiles, and the equations are products of small matrices however
the spots overlap. An uneven background is separable too, and is projected out of them.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import permutations
from typing import Annotated

import numpy as np

from ..base.arrays import Array, Frame, Indexed
from ..base.compiled import compiled
from ..base.pixels import pixel_coordinates
from ..data.ball import BALL_TERMS, BALL_VARIANCE, ball_nodes, node_count
from ..data.blur import widened
from ..data.kernel import Kernel
from ..prepare.background import SPLINE_SHARE, spline_basis
from .profiles import round_profiles, spike_profiles


@dataclass(frozen=True)
class PointSpread:
    """What the spots of a stack have in common.

    Attributes
    ----------
    kernel, free_blur
        The blur, and whether its width is being estimated.
    radius
        Of the typical ball, px; zero if the sources are points.
    knot_spacing
        Of the background's spline, px; None if the background is a plane.
    """

    kernel: Kernel
    free_blur: bool = False
    radius: float = 0.0
    knot_spacing: float | None = None

    @property
    def sigma(self) -> float:
        """The width of the typical spot, px."""
        return float(np.sqrt(self.kernel.variance + BALL_VARIANCE * self.radius**2))

    def moved(self, variance_step: float, radii: Array) -> "PointSpread":
        """Return it after a step of a fit that has left the sources with these radii."""
        kernel = widened(self.kernel, variance_step) if self.free_blur else self.kernel
        radius = float(np.median(radii)) if self.radius and len(radii) else self.radius
        return replace(self, kernel=kernel, radius=radius)


@dataclass(frozen=True, eq=False)
class Spots(Indexed):
    """One view's spots, in px from its centre, and its background plane."""

    positions: Annotated[Array, "K2"]
    amplitudes: Annotated[Array, "K"]
    radii: Annotated[Array, "K"]
    background: Array
    psf: PointSpread

    @classmethod
    def none(cls, psf: PointSpread) -> "Spots":
        """Return an empty view."""
        return cls(np.empty((0, 2)), np.empty(0), np.empty(0), np.zeros(3), psf)

    @property
    def sigmas(self) -> Array:
        """(n,) widths of the spots, px."""
        return np.sqrt(self.psf.kernel.variance + BALL_VARIANCE * self.radii**2)

    @property
    def heights(self) -> Array:
        """(n,) amplitudes of typical spots that would answer the matched filter as these do."""
        return self.amplitudes * 2 / (1 + (self.sigmas / self.psf.sigma) ** 2)


def spot_image(frame: Frame, spots: Spots) -> Array:
    """Return the (H, W) image of the spots on their background plane."""
    down, across = _profiles(frame, spots, derivatives=0)
    return (down.T * _weights(spots)) @ across


def spot_residual(image: Array, spots: Spots) -> Array:
    """Return the (H, W) image less the spots and their background."""
    return _flattened(image - spot_image(frame_of(image), spots), spots.psf)


def spot_products(image: Array, spots: Spots) -> Array:
    """Return MᵀM, where M has the model's derivatives and then the residual as its columns.

    They are by x and y of each spot in turn, by the amplitudes, by the squared radii of balls, by
    the background plane's three numbers, and by the variance of a Gaussian kernel.
    """
    psf, weights = spots.psf, _weights(spots)
    down, across = _profiles(frame_of(image), spots, derivatives=2)
    raw = image - (down[: len(weights)].T * weights) @ across[: len(weights)]
    residual = _flattened(raw, psf)
    terms, sources = _terms(len(spots.amplitudes), bool(psf.radius))
    units = _weights(replace(spots, amplitudes=np.ones(len(spots.amplitudes))))
    factors = np.r_[weights, units, 1][sources]
    rows, columns, derivatives = terms
    pulls = factors * np.einsum("tw,tw->t", (down @ residual)[rows], across[columns])
    pulls = np.r_[np.bincount(derivatives, pulls), np.vdot(raw, residual)]
    products = np.zeros((len(pulls), len(pulls)))
    _add_products(products, down @ down.T, across @ across.T, terms, factors, 1.0)
    if psf.knot_spacing:
        down = down @ spline_basis(image.shape[0], psf.knot_spacing)
        across = across @ spline_basis(image.shape[1], psf.knot_spacing)
        _add_products(products, down @ down.T, across @ across.T, terms, factors, -SPLINE_SHARE)
    products[-1] = products[:, -1] = pulls
    return products


def products_work(image: Array, spots: Spots) -> float:
    """Return about how many microseconds `spot_products` takes."""
    terms = len(spots.amplitudes) * (7 * BALL_TERMS if spots.psf.radius else 5)
    passes = 2 if spots.psf.knot_spacing else 1
    per_pair = 0.003 * passes + 1e-5 * sum(image.shape)
    return 400 + image.size * (0.003 * passes + 4e-5 * terms) + (4 + per_pair * terms) * terms


def frame_of(image: Array) -> Frame:
    """Return (H, W)."""
    return image.shape[0], image.shape[1]


def _flattened(image: Array, psf: PointSpread) -> Array:
    if not psf.knot_spacing:
        return image
    tall, wide = (spline_basis(length, psf.knot_spacing) for length in image.shape)
    return image - tall @ (SPLINE_SHARE * (tall.T @ image @ wide)) @ wide.T


def _weights(spots: Spots) -> Array:
    """Return the factor of each separable term of the spots, and then of the plane's three."""
    strengths = ball_nodes(4)[2] if spots.psf.radius else 1
    return np.r_[np.outer(spots.amplitudes, strengths).ravel(), spots.background]


@lru_cache(maxsize=64)
def _terms(count: int, balls: bool) -> tuple[Array, Array]:
    """Return the (3, T) terms of `_add_products`, and where each one's factor stands."""
    each = BALL_TERMS if balls else 1
    value = np.arange(count * each)
    source, plane, base = value // each, value.size + np.arange(3), value.size + 3
    slope, widening, growing = (base + block * value.size + value for block in range(3))
    last = (3 + balls) * count
    groups: list[tuple[Array, ...]] = [  # Profile down, profile across, derivative and factor.
        (value, slope, 2 * source, value),
        (slope, value, 2 * source + 1, value),
        (value, value, 2 * count + source, base + value),
        (plane, plane, last + np.arange(3), np.full(3, -1)),
        (value, widening, np.full(value.size, last + 3), value),
        (widening, value, np.full(value.size, last + 3), value),
    ]
    if balls:
        groups += [(*pair, 3 * count + source, value) for pair in permutations((value, growing))]
    table: Array = np.concatenate(groups, axis=1)
    return table[:3], table[3]


def _profiles(frame: Frame, spots: Spots, derivatives: int) -> tuple[Array, Array]:
    """Return rows down and across: each term's, the plane's three, then the derivatives'."""
    x, y = pixel_coordinates(frame)
    kernel, height = spots.psf.kernel, len(y)
    offsets = np.c_[y - spots.positions[:, 1:], x - spots.positions[:, :1]]
    if spots.psf.radius:
        nodes = ball_nodes(node_count(spots.radii, kernel))[:2]
        parts = round_profiles(kernel, offsets, derivatives, spots.radii, *nodes).mT
    else:
        parts = spike_profiles(kernel, offsets, derivatives)
    planes = np.ones((3, offsets.shape[1]))
    planes[1, height:], planes[2, :height] = x, y
    flat = parts.reshape(len(parts), -1, offsets.shape[1])
    profiles = np.concatenate([flat[0], planes, *flat[1:]])
    return profiles[:, :height], profiles[:, height:]


@compiled
def _add_products(
    total: Array, down: Array, across: Array, terms: Array, factors: Array, weight: float
) -> None:
    """Add the inner products of separable terms to those of the derivatives that they make up.

    `down` and `across` hold the profiles' inner products, and the rows of `terms` each term's
    profile down, its profile across and its derivative.
    """
    for one in range(terms.shape[1]):
        tall, wide, out = down[terms[0, one]], across[terms[1, one]], total[terms[2, one]]
        factor = weight * factors[one]
        for other in range(terms.shape[1]):
            product = tall[terms[0, other]] * wide[terms[1, other]]
            out[terms[2, other]] += factor * factors[other] * product
