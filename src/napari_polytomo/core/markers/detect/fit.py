"""Sub-pixel fits of a ball's shadow, with its neighbours and the background, to small patches."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...base.arrays import Array

X, Y, CONTRAST, SIZE = range(4)
"""Columns of a ball: its pixel position, its peak, and the logarithm of its relative size."""

SIZE_WIDTH = 0.2  # Prior on SIZE; a cone beam magnifies near markers by about this much.
EDGE_SPACING = 1.25  # px between the knots of an edge's profile.
MAX_NEIGHBOURS = 3  # Fitted along with a ball; more hardly fit around it.
SETTLED = 0.01  # Convergence is quadratic, so a step that gains less than this share is the last.


@dataclass(frozen=True)
class Shadow:
    """A ball's image: the chord through a sphere, with its rim softened.

    At a scaled distance r from the centre it is proportional to √log(1 + exp((1 − r²) / softness)).
    """

    radius: float  # Of the sharp sphere that is as wide at half height, px.
    softness: float = 0.2  # From near 0, a sharp sphere, to about 1, nearly a Gaussian.
    misfit: float = 0.05  # The typical rms residual, relative to the peak. It weighs the priors.

    @property
    def reach(self) -> float:
        """The radius of a patch, which leaves a ring of background around the ball."""
        return round(1.4 * self.radius + 2.2, 1)

    @cached_property
    def patch(self) -> Array:
        """(2, P) the x and y of a patch's pixels, from its centre."""
        y, x = np.indices((2 * int(self.reach) + 1,) * 2) - int(self.reach)
        return np.array([x, y])[:, np.hypot(x, y) <= self.reach]

    def derivatives(self, balls: Array) -> Array:
        """Return (..., 4, P) those of the patch by each column of (..., 4) balls in it."""
        softness, peak = self.softness, float(np.logaddexp(0, 1 / self.softness))
        at_half_height = float(1 - softness * np.log(np.expm1(peak / 4)))
        balls = balls.astype(np.float32)[..., None]
        scale = np.exp(-2 * balls[..., SIZE, :]) * (at_half_height / (0.75 * self.radius**2))
        x, y = (self.patch[axis].astype(np.float32) - balls[..., axis, :] for axis in (X, Y))
        squared = (x * x + y * y) * scale
        inside = np.exp(np.maximum((1 - squared) / softness, -30))
        height = np.sqrt(np.log1p(inside) / peak)
        slope = balls[..., CONTRAST, :] / (softness * peak) * inside / ((1 + inside) * height)
        return np.stack([slope * scale * x, slope * scale * y, height, slope * squared], axis=-2)

    def with_neighbours(self, balls: Array) -> Array:
        """Return (N, M, 4) each of (N, 4) balls, then the others that reach its patch, or NaN."""
        distances = np.linalg.norm(balls[:, None, :2] - balls[:, :2], axis=-1) - np.eye(len(balls))
        near = distances < self.reach + self.radius
        count = min(near.sum(axis=1).max(initial=1), MAX_NEIGHBOURS + 1)
        order = np.argsort(distances, axis=1)[:, :count]
        starts = np.where(np.take_along_axis(near, order, 1)[..., None], balls[order], np.nan)
        return starts.reshape(len(balls), count, 4)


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
    image: Array,
    centres: Array,
    starts: Array,
    shadow: Shadow,
    iterations: int,
    *,
    on_edge: bool = False,
    units: Array | float = 1.0,
) -> BallFit:
    """Fit (N, M, 4) balls, NaN where absent, to the patches around (N, 2) pixel positions.

    The background is a plane, or `on_edge` has any profile in one direction. A typical ball's peak
    is about `units`, which may be (N, 1), and contrasts are relative to that.
    """
    origins, n_balls = np.rint(centres).astype(int), starts.shape[1]
    pixels = origins[..., None] + shadow.patch
    x, y = pixels.clip(0, np.array(image.shape)[::-1, None] - 1).swapaxes(0, 1)
    valid, values = ((x == pixels[:, X]) & (y == pixels[:, Y]))[:, None], image[y, x] / units
    values = (values - values.mean(axis=1, keepdims=True)).astype(np.float32)[:, None]
    # The background is linear, so it is projected out and never stepped.
    plane = np.vstack([np.ones(x.shape[1]), shadow.patch])
    basis = (_edge_basis(image, x, y, starts, shadow) if on_edge else plane) * valid
    whitening = np.linalg.inv(np.linalg.cholesky(basis @ basis.mT + 1e-6 * np.eye(basis.shape[1])))
    basis = (whitening @ basis).astype(np.float32)

    origins, present = np.hstack([origins, 0 * origins])[:, None], np.isfinite(starts[..., :1])
    balls = np.where(present, starts - origins, [4 * shadow.reach, 0, 0, 0])
    expected = balls * [1, 1, 0, 0] + [0, 0, 1, 0] * present
    # Misfit is correlated between pixels, so the priors count for more than white noise implies.
    widths = np.array([shadow.radius, shadow.radius, 1, SIZE_WIDTH] * n_balls)
    limits = np.array([shadow.radius / 2, shadow.radius / 2, np.inf, SIZE_WIDTH] * n_balls)
    precision, residuals = (2 * shadow.misfit / widths) ** 2, np.empty(x.shape)
    todo = np.arange(len(balls))  # The patches that have not settled.
    for _ in range(iterations + 1):
        slopes = shadow.derivatives(own := balls[todo])
        misses = values[todo] - own[:, None, :, CONTRAST].astype("f4") @ slopes[:, :, CONTRAST]
        columns = np.hstack([slopes.reshape(-1, 4 * n_balls, x.shape[1]), misses]) * valid[todo]
        columns -= columns @ basis[todo].mT @ basis[todo]
        products = columns @ columns.mT
        pulls = products[:, -1, :-1] - precision * (own - expected[todo]).reshape(-1, 4 * n_balls)
        curvatures = products[:, :-1, :-1] + np.diag(precision)
        steps = np.linalg.solve(curvatures, pulls[..., None])[..., 0]
        is_unsettled = np.vecdot(steps, pulls) > SETTLED * products[:, -1, -1]
        steps /= np.maximum(abs(steps / limits).max(axis=1, keepdims=True), 1)
        balls[todo], residuals[todo] = own + steps.reshape(own.shape), columns[:, -1]
        if not len(todo := todo[is_unsettled]):
            break
    return BallFit(np.where(present, balls + origins, np.nan), residuals)


