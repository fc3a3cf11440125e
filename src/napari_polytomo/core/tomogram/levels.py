"""From cleaned grey levels to line integrals, by one rule for a whole scan."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array, Frame
from ..base.pixels import binned, pixel_coordinates, plane
from ..base.reading import read_batches, read_views
from ..data.calibration import Calibration
from ..data.geometry import frame_centre
from ..data.particles import Particles
from ..data.reconstruction import Reconstruction
from ..data.remark import Remark
from ..data.stack import Stack, spread_views
from ..prepare.clean import SAMPLED_VIEWS, Cleaner, Flaws, Window
from ..prepare.noise import pixel_noise
from ..prepare.radiographs import MIN_TRANSMISSION
from .orbit import Orbit
from .scan import Scan
from .survey import Survey

WHOLE = slice(None), slice(None)
AIR_SHARE = 0.02  # So little of a view needs to be air for its level to be found.
AIR_SIGMAS = 4.0  # From that quantile of the noise to the matching one above the level.
AIR_RIPPLE = 0.02  # Of the specimen's contrast: how uneven air may be besides.
PLATEAU = 0.05  # Of a view, beyond the share that a mere slope would have so near its foot.
KEPT_MASS = 0.7  # A level that takes more than the rest of a view's matter away is not air's.
AIR_VIEWS = 0.25  # The share of the views that must show air.
EXPOSURE_ERROR = 0.03  # In −log of air's transmission; less is a beam's usual drift.
OVERFILL = 0.3  # The thickness at the frame's sides over that in its middle.
SIDE_DETAIL = 0.15  # Of a view's contrast: more at its side than uneven air has.
SIDE_CORRELATION = 0.2  # Between neighbouring rows, which noise does not reach.
MAX_SATURATION = 0.98  # Noise takes a dark pixel past the level of infinite thickness.
POLARITY_REACH = 0.05  # Of the frame: well beyond a marker, and still its surroundings.


@dataclass(frozen=True, eq=False)
class Levels:
    """A view's line integrals are (cleaned grey levels − background, unsaturated) / gain."""

    frame: Frame
    floor: float | None  # The least transmission, of which −log is taken; None for no logarithm.
    backgrounds: Array  # (J, 3) the level at the image centre, and its slopes along x and y.
    gains: Array  # (J,)
    saturations: Array  # (J,) as in `Reconstruction`.
    overfills: bool = False  # Whether the specimen passes the frame's sides, and hides the zero.
    notes: tuple[Remark, ...] = ()

    def logged(self, values: Array) -> Array:
        """Return −log of counts, and a copy of other grey levels."""
        return values.copy() if self.floor is None else -np.log(np.maximum(values, self.floor))

    def integrals(self, values: Array, views: Array, bins: Frame, window: Window = WHOLE) -> Array:
        """Return (n, h, w) float32 for the grey levels in a `window` of binned pixels."""
        values, backgrounds = self.logged(values), self.backgrounds[views]
        if backgrounds[:, 1:].any():
            x = pixel_coordinates(self.frame, bins[1])[0][window[1]]
            y = pixel_coordinates(self.frame, bins[0])[1][window[0]]
            values -= plane(backgrounds, x, y)
        else:
            values -= backgrounds[:, :1, None].astype(values.dtype)
        for image, rate in zip(values, self.saturations[views].tolist(), strict=True):
            if rate:
                image[:] = np.log1p(-np.minimum(rate * image, MAX_SATURATION)) / -rate
        values /= self.gains[views, None, None].astype(values.dtype)
        return np.ascontiguousarray(values, np.float32)


