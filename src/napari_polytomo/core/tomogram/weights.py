"""How much each ray counts in a back-projection, so that every line through a voxel counts once."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ..base.arrays import Array
from ..base.errors import PolytomoError
from .orbit import Orbit

UNSCANNED_GAP = 2.5  # A gap this many times the next largest is an arc that was not scanned.
SHORT_SCAN_FADE = np.radians(20)  # Over this, a ray hands its weight to the opposite one.
OVERLAP_FADE = 0.25  # Of the detector's width: likewise, towards an offset detector's near edge.
LAST_RESORT = 1e-3  # The weight of a ray beyond that edge, which counts if none is opposite.
HELIX_WINDOW = 0.3  # Of the frame's height. Further from its middle, a plane's weight falls.
NEGLIGIBLE = 1e-4  # Of a plane's weights in one direction.


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of an orbit's rays.

    Attributes
    ----------
    orbit
    shares : (J,) array
        The angle that each view stands for.
    redundant
        Whether rays also share their weight with the opposite ones.
    start : float or None
        The angle at which the scanned arc begins, if it is not closed.
    """

    orbit: Orbit
    shares: Array
    redundant: bool
    start: float | None = None

    @classmethod
    def of(cls, orbit: Orbit) -> "Weights":
        """Refuse a helix that is too steep to back-project."""
        if abs(orbit.pitch) > orbit.sides[0]:
            raise PolytomoError(
                f"This helix rises by {abs(orbit.pitch):.0f} px in a turn, so no plane stays in "
                'view for a whole one, which back-projection needs. Use the method "sirt".'
            )
        if orbit.pitch:
            return cls(orbit, abs(np.gradient(np.unwrap(orbit.angles))), True)
        if orbit.convergences.any() or orbit.offset:
            shares, start = _shares(orbit.angles, 2 * np.pi)
            return cls(orbit, shares, True, start)
        return cls(orbit, _shares(orbit.angles, np.pi)[0], False)

    def of_rays(self, view: int, us: Array) -> Array:
        """Of one view's rays at (U,) px from the axis; to be applied before filtering."""
        if not self.redundant:
            return np.full(len(us), self.shares[view])
        angle, fan = self.orbit.angles[view], np.arctan(us * self.orbit.convergences[view])
        own, opposite = self._window(angle, us), self._window(angle + np.pi - 2 * fan, -us)
        return self.shares[view] * own / np.maximum(own + opposite, np.finfo(float).tiny)

    def of_planes(self, ys: Array) -> Array:
        """(J, Y) for planes at `ys` px. In a helix each takes the turns that pass nearest."""
        orbit = self.orbit
        if not orbit.pitch:
            return np.ones((len(orbit.angles), len(ys)))
        turned = np.unwrap(orbit.angles)
        most = int(np.ptp(turned) / (2 * np.pi)) + 1
        turns = np.arange(-most, most + 1)[:, None]
        heights = orbit.middles[:, 1] + orbit.pitch * turns
        nearness = -(((heights[..., None] - ys) / (HELIX_WINDOW * orbit.sides[0])) ** 4)
        # How much of each view's share of angle is passed again, so many turns on.
        low, high = (turned - self.shares / 2).min(), (turned + self.shares / 2).max()
        again = turned + 2 * np.pi * turns
        room = np.minimum(again - low, high - again) / np.maximum(self.shares, NEGLIGIBLE)
        with np.errstate(divide="ignore"):
            nearness += np.log(np.clip(room + 0.5, 0, 1))[..., None]
        weights = softmax(nearness, axis=0)[most]
        return weights * (weights > NEGLIGIBLE)

    def _window(self, angles: Array | float, us: Array) -> Array:
        window, offset, width = np.ones(len(us)), self.orbit.offset, self.orbit.sides[1]
        if self.start is not None:
            along = (angles - self.start) % (2 * np.pi)
            window *= _rise(np.minimum(along, self.shares.sum() - along) / SHORT_SCAN_FADE)
        if offset:
            overlap = max(width / 2 - abs(offset), 1)
            fade = min(2 * overlap, OVERLAP_FADE * width)
            window *= np.maximum(_rise((overlap + us * np.sign(offset)) / fade), LAST_RESORT)
        return window


def _rise(fraction: Array) -> Array:
    return np.sin(np.clip(fraction, 0, 1) * np.pi / 2) ** 2


def _shares(angles: Array, period: float) -> tuple[Array, float | None]:
    """Half the gap to each neighbour, and where the scanned arc starts if it is not closed."""
    order = np.argsort(angles % period)
    ordered = angles[order] % period
    gaps = np.diff(ordered, append=ordered[0] + period)
    second, widest = np.argsort(gaps)[-2:]
    start = None
    if gaps[widest] > UNSCANNED_GAP * gaps[second]:
        gaps[widest] = (period - gaps[widest]) / (len(gaps) - 1)
        start = ordered[(widest + 1) % len(gaps)] - gaps[widest] / 2
    shares = np.empty(len(angles))
    shares[order] = (gaps + np.roll(gaps, 1)) / 2
    return shares, start
