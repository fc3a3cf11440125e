"""Finding the pixels of a view that do not show the specimen.

The optics blur whatever is real, so a flaw is told by its abrupt outline. What counts as unusual
is settled for a whole scan, from a few of its views.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..base.arrays import Array
from . import kernels
from .noise import SPIKE_SIGMAS, pixel_noise
from .radiographs import holds_counts

PIXEL, BORDER, BLOCKED = 1, 2, 3  # The kinds of flaw, as marked in a view's map.
SAMPLED_PIXELS = 2**16  # Of a view, for its levels and noise.
LEAST_SPIKE = 0.1  # Of the grey levels' range. Anything less does no harm, and may be a count.
NOISELESS = 1e-4  # Of that range. Such views are simulated, and may be as sharp as a pixel.
NEAR_SPIKE = 1.0  # The contrast, as in `kernels.CONTRAST`, of a spot that is nearly a spike.
HEADROOM = 2.5  # Ranges beyond what most views reach, which overlapping features do not exceed.
ABSURD = 1000.0  # Ranges beyond the bulk of the pixels, whatever the views reach.
ABRUPT_BORDER = 3.0  # A step over the change beyond it; the rim of an unblurred ball has 2.4.
FLAGGED = 2**31 - 2  # Photon counters mark bad pixels with the top of a 32-bit range.
MAX_BORDER = 0.5  # Of a view; more is the background.
BAR_BINS = 32  # Along a side.
BAR_TRANSMISSION = 0.25  # Of the darkest part of most views, and of the rest of the same view.
BLANK_TRANSMISSION = 0.05  # The same for a whole view, which a high tilt also darkens.
MIN_BAR = 0.01  # Of a view.


@dataclass(frozen=True)
class Norms:
    """What is usual in a scan's corrected views, in their grey levels.

    Attributes
    ----------
    noise
    least_spike, least_line
        How far a pixel, or a row or column, must stand out; infinite if nothing can be told.
    floor, ceiling
        No feature of the specimen goes past these.
    darkest, brightest
        The range of most views' bins.
    counts
        Whether zero means no beam.
    natural
        The (raw value, kind) pairs that look like a flaw and belong to the specimen.
    """

    noise: float
    least_spike: float
    least_line: float
    floor: float
    ceiling: float
    darkest: float
    brightest: float
    counts: bool
    natural: frozenset[tuple[float, int]] = frozenset()

    @classmethod
    def of(cls, views: Array, sharp: bool, transmitted: bool) -> "Norms":
        """Measure (n, H, W) finite views, whose `sharp` specimen may be like hot pixels."""
        rows = views[:, :: max(views[0].size // SAMPLED_PIXELS, 1)].astype(float)
        low, high = np.median(np.quantile(rows, [0.005, 0.995], axis=(1, 2)), axis=1)
        unit = max(abs(low), abs(high)) or 1.0  # Squares must not overflow.
        noise = unit * float(np.median([pixel_noise(each / unit) for each in rows]))
        least = line = SPIKE_SIGMAS * noise + LEAST_SPIKE * (high - low)
        spikes, spots = (spikes_in(views, least, c) for c in (kernels.CONTRAST, NEAR_SPIKE))
        smooth = np.where(spikes, views.dtype.type((low + high) / 2), views)
        lowest = float(np.quantile(smooth.min(axis=(1, 2)), 0.7))
        highest = float(np.quantile(smooth.max(axis=(1, 2)), 0.3))
        lowest, highest = max(lowest, low - ABSURD * line), min(highest, high + ABSURD * line)
        reach = HEADROOM * (highest - lowest) or np.inf
        ceiling = high + (high - low) + least if transmitted else highest + reach
        if noise <= NOISELESS * (high - low):
            least = line = max(least, reach)
        elif np.count_nonzero(spots) > 1.5 * np.count_nonzero(spikes) + len(views):
            least = max(least, reach)  # Spots are common, and those that look like spikes are too.
        if sharp:
            least, reach, ceiling = np.inf, np.inf, np.inf
        coarse = _bins(smooth)
        return cls(
            noise, least, line, lowest - reach, ceiling,
            float(np.quantile(coarse.min(axis=(1, 2)), 0.4)),
            float(np.quantile(coarse.max(axis=(1, 2)), 0.6)),
            holds_counts(rows[len(rows) // 2]),
        )  # fmt: skip

    def with_natural_values(self, raw: Array, views: Array, stuck: Array) -> "Norms":
        """Learn which special values most of these views hold as background or as specimen."""
        votes: dict[tuple[float, int], int] = {}
        for image, values, specials in zip(raw, views, special_values(raw), strict=True):
            for value in specials:
                if not (region := (image == value) & ~stuck).any():
                    continue
                borders = _borders(values, region, stuck)
                rest = region & ~borders
                on_rim = np.count_nonzero(rest[[0, -1]]) + np.count_nonzero(rest[:, [0, -1]])
                found = {BORDER: on_rim > max(image.shape) / 4, PIXEL: np.count_nonzero(rest) > 4}
                for kind, is_found in found.items():
                    votes[value, kind] = votes.get((value, kind), 0) + is_found
        natural = (key for key, count in votes.items() if 2 * count > len(raw))
        return replace(self, natural=frozenset(key for key in natural if key[0] < FLAGGED))


def spikes_in(views: Array, least: float, contrast: float = kernels.CONTRAST) -> Array:
    """Return (n, H, W) booleans for lone pixels, and pairs, that stand far from the rest."""
    marks = np.zeros(views.shape, bool)
    if least < np.finfo(views.dtype).max:
        kernels.mark_spikes(views, views.dtype.type(least), contrast, marks)
    return marks


def lines_in(views: Array, least: float) -> Array:
    """Return the same for rows and columns."""
    marks = np.zeros(views.shape, bool)
    if least < np.finfo(views.dtype).max:
        for images, marked in ((views, marks), (views.mT, marks.mT)):
            kernels.mark_columns(images, np.ascontiguousarray(images.mean(axis=1)), least, marked)
    return marks


def patches_in(mean: Array, least: float) -> Array:
    """Return the same for the clusters and bands in a `mean` view, which smears the specimen."""
    across, down = np.zeros(mean.shape, bool), np.zeros(mean.shape[::-1], bool)
    least *= kernels.LINE_SHARE  # As for the mean of a line.
    kernels.mark_plateaus(mean, least, across)
    kernels.mark_plateaus(np.ascontiguousarray(mean.T), least, down)
    columns, rows = (each.mean(axis=0) > kernels.LINE_SHARE for each in (across, down))
    return np.asarray((across & down.T) | columns | rows[:, None])


def special_values(raw: Array) -> list[list[float]]:
    """Return each view's raw values that may be a flag, a fill or the end of the range."""
    lows, highs = np.fmin.reduce(raw, axis=(1, 2)), np.fmax.reduce(raw, axis=(1, 2))
    zeros = (lows == 0) | (raw[:, [0, 0, -1, -1], [0, -1, 0, -1]] == 0).any(axis=1)
    zeros |= (lows == -1) | (lows == -2)
    return [
        [high] * is_full_scale(high) + [low] * (low in (-1, -2, -(2**15), -(2**31))) + [0.0] * zero
        for low, high, zero in zip(lows.tolist(), highs.tolist(), zeros.tolist(), strict=True)
    ]


