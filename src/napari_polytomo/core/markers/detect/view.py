"""Finding and measuring the balls in one view, once their appearance is known."""

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ...base.pixels import binned
from ...prepare.clean import Cleaner
from .fit import CONTRAST, SIZE, BallFit, Shadow, fit_balls, typical_balls
from .peaks import blob_peaks

SOFTENING = 0.01  # Of the bright level, added before −log lest a few counts turn into huge noise.
MAX_MARKERS = 400  # In a view; the strongest are kept.
SEARCH_RADIUS = 1.7  # px; the search runs on an image binned down to balls no smaller than this.
MIN_SIGNIFICANCE = 4.0  # Of a candidate, in medians of the background's curvature.
MIN_CONTRAST = 0.35  # Of the typical marker's.
MAX_SIZE_CHANGE = np.log(1.6)  # More than a cone beam magnifies one marker over another.
PLAIN_STRUCTURE = 0.025  # Of the peak: residuals below this need no edge or second ball.
BETTER = 0.85  # A richer model must cut the rms residual to this fraction.
MIN_SEPARATION = 0.7  # Radii; closer balls look like one.
MIN_MARGIN = 0.7  # Radii from the frame's edge; a ball cut by more is measured from one side only.
HEAVY = 1.25  # Of a typical ball's mass; a spot with more may be two.
MAX_STRUCTURE = 0.1  # Of its own peak: a fit that leaves more has not found a ball.
MAX_DRIFT = 1.2  # Radii; a fit that ends further from its start has slid to a neighbour.


@dataclass(frozen=True, eq=False)
class Correction:
    """Turns cleaned views into binned ones in which markers are bright, on a level of about 0."""

    polarity: str
    middle: float  # The typical grey level.
    bright: float  # The highest, but for outliers.
    zero: float | None  # That of no intensity, about which −log is taken; None for no logarithm.
    unit: float  # Divided by at the end.
    binning: int = 1

    def __call__(self, images: Array) -> Array:
        values = binned(images, self.binning) - (self.middle if self.zero is None else self.zero)
        if self.zero is not None:
            softening = SOFTENING * (self.bright - self.zero)
            np.add(np.maximum(values, 0, out=values), softening, out=values)
            values /= max(self.middle - self.zero, 0) + softening
            np.log(values, out=values)
        values /= -self.unit if self.polarity == "dark" else self.unit
        # The clip keeps the squares of absurd pixels within single precision.
        return np.ascontiguousarray(values.clip(-1e6, 1e6, out=values), np.float32)


