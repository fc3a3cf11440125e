"""Sub-pixel fits of a ball's shadow, with its neighbours and the background, to small patches."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..arrays import Array
from ..least_squares import NormalEquations, minimise

X, Y, CONTRAST, SIZE = range(4)
"""Columns of a ball: its pixel position, its peak, and the logarithm of its relative size."""

SIZE_WIDTH = 0.2  # Prior on SIZE; a cone beam magnifies near markers by about this much.
EDGE_SPACING = 1.25  # px between the knots of an edge's profile.
MAX_NEIGHBOURS = 3


@dataclass(frozen=True)
class Shadow:
    """A ball's image: the chord through a sphere, with its rim softened.

    Attributes
    ----------
    radius
        px
    softness
        From near 0, a sharp sphere, to about 1, nearly a Gaussian.
    misfit
        The typical rms residual of a fit, relative to the peak. It weighs the priors.
    """

    radius: float
    softness: float = 0.2
    misfit: float = 0.05

    @property
    def reach(self) -> float:
        """The radius of a patch, which leaves a ring of background around the ball."""
        return 1.4 * self.radius + 2.2

    def profile(self, squared: Array) -> tuple[Array, Array]:
        """The shadow, and its derivative, at these squared distances in radii."""
        inside = np.exp(np.maximum((1 - squared) / self.softness, -30))
        peak = float(np.logaddexp(0, 1 / self.softness))
        height = np.sqrt(np.log1p(inside) / peak)
        return height, inside / ((1 + inside) * height) * (-0.5 / (self.softness * peak))


@dataclass(frozen=True, eq=False)
class Patches:
    """N discs of P pixels: (N, 2) centres, (2, P) offsets, (N, P) values and validity."""

    centres: Array
    offsets: Array
    values: Array
    valid: Array

    @classmethod
    def around(cls, image: Array, positions: Array, reach: float) -> "Patches":
        """Cut from `image` at (N, 2) pixel positions (x, y)."""
        centres, offsets = np.rint(positions).astype(int), _disc(round(reach, 1))
        x, y = centres[:, :1] + offsets[0], centres[:, 1:] + offsets[1]
        columns, rows = np.clip(x, 0, image.shape[1] - 1), np.clip(y, 0, image.shape[0] - 1)
        values = image[rows, columns]
        values = values - values.mean(axis=1, keepdims=True)
        return cls(centres, offsets.astype(np.float32), values, (x == columns) & (y == rows))

    def __getitem__(self, index: Array) -> "Patches":
        return Patches(self.centres[index], self.offsets, self.values[index], self.valid[index])

    def plane(self) -> Array:
        """(1, 3, P) basis of a sloping background."""
        return np.r_[np.ones_like(self.offsets[:1]), self.offsets][None]

    def edge(self, normals: Array) -> Array:
        """(N, B, P) basis of a background with any profile along (N, 2) unit normals."""
        count = int(np.ceil(self.offsets.max() / EDGE_SPACING))
        knots = np.arange(-count, count + 1, dtype=np.float32)[:, None]
        normals = normals.astype(np.float32)
        across, along = normals @ self.offsets, normals[:, ::-1] @ (self.offsets * [[1], [-1]])
        hats = np.maximum(1 - abs(across[:, None] / EDGE_SPACING - knots), 0)
        return np.concatenate([hats, along[:, None]], axis=1, dtype=np.float32)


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
    """Fit (N, M, 4) balls, NaN where absent, over a background with this (N, B, P) basis.

    The image is in units of a typical ball's peak.
    """
    n_patches, n_balls = starts.shape[:2]
    size, present = 4 * n_balls, np.isfinite(starts[..., :1])
    origins = np.c_[patches.centres, np.zeros((n_patches, 2))][:, None]
    first = np.where(present, starts - origins, 0)
    expected = np.where([True, True, False, False], first, [0, 0, 1, 0]).reshape(n_patches, size)
    # Misfit is correlated between pixels, so the priors count for more than white noise implies.
    widths = np.tile([shadow.radius, shadow.radius, 1, SIZE_WIDTH], n_balls)
    precision = (2 * shadow.misfit / widths) ** 2
    limits = np.tile([shadow.radius / 2, shadow.radius / 2, np.inf, 0.2], n_balls)

    mask = (present & patches.valid[:, None]).astype(np.float32)
    basis = background * patches.valid[:, None]
    values = patches.values * patches.valid
    # The background is linear, so it is projected out and never stepped.
    gram = (basis @ basis.transpose(0, 2, 1)).astype(float) + 1e-4 * np.eye(basis.shape[1])
    dual = np.linalg.inv(gram).astype(np.float32) @ basis

    def columns_at(state: Array) -> Array:
        x, y, contrast, log_size = (
            state.reshape(n_patches, n_balls, 4, 1).astype("f4").swapaxes(0, 2).swapaxes(1, 2)
        )
        scale = np.exp(-2 * log_size) / np.float32(shadow.radius**2)
        dx, dy = patches.offsets[0] - x, patches.offsets[1] - y
        squared = (dx * dx + dy * dy) * scale
        height, slope = shadow.profile(squared)
        slope *= -2 * contrast * mask
        columns = np.empty((n_patches, size + 1, values.shape[1]), np.float32)
        columns[:, X:size:4], columns[:, Y:size:4] = slope * scale * dx, slope * scale * dy
        columns[:, CONTRAST:size:4], columns[:, SIZE:size:4] = height * mask, slope * squared
        columns[:, -1] = values - (contrast * columns[:, CONTRAST:size:4]).sum(axis=1)
        return columns - (columns @ dual.transpose(0, 2, 1)) @ basis

    def linearise(state: Array) -> NormalEquations:
        columns = columns_at(state)
        products = (columns @ columns.transpose(0, 2, 1)).astype(float)
        products[:, :-1, :-1] += np.diag(precision)
        products[:, :-1, -1] -= precision * (state - expected)
        products[:, -1, -1] += (state - expected) ** 2 @ precision
        return NormalEquations.from_products(products, 0)

    def advance(state: Array, _: Array, steps: Array) -> Array:
        # Shortening each patch's step on its own keeps one false candidate from stalling all.
        return state + steps / np.maximum(abs(steps / limits).max(axis=1, keepdims=True), 1)

    options = {"iterations": iterations, "tolerance": 2e-3}
    state, _ = minimise(first.reshape(n_patches, size), linearise, advance, **options)
    balls = np.where(present, state.reshape(starts.shape) + origins, np.nan)
    return BallFit(balls, columns_at(state)[:, -1])


def with_neighbours(balls: Array, shadow: Shadow) -> Array:
    """(N, M, 4) each of (N, 4) balls, then the others that reach into its patch, or NaN."""
    distances = np.linalg.norm(balls[:, None, :2] - balls[:, :2], axis=-1)
    np.fill_diagonal(distances, -1)
    near = distances < shadow.reach + shadow.radius
    order = np.argsort(distances, axis=1)[:, : min(near.sum(axis=1).max(), MAX_NEIGHBOURS + 1)]
    return np.where(np.take_along_axis(near, order, axis=1)[..., None], balls[order], np.nan)


@cache
def _disc(reach: float) -> Array:
    rows, columns = np.mgrid[-int(reach) : int(reach) + 1, -int(reach) : int(reach) + 1]
    inside = rows**2 + columns**2 <= reach**2
    return np.array([columns[inside], rows[inside]])
