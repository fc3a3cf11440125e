"""A particle with its views, and the images and normal equations that it predicts.

A view shows background + blur((1 − exp(−saturation × L)) / saturation), where L is the gain times
the thickness. That is saturation in dark field and, as bright-field images are negated, Beer's law.
What else an instrument does is in the model's `effects`, each there only if the images call for it.
"""

from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from statistics import median
from typing import Annotated, Any, TypeVar

import numpy as np
from scipy.special import ndtr

from ..base.arrays import Array, Indexed, arrays_along
from ..base.least_squares import NormalEquations, unbounded
from ..base.pixels import plane
from ..base.threads import in_threads
from ..data.geometry import turn_views
from ..data.rigid import CROSS
from .kernels import BLUR_STEP, EXTRA, fill_images, fill_products
from .raster import GUARD
from .solid import Solid
from .windows import Windows

T = TypeVar("T")

# A view's own parameters, after its rotation vector.
SHIFT, GAIN, BACKGROUND, DEPARTURES, OWN = slice(3, 5), 5, slice(6, 9), slice(9, 14), 14
DOSE, FOCUS, DIFFRACTION, DRIFT = 0, 1, 2, slice(3, 5)
DEPARTURE_SPREADS = np.array([0.2, 0.3, 0.3, 0.015, 0.015])  # How far views are expected to differ.
# The shared parameters after the solids', counted from the end.
DENSITY, SATURATION, BLUR, SHARED = -6, -5, -4, 6
FITTED_EFFECTS = {"fringes": -3, "hardening": -2, "cone": -1}
MOST_HARDENING = 15.0  # Times the diameter.
WIDEST_CONE = 0.5  # The radius over the source's distance.
PROBE = 0.1  # In bins: how far a finite difference moves the particle's tips.
SAMPLE_SPACING = 1.0  # In bins. Closer points make the derivatives no smoother.
SHARPEST = 0.2  # Sigma, in bins: less blur than this cannot be drawn on the fine grid.
PIXEL_VARIANCE = 1 / 12
# The range of μt on a diameter. Noise makes it a little negative; past it, all is silhouette.
LEAST_ATTENUATION, MOST_ATTENUATION = -0.2, 300.0
# Rays through each cell of the fine grid, as square lattices (count, stride) that have one ray in
# each row and column; and the μt of a bin's length from which the next is needed.
RAY_LATTICES, DEPTHS_FOR_RAYS = ((1, 0), (5, 2), (13, 5)), (0.25, 2.0)
HALF_OPAQUE = 10.0  # As μt.
OUTLINE_MOVE = 0.07  # Of the radius, for each unit of misfit.
MOST_BLUR = 0.3  # Of the radius.
BLUR_REACH = 1 / 3  # Of its variance. Further than this the images are far from linear in it.
STILL = 0.05  # Keeps a narrow range of tilts from putting the axis far away.
OFF_AXIS = 0.3  # Of the radius: how far from the axis an object is expected to be.
SIMD_WIDTH = 8
LEAST_STIFFNESS = 1e-6  # Relative. Also covers the rounding of products in single precision.
BINS_PER_THREAD = 2500  # Less is not worth sharing.


