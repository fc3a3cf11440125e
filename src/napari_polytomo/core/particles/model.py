"""A particle with its views, and the images and normal equations that it predicts.

A view shows background + blur((1 − exp(−saturation × L)) / saturation), where L is the gain times
the thickness. That is saturation in dark field and, as bright-field images are negated, Beer's law.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TypeVar

import numpy as np
from scipy.special import ndtr

from ..base.arrays import Array
from ..base.least_squares import NormalEquations
from ..base.pixels import plane
from ..base.threads import in_threads
from ..data.geometry import turn_views
from .kernels import EXTRA, fill_images, fill_products
from .raster import GUARD
from .solid import Solid
from .windows import Windows

T = TypeVar("T")

# A view's own parameters, after its rotation vector.
SHIFT, GAIN, DOSE, BACKGROUND, OWN = slice(3, 5), 5, 6, slice(7, 10), 10
# The shared parameters after the solids', counted from the end.
DENSITY, SATURATION, BLUR = -3, -2, -1
PER_VIEW = ("rotations", "shifts", "gains", "backgrounds", "doses")
DOSE_SPREAD = 0.2  # How far one view's saturation is expected to differ from the others'.
SAMPLE_SPACING = 1.0  # In blocks. Closer points make the derivatives no smoother.
SHARPEST = 0.2  # Sigma, in blocks: less blur than this cannot be drawn on the fine grid.
PIXEL_VARIANCE = 1 / 12
# The range of μt on a diameter. Noise makes it a little negative; past it, only an outline is left.
ATTENUATIONS = np.array([-0.2, 10.0])
MOST_BLUR = 0.3  # Of the radius.
SIMD_WIDTH = 8
LEAST_STIFFNESS = 1e-6  # Relative. Also covers the rounding of products in single precision.
BLOCKS_PER_THREAD = 2500  # Less is not worth sharing.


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

    @classmethod
    def of(cls, solid: Solid, rotations: Array, shifts: Array, masses: Array) -> "Model":
        """One solid on no background, with the gains that give each view its mass."""
        gains, count = masses / solid.measures[0], len(masses)
        return cls((solid,), rotations, shifts, gains, np.zeros((count, 3)), np.zeros(count))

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

    @property
    def middle(self) -> Array:
        """The particle's centre of volume."""
        return self.solids[0].skin.middle

    @property
    def deepest(self) -> float:
        """Return about the signal of the longest ray, if nothing saturated."""
        return float(2 * self.solids[0].radius * np.median(self.gains))

    @property
    def at_bounds(self) -> list[str]:
        """Return the names of the parameters that are as large as they may be."""
        shares = {
            "saturation": (self.saturation or 0) * self.deepest / ATTENUATIONS[1],
            "blur": self.blur / (MOST_BLUR * self.solids[0].radius),
        }
        return [name for name, share in shares.items() if share > 0.97]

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
        saturation = self.saturation
        if saturation is not None:
            saturation = float(
                np.clip(saturation + shared[SATURATION], *ATTENUATIONS / self.deepest)
            )
        return Model(
            tuple(solid.moved(step) for solid, step in zip(self.solids, steps, strict=False)),
            turn_views(self.rotations, own[:, :3]),
            self.shifts + own[:, SHIFT],
            self.gains * np.exp(own[:, GAIN].clip(-1, 1)),
            self.backgrounds + own[:, BACKGROUND],
            (self.doses + own[:, DOSE]).clip(-1, 1),
            saturation,
            min(
                self.blur * float(np.exp(np.clip(shared[BLUR], -0.5, 0.5))),
                MOST_BLUR * self.solids[0].radius,
            ),
            max(self.density + shared[DENSITY], -1.0),
        )


def signals(model: Model, windows: Windows) -> Array:
    """(J, 2, h, w) signal of all particles, and its slope by the log of this one's gain."""
    scene, optics = _scene(model, windows), _optics(model.blur, windows.block)
    out = np.empty((len(model.gains), 2, *windows.images.shape[1:]), np.float32)
    share_views(
        lambda part: fill_images(scene, optics, windows.others, part.start, out[part]), windows
    )
    return out