def is_full_scale(value: float) -> bool:
    """Return whether a raw value is the largest of a detector with 8 bits or more."""
    return value in _FULL_SCALES


_FULL_SCALES = {2**bits - 1 for bits in (8, 10, 12, 14, 15, 16, 20, 24, 31, 32)}
_FULL_SCALES |= {2**31, 2**32 - 2, 2**32}  # The other flag, and both as float32 rounds them.


def mark_special(raw: Array, values: Array, value: float, norms: Norms, kinds: Array) -> None:
    """Mark in one view's `kinds` where it holds a special `value` that is not the specimen's."""
    seek_borders = value <= 0 and (value, BORDER) not in norms.natural
    seek_pixels = (value, PIXEL) not in norms.natural and np.isfinite(norms.ceiling)
    if not (seek_borders or seek_pixels or value >= FLAGGED):
        return
    region = (raw == value) & (kinds == 0)
    if value >= FLAGGED:
        kinds[region] = PIXEL
        return
    if seek_borders and (borders := _borders(values, region, kinds > 0)).any():
        # A shift by part of a pixel blends the next one with the fill.
        kinds[ndimage.maximum_filter(borders, 3)] = BORDER
        region &= kinds == 0
    if seek_pixels:
        kinds[abrupt(values, region, kinds > 0, norms.noise)] = PIXEL


