"""2D points in the views, before and after pairing."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..base.arrays import Array, Axes, Frame
from .geometry import frame_centre


@dataclass(frozen=True, eq=False)
class Detections:
    """Points found in each view, not yet matched between views.

    Attributes
    ----------
    positions : J arrays of shape (n_j, 2)
        (x, y) in px from the image centre.
    frame : (H, W)
    amplitudes : J arrays of shape (n_j,), or None
        Each point source's or marker's strength.
    diameter : float or None
        Of the markers, px.
    warnings
        What was assumed or doubted while finding them.
    polarity : "dark", "bright" or None
        Of the markers.
    """

    positions: tuple[Array, ...]
    frame: Frame
    amplitudes: tuple[Array, ...] | None = None
    diameter: float | None = None
    warnings: tuple[str, ...] = ()
    polarity: str | None = None


@dataclass(frozen=True, eq=False)
class Tracks:
    """K vertices or markers followed through J views.

    Attributes
    ----------
    positions : (J, K, 2) array
        (x, y) in px from the image centre, or from pixel (0, 0) while `frame` is unknown.
        NaN where a point is unseen.
    frame : (H, W) or None
    names
        The markers' names, if they have any.
    amplitudes : (J, K) array or None
    warnings
        What was assumed or left out while making them.
    doubts
        Why the pairing may be wrong. A result built on it is unreliable for these reasons.
    """

    positions: Array
    frame: Frame | None = None
    names: tuple[str, ...] | None = None
    amplitudes: Array | None = None
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    _axes: ClassVar[Axes] = {"positions": "JK2", "amplitudes": "JK"}

    @property
    def seen(self) -> Array:
        """(J, K) booleans."""
        return is_seen(self.positions)

    def in_frame(self, frame: Frame) -> "Tracks":
        """The same pixels, measured from the centre of an image of shape (H, W)."""
        offset = frame_centre(self.frame) - frame_centre(frame)
        return replace(self, positions=self.positions + offset, frame=frame)


def is_seen(positions: Array) -> Array:
    """(J, K) booleans for (J, K, 2) positions with NaN gaps."""
    return np.asarray(np.isfinite(positions).all(axis=-1))
