"""The one place that cleans views, for fits, aligned stacks and tomograms alike."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array, Frame
from ..base.errors import PolytomoError, name_views
from ..base.reading import cached_runs, read_views
from ..data.remark import Remark, as_remarks
from ..data.stack import Stack, spread_views
from . import kernels
from .flaws import (
    BLOCKED,
    PIXEL,
    SAMPLED_PIXELS,
    Norms,
    abrupt,
    is_full_scale,
    lines_in,
    mark_blocked,
    mark_special,
    patches_in,
    special_values,
    spikes_in,
)
from .noise import SPIKE_SIGMAS
from .radiographs import flat_fielded, require_fitting_fields

SAMPLED_VIEWS = 7  # Enough to outvote a few spoilt ones, and soon read.
MOST_SAMPLED = 32  # Of views with few pixels, which show little each.
STUCK_VOTES, STUCK_SHARE = 3, 1 / 6  # Of those. Zingers do not strike one pixel so often.
DEAD_GAIN, HOT_GAIN = 0.02, 20.0  # Of the flat field's bright level.
ODD_GAIN = 0.4  # Of that level: a pixel this far from its neighbours does not respond linearly.
MIN_SATURATED = 1e-3  # Of a view; fewer pixels at the top of the range are chance.
CODES = ("bad-pixels", "filled-borders", "blocked-views", "saturated")
DISTORTIONS = ("non-square-pixels",)  # A reader's warnings that no cleaning mends.

Window = tuple[slice, slice]


@dataclass(frozen=True)
class Flaws:
    """What was wrong with one view, beyond the pixels that are bad in all.

    Attributes
    ----------
    pixels
        How many were dead, hot or flagged.
    border, blocked, saturated
        The shares of the view that another program had filled, that something hid, and that
        reached the top of the range. The last are left as they are.
    depth
        How far the filling had to reach, px.
    packed
        Where it was filled in, compressed; empty for nowhere.
    """

    pixels: int = 0
    border: float = 0.0
    blocked: float = 0.0
    saturated: float = 0.0
    depth: int = 0
    packed: bytes = b""

    def holes(self, frame: Frame, window: Window) -> Array:
        """Return booleans for where a `window` of the view was filled in."""
        bits = np.frombuffer(zlib.decompress(self.packed), np.uint8).reshape(frame[0], -1)
        return np.unpackbits(bits[window[0]], axis=1, count=frame[1]).view(bool)[:, window[1]]


@dataclass(frozen=True, eq=False)
class Cleaned:
    """Corrected `values` with every flaw filled in, where they are `measured`, and the `flaws`."""

    values: Array
    measured: Array
    flaws: Flaws


@dataclass(frozen=True, eq=False)
class Cleaner:
    """Applies a scan's dark and flat fields, and fills in what does not show the specimen.

    Attributes
    ----------
    dark, gain : (H, W) arrays or None
        The gain is the flat field less the dark one.
    bad : (H, W) booleans
        The pixels that are bad in every view.
    bad_depth
        How far filling those has to reach, px.
    norms
    doubts
        What is wrong with the views and cannot be mended.
    """

    dark: Array | None
    gain: Array | None
    bad: Array
    bad_depth: int
    norms: Norms
    doubts: tuple[Remark, ...]

    @classmethod
    def of(cls, stack: Stack, *, sharp: bool = False, views: Array | None = None) -> "Cleaner":
        """Learn what is usual from a few of the `views`, by default of all.

        A `sharp` specimen, such as point sources, may look like hot pixels, so those are kept.
        """
        require_fitting_fields(stack)
        views = np.arange(stack.data.shape[0]) if views is None else views
        count = max(SAMPLED_VIEWS, min(SAMPLED_PIXELS // math.prod(stack.frame), MOST_SAMPLED))
        raw = read_views(stack.data, views[spread_views(len(views), count)])
        dark, gain, bad = _fields(stack, np.result_type(raw.dtype, np.float32))
        values = flat_fielded(raw, dark, gain)
        flagged = ~np.isfinite(values) | bad
        for image, holes in zip(values, flagged, strict=True):
            if holes.any():
                kernels.fill(image, holes)
        norms = Norms.of(values, sharp, gain is not None)
        doubts = tuple(each for each in as_remarks(stack.warnings) if each.code in DISTORTIONS)
        first = cls(dark, gain, bad, 0, norms, doubts)

        # A pixel that is bad in several views is bad in all, also where an edge hides it.
        votes = sum((first._marked(raw[run])[1] == PIXEL).sum(axis=0) for run in cached_runs(raw))
        if len(raw) >= STUCK_VOTES:  # Both halves must show a patch, so that it is no bead.
            halves = (values[start::2].mean(axis=0, dtype=float) for start in (0, 1))
            bad = bad | np.all([patches_in(half, norms.least_line) for half in halves], axis=0)
        if (bad := bad | (votes >= max(STUCK_VOTES, STUCK_SHARE * len(raw)))).any():
            depth = max(kernels.fill(image, bad) for image in values)
            first = replace(first, bad=bad, bad_depth=depth)
            norms = Norms.of(values, sharp, gain is not None)
        return replace(first, norms=norms.with_natural_values(raw, values, bad))

    def __call__(self, image: Array) -> Cleaned:
        """Clean one whole (H, W) view."""
        values, holes, flaws = self.clean(np.asarray(image)[None])
        return Cleaned(values[0], ~holes[0], flaws[0])

    def clean(self, raw: Array) -> tuple[Array, Array, list[Flaws]]:
        """Return (n, H, W) whole views corrected and filled in, where that was, and their flaws."""
        values, kinds = self._marked(raw)
        holes, flaws = kinds > 0, [Flaws()] * len(raw)
        for view in np.flatnonzero((holes & ~self.bad).any(axis=(1, 2))).tolist():
            own = kinds[view][holes[view] & ~self.bad]
            _, pixels, border, blocked = np.bincount(own, minlength=BLOCKED + 1).tolist()
            depth, size = kernels.fill(values[view], holes[view]), self.bad.size
            packed = zlib.compress(np.packbits(holes[view], axis=1).tobytes(), 1)
            flaws[view] = Flaws(pixels, border / size, blocked / size, 0, depth, packed)
        for view, top in enumerate(raw.max(axis=(1, 2)).tolist()):
            if is_full_scale(top) and (share := np.mean((raw[view] == top) & ~holes[view])):
                flaws[view] = replace(flaws[view], saturated=float(share))
        return values, holes, flaws

    def around(self, window: Window, flaws: Sequence[Flaws]) -> Window:
        """Return the part of some views that `clean_again` needs to get a `window` right."""
        depth = max(self.bad_depth, *(each.depth for each in flaws))
        rows, columns = (
            slice(max(part.start - depth, 0), min(part.stop + depth, size))
            for part, size in zip(window, self.bad.shape, strict=True)
        )
        return rows, columns

    def clean_again(
        self, raw: Array, window: Window, flaws: Sequence[Flaws]
    ) -> tuple[Array, Array]:
        """Return the values and holes in a `window` of views whose `flaws` are known."""
        dark, gain = (None if field is None else field[window] for field in (self.dark, self.gain))
        values, holes = flat_fielded(raw, dark, gain), np.tile(self.bad[window], (len(raw), 1, 1))
        for view, each in enumerate(flaws):
            if each.packed:
                holes[view] = each.holes(self.bad.shape, window)
            if each.packed or self.bad_depth:
                kernels.fill(values[view], holes[view])
        return values, holes

    def remarks(self, flaws: Mapping[int, Flaws]) -> tuple[Remark, ...]:
        """Return notes on what was done, given the flaws of each view by its number."""

        def named(field: str, least: float = 0) -> str:
            views = [view for view, each in flaws.items() if getattr(each, field) > least]
            return name_views(sorted(views)) if views else ""

        notes, places = [], []
        if self.bad.any():
            places.append(f"{_describe(self.bad)} in every view")
        if views := named("pixels"):
            places.append(f"{_count(sum(f.pixels for f in flaws.values()), 'pixel')} in {views}")
        if places:
            text = f"Replaced what was dead, hot or flagged: {', and '.join(places)}."
            notes.append(Remark("bad-pixels", text))
        if views := named("border"):
            text = f"Ignored the borders that another program filled with a constant in {views}."
            notes.append(Remark("filled-borders", text))
        if views := named("blocked"):
            most = max(each.blocked for each in flaws.values())
            text = f"A grid bar, the holder or the shutter blocks up to {most:.0%} of {views}."
            notes.append(Remark("blocked-views", f"{text} That part was ignored."))
        if views := named("saturated", MIN_SATURATED):
            most = max(each.saturated for each in flaws.values())
            text = f"Up to {100 * most:.2g}% of the pixels are saturated in {views}"
            notes.append(Remark("saturated", f"{text}, so grey levels there are too low."))
        return tuple(notes)

    def _marked(self, raw: Array) -> tuple[Array, Array]:
        """Return the corrected views, with all but their spikes filled in, and a map of flaws."""
        values, norms = flat_fielded(raw, self.dark, self.gain), self.norms
        kinds = (~np.isfinite(values) | self.bad).view(np.uint8)
        for view, specials in enumerate(special_values(raw)):
            for value in specials:
                mark_special(raw[view], values[view], value, norms, kinds[view])
        for view in np.flatnonzero(kinds.any(axis=(1, 2))).tolist():
            if kinds[view].all():
                kinds[view] = BLOCKED
            kernels.fill(values[view], kinds[view] > 0)
        mark_blocked(values, norms, kinds)
        found = spikes_in(values, norms.least_spike) | lines_in(values, norms.least_line)
        lows, highs = values.min(axis=(1, 2)).astype(float), values.max(axis=(1, 2)).astype(float)
        for view in np.flatnonzero((lows < norms.floor) | (highs > norms.ceiling)).tolist():
            image, known = values[view].astype(float), kinds[view] > 0
            beyond = ((image < norms.floor) | (image > norms.ceiling)) & ~known
            found[view] |= abrupt(values[view], beyond, known, norms.noise)
        kinds |= found & (kinds == 0)
        return values, kinds


def _fields(stack: Stack, dtype: np.dtype) -> tuple[Array | None, Array | None, Array]:
    """Return the dark field, the gain, and the pixels that are flagged or bad in these."""
    dark = None if stack.dark is None else np.asarray(stack.dark, dtype)
    bad = np.zeros(stack.frame, bool) if dark is None else ~np.isfinite(dark)
    if stack.bad_pixels is not None:
        bad |= np.asarray(stack.bad_pixels, bool)
    if stack.flat is None:
        return dark, None, bad
    gain = np.asarray(stack.flat, dtype) - (0 if dark is None else dark)
    gain = np.nan_to_num(gain, nan=0, posinf=0, neginf=0)
    if (level := float(np.quantile(gain, 0.8))) <= 0:
        raise PolytomoError(
            "The flat field is no brighter than the dark one. Check that they are not swapped or "
            "blank, or leave them out."
        )
    bad |= (gain < DEAD_GAIN * level) | (gain > HOT_GAIN * level)
    gain[bad] = level
    bad |= (spikes_in(gain[None], ODD_GAIN * level) | lines_in(gain[None], ODD_GAIN * level))[0]
    return dark, gain, bad


def without_spikes(image: Array, noise: float) -> Array:
    """Return a copy without hot pixels, and so without any spot as sharp as one."""
    image = np.array(image, order="C")
    kernels.fill(image, spikes_in(image[None], SPIKE_SIGMAS * noise + 1e-9)[0])
    return image


def _describe(bad: Array) -> str:
    """Count the whole columns, the whole rows and the other pixels of a mask."""
    columns, rows = bad.all(axis=0, keepdims=True), bad.all(axis=1, keepdims=True)
    counts = {"column": columns, "row": rows, "pixel": bad & ~columns & ~rows}
    return ", ".join(_count(int(each.sum()), noun) for noun, each in counts.items() if each.any())


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