@dataclass(frozen=True, eq=False)
class Projections:
    """A stack with all that turns any part of its views into line integrals."""

    stack: Stack
    cleaner: Cleaner
    flaws: dict[int, Flaws]  # Of each view, by its index in the stack.
    levels: Levels
    bins: Frame  # The rows and columns in a binned pixel.
    pattern: Array | None  # The detector's, to divide out of counts or subtract from other levels.

    def batches(self, views: Array, pixels: int) -> list[slice]:
        """Split `views` into the runs to read together, given the binned `pixels` of each."""
        return read_batches(self.stack.data, views, pixels * self.bins[0] * self.bins[1])

    def read(self, views: Array, window: Window) -> tuple[Array, Array]:
        """Return (n, h, w) line integrals in a window of binned pixels, and which are filled in."""
        (down, across), flaws = self.bins, [self.flaws[view] for view in views.tolist()]
        rows = slice(down * window[0].start, down * window[0].stop)
        columns = slice(across * window[1].start, across * window[1].stop)
        wider = self.cleaner.around((rows, columns), flaws)
        raw, top, left = read_views(self.stack.data, views, *wider), wider[0].start, wider[1].start
        values, holes = (
            each[:, rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]
            for each in self.cleaner.clean_again(raw, wider, flaws)
        )
        if self.pattern is not None:
            remove = np.subtract if self.levels.floor is None else np.divide
            remove(values, self.pattern[rows, columns], out=values)
        values = self.levels.integrals(binned(values, self.bins), views, self.bins, window)
        return values, np.full(values.shape, holes.any() and binned(holes, self.bins) > 0.5)


def measure_levels(scan: Scan, survey: Survey, orbit: Orbit) -> Levels:
    """Return the rule for the views of this scan that count, which `orbit` describes."""
    stack, result, count = scan.stack, scan.result, scan.stack.data.shape[0]
    images = survey.thumbnails.values[scan.views]
    brightest = float(np.median(images.max(axis=(1, 2))))
    floor = MIN_TRANSMISSION * max(brightest, float(np.finfo(np.float32).eps))
    if stack.data.dtype.kind in "iu":  # A count of 0 means less than one, and not almost none.
        gain = survey.cleaner.gain
        floor = max(floor, 0.5 / (1 if gain is None else max(float(np.median(gain)), 1)))
    if not isinstance(result, Calibration):  # As the solids were fitted, so their density is 1.
        fitted = _of_field(result) if isinstance(result, Particles) else _of_particle(result)
        return Levels(stack.frame, None if stack.flat is None else floor, *fitted)

    is_dark = result.polarity == "dark" if result.polarity else _looks_dark(scan, result, survey)
    is_transmission = is_dark and stack.flat is not None
    logs = is_transmission or (is_dark and survey.cleaner.norms.counts)
    sign, zeros = -1.0 if is_dark and not logs else 1.0, np.zeros(count)
    levels = Levels(stack.frame, floor if logs else None, np.zeros((count, 3)), zeros + sign, zeros)
    images = sign * levels.logged(images if orbit.axis_is_vertical else images.mT)
    air, overfills = _air_levels(images, is_transmission, orbit.has_wedge)
    levels.backgrounds[scan.views, 0] = sign * air
    if is_transmission and not overfills and abs(np.median(air)) > EXPOSURE_ERROR:
        text = (
            f"What surrounds the specimen transmits {np.exp(-np.median(air)):.0%} of the flat "
            "field, and was taken as air. The flats may have another exposure, or blank frames."
        )
        return replace(levels, notes=(Remark("flat-exposure", text),))
    return replace(levels, overfills=overfills)


