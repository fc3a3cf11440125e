"""A particle with its views, and the images and normal equations that it predicts.

A view shows background + blur((1 − exp(−saturation × L)) / saturation), where L is the gain times
the thickness. That is saturation in dark field and, as bright-field images are negated, Beer's law.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr

from ..base.arrays import Array
from ..base.least_squares import NormalEquations
from ..base.threads import in_threads
from ..data.geometry import turn_views
from ..data.measures import solid_moments
from .raster import GUARD, add_thickness, saturate, splat, whiten
from .solid import Solid
from .windows import Windows

# A view's own parameters, after its rotation vector.
SHIFT, GAIN, DOSE, BACKGROUND, OWN = slice(3, 5), 5, 6, slice(7, 10), 10
# The shared parameters after the solids', counted from the end.
DENSITY, SATURATION, BLUR = -3, -2, -1
PER_VIEW = ("rotations", "shifts", "gains", "backgrounds", "doses")
DOSE_SPREAD = 0.2  # How far one view's saturation is expected to differ from the others'.
SAMPLE_SPACING = 0.9  # In blocks. Closer points make the derivatives no smoother.
SHARPEST = 0.2  # Sigma, in blocks: less blur than this cannot be drawn on the fine grid.
PIXEL_VARIANCE = 1 / 12
SIMD_WIDTH = 8
LEAST_STIFFNESS = 1e-6  # Relative. Also covers the rounding of products in single precision.
BLOCKS_PER_THREAD = 8000  # Less is not worth sharing.
EXTRA = 8  # Columns for the density, saturation, blur, gain, three of background, and residual.


@dataclass(frozen=True, eq=False)
class Model:
    """What the fit varies. Grey levels are those of the windows.

    Attributes
    ----------
    solids
        The particle, and its core if it has one.
    rotations, shifts : (J, 3, 3) and (J, 2) arrays
    gains : (J,) array
        Grey levels for a pixel of thickness.
    backgrounds : (J, 3) array
        The level in the middle of the window, and its rise towards the right and the bottom.
    doses : (J,) array
        The log of each view's factor on the saturation.
    saturation
        None for a signal in proportion to thickness.
    blur
        A Gaussian's sigma, px, besides the pixel's own width.
    density
        What the core adds to the particle's density of 1.
    """

    solids: tuple[Solid, ...]
    rotations: Array
    shifts: Array
    gains: Array
    backgrounds: Array
    doses: Array
    saturation: float | None = 0.0
    blur: float = 1.0
    density: float = 0.0

    @property
    def parts(self) -> int:
        """Planes and vertices."""
        return sum(solid.parts for solid in self.solids)

    @property
    def shape_size(self) -> int:
        """How many of the shared parameters are the solids'."""
        return sum(solid.size for solid in self.solids)

    @property
    def saturations(self) -> Array:
        """(J,) each view's own."""
        return (self.saturation or 0.0) * np.exp(self.doses)

    @cached_property
    def motions(self) -> Array:
        """(shape_size, 6) steps that turn and move all solids alike."""
        return np.concatenate([solid.motions for solid in self.solids])

    @cached_property
    def middle(self) -> Array:
        """The particle's centre of volume."""
        return solid_moments(self.solids[0].skin.triangles)[0]

    def select(self, views: Array) -> "Model":
        """Only these views."""
        return replace(self, **{name: getattr(self, name)[views] for name in PER_VIEW})

    def with_views(self, views: Array, other: "Model") -> "Model":
        """`other`, which covers only `views`, with the rest of this model's views."""
        merged = {name: getattr(self, name).copy() for name in PER_VIEW}
        for name, values in merged.items():
            values[views] = getattr(other, name)
        return replace(other, **merged)

    def with_solid(self, index: int, solid: Solid) -> "Model":
        """With one solid replaced."""
        return replace(self, solids=(*self.solids[:index], solid, *self.solids[index + 1 :]))

    def moved(self, shared: Array, own: Array) -> "Model":
        """After a step."""
        steps = np.split(shared, np.cumsum([solid.size for solid in self.solids]))
        return Model(
            tuple(solid.moved(step) for solid, step in zip(self.solids, steps, strict=False)),
            turn_views(self.rotations, own[:, :3]),
            self.shifts + own[:, SHIFT],
            self.gains * np.exp(own[:, GAIN].clip(-1, 1)),
            self.backgrounds + own[:, BACKGROUND],
            (self.doses + own[:, DOSE]).clip(-1, 1),
            None if self.saturation is None else self.saturation + shared[SATURATION],
            self.blur * float(np.exp(np.clip(shared[BLUR], -0.5, 0.5))),
            max(self.density + shared[DENSITY], -1.0),
        )


