"""Line integrals from any part of a stack."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Frame
from ..base.pixels import binned
from ..base.reading import read_batches, read_views
from ..data.stack import Stack
from ..prepare.clean import Cleaner, Flaws, Window
from .levels import Levels


@dataclass(frozen=True, eq=False)
class Projections:
    """A stack with all that turns its views into line integrals.

    Attributes
    ----------
    stack, cleaner, levels
    flaws
        Of each view, by its index in the stack.
    bins
        The rows and columns in a binned pixel.
    pattern : (H, W) array or None
        The detector's fixed pattern, to be divided out of counts and subtracted from other levels.
    """

    stack: Stack
    cleaner: Cleaner
    flaws: dict[int, Flaws]
    levels: Levels
    bins: Frame
    pattern: Array | None = None

    def batches(self, views: Array, pixels: int) -> list[slice]:
        """Split `views` into the runs to read together, given the binned `pixels` of each."""
        return read_batches(self.stack.data, views, pixels * self.bins[0] * self.bins[1])

    def read(self, views: Array, window: Window) -> tuple[Array, Array]:
        """Return (n, h, w) line integrals in a window of binned pixels, and which are filled in."""
        rows, columns = (
            slice(s.start * b, s.stop * b) for s, b in zip(window, self.bins, strict=True)
        )
        flaws = [self.flaws[view] for view in views.tolist()]
        wider = self.cleaner.around((rows, columns), flaws)
        values, holes = self.cleaner.clean_again(
            read_views(self.stack.data, views, *wider), wider, flaws
        )
        inner = [
            slice(s.start - w.start, s.stop - w.start)
            for s, w in zip((rows, columns), wider, strict=True)
        ]
        values, holes = values[:, *inner], holes[:, *inner]
        if self.pattern is not None:
            remove = np.subtract if self.levels.floor is None else np.divide
            remove(values, self.pattern[rows, columns], out=values)
        values = self.levels.integrals(binned(values, self.bins), views, window, self.bins)
        if not holes.any():
            return values, np.zeros(values.shape, bool)
        return values, binned(holes, self.bins) > 0.5
