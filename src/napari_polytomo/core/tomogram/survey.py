"""One pass over a scan's views, for all that must be the same in every part of a tomogram."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array, Frame
from ..base.parallel import share_out
from ..base.pixels import binned
from ..base.progress import Progress
from ..base.reading import cached_runs, read_batches, read_views, runs
from ..base.threads import THREADS
from ..prepare.clean import Cleaner, Flaws, Window
from .scan import Scan

THUMBNAIL_SIDE = 128  # Enough to tell a section's thickness to a few percent of its width.
THUMBNAIL_PIXELS = 2**24  # Of all views together.
SECTORS = 5  # Of the scan. A ring is in all of them, and a feature of the specimen in few.
SAMPLED_LINES = 32  # Across the axis: enough to see rings, if they need not be removed.


@dataclass(frozen=True, eq=False)
class Thumbnails:
    """Binned views in memory.

    Attributes
    ----------
    views : (J,) array
        Their rising indices in the stack.
    values, holes : (J, h, w) arrays
        The second says where most of a binned pixel was filled in.
    bins
        The rows and columns in a binned pixel.
    """

    views: Array
    values: Array
    holes: Array
    bins: Frame

    def coarser(self, factor: int) -> "Thumbnails":
        """Return them binned further."""
        rows, columns = bins = bins_for(self.values.shape[1:], factor)
        values, holes = binned(self.values, bins), binned(self.holes, bins) > 0.5
        return replace(
            self, values=values, holes=holes, bins=(rows * self.bins[0], columns * self.bins[1])
        )

    def batches(self, views: Array, pixels: int) -> list[slice]:
        """Split `views` into the runs to read together."""
        return read_batches(self.values, views, pixels)

    def read(self, views: Array, window: Window) -> tuple[Array, Array]:
        """Return the values and the holes in a window of some views."""
        at = np.searchsorted(self.views, views)
        return self.values[:, *window][at], self.holes[:, *window][at]


@dataclass(frozen=True, eq=False)
class Survey:
    """What reading every view showed.

    Attributes
    ----------
    cleaner
    flaws
        Of each view, by its index in the stack.
    thumbnails
        Of the cleaned grey levels.
    sectors : (S, lines, width) array
        The mean view in each of some arcs of the scan, with the axis upright.
    """

    cleaner: Cleaner
    flaws: dict[int, Flaws]
    thumbnails: Thumbnails
    sectors: Array

    @classmethod
    def of(cls, scan: Scan, upright: bool, every_line: bool, progress: Progress) -> "Survey":
        """Read the views that count. `upright` says whether the axis runs along their columns."""
        stack, views, cleaner = scan.stack, scan.views, scan.cleaner()
        pixels = math.prod(stack.frame)
        factor = max(
            max(stack.frame) / THUMBNAIL_SIDE, (len(views) * pixels / THUMBNAIL_PIXELS) ** 0.5
        )
        bins = bins_for(stack.frame, math.ceil(factor))
        height, width = stack.frame if upright else stack.frame[::-1]
        lines = slice(None, None, 1 if every_line else max(height // SAMPLED_LINES, 1))
        n_sectors = min(SECTORS, len(views))
        sector = np.argsort(np.argsort(scan.angles_deg[views])) * n_sectors // len(views)
        values = np.empty((len(views), *np.floor_divide(stack.frame, bins)), np.float32)
        holes, flaws = np.zeros(values.shape, bool), [Flaws()] * len(views)

        def look(batch: slice) -> dict[int, Array]:
            raw = read_views(stack.data, views[batch])
            sums: dict[int, Array] = {}
            for run in cached_runs(raw):
                at = slice(batch.start + run.start, batch.start + run.stop)
                images, filled, flaws[at] = cleaner.clean(raw[run])
                values[at] = binned(images, bins)
                if filled.any():
                    holes[at] = binned(filled, bins) > 0.5
                images = (images if upright else images.mT)[:, lines]
                for each in np.unique(sector[at]).tolist():
                    sums[each] = sums.get(each, 0) + images[sector[at] == each].sum(axis=0)
            return sums

        totals = np.zeros((n_sectors, len(range(height)[lines]), width), np.float32)
        batches = read_batches(stack.data, views, pixels)
        for wave in runs(len(batches), THREADS):
            done = batches[wave.start].start
            progress(done / len(views), f"Checking view {done + 1} of {len(views)}")
            for sums in share_out(look, batches[wave]):
                for each, total in sums.items():
                    totals[each] += total
        totals /= np.bincount(sector)[:, None, None]
        by_view = dict(zip(views.tolist(), flaws, strict=True))
        return cls(cleaner, by_view, Thumbnails(views, values, holes, bins), totals)


def bins_for(frame: tuple[int, ...], binning: int) -> Frame:
    """Return the rows and columns in a binned pixel, which a thin stack may not have enough of."""
    return min(binning, frame[0]), min(binning, frame[1])