class Camera:
    """Draws a model into its windows."""

    def __init__(self, model: Model, windows: Windows) -> None:
        self.model, self.windows, self.block = model, windows, float(windows.block)
        height, width = windows.images.shape[1:]
        self.places = (model.shifts - windows.origins) / self.block
        self.sigma = np.hypot(model.blur / self.block, SHARPEST)
        self.down, self.down_slope = _binning(height, self.sigma)
        self.across, self.across_slope = (each.T.copy() for each in _binning(width, self.sigma))
        x, y = np.meshgrid(np.linspace(-1, 1, width), np.linspace(-1, 1, height))
        self.planes = np.array([np.ones_like(x), x, y], np.float32)
        self.nothing = np.zeros((2 * height, 2 * width), np.float32)
        self.triangles = [solid.skin.triangles for solid in model.solids]
        self.saturations = model.saturations

    def layers(self, view: int) -> Array:
        """The five fine layers of `saturate`."""
        model, others = self.model, self.windows.others
        layers = np.zeros((5, *self.nothing.shape), np.float32)
        for triangles, layer in zip(self.triangles, layers[::3], strict=False):
            add_thickness(triangles, model.rotations[view], self.places[view], self.block, layer)
        others = self.nothing if others is None else others[view]
        saturate(layers, others, model.gains[view], model.density, self.saturations[view])
        return layers

    def draw(self) -> tuple[Array, Array, Array]:
        """(J, h, w) signal of all particles, what this one adds to it, and the residual."""
        fine = [self.layers(view)[:2] for view in range(len(self.places))]
        signal, own = np.array([self.down @ each @ self.across for each in fine]).swapaxes(0, 1)
        background = np.tensordot(self.model.backgrounds, self.planes, 1)
        return signal, own, (self.windows.images - signal - background) * self.windows.used

    def products(self, samples: Array, columns: Array, views: slice) -> Array:
        """Each view's MᵀM, for M's columns: the solids' parameters, padding and `EXTRA`."""
        model, windows = self.model, self.windows
        height, width = windows.images.shape[1:]
        depth = -(-(model.shape_size + EXTRA) // SIMD_WIDTH) * SIMD_WIDTH
        out, scratch = np.zeros((2, height + 2 * GUARD, width, depth), np.float32)
        rows = np.empty((height * width, depth), np.float32)
        extra = np.empty((EXTRA, height, width), np.float32)
        extra[4:7] = self.planes
        blur, by_log_blur = _residual_blur(self.sigma), (model.blur / self.block) ** 2 / self.sigma
        products = []
        for view in range(len(self.places))[views]:
            layers = self.layers(view)
            tall = self.down @ layers[:4]
            signal, extra[3], extra[1], extra[0] = tall @ self.across
            extra[2] = self.down_slope @ layers[0] @ self.across + tall[0] @ self.across_slope
            extra[2] *= by_log_blur
            extra[7] = windows.images[view] - signal
            extra[7] -= (model.backgrounds[view] @ self.planes.reshape(3, -1)).reshape(height, -1)
            rotation, place = model.rotations[view], self.places[view]
            splat(samples, columns, rotation, place, self.block, layers[4], blur, out, scratch)
            used = whiten(
                out, extra, windows.weights[view], windows.kinds[view], windows.taps[view], rows
            )
            products.append(rows[:used].T @ rows[:used])
        return np.array(products, float)


def view_products(model: Model, windows: Windows) -> Array:
    """Each view's MᵀM for the columns (shared, own, residual), with every view's pose free."""
    samples, columns, first = [], [], 0
    for solid, density in zip(model.solids, (1.0, model.density), strict=False):
        points, handles = solid.skin.samples(SAMPLE_SPACING * windows.block)
        points[:, 3:] *= density
        samples.append(points)
        columns.append(handles + np.int32(first))
        first += solid.size
    camera = Camera(model, windows)
    work = partial(camera.products, np.concatenate(samples), np.concatenate(columns))
    products = np.concatenate(
        in_threads(work, len(model.gains), windows.images.size // BLOCKS_PER_THREAD)
    )

    n, count = model.shape_size, len(products)
    kept = np.r_[:n, -EXTRA:0]
    products = products[:, kept[:, None], kept]
    if model.saturation is None:
        products[:, n + 1] = products[:, :, n + 1] = 0
    # Turning or shifting a view is a rigid motion of the solids, so it needs no columns of its own.
    chain = np.zeros((count, n + EXTRA, OWN + 1))
    chain[:, :n, :3] = model.motions[:, :3] @ model.rotations.mT
    chain[:, :n, SHIFT] = model.motions[:, 3:] @ model.rotations[:, :2].mT
    chain[:, n + 1, DOSE], chain[:, n + 3, GAIN] = model.saturations, 1
    chain[:, n + 4 :, BACKGROUND.start :] = np.eye(4)
    mixed = products @ chain
    full = np.block(
        [
            [products[:, : n + 3, : n + 3], mixed[:, : n + 3]],
            [mixed[:, : n + 3].mT, chain.mT @ mixed],
        ]
    )
    full[:, n + 1] *= np.exp(model.doses)[:, None]
    full[:, :, n + 1] *= np.exp(model.doses)[:, None]
    prior = np.zeros((count, 2))
    prior[:, 0], prior[:, 1] = 1 / DOSE_SPREAD, -model.doses / DOSE_SPREAD
    pair = np.array([n + 3 + DOSE, n + 3 + OWN])
    full[:, pair[:, None], pair] += prior[:, :, None] * prior[:, None]
    return full


def linearise(model: Model, windows: Windows) -> NormalEquations:
    """The normal equations for free views."""
    equations = NormalEquations.from_products(view_products(model, windows), model.shape_size + 3)
    # A small facet's tilt, or a vertex on a flat part, is nearly free. Damping all alike keeps
    # it from running off.
    stiffness, first = equations.shared.diagonal().copy(), 0
    for solid in model.solids:
        parts = stiffness[first : first + 3 * solid.parts]
        parts[:] = np.maximum(parts, parts.mean())
        first += solid.size
    return replace(
        equations,
        shared=equations.shared + np.diag(LEAST_STIFFNESS * stiffness),
        stiffness=stiffness,
    )


def _binning(blocks: int, sigma: float) -> tuple[Array, Array]:
    """The (blocks, 2 × blocks) matrix that blurs and bins fine samples, and its slope by sigma."""
    offsets = (np.arange(2 * blocks) - 0.5) / 2 - np.arange(blocks)[:, None]
    high, low = (offsets + 0.5) / sigma, (offsets - 0.5) / sigma
    near = abs(offsets) < 0.5 + 5 * sigma  # Denormal numbers would slow the products down.
    weights = np.where(near, ndtr(high) - ndtr(low), 0) / 2
    slopes = (low * np.exp(-(low**2) / 2) - high * np.exp(-(high**2) / 2)) / np.sqrt(8 * np.pi)
    return weights.astype(np.float32), np.where(near, slopes / sigma, 0).astype(np.float32)


def _residual_blur(sigma: float) -> Array:
    """Half of the filter that brings a bilinear splat up to the blur and width of a block."""
    variance = sigma**2 + 1 / 12 - 1 / 6
    if variance < 0.02:
        return np.ones(1, np.float32)
    if variance < 0.4:
        return np.array([1 - variance, variance / 2], np.float32)
    half = np.exp(
        -(np.arange(min(int(2.5 * np.sqrt(variance)) + 1, GUARD) + 1) ** 2) / (2 * variance)
    )
    return (half / (2 * half.sum() - 1)).astype(np.float32)
