"""One pass over a scan's views, for all that must be the same in every part of a tomogram."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..base.arrays import Array, Frame
from ..base.parallel import share_out
from ..base.pixels import binned
from ..base.progress import Progress
from ..base.reading import cached_runs, read_batches, read_views, runs
from ..base.threads import THREADS
from ..prepare.clean import Cleaner, Flaws, Window
from .scan import Scan, view_angles_deg

T = TypeVar("T")

THUMBNAIL_SIDE = 128  # Enough to tell a section's thickness to a few percent of its width.
THUMBNAIL_PIXELS = 2**24  # Of all views together.
SECTORS = 5  # Of the scan. A ring is in all of them, and a feature of the specimen in few.
SAMPLED_LINES = 32  # Across the axis: enough to see rings, if they need not be removed.


@dataclass(frozen=True, eq=False)
class Thumbnails:
    """A stack's views in memory, in binned pixels of `bins` rows and columns."""

    values: Array
    holes: Array  # Where most of a binned pixel was filled in.
    bins: Frame

    def coarser(self, factor: int) -> "Thumbnails":
        """Return them binned further."""
        rows, columns = bins = bins_for(self.values.shape[1:], factor)
        values, holes = binned(self.values, bins), binned(self.holes, bins) > 0.5
        return Thumbnails(values, holes, (rows * self.bins[0], columns * self.bins[1]))

    def batches(self, views: Array, pixels: int) -> list[slice]:
        """Split `views` into the runs to read together."""
        return read_batches(self.values, views, pixels)

    def read(self, views: Array, window: Window) -> tuple[Array, Array]:
        """Return the values and the holes in a window of some views."""
        return self.values[views, *window], self.holes[views, *window]


@dataclass(frozen=True, eq=False)
class Survey:
    """What reading every view showed."""

    cleaner: Cleaner
    flaws: dict[int, Flaws]  # Of each view, by its index in the stack.
    thumbnails: Thumbnails  # Of the cleaned grey levels.
    sectors: Array  # (S, lines, width) the mean view in some arcs of the scan, its axis upright.

    @classmethod
    def of(cls, scan: Scan, upright: bool, every_line: bool, progress: Progress) -> "Survey":
        """Read the views that count. `upright` says whether the axis runs along their columns."""
        data, frame, views, cleaner = scan.stack.data, scan.stack.frame, scan.views, scan.cleaner()
        least = (len(views) * math.prod(frame) / THUMBNAIL_PIXELS) ** 0.5
        bins = bins_for(frame, math.ceil(max(max(frame) / THUMBNAIL_SIDE, least)))
        height, width = frame if upright else frame[::-1]
        lines = slice(None, None, 1 if every_line else max(height // SAMPLED_LINES, 1))
        ranks = view_angles_deg(scan.result)[views].argsort().argsort()
        sector = ranks * min(SECTORS, len(views)) // len(views)
        values = np.zeros((data.shape[0], *np.floor_divide(frame, bins)), np.float32)
        holes, flaws = np.zeros(values.shape, bool), [Flaws()] * len(views)

        def look(batch: slice) -> dict[int, Array]:
            raw, sums = read_views(data, views[batch]), dict[int, Array]()
            for run in cached_runs(raw):
                at = slice(batch.start + run.start, batch.start + run.stop)
                images, filled, flaws[at] = cleaner.clean(raw[run])
                values[views[at]] = binned(images, bins)
                holes[views[at]] = filled.any() and binned(filled, bins) > 0.5
                images = (images if upright else images.mT)[:, lines]
                for each in np.unique(sector[at]).tolist():
                    sums[each] = sums.get(each, 0) + images[sector[at] == each].sum(axis=0)
            return sums

        totals = np.zeros((sector.max() + 1, len(range(height)[lines]), width), np.float32)
        batches = read_batches(data, views, math.prod(frame))
        for _, sums in in_turns(look, batches, progress, "Checking view {} of {}"):
            for each, total in sums.items():
                totals[each] += total
        totals /= np.bincount(sector)[:, None, None]
        by_view = dict(zip(views.tolist(), flaws, strict=True))
        return cls(cleaner, by_view, Thumbnails(values, holes, bins), totals)


def bins_for(frame: tuple[int, ...], binning: int) -> Frame:
    """Return the rows and columns in a binned pixel, which a thin stack may not have enough of."""
    return min(binning, frame[0]), min(binning, frame[1])


def in_turns(
    function: Callable[[slice], T], parts: list[slice], progress: Progress, message: str
) -> Iterator[tuple[slice, T]]:
    """Yield each part and its result, a few side by side. `message` may count "{} of {}"."""
    for turn in runs(len(parts), THREADS):
        done, count = parts[turn.start].start, parts[-1].stop
        progress(done / count, message.format(done + 1, count))
        yield from zip(parts[turn], share_out(function, parts[turn]), strict=True)