def draw(model: Model, windows: Windows) -> tuple[Array, Array, Array]:
    """(J, h, w) signal of all particles, what this one adds to it, and the residual."""
    out = signals(model, windows)
    # Saturation flattens the slope by the gain more than it does the signal.
    lost = (model.saturations[:, None, None] * out[:, 0]).clip(1e-6, 0.99).astype(np.float32)
    own = out[:, 1] * lost / ((lost - 1) * np.log1p(-lost))
    return out[:, 0], own, (_foreground(model, windows) - out[:, 0]) * windows.used


def view_products(model: Model, windows: Windows) -> Array:
    """Each view's MᵀM for the columns (shared, own, residual), with every view's pose free."""
    n, count = model.shape_size, len(model.gains)
    scene, optics = _scene(model, windows), _optics(model.blur, windows.block)
    data = _foreground(model, windows), windows.weights, windows.kinds, windows.taps, windows.others
    spread = _samples(model, SAMPLE_SPACING * max(windows.block, 1.4 * model.blur))
    products = np.empty((count, *[-(-(n + EXTRA) // SIMD_WIDTH) * SIMD_WIDTH] * 2))
    share_views(
        lambda part: fill_products(scene, optics, data, *spread, part.start, products[part]),
        windows,
    )
    # Turning or shifting a view is a rigid motion of the solids, so it needs no columns of its own.
    chain = np.zeros((count, products.shape[1], 3 + OWN + 1))
    own, extra = chain[..., 3:], chain[:, -EXTRA:]
    own[:, :n, :3] = model.motions[:, :3] @ model.rotations.mT
    own[:, :n, SHIFT] = model.motions[:, 3:] @ model.rotations[:, :2].mT
    extra[:, 0, 0] = extra[:, 2, 2] = extra[:, 3, 3 + GAIN] = 1
    extra[:, 1, 1] = np.exp(model.doses) * (model.saturation is not None)
    extra[:, 1, 3 + DOSE] = model.saturations
    extra[:, 4:, 3 + BACKGROUND.start :] = np.eye(4)
    mixed, full = products @ chain, np.empty((count, n + 4 + OWN, n + 4 + OWN))
    full[:, :n, :n], full[:, n:, n:] = products[:, :n, :n], chain.mT @ mixed
    full[:, :n, n:], full[:, n:, :n] = mixed[:, :n], mixed[:, :n].mT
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


def share_views(function: Callable[[slice], T], windows: Windows) -> list[T]:
    """``function(views)`` on as many threads as the windows are worth."""
    return in_threads(function, len(windows.images), windows.images.size // BLOCKS_PER_THREAD)


def _samples(model: Model, spacing: float) -> tuple[Array, Array]:
    """Those of `Skin.samples`, for all solids."""
    samples, columns, first = [], [], 0
    for solid, density in zip(model.solids, (1.0, model.density), strict=False):
        points, handles = solid.skin.samples(spacing)
        points[:, 3:] *= density
        samples.append(points)
        columns.append(handles + np.int32(first))
        first += solid.size
    return np.concatenate(samples), np.concatenate(columns)


def _scene(model: Model, windows: Windows) -> tuple:
    shell, *core = (solid.skin.triangles for solid in model.solids)
    places = (model.shifts - windows.origins) / windows.block
    poses = map(np.ascontiguousarray, (model.rotations, places, model.gains, model.saturations))
    return shell, core[0] if core else shell[:0], float(model.density), *poses


def _foreground(model: Model, windows: Windows) -> Array:
    y, x = (np.linspace(-1, 1, n, dtype=np.float32) for n in windows.images.shape[1:])
    return windows.images - plane(model.backgrounds.astype(np.float32), x, y)


@lru_cache(maxsize=8)
def _optics(blur: float, block: int) -> tuple:
    sigma = float(np.hypot(blur / block, SHARPEST))
    reach = int(2 + 8 * sigma)  # In fine samples: half a block and four sigmas.
    offsets = (np.arange(-reach, reach) + 0.5) / 2
    high, low = (offsets + 0.5) / sigma, (offsets - 0.5) / sigma
    taps = (ndtr(high) - ndtr(low)) / 2
    slopes = (low * np.exp(-(low**2) / 2) - high * np.exp(-(high**2) / 2)) / np.sqrt(8 * np.pi)
    slopes *= (blur / block / sigma) ** 2  # By the log of the blur.
    return float(block), taps.astype(np.float32), slopes.astype(np.float32), _residual_blur(sigma)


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
