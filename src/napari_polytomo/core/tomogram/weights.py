"""How much each ray counts in a back-projection, so that every line through a voxel counts once."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ..base.arrays import Array
from ..base.errors import PolytomoError
from .orbit import Orbit

UNSCANNED_GAP = 2.5  # Steps. A wider gap may be an arc that was not scanned.
WIDEST_BRIDGED = np.radians(30)  # Across a narrower gap among the views, its sides stand in.
REPEAT = 0.01  # Of the second widest gap: views this close are one direction, taken again.
SHORT_SCAN_FADE = np.radians(20)  # Over this, a ray hands its weight to the opposite one.
OVERLAP_FADE = 0.25  # Of the detector's width: likewise, towards an offset detector's near edge.
LAST_RESORT = 1e-3  # The weight of a ray beyond that edge, which counts if none is opposite.
HELIX_WINDOW = 0.3  # Of the frame's height. Further from its middle, a plane's weight falls.
NEGLIGIBLE = 1e-4  # Of a plane's weights in one direction.


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of an orbit's rays."""

    orbit: Orbit
    shares: Array  # (J,) the angle that each view stands for.
    redundant: bool  # Whether rays also share their weight with the opposite ones.
    arc: tuple[float, float] | None = None  # The start and length of a scan that is not closed.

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
        redundant = bool(orbit.convergences.any() or orbit.offset)
        shares, arc = _shares(orbit, 2 * np.pi if redundant else np.pi)
        return cls(orbit, shares, redundant, arc)

    def of_rays(self, views: Array, us: Array) -> Array:
        """Return (n, U) weights for rays at (U,) px from the axis, to apply before filtering."""
        shares, angle = self.shares[views, None], self.orbit.angles[views, None]
        if not self.redundant:
            return shares
        fan = np.arctan(us * self.orbit.convergences[views, None])
        own, opposite = self._window(angle, us), self._window(angle + np.pi - 2 * fan, -us)
        return shares * own / np.maximum(own + opposite, np.finfo(float).tiny)

    def of_planes(self, ys: Array) -> Array:
        """Return (J, Y) weights for planes at `ys` px. A helix uses the nearest turns."""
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
        if self.arc is not None:
            along = (angles - self.arc[0]) % (2 * np.pi)
            window = window * _rise(np.minimum(along, self.arc[1] - along) / SHORT_SCAN_FADE)
        if offset:
            overlap = max(width / 2 - abs(offset), 1)
            fade = min(2 * overlap, OVERLAP_FADE * width)
            window *= np.maximum(_rise((overlap + us * np.sign(offset)) / fade), LAST_RESORT)
        return window


def _rise(fraction: Array) -> Array:
    return np.sin(np.clip(fraction, 0, 1) * np.pi / 2) ** 2


def _shares(orbit: Orbit, period: float) -> tuple[Array, tuple[float, float] | None]:
    """Return half the gap to each neighbour, and the scanned arc if it is not closed."""
    order, ordered, gaps = _gaps(orbit.angles, period)
    wide = gaps > UNSCANNED_GAP * _step(gaps)
    unscanned = wide & ((gaps > WIDEST_BRIDGED) | (gaps == gaps.max()))
    # Views that were left out make the steps longer, but the missing wedge stays where it was.
    _, every, between = _gaps(orbit.scanned, period)
    if between.max() > UNSCANNED_GAP * _step(between):
        wedge = every[between.argmax()] + between.max() / 2
        unscanned |= (wedge - ordered) % period < gaps
    arc, bridged = None, gaps
    if unscanned.any():
        step, widest = gaps[~unscanned].mean(), np.argmax(gaps * unscanned)
        arc = ordered[widest] + gaps[widest] - step / 2, period - gaps[widest] + step
        bridged = np.where(unscanned, step, gaps)
    shares = np.empty(len(order))
    shares[order] = (bridged + np.roll(bridged, 1)) / 2
    return shares, arc


def _gaps(angles: Array, period: float) -> tuple[Array, Array, Array]:
    """Return the order of the angles within a period, their values, and the gap after each."""
    order = np.argsort(angles % period)
    ordered = angles[order] % period
    return order, ordered, np.diff(ordered, append=ordered[0] + period)


def _step(gaps: Array) -> float:
    """Return the scan's longer steps: a gap that several reach, so neither a repeat nor a hole."""
    distinct = np.sort(gaps[gaps > REPEAT * np.sort(gaps)[-2]])
    return float(distinct[-min(2 + len(distinct) // 5, 6, len(distinct))])
