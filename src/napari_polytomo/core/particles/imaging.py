"""The images that a particle's model predicts, and their normal equations."""

from bisect import bisect
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import TypeVar

import numpy as np
from scipy.special import ndtr

from ..base.arrays import Array
from ..base.least_squares import NormalEquations
from ..base.pixels import plane
from ..base.threads import in_threads
from .kernels import BLUR_STEP, EXTRA, fill_images, fill_products
from .model import (
    BACKGROUND,
    BLUR,
    DENSITY,
    DEPARTURE_SPREADS,
    DEPARTURES,
    DIFFRACTION,
    DOSE,
    DRIFT,
    FITTED_EFFECTS,
    FOCUS,
    GAIN,
    OWN,
    SATURATION,
    SHARED,
    SHIFT,
    Model,
)
from .raster import GUARD
from .windows import Windows

T = TypeVar("T")

PROBE = 0.1  # In bins: how far a finite difference moves the particle's tips.
SAMPLE_SPACING = 1.0  # In bins. Closer points make the derivatives no smoother.
SHARPEST = 0.2  # Sigma, in bins: less blur than this cannot be drawn on the fine grid.
# Rays through each cell of the fine grid, as square lattices (count, stride) that have one ray in
# each row and column; and the μt of a bin's length from which the next is needed.
RAY_LATTICES, DEPTHS_FOR_RAYS = ((1, 0), (5, 2), (13, 5)), (0.25, 2.0)
HALF_OPAQUE = 10.0  # As μt.
OUTLINE_MOVE = 0.07  # Of the radius, for each unit of misfit.
SIMD_WIDTH = 8
LEAST_STIFFNESS = 1e-6  # Relative. Also covers the rounding of products in single precision.
BINS_PER_THREAD = 2500  # Less is not worth sharing.


def signals(model: Model, windows: Windows, layers: int = 1) -> Array:
    """Return the (J, layers, h, w) signal of all particles, then its slope by this one's gain."""
    scene, optics = _scene(model, windows), _optics(model, windows.binning)
    out = np.empty((len(model.gains), layers, *windows.images.shape[1:]), np.float32)
    share_views(
        lambda part: fill_images(scene, optics, windows.others, part.start, out[part]), windows
    )
    return out


def draw(model: Model, windows: Windows) -> tuple[Array, Array, Array]:
    """Return the (J, h, w) signal of all particles, what this one adds to it, and the residual."""
    out = signals(model, windows, 2 if len(windows.others) else 1)
    own = out[:, -1]
    if len(windows.others):  # Saturation flattens the slope by the gain more than the signal.
        lost = (model.optics[0][:, None, None] * out[:, 0]).clip(1e-6, 0.99).astype(np.float32)
        own = own * lost / ((lost - 1) * np.log1p(-lost))
    return out[:, 0], own, (_foreground(model, windows) - out[:, 0]) * windows.used


