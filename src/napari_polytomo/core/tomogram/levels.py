"""From grey levels to line integrals, by one rule for a whole scan.

The rule is settled once, from a few views, so that every part of a tomogram gets the same.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..base.pixels import binned, pixel_coordinates, plane
from ..base.progress import Progress
from ..data.calibration import POLARITIES, Calibration
from ..data.geometry import frame_centre
from ..data.particles import Particles
from ..data.reconstruction import Reconstruction
from ..data.stack import Stack, spread_views
from ..prepare.noise import MAD_TO_SIGMA
from ..prepare.radiographs import MIN_TRANSMISSION, flat_fielded, holds_counts
from .scan import Scan, read_view

SAMPLED_VIEWS = 7  # Enough that some show air, and few enough to read before any work starts.
AIR_PERCENTILE = 2  # So little of the views needs to be air for its level to be found.
AIR_BLOCKS = 64  # Along a side of a view; their means are less noisy than its pixels.
AIR_SIGMAS = 4.0  # From that percentile of the noise to the matching one above the level.
OVERFILL = 0.3  # The thickness at the frame's sides over that in its middle.
MAX_SATURATION = 0.98  # Noise takes a dark pixel past the level of infinite thickness.
POLARITY_REACH = 0.05  # Of the frame: well beyond a marker, and still its surroundings.


@dataclass(frozen=True, eq=False)
class Levels:
    """A view's line integrals are (corrected grey levels − background, unsaturated) / gain.

    Attributes
    ----------
    stack
    floor : float or None
        The least transmission, of which −log is taken; None for no logarithm.
    backgrounds : (J, 3) array
        The level at the image centre, and its slopes along x and y.
    gains : (J,) array
    saturations : (J,) array or None
        As in `Reconstruction`.
    overfills
        Whether the specimen reaches past both sides of the frame, so that no view shows its zero.
    """

    stack: Stack
    floor: float | None
    backgrounds: Array
    gains: Array
    saturations: Array | None = None
    overfills: bool = False

    def integrals(self, view: int, rows: slice, columns: slice, binning: int) -> Array:
        """Part of a view, as float32. The slices count binned pixels."""
        part = tuple(slice(s.start * binning, s.stop * binning) for s in (rows, columns))
        flat, dark = (
            None if field is None else binned(field[part], binning)
            for field in (self.stack.flat, self.stack.dark)
        )
        values = flat_fielded(binned(read_view(self.stack, view)[part], binning), flat, dark)
        if self.floor is not None:
            np.log(np.maximum(values, self.floor, out=values), out=values)
            np.negative(values, out=values)
        background = self.backgrounds[view]
        if background[1:].any():
            x, y = pixel_coordinates(self.stack.frame, binning)
            values -= plane(background, x[columns], y[rows])
        else:
            values -= float(background[0])
        if self.saturations is not None and (rate := float(self.saturations[view])):
            values = np.log1p(-np.minimum(rate * values, MAX_SATURATION)) / -rate
        values /= float(self.gains[view])
        return np.ascontiguousarray(values, np.float32)


def measure_levels(scan: Scan, axis_is_vertical: bool, progress: Progress) -> Levels:
    """The rule for this scan."""
    stack, result, n_views = scan.stack, scan.result, scan.stack.data.shape[0]
    block = max(min(stack.frame) // AIR_BLOCKS, 1)
    sampled = scan.views[spread_views(len(scan.views), SAMPLED_VIEWS)]
    samples, counts, votes = [], True, 0.0
    for index, view in enumerate(sampled):
        progress(index / len(sampled), "Reading the views")
        image = flat_fielded(read_view(stack, view), stack.flat, stack.dark)
        samples.append(binned(image, block))
        counts &= holds_counts(image)
        if isinstance(result, Calibration) and result.polarity is None:
            votes += _brightness_of_markers(image, result, view)
    floor = MIN_TRANSMISSION * max(float(np.max(samples)), float(np.finfo(np.float32).eps))
    if stack.data.dtype.kind in "iu":  # A count of 0 means less than one, and not almost none.
        lit = 1 if stack.flat is None else max(float(np.median(stack.flat)), 1)
        floor = max(floor, 0.5 / lit)

    if not isinstance(result, Calibration):  # As the solids were fitted, so their density is 1.
        fitted = _of_field(result) if isinstance(result, Particles) else _of_particle(result)
        return Levels(stack, None if stack.flat is None else floor, *fitted)
    levels = Levels(stack, None, np.zeros((n_views, 3)), np.ones(n_views))
    is_dark = (result.polarity or POLARITIES[int(votes > 0)]) == "dark"
    blocks = np.array(samples) if axis_is_vertical else np.array(samples).swapaxes(1, 2)
    if is_dark and (counts or stack.flat is not None):
        levels, blocks = replace(levels, floor=floor), -np.log(np.maximum(blocks, floor))
    elif is_dark:
        levels, blocks = replace(levels, gains=-levels.gains), -blocks
    noise = MAD_TO_SIGMA * np.median(abs(np.diff(blocks))) / np.sqrt(2)
    air = 0.0 if is_dark and stack.flat is not None else _lowest_level(blocks, noise)
    sides = np.median(blocks[..., [0, -1]], axis=(0, 1)).min() - air
    middle = np.median(blocks[..., blocks.shape[2] // 2]) - air
    return replace(
        levels,
        backgrounds=np.outer(air * levels.gains, [1, 0, 0]),
        overfills=bool(sides > max(OVERFILL * middle, AIR_SIGMAS * noise)),
    )


def _of_particle(particle: Reconstruction) -> tuple[Array, Array, Array]:
    """Each view's background, gain and saturation."""
    count = len(particle.shifts)
    return (
        np.zeros((count, 3)) if particle.background is None else particle.background,
        np.ones(count) if particle.gains is None else particle.gains,
        np.zeros(count) if particle.saturations is None else particle.saturations,
    )


def _of_field(field: Particles) -> tuple[Array, Array, Array]:
    """The same for a typical particle, with a flat background, since each slope is only local."""
    values = np.ma.masked_all((len(field.particles), 3, len(field.shifts)))
    for row, particle in enumerate(field.particles):
        backgrounds, gains, saturations = _of_particle(particle)
        levels = backgrounds[:, 0] + (backgrounds[:, 1:] * particle.shifts).sum(axis=1)
        seen = particle.used_views
        values[row][:, seen] = np.array([levels, gains, saturations])[:, seen]
    typical = np.ma.median(values, axis=0)
    levels, gains, saturations = np.where(
        np.ma.getmaskarray(typical), np.ma.median(typical, axis=1)[:, None], typical
    )
    return np.outer(levels, [1, 0, 0]), gains, saturations


def _lowest_level(blocks: Array, noise: float) -> float:
    """The middle of the lowest values that differ only by noise."""
    low = np.percentile(blocks, AIR_PERCENTILE)
    return float(np.median(blocks[blocks <= low + AIR_SIGMAS * noise]))


def _brightness_of_markers(image: Array, calibration: Calibration, view: int) -> float:
    """Tracks do not say whether matter is dark or bright, but the pixels under them do."""
    reach, votes = max(3, round(POLARITY_REACH * max(image.shape))), 0.0
    positions = calibration.tracks.positions[view, calibration.used[view]]
    for x, y in np.round(positions + frame_centre(calibration.frame)).astype(int):
        if 0 <= y < image.shape[0] and 0 <= x < image.shape[1]:
            around = image[max(y - reach, 0) : y + reach, max(x - reach, 0) : x + reach]
            votes += np.mean(around < image[y, x]) - np.mean(around > image[y, x])
    return votes