@dataclass(frozen=True, eq=False)
class Model(Indexed):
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
    departures : (J, 5) array
        Each view's own log factors on the saturation, the fringes and the divisor that hardening
        gives a diameter; then its drift along x and y for each row.
    saturation
        None for a signal in proportion to thickness.
    blur
        A Gaussian's sigma, px, besides the pixel's own width.
    density
        What the core adds to the particle's density of 1.
    fringes
        l² in px², for 1 − l²∇² on the image.
    hardening
        h, for a thickness t that acts as t / (1 + h t).
    cone
        One over the source's distance, which is negative for the mirror image.
    effects
        Which of those three are fitted; and "diffraction" and "drift" if each view has a hardening
        and a drift of its own, and "outlines" if the grey levels inside are not trusted.
    """

    solids: tuple[Solid, ...]
    rotations: Annotated[Array, "J33"]
    shifts: Annotated[Array, "J2"]
    gains: Annotated[Array, "J"]
    backgrounds: Annotated[Array, "J3"]
    departures: Annotated[Array, "J5"]
    saturation: float | None = 0.0
    blur: float = 1.0
    density: float = 0.0
    fringes: float = 0.0
    hardening: float = 0.0
    cone: float = 0.0
    effects: frozenset[str] = frozenset()

    @classmethod
    def of(cls, solid: Solid, rotations: Array, shifts: Array, masses: Array) -> "Model":
        """Return one solid on no background, with the gains that give each view its mass."""
        gains, count = masses / solid.measures[0], len(masses)
        return cls((solid,), rotations, shifts, gains, np.zeros((count, 3)), np.zeros((count, 5)))

    @property
    def parts(self) -> int:
        """Planes and vertices."""
        return sum(solid.parts for solid in self.solids)

    @property
    def shape_size(self) -> int:
        """How many of the shared parameters are the solids'."""
        return sum(solid.size for solid in self.solids)

    @property
    def optics(self) -> tuple[Array, Array, Array]:
        """Each view's own (J,) saturation, fringes and hardening."""
        doses, focuses, diffractions = np.exp(self.departures[:, : DRIFT.start].T)
        hardenings = self.hardening + (diffractions - 1) / (2 * self.solids[0].radius)
        return (self.saturation or 0.0) * doses, self.fringes * focuses, hardenings

    def cameras(self, origins: Array, binning: int) -> Array:
        """Return (J, 4, 4) cameras for windows of bins that start at (J, 2) `origins`."""
        matrices = np.zeros((len(self.gains), 3, 4))
        matrices[:, :2, :3], matrices[:, :2, 3] = self.rotations[:, :2], self.shifts
        matrices[:, 2, :3], matrices[:, 2, 3] = self.cone * self.rotations[:, 2], 1
        drifts = self.departures[:, DRIFT]
        return window_cameras(matrices, self.rotations, drifts, origins, binning)

    @cached_property
    def strains(self) -> Array:
        """(shape_size, 3, 4) those of all solids."""
        return np.concatenate([solid.strains for solid in self.solids])

    @cached_property
    def motions(self) -> Array:
        """(shape_size, 6) steps that turn all solids about x, y and z, then move them along."""
        return np.c_[np.einsum("sik,mki->sm", self.strains[..., :3], CROSS), self.strains[..., 3]]

    @property
    def middle(self) -> Array:
        """The particle's centre of volume."""
        return self.solids[0].skin.middle

    @property
    def longest_ray(self) -> float:
        """The thickness that a diameter acts as, px."""
        diameter = 2 * self.solids[0].radius
        return diameter / (1 + self.hardening * diameter)

    @property
    def attenuation(self) -> float:
        """The μt of the longest ray, roughly."""
        return (self.saturation or 0.0) * self.longest_ray * median(self.gains.tolist())

    @property
    def limits(self) -> dict[str, float]:
        """How large the blur and each fitted effect may be."""
        radius = self.solids[0].radius
        return {
            "blur": MOST_BLUR * radius,
            "fringes": (MOST_BLUR * radius) ** 2,
            "hardening": MOST_HARDENING / (2 * radius),
            "cone": WIDEST_CONE / radius,
        }

    @property
    def room(self) -> Array:
        """(2, P) the least and the greatest step of each shared parameter."""
        room, limits, variance = unbounded(SHARED), self.limits, self.blur**2
        room[0, DENSITY] = -1 - self.density
        deepest = self.longest_ray * median(self.gains.tolist())
        room[0, SATURATION] = LEAST_ATTENUATION / deepest - (self.saturation or 0)
        reach = BLUR_REACH * (variance + 1 / 2)
        room[:, BLUR] = max(-reach, -variance), min(2 * reach, limits["blur"] ** 2 - variance)
        for name, at in FITTED_EFFECTS.items():
            room[:, at] = np.array([-(name != "hardening"), 1]) * limits[name] - getattr(self, name)
        room = np.hstack([*(solid.room for solid in self.solids), room])
        return np.array([room[0].clip(max=0), room[1].clip(min=0)])

    def axis_place(self) -> tuple[Array, float]:
        """Return the origin's place from the axis, by the sway of its shifts, and its error."""
        axes, shifts = self.rotations[:, :2], self.shifts - self.shifts.mean(axis=0)
        sway = (axes - axes.mean(axis=0)).reshape(-1, 3)
        gram, pull = sway.T @ sway, sway.T @ shifts.ravel()
        inverse, beam = np.linalg.inv(gram + STILL * np.eye(3)), self.rotations[:, 2].mean(axis=0)
        scatter = np.std(shifts.ravel() - sway @ inverse @ pull)
        # Jitter makes a false sway, and an object is mounted near the axis.
        doubt = STILL + (scatter / (OFF_AXIS * self.solids[0].radius)) ** 2
        place = np.linalg.solve(gram + doubt * np.eye(3), pull)
        return place, float(scatter * np.sqrt(beam @ inverse @ beam))

    def with_views(self, index: Any, other: "Model") -> "Model":
        """Return `other`, which covers only some views, with the rest of this model's."""
        return replace(other, **arrays_along(super().with_views(index, other), "J"))

    def with_solid(self, index: int, solid: Solid) -> "Model":
        """Return it with one solid replaced."""
        return replace(self, solids=(*self.solids[:index], solid, *self.solids[index + 1 :]))

    def with_values(self, **values: Any) -> "Model":
        """Return it with these parameters set, each within its limit."""
        limits = self.limits
        for name in values.keys() & limits:
            least = -limits[name] * (name != "hardening")
            values[name] = float(min(max(values[name], least), limits[name]))
        return replace(self, **values)

    def moved(self, shared: Array, own: Array) -> "Model":
        """Return it after a step."""
        steps = np.split(shared, np.cumsum([solid.size for solid in self.solids]))
        saturation, gains = self.saturation, self.gains * np.exp(own[:, GAIN].clip(-1, 1))
        if saturation is not None:
            deepest = self.longest_ray * median(gains.tolist())
            saturation = max(saturation + shared[SATURATION], LEAST_ATTENUATION / deepest)
            # An opaque object's grey level is the saturation's, so it is the gains that are held.
            gains /= max(saturation * deepest / MOST_ATTENUATION, 1)
        return self.with_values(
            solids=tuple(each.moved(step) for each, step in zip(self.solids, steps, strict=False)),
            rotations=turn_views(self.rotations, own[:, :3]),
            shifts=self.shifts + own[:, SHIFT],
            gains=gains,
            backgrounds=self.backgrounds + own[:, BACKGROUND],
            departures=(self.departures + own[:, DEPARTURES]).clip(-1, 1),
            saturation=saturation,
            blur=np.sqrt(max(self.blur**2 + shared[BLUR], 0)),
            density=max(self.density + shared[DENSITY], -1.0),
            **{name: getattr(self, name) + shared[at] for name, at in FITTED_EFFECTS.items()},
        )


def window_cameras(
    matrices: Array, rotations: Array, drifts: Array, origins: Array, binning: int
) -> Array:
    """Return (J, 4, 4) cameras from a `Geometry`'s (J, 3, 4) matrices and (J, 2) drifts."""
    cameras = np.zeros((len(matrices), 4, 4))
    cameras[:, :3], cameras[:, 3, :3] = matrices, rotations[:, 2]
    cameras[:, :2, :3] += drifts[..., None] * rotations[:, 1:2]
    cameras[:, :2] = (cameras[:, :2] - origins[..., None] * cameras[:, 2:3]) / binning
    return cameras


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
    count, stride = RAY_LATTICES[bisect(DEPTHS_FOR_RAYS, depth)]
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
