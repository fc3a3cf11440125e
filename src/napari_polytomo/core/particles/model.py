"""A particle with its views and its instrument: all that the fit varies.

A view shows background + blur((1 − exp(−saturation × L)) / saturation), where L is the gain times
the thickness. That is saturation in dark field and, as bright-field images are negated, Beer's law.
What else an instrument does is in the model's `effects`, each there only if the images call for it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import median
from typing import Annotated, Any

import numpy as np

from ..base.arrays import Array, Indexed, arrays_along
from ..base.least_squares import unbounded
from ..data.geometry import turn_views
from ..data.rigid import CROSS
from .solid import Solid

# A view's own parameters, after its rotation vector.
SHIFT, GAIN, BACKGROUND, DEPARTURES, OWN = slice(3, 5), 5, slice(6, 9), slice(9, 14), 14
DOSE, FOCUS, DIFFRACTION, DRIFT = 0, 1, 2, slice(3, 5)
DEPARTURE_SPREADS = np.array([0.2, 0.3, 0.3, 0.015, 0.015])  # How far views are expected to differ.
# The shared parameters after the solids', counted from the end.
DENSITY, SATURATION, BLUR, SHARED = -6, -5, -4, 6
FITTED_EFFECTS = {"fringes": -3, "hardening": -2, "cone": -1}
MOST_HARDENING = 15.0  # Times the diameter.
WIDEST_CONE = 0.5  # The radius over the source's distance.
PIXEL_VARIANCE = 1 / 12
# The range of μt on a diameter. Noise makes it a little negative; past it, all is silhouette.
LEAST_ATTENUATION, MOST_ATTENUATION = -0.2, 300.0
MOST_BLUR = 0.3  # Of the radius.
BLUR_REACH = 1 / 3  # Of its variance. Further than this the images are far from linear in it.
STILL = 0.05  # Keeps a narrow range of tilts from putting the axis far away.
OFF_AXIS = 0.3  # Of the radius: how far from the axis an object is expected to be.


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

    def bounds(self, name: str) -> tuple[float, float]:
        """Return the least and the greatest value of one of the `limits`."""
        limit = self.limits[name]
        return -limit * (name != "hardening"), limit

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
            room[:, at] = np.subtract(self.bounds(name), getattr(self, name))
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
        for name in values.keys() & self.limits:
            least, most = self.bounds(name)
            values[name] = float(min(max(values[name], least), most))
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