def typical_balls(positions: Array) -> Array:
    """Return (N, 4) balls of the typical contrast and size at (N, 2) positions."""
    return positions @ np.eye(2, 4) + np.eye(4)[CONTRAST]


def _edge_basis(image: Array, x: Array, y: Array, balls: Array, shadow: Shadow) -> Array:
    """Return (N, B, P) any profile in the direction in which the image changes beside the balls."""
    distances = np.hypot(x[:, None] - balls[..., X, None], y[:, None] - balls[..., Y, None])
    outside = ~(distances < shadow.radius + 1.5).any(axis=1)
    x, y = np.clip(x, 1, image.shape[1] - 2), np.clip(y, 1, image.shape[0] - 2)
    slopes = (image[y, x + 1] - image[y, x - 1]) + 1j * (image[y + 1, x] - image[y - 1, x])
    mean = (slopes * outside).sum(axis=1) / np.maximum(outside.sum(axis=1), 1)
    angles = np.angle(((slopes - mean[:, None]) ** 2 * outside).sum(axis=1)) / 2
    turned = np.exp(-1j * angles)[:, None, None] * ([1, 1j] @ shadow.patch)
    count = int(np.ceil(shadow.patch.max() / EDGE_SPACING))
    hats = 1 - abs(turned.real / EDGE_SPACING - np.arange(-count, count + 1)[:, None])
    return np.concatenate([np.maximum(hats, 0), turned.imag], axis=1)
