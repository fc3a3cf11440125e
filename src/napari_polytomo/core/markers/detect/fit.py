"""Sub-pixel fits of a ball's shadow, with its neighbours and the background, to small patches."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...base.arrays import Array
from ...base.least_squares import NormalEquations, minimise

X, Y, CONTRAST, SIZE = range(4)
"""Columns of a ball: its pixel position, its peak, and the logarithm of its relative size."""

SIZE_WIDTH = 0.2  # Prior on SIZE; a cone beam magnifies near markers by about this much.
EDGE_SPACING = 1.25  # px between the knots of an edge's profile.
MAX_NEIGHBOURS = 3  # Fitted along with a ball; more hardly fit around it.
SETTLED = 0.01  # Convergence is quadratic, so a step that gains less than this share is the last.


@dataclass(frozen=True)
class Shadow:
    """A ball's image: the chord through a sphere, with its rim softened.

    At r times `scale` from the centre it is proportional to √log(1 + exp((1 − r²) / softness)).

    Attributes
    ----------
    radius
        Of the sharp sphere that is as wide at half height, px.
    softness
        From near 0, a sharp sphere, to about 1, nearly a Gaussian.
    misfit
        The typical rms residual of a fit, relative to the peak. It weighs the priors.
    """

    radius: float
    softness: float = 0.2
    misfit: float = 0.05

    @property
    def scale(self) -> float:
        """The profile's unit of length, px."""
        quarter = np.logaddexp(0, 1 / self.softness) / 4
        return float(self.radius * np.sqrt(0.75 / (1 - self.softness * np.log(np.expm1(quarter)))))

    @property
    def reach(self) -> float:
        """The radius of a patch, which leaves a ring of background around the ball."""
        return 1.4 * self.radius + 2.2


@dataclass(frozen=True, eq=False)
class Patches:
    """N discs of P pixels: (N, 2) centres, (2, P) offsets, (N, P) values, validity and slopes.

    A slope is the gradient, as x + iy.
    """

    centres: Array
    offsets: Array
    values: Array
    valid: Array
    slopes: Array

    @classmethod
    def around(cls, image: Array, positions: Array, reach: float) -> "Patches":
        """Cut from `image` at (N, 2) pixel positions (x, y)."""
        centres, offsets = np.rint(positions).astype(int), _disc(round(reach, 1))
        x, y = centres[:, :1] + offsets[0], centres[:, 1:] + offsets[1]
        columns, rows = np.clip(x, 0, image.shape[1] - 1), np.clip(y, 0, image.shape[0] - 1)
        values = image[rows, columns].astype(float)
        values = values - values.mean(axis=1, keepdims=True)
        valid = (x == columns) & (y == rows)
        x, y = np.clip(x, 1, image.shape[1] - 2), np.clip(y, 1, image.shape[0] - 2)
        slopes = (image[y, x + 1] - image[y, x - 1]) + 1j * (image[y + 1, x] - image[y - 1, x])
        return cls(centres, offsets.astype(float), values, valid, slopes)

    @classmethod
    def joined(cls, parts: Sequence["Patches"]) -> "Patches":
        """Patches of one size from several images."""
        columns = zip(*((p.centres, p.values, p.valid, p.slopes) for p in parts), strict=True)
        centres, values, valid, slopes = (np.concatenate(column) for column in columns)
        return cls(centres, parts[0].offsets, values, valid, slopes)

    def __getitem__(self, index: Array) -> "Patches":
        return Patches(
            self.centres[index],
            self.offsets,
            self.values[index],
            self.valid[index],
            self.slopes[index],
        )

    def plane(self) -> Array:
        """(1, 3, P) basis of a sloping background."""
        return np.r_[np.ones_like(self.offsets[:1]), self.offsets][None]

    def edge(self, normals: Array) -> Array:
        """(N, B, P) basis of a background with any profile along (N, 2) unit normals."""
        count = int(np.ceil(self.offsets.max() / EDGE_SPACING))
        knots = np.arange(-count, count + 1)[:, None]
        across, along = normals @ self.offsets, normals[:, ::-1] @ (self.offsets * [[1], [-1]])
        hats = np.maximum(1 - abs(across[:, None] / EDGE_SPACING - knots), 0)
        return np.concatenate([hats, along[:, None]], axis=1)