def abrupt(values: Array, region: Array, skip: Array, noise: float) -> Array:
    """Return the parts of a `region` that stand out from their surroundings with no blur."""
    if not region.any():
        return region
    labels, count = ndimage.label(region, np.ones((3, 3)))
    places, steps, changes = kernels.edge_steps(values, labels, count, region | skip, 1)
    chosen = steps > np.maximum(kernels.CONTRAST * changes, SPIKE_SIGMAS * noise * places)
    areas = np.bincount(labels.ravel())  # With no noise, what is wide and flat was drawn so.
    return np.asarray((chosen & (areas <= (MAX_BORDER * region.size if noise else places)))[labels])


def _borders(values: Array, region: Array, skip: Array) -> Array:
    """Return the parts of a `region` that hold a corner of the frame and end abruptly."""
    corners = [0, 0, -1, -1], [0, -1, 0, -1]
    if not region[corners].any() or region.mean() > MAX_BORDER:
        return np.zeros_like(region)
    labels, count = ndimage.label(region)
    _, steps, changes = kernels.edge_steps(values, labels, count, region | skip, 2)
    chosen = np.isin(np.arange(count + 1), labels[corners]) & (steps > ABRUPT_BORDER * changes)
    rest = values[~(region | skip)]
    return np.asarray((chosen & bool(len(rest) and np.ptp(rest) > 0))[labels])


def mark_blocked(views: Array, norms: Norms, kinds: Array) -> None:
    """Mark where a grid bar or the holder comes into (n, H, W) views from a corner."""
    span = norms.brightest - norms.darkest + SPIKE_SIGMAS * norms.noise
    low, high = norms.darkest - HEADROOM * span, norms.brightest + HEADROOM * span
    is_lit = norms.counts and norms.darkest > SPIKE_SIGMAS * norms.noise
    if is_lit:
        low = max(low, BAR_TRANSMISSION * norms.darkest)
    corners = views[:, [0, 0, -1, -1], [0, -1, 0, -1]]
    for view in np.flatnonzero(((corners < low) | (corners > high)).any(axis=1)):
        coarse = _bins(views[view : view + 1])[0]
        if is_lit and coarse.max() < BLANK_TRANSMISSION * norms.darkest:
            kinds[view] = BLOCKED
            continue
        labels, _ = ndimage.label((coarse < low) | (coarse > high))
        bar = np.isin(labels, labels[[0, 0, -1, -1], [0, -1, 0, -1]]) & (labels > 0)
        if not MIN_BAR <= bar.mean() < 1:
            continue
        inside, outside = np.median(coarse[bar]), np.median(coarse[~bar])
        if abs(inside - outside) > HEADROOM * span or (
            is_lit and inside < BAR_TRANSMISSION * outside
        ):
            bar = ndimage.maximum_filter(bar, 5)  # Its edge is out of focus.
            at = (np.arange(n) * m // n for n, m in zip(views.shape[1:], bar.shape, strict=True))
            kinds[view][bar[np.ix_(*at)]] = BLOCKED


def _bins(views: Array) -> Array:
    """Return the means of up to `BAR_BINS` × `BAR_BINS` bins that cover each view."""
    for axis in (1, 2):
        size = views.shape[axis]
        edges = -(-np.arange(min(BAR_BINS, size) + 1) * size // min(BAR_BINS, size))
        widths = np.diff(edges)[:, None] if axis == 1 else np.diff(edges)
        views = np.add.reduceat(views, edges[:-1], axis) / widths
    return views