@dataclass(frozen=True, eq=False)
class Appearance:
    """What the markers look like: after `correction`, like `shadow` with a peak of about 1."""

    cleaner: Cleaner
    correction: Correction
    shadow: Shadow
    structure: float  # What a fit to a lone marker typically leaves, as `BallFit.structure`.
    merit: float  # How round and how significant the clearest markers are, from 0 to 2.3.

    @property
    def diameter(self) -> float:
        """In px of the raw views."""
        return 2 * self.shadow.radius * self.correction.binning

    def search(self, image: Array) -> Array:
        """Return (n, 3) the markers in a cleaned view: pixel x and y, and relative contrast."""
        image, radius = self.correction(image), self.shadow.radius
        factor, floor = max(int(radius / SEARCH_RADIUS), 1), 0.8 * MIN_CONTRAST
        coarse = binned(image, factor)
        spots = blob_peaks(coarse, radius / factor, MAX_MARKERS, MIN_SIGNIFICANCE, floor)
        spots[:, SIZE] = 0
        balls = np.concatenate(self._fit(image, rescaled(spots, factor), blind=True))
        balls = balls[np.isfinite(balls[:, 0])]
        # Two fits may have ended on the same ball.
        distances = np.linalg.norm(balls[:, None, :2] - balls[:, :2], axis=-1)
        is_repeat = np.tril(distances < MIN_SEPARATION * radius, -1).any(axis=1)
        return rescaled(balls[~is_repeat, :SIZE], self.correction.binning)

    def confirm(self, image: Array, expected: Array) -> Array:
        """Return where the markers expected at (n, 2) pixel positions are; NaN where absent."""
        starts = rescaled(typical_balls(expected), 1 / self.correction.binning)
        balls = self._fit(self.correction(image), starts, blind=False)[0]
        return rescaled(balls[:, :2], self.correction.binning)

    def _fit(self, image: Array, starts: Array, blind: bool) -> Array:
        """Return (2, N, 4) the ball at each start and one hiding beside it, or NaN."""
        shadow, centres = self.shadow, starts[:, :2]
        fit = fit_balls(image, centres, shadow.with_neighbours(starts), shadow, 5)
        found = np.array([fit.balls[:, 0], starts * np.nan])
        balls, misfit, structure = found[0], fit.misfit, fit.structure
        plain = max(1.5 * self.structure, PLAIN_STRUCTURE)

        def adopt(tried: Array, richer: BallFit, count: int, allowed: Array | bool = True) -> None:
            better = (richer.misfit < BETTER * misfit[tried]) & allowed
            found[:count, tried[better]] = richer.balls[better, :count].swapaxes(0, 1)
            misfit[tried[better]] = richer.misfit[better]
            structure[tried[better]] = richer.structure[better]

        is_heavy = balls[:, CONTRAST] * np.exp(2 * balls[:, SIZE]) > HEAVY
        is_visible = balls[:, CONTRAST] > MIN_CONTRAST / 2
        if len(odd := np.flatnonzero(is_visible & (structure > plain))):
            adopt(odd, fit_balls(image, centres[odd], fit.balls[odd], shadow, 3, on_edge=True), 1)
        if blind and len(heavy := np.flatnonzero(is_heavy & (structure > plain / 2))):
            pair = fit_balls(image, centres[heavy], _split(fit, centres, shadow)[heavy], shadow, 7)
            x, y, contrast, size = pair.balls[:, :2].T
            are_balls = ((contrast > 1.5 * MIN_CONTRAST) & (abs(size) < MAX_SIZE_CHANGE)).all(0)
            are_apart = np.hypot(x[0] - x[1], y[0] - y[1]) > MIN_SEPARATION * shadow.radius
            adopt(heavy, pair, 2, are_balls & are_apart)
        # Where a marker is expected, half the contrast will do if it stands clear of the noise.
        faint = np.clip(MIN_SIGNIFICANCE * misfit / shadow.radius, MIN_CONTRAST / 2, MIN_CONTRAST)
        plausible = (
            (balls[:, CONTRAST] > (MIN_CONTRAST if blind else faint))
            & (abs(balls[:, SIZE]) < MAX_SIZE_CHANGE)
            & (structure < max(MAX_STRUCTURE, 3 * self.structure) * balls[:, CONTRAST])
            & (np.linalg.norm(balls[:, :2] - centres, axis=1) < MAX_DRIFT * shadow.radius)
        )
        balls[~plausible] = np.nan
        margins = np.minimum(found[..., :2], np.array(image.shape[::-1]) - 1 - found[..., :2])
        found[margins.min(axis=-1) <= MIN_MARGIN * shadow.radius] = np.nan
        return found


def rescaled(spots: Array, factor: float) -> Array:
    """Return rows that begin with pixel x and y, for an image `factor` times as finely divided."""
    return np.hstack([(spots[:, :2] + 0.5) * factor - 0.5, spots[:, 2:]])


def _split(fit: BallFit, centres: Array, shadow: Shadow) -> Array:
    """Return the balls with each patch's own split in two, the way that its residual stretches."""
    own = fit.balls[:, 0, :2]
    offsets = [1, 1j] @ shadow.patch - ((own - np.rint(centres)) @ [1, 1j])[:, None]
    window = np.exp(-((abs(offsets) / shadow.radius) ** 2) / 2)
    angles = np.angle((fit.residuals * window * offsets**2).sum(axis=1)) / 2
    step = 0.55 * shadow.radius * np.c_[np.cos(angles), np.sin(angles)]
    halves = [typical_balls(own + side * step)[:, None] for side in (1, -1)]
    return np.concatenate([*halves, fit.balls[:, 1:]], axis=1)