@dataclass(frozen=True, eq=False)
class BallFit:
    """(N, M, 4) balls, of which each patch's first is its own, and the (N, P) residuals."""

    balls: Array
    residuals: Array

    @property
    def misfit(self) -> Array:
        """(N,) rms residual."""
        return np.sqrt(np.mean(self.residuals**2, axis=1))

    @property
    def structure(self) -> Array:
        """(N,) rms of the part of the residual that adjacent pixels share, unlike noise."""
        shared = np.mean(self.residuals[:, 1:] * self.residuals[:, :-1], axis=1)
        return np.sqrt(np.maximum(shared, 0))


def fit_balls(
    patches: Patches, starts: Array, background: Array, shadow: Shadow, iterations: int = 4
) -> BallFit:
    """Fit (N, M, 4) balls, the absent ones last and NaN, over this (N, B, P) background basis.

    The image is in units of a typical ball's peak.
    """
    from .kernels import shadow_products

    n_patches, n_balls = starts.shape[:2]
    size, present = 4 * n_balls, np.isfinite(starts[..., :1])
    origins = np.zeros((n_patches, 1, 4))
    origins[:, 0, :2] = patches.centres
    first = np.where(present, starts - origins, 0)
    expected = (first * [1, 1, 0, 0] + [0, 0, 1, 0] * present).reshape(n_patches, size)
    # Misfit is correlated between pixels, so the priors count for more than white noise implies.
    widths = np.array([shadow.radius, shadow.radius, 1, SIZE_WIDTH] * n_balls)
    precision = (2 * shadow.misfit / widths) ** 2
    limits = np.array([shadow.radius / 2, shadow.radius / 2, np.inf, 0.2] * n_balls)

    # The background is linear, so it is projected out and never stepped.
    basis = np.ascontiguousarray(background * patches.valid[:, None], float)
    gram = basis @ basis.transpose(0, 2, 1) + 1e-6 * np.eye(basis.shape[1])
    data = (present.sum(axis=(1, 2)), patches.offsets, patches.values, patches.valid, basis)
    model = (np.linalg.inv(gram) @ basis, shadow.scale, shadow.softness)
    prior = np.diag(np.r_[precision, 0])

    def linearise(state: BallFit) -> NormalEquations:
        products = shadow_products(state.balls, *data, *model, state.residuals) + prior
        departures = state.balls.reshape(n_patches, size) - expected
        products[:, :-1, -1] -= precision * departures
        products[:, -1, -1] += departures**2 @ precision
        return NormalEquations.from_products(products, 0)

    def advance(state: BallFit, _: Array, steps: Array) -> BallFit:
        # Shortening each patch's step on its own keeps one false candidate from stalling all.
        steps = steps / np.maximum(abs(steps / limits).max(axis=1, keepdims=True), 1)
        return BallFit(state.balls + steps.reshape(first.shape), np.empty(patches.values.shape))

    start = BallFit(np.ascontiguousarray(first), np.empty(patches.values.shape))
    fit, _ = minimise(start, linearise, advance, iterations=iterations, tolerance=SETTLED)
    return BallFit(np.where(present, fit.balls + origins, np.nan), fit.residuals)


def typical_balls(positions: Array) -> Array:
    """(N, 4) balls of the typical contrast and size at (N, 2) positions."""
    return np.c_[positions, np.tile([1, 0], (len(positions), 1))]


def with_neighbours(balls: Array, shadow: Shadow) -> Array:
    """(N, M, 4) each of (N, 4) balls, then the others that reach into its patch, or NaN."""
    distances = np.linalg.norm(balls[:, None, :2] - balls[:, :2], axis=-1)
    np.fill_diagonal(distances, -1)
    near = distances < shadow.reach + shadow.radius
    order = np.argsort(distances, axis=1)[
        :, : min(near.sum(axis=1).max(initial=1), MAX_NEIGHBOURS + 1)
    ]
    return np.where(np.take_along_axis(near, order, axis=1)[..., None], balls[order], np.nan)


@cache
def _disc(reach: float) -> Array:
    rows, columns = np.mgrid[-int(reach) : int(reach) + 1, -int(reach) : int(reach) + 1]
    inside = rows**2 + columns**2 <= reach**2
    return np.array([columns[inside], rows[inside]])