def view_products(model: Model, windows: Windows) -> Array:
    """Return each view's MᵀM for the columns (shared, own, residual), with its pose free."""
    n, count = model.shape_size, len(model.gains)
    scene, optics = _scene(model, windows), _optics(model, windows.binning)
    further = _by_effects(model, windows)
    planes = np.empty((count, len(further), *windows.images.shape[1:]), np.float32)
    for index, each in enumerate(further.values()):
        planes[:, index] = each
    noise = windows.weights, windows.kinds, windows.taps
    data = _foreground(model, windows), *noise, windows.others, planes
    # Only a thin rim of an opaque object changes its image, and the points must not miss it.
    rim = 2 * model.solids[0].radius / max(model.attenuation, 1)
    spacing = SAMPLE_SPACING * max(windows.binning, 1.4 * model.blur)
    spread = _samples(model, float(np.clip(rim / 2, spacing / 2, spacing)))
    last = len(further) + EXTRA
    products = np.empty((count, *[-(-(n + last) // SIMD_WIDTH) * SIMD_WIDTH] * 2))
    share_views(
        lambda part: fill_products(scene, optics, data, *spread, part.start, products[part]),
        windows,
    )
    # A view's turn, shift or drift moves the solids, so it needs no columns of its own.
    chain = np.zeros((count, products.shape[1], SHARED + OWN + 1))
    shared, own = chain[..., :SHARED], chain[..., SHARED:]
    own[:, :n, :3] = model.motions[:, :3] @ model.rotations.mT
    own[:, :n, SHIFT] = model.motions[:, 3:] @ model.rotations[:, :2].mT
    departures, factors = own[..., DEPARTURES], np.exp(model.departures)
    if "drift" in model.effects:
        by_rows = model.strains[..., :3] @ model.rotations[:, None, 1, :, None]
        departures[:, :n, DRIFT] = by_rows[..., 0] @ model.rotations[:, :2].mT
    shared[:, -EXTRA, DENSITY] = own[:, 3 - EXTRA, GAIN] = 1
    shared[:, 2 - EXTRA, BLUR] = 0.5 / (windows.binning * _sigma(model, windows.binning)) ** 2
    shared[:, 1 - EXTRA, SATURATION] = factors[:, DOSE] * (model.saturation is not None)
    departures[:, 1 - EXTRA, DOSE] = model.optics[0]
    own[:, -4:-1, BACKGROUND], own[:, -1, -1] = np.eye(3), 1
    for column, name in enumerate(further, -last):
        shared[:, column, FITTED_EFFECTS[name]] = name in model.effects
        if name == "fringes":
            departures[:, column, FOCUS] = model.fringes
        elif name == "hardening" and "diffraction" in model.effects:
            diameter = 2 * model.solids[0].radius
            departures[:, column, DIFFRACTION] = factors[:, DIFFRACTION] / diameter
    size = n + chain.shape[2]
    mixed, full = products @ chain, np.empty((count, size, size))
    full[:, :n, :n], full[:, n:, n:] = products[:, :n, :n], chain.mT @ mixed
    full[:, :n, n:], full[:, n:, :n] = mixed[:, :n], mixed[:, :n].mT
    prior = np.zeros((count, 5, 6))  # The departures come just before the residual.
    prior[..., :5], prior[..., 5] = np.eye(5), -model.departures
    prior /= DEPARTURE_SPREADS[:, None]
    full[:, -6:, -6:] += prior.mT @ prior
    return full


def _by_effects(model: Model, windows: Windows) -> dict[str, Array]:
    """Return the (J, h, w) slopes by each fitted effect, as finite differences."""
    radius = model.solids[0].radius
    steps = {
        "fringes": 1.0,
        "hardening": 0.01 / radius,
        "cone": PROBE * windows.binning / radius**2,
    }
    names = {*model.effects, *["hardening"] * ("diffraction" in model.effects)}
    here = signals(model, windows) if names & steps.keys() else 0
    slopes = {}
    for name, step in steps.items():
        if name in names:
            there = signals(replace(model, **{name: getattr(model, name) + step}), windows)
            slopes[name] = (there - here)[:, 0] / np.float32(step)
    return slopes


def linearise(model: Model, windows: Windows) -> NormalEquations:
    """Return the normal equations for free views."""
    equations = NormalEquations.from_products(
        view_products(model, windows), model.shape_size + SHARED
    )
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
        room=model.room,
    )


def signal_chi_squared(model: Model, equations: NormalEquations) -> float:
    """Return the χ² of the whole signal, which makes one of a misfit that is a share of it.

    An opaque object's image does not change with the gain. Its signal is in its outline.
    """
    own = equations.own.sum(axis=0).diagonal()
    opacity = model.attenuation**2 / (model.attenuation**2 + HALF_OPAQUE**2)
    return float(
        own[GAIN] + opacity * own[SHIFT].sum() * (OUTLINE_MOVE * model.solids[0].radius) ** 2
    )


def share_views(function: Callable[[slice], T], windows: Windows) -> list[T]:
    """Call ``function(views)`` on as many threads as the windows are worth."""
    return in_threads(function, len(windows.images), windows.images.size // BINS_PER_THREAD)


def _samples(model: Model, spacing: float) -> tuple[Array, Array]:
    """Return those of `Skin.samples`, for all solids."""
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
    cameras = model.cameras(windows.origins, windows.binning)[:, None]
    cameras = cameras + _ray_offsets(model, windows.binning) * cameras[:, :, 2:3]
    views = map(np.ascontiguousarray, (model.gains, *model.optics))
    return shell, core[0] if core else shell[:0], float(model.density), cameras, *views


def _ray_offsets(model: Model, binning: int) -> Array:
    """Return (R, 4, 1) offsets in bins, of enough rays to draw the outline without steps."""
    depth = binning * model.attenuation / model.longest_ray
    return _lattice(*RAY_LATTICES[bisect(DEPTHS_FOR_RAYS, depth)])


@lru_cache
def _lattice(count: int, stride: int) -> Array:
    rays, offsets = np.arange(count) - count // 2, np.zeros((count, 4, 1))
    offsets[:, :2, 0] = (np.outer(rays, [1, stride]) + count // 2) % count - count // 2
    return offsets / (2 * count)


def _foreground(model: Model, windows: Windows) -> Array:
    y, x = (np.linspace(-1, 1, n, dtype=np.float32) for n in windows.images.shape[1:])
    return windows.images - plane(model.backgrounds.astype(np.float32), x, y)


def _sigma(model: Model, binning: int) -> float:
    """Return the blur of the fine grid, in bins, less what a cell's rays have added to it."""
    spread = _ray_offsets(model, binning)[:, 0].var()
    return float(np.sqrt((model.blur / binning) ** 2 + SHARPEST**2 - spread))


def _optics(model: Model, binning: int) -> tuple:
    return _filters(_sigma(model, binning), binning)


@lru_cache(maxsize=8)
def _filters(sigma: float, binning: int) -> tuple:
    sigmas = sigma * np.exp(np.c_[[0, BLUR_STEP]])
    reach = int(2 + 8 * sigmas[0, 0])  # In fine samples: half a bin and four sigmas.
    offsets = (np.arange(-reach, reach) + 0.5) / 2
    high, low = (offsets + 0.5) / sigmas, (offsets - 0.5) / sigmas
    taps = (ndtr(high) - ndtr(low)) / 2
    bends = (low * np.exp(-(low**2) / 2) - high * np.exp(-(high**2) / 2)) / np.sqrt(8 * np.pi)
    bends -= taps * bends.sum(axis=1, keepdims=True)  # An even grey has no fringes.
    filters = np.stack([taps, bends / (sigmas * binning) ** 2], axis=1).astype(np.float32)
    return float(binning), filters, _residual_blur(sigmas[0, 0])


def _residual_blur(sigma: float) -> Array:
    """Return half of the filter that brings a bilinear splat up to the blur of a bin."""
    variance = sigma**2 + 1 / 12 - 1 / 6
    if variance < 0.02:
        return np.ones(1, np.float32)
    if variance < 0.4:
        return np.array([1 - variance, variance / 2], np.float32)
    half = np.exp(
        -(np.arange(min(int(2.5 * np.sqrt(variance)) + 1, GUARD) + 1) ** 2) / (2 * variance)
    )
    return (half / (2 * half.sum() - 1)).astype(np.float32)
