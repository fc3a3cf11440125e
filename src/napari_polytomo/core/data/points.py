"""2D points in the views, before and after pairing."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import Annotated

import numpy as np

from ..base.arrays import Array, Frame
from ..base.errors import PolytomoError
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
    doubts
        Why the points may be wrong. A result built on them is unreliable for these reasons.
    """

    positions: tuple[Array, ...]
    frame: Frame
    amplitudes: tuple[Array, ...] | None = None
    diameter: float | None = None
    warnings: tuple[str, ...] = ()
    polarity: str | None = None
    doubts: tuple[str, ...] = ()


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
    nominal_angles_deg : (J,) array or None
        The stage's angles, if they came with the tracks.
    rows_inverted
        As for the `Stack` that they were measured on.
    files
        Every file that was read for them. No output may replace one.
    """

    positions: Annotated[Array, "JK2"]
    frame: Frame | None = None
    names: tuple[str, ...] | None = None
    amplitudes: Annotated[Array, "JK"] | None = None
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    nominal_angles_deg: Annotated[Array, "J"] | None = None
    rows_inverted: bool = False
    files: tuple[PathLike[str], ...] = ()

    @property
    def seen(self) -> Array:
        """(J, K) booleans."""
        return is_seen(self.positions)

    def index_of(self, marker: int | str) -> int:
        """Return the column of a marker that is given by its name or its index."""
        names, count = self.names or (), self.positions.shape[1]
        if isinstance(marker, str) and marker not in names:
            marker = next((name for name in names if _plain(name) == _plain(marker)), marker)
        index = names.index(marker) if marker in names else marker
        if not isinstance(index, int | np.integer) or not 0 <= index < count:
            raise PolytomoError(
                f"There is no marker {marker!r}. "
                f"Use a name from the tracks or an index from 0 to {count - 1}."
            )
        return int(index)

    def in_frame(self, frame: Frame) -> "Tracks":
        """Return the same pixels, measured from the centre of an image of shape (H, W)."""
        offset = frame_centre(self.frame) - frame_centre(frame)
        return replace(self, positions=self.positions + offset, frame=frame)


def _plain(name: str) -> str:
    return name.casefold().rstrip(". ")


def is_seen(positions: Array) -> Array:
    """Return (J, K) booleans for (J, K, 2) positions with NaN gaps."""
    return np.asarray(np.isfinite(positions).all(axis=-1))