def _air_levels(images: Array, is_transmission: bool, has_wedge: bool) -> tuple[Array, bool]:
    """Return the zero of each of (J, h, w) upright views, and whether the specimen overfills them.

    Air shows as a plateau at a view's lowest level. It follows the beam from view to view, and
    shows up a flat field of the wrong exposure.
    """
    count, sampled = len(images), images[spread_views(len(images), SAMPLED_VIEWS)]
    noise = pixel_noise(sampled.astype(float))
    ranked = np.sort(images.reshape(count, -1))
    ranks = np.array([AIR_SHARE, 0.5, 0.999]) * ranked.shape[1]
    lows, middles, highs = ranked[:, ranks.astype(int)].T
    contrast = max(float(np.median(highs - lows)), float(np.finfo(np.float32).tiny))
    ripple = AIR_SIGMAS * noise + AIR_RIPPLE * contrast
    sizes = (ranked <= lows[:, None] + ripple).sum(axis=1)
    levels = ranked[np.arange(count), sizes // 2].astype(float)
    seen = sizes / ranked.shape[1] > PLATEAU + 1.5 * min(ripple / contrast, 0.5)
    if not has_wedge:  # A plate that fills the frame has a plateau too.
        masses = ranked.mean(axis=1) - levels
        seen &= masses >= KEPT_MASS * np.quantile(masses, 0.9) - noise
    least = float(np.quantile(levels, 0.1))
    if seen.mean() >= AIR_VIEWS:
        air = levels if has_wedge else np.interp(range(count), np.flatnonzero(seen), levels[seen])
    else:
        air = np.full(count, least := min(least, 0) if is_transmission else least)
    sides = np.median(images[..., [0, -1]], axis=(0, 1)).min()
    middle = np.median(images[..., images.shape[2] // 2])
    zero = least if has_wedge else np.median(air)
    overfills = bool(sides - zero > max(OVERFILL * (middle - zero), AIR_SIGMAS * noise))
    if has_wedge:  # A section whose views were normalised has lost its level, but not its detail.
        overfills |= _has_detail_at_sides(images)
    if overfills and has_wedge and seen.mean() < AIR_VIEWS:
        air = middles  # A section's own level changes with the tilt, and would only add a bowl.
    return air, overfills


def _has_detail_at_sides(images: Array) -> bool:
    """Return whether a side of (J, h, w) views varies along the axis, and not just by noise."""
    detail = images - images.mean(axis=1, keepdims=True)
    # Neighbouring rows share the specimen and not the noise.
    shared = np.median((detail[:, 1:] * detail[:, :-1]).sum(axis=1), axis=0)
    chance = SIDE_CORRELATION * np.median((detail**2).sum(axis=1), axis=0)
    least = SIDE_DETAIL**2 * images.shape[1] * np.median(images.var(axis=(1, 2)))
    return bool((shared > np.maximum(chance, least))[[0, -1]].any())


def _looks_dark(scan: Scan, calibration: Calibration, survey: Survey) -> bool:
    """Return whether markers are darker than their surroundings, or views than their rim."""
    if not calibration.used.any():
        images = survey.thumbnails.values[scan.views]
        rim = np.median([np.median(images[..., [0, -1]]), np.median(images[:, [0, -1]])])
        return scan.stack.flat is not None or bool(images.mean() < rim)
    frame, views = scan.stack.frame, scan.views[spread_views(len(scan.views), SAMPLED_VIEWS)]
    reach, votes = max(3, round(POLARITY_REACH * max(frame))), 0.0
    for view, raw in zip(views, read_views(scan.stack.data, views), strict=True):
        image, positions = survey.cleaner(raw).values, calibration.tracks.positions[view]
        for x, y in np.round(positions[calibration.used[view]] + frame_centre(frame)).astype(int):
            if 0 <= y < frame[0] and 0 <= x < frame[1]:
                around = image[max(y - reach, 0) : y + reach, max(x - reach, 0) : x + reach]
                votes += np.mean(around > image[y, x]) - np.mean(around < image[y, x])
    return votes >= 0


def _of_particle(particle: Reconstruction) -> tuple[Array, Array, Array]:
    """Return each view's background, gain and saturation."""
    count = len(particle.shifts)
    return (
        np.zeros((count, 3)) if particle.background is None else particle.background,
        np.ones(count) if particle.gains is None else particle.gains,
        np.zeros(count) if particle.saturations is None else particle.saturations,
    )


def _of_field(field: Particles) -> tuple[Array, Array, Array]:
    """Return those of a typical particle, with no slope, since each slope is only local."""
    values = np.ma.masked_all((len(field.particles), 3, len(field.shifts)))
    for row, particle in enumerate(field.particles):
        backgrounds, gains, saturations = _of_particle(particle)
        levels = backgrounds[:, 0] + (backgrounds[:, 1:] * particle.shifts).sum(axis=1)
        seen = particle.used_views
        values[row][:, seen] = np.array([levels, gains, saturations])[:, seen]
    typical = np.ma.median(values, axis=0)
    usual = np.ma.median(typical, axis=1)[:, None]
    levels, gains, saturations = np.where(np.ma.getmaskarray(typical), usual, typical)
    return np.outer(levels, [1, 0, 0]), gains, saturations
