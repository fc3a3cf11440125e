"""Estimating the markers' polarity, size and contrast from a few views."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ...base.arrays import Array
from ...base.errors import PolytomoError, require_choice
from ...base.pixels import binned
from ...base.progress import Progress
from ...data.calibration import POLARITIES
from ...data.stack import Stack
from ...prepare.clean import Cleaner, without_spikes
from ...prepare.radiographs import holds_counts
from .fit import CONTRAST, SIZE, Shadow, fit_balls, typical_balls
from .peaks import blob_peaks
from .view import Appearance, Correction, rescaled

SAMPLES = (0.06, 0.27, 0.46, 0.69, 0.86)  # Of the scan; uneven, lest a symmetric phantom repeat.
MAX_PEAKS = 1000  # In a view: room for all its lettering, which is then passed over.
N_CANDIDATES = 24  # For each view, polarity and size.
MIN_DIAMETER = 2.8  # px; anything smaller cannot be told from a hot pixel.
LADDER = 2.0 ** np.arange(1.5, 12, 0.5)  # The diameters that may be tried, px.
DIAMETERS = (1 / 600, 1 / 8)  # The range searched, as fractions of the frame's shorter side.
WORKING_DIAMETER = 6.0  # px; larger markers are binned to between this and twice this.
SOFTNESSES = (0.05, 0.1, 0.2, 0.4, 0.8)  # Tried for the `Shadow`, from sharp to nearly Gaussian.
SEARCH_DIAMETER = 4.0  # px; while sizes are tried, views are binned to between this and twice this.
SAME_SIZE = 0.3  # In log size. A ball further from the trial belongs to another rung of the ladder.
MIN_PEAK_SHARE = 0.5  # A fit with less of the contrast that its peak implies has found no ball.
CHANCE = 5.0  # The significance that noise reaches somewhere in a view.
MAX_STRUCTURE = 0.09  # Of the peak; corners and ends of ridges leave more.
LENIENCE = 1.7  # On that, when the caller vouches for markers by giving their size.
MIN_BALLS = 1.0  # In a view, on average.
CLEAREST = 3  # Balls in a view, whose merits say whether the scan really has markers.
STILL, STILL_VIEWS = 0.3, 3  # A spot within these px in this many sampled views does not move.
ZERO_DEPTHS = (0.05, 0.2, 0.6, 2.0)  # Trial zeros of the counts, in ranges below the darkest level.
# Another zero must cut the spread of the balls' contrasts to this share, and show nearly as many.
EVENER, AS_MANY = 0.7, 0.9
EVEN_ENOUGH = 0.03  # A spread of contrasts that no zero need improve on.

MERIT, VIEW = SIZE + 1, SIZE + 2  # A spot's columns after a ball's.
MESSAGE = "Estimating the markers' size and polarity"
NO_MARKERS = (
    "There are no markers: no small round spots stand out in the views{given}. Calibration needs "
    "balls fixed to the object. If there are some, give diameter= and polarity=, or click them."
)


@dataclass(frozen=True, eq=False)
class _Trial:
    """The (n, 6) spots, in raw pixels, that the sampled views show of one polarity and size."""

    correction: Correction
    diameter: float
    spots: Array

    @property
    def score(self) -> float:
        return float(self.spots[:, MERIT].sum())

    @property
    def unevenness(self) -> float:
        """The relative spread of the balls' contrasts."""
        logs, weights = np.log(self.spots[:, CONTRAST]), self.spots[:, MERIT] ** 2
        return float(np.sqrt(np.cov(logs, aweights=weights, bias=True)))

    def typical(self, values: Array) -> float:
        """Return the median of a value for each spot, in which the clearest count most."""
        weights = self.spots[:, MERIT] ** 2
        return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def estimate_appearance(
    stack: Stack,
    diameter: float | None,
    polarity: str | None,
    logarithm: bool | None,
    progress: Progress,
) -> Appearance:
    """Try each polarity and size that is not given, and keep what shows the most balls."""
    polarities, side = POLARITIES if polarity is None else (polarity,), min(stack.frame)
    require_choice("polarity", polarities[0], POLARITIES)
    if diameter is not None and not 2 <= diameter <= side / 3:
        raise PolytomoError(
            f"The diameter must be from 2 px to a third of the frame; got {diameter}. "
            "Leave it out to have it estimated."
        )
    ladder = [size for size in LADDER.tolist() if DIAMETERS[0] <= size / side <= DIAMETERS[1]]
    diameters, cleaner = ladder if diameter is None else [diameter], Cleaner.of(stack)
    views = np.unique((np.array(SAMPLES) * stack.data.shape[0]).astype(int)).tolist()
    # The cleaner keeps sparse counts, which must not pass for the smallest balls.
    images = np.array([without_spikes(cleaner(stack.data[view]).values, 0) for view in views])
    pixels = images.reshape(len(views), -1)[:, :: images[0].size // 10**5 + 1].astype(float)
    lows, middles, highs = np.quantile(pixels, [0.001, 0.5, 0.999], axis=1)
    low, middle, high = float(lows.min()), float(np.median(middles)), float(highs.max())
    corrections, spread = [], high - low or float(np.ptp(images)) or 1
    for name in polarities:
        is_log = name == "dark" and holds_counts(pixels) if logarithm is None else logarithm
        zero, unit = (0, 1) if is_log and high > 0 else (None, spread)
        corrections.append(Correction(name, middle, high, zero, unit))

    max_structure = MAX_STRUCTURE * (1 if diameter is None else LENIENCE)
    for moving in (True, False):  # Spots that stay still count only if there are no others.
        search, trials = partial(_trials, images, max_structure, moving), []
        for trial in search(corrections, diameters):
            trials.append(trial)
            done = len(trials) / (len(polarities) * len(diameters)) if moving else 1
            progress(0.8 * done, MESSAGE)
        best = max(trials, key=lambda trial: trial.score, default=None)
        if best and len(best.spots) >= MIN_BALLS * len(views):
            break
    else:
        given = "" if diameter is None and polarity is None else " with the size or polarity given"
        raise PolytomoError(NO_MARKERS.format(given=given))

    # Counts may be stored with an offset, as in signed 16-bit files. Only under the logarithm
    # about the true zero is a ball as dark behind the object as beside it.
    is_clipped = best.correction.zero is not None and low < -ZERO_DEPTHS[0] * spread
    bar, enough = np.inf if is_clipped else EVENER * best.unevenness, AS_MANY * best.score
    may_be_offset = best.correction.polarity == "dark" and logarithm is None and stack.flat is None
    if may_be_offset and bar >= EVEN_ENOUGH:
        zeros = [Correction("dark", middle, high, low - each * spread, 1) for each in ZERO_DEPTHS]
        for trial in search(zeros, [best.diameter]):
            progress(0.9, MESSAGE)
            if trial.score >= enough and trial.unevenness < bar:
                best, bar = trial, trial.unevenness
    return _refined(cleaner, images, best, progress)


def _trials(
    images: Array,
    max_structure: float,
    moving: bool,
    corrections: list[Correction],
    diameters: list[float],
) -> Iterator[_Trial]:
    """Yield the strongest spots; if `moving`, not lettering or dirt, which crowd markers out."""
    for correction in corrections:
        levels, factor = correction(images), 1
        for diameter in diameters:
            while diameter / factor >= 2 * SEARCH_DIAMETER:
                levels, factor = binned(levels, 2), factor * 2
            shadow = Shadow(diameter / factor / 2, softness=0.3, misfit=0.03)
            found = [blob_peaks(image, shadow.radius, MAX_PEAKS, CHANCE) for image in levels]
            places, spots = KDTree(np.concatenate(found)[:, :2]), [np.empty((0, VIEW + 1))]
            for view, peaks in enumerate(found):
                repeats = places.query_ball_point(peaks[:, :2], STILL / factor, return_length=True)
                if len(peaks := peaks[(repeats < STILL_VIEWS) | (not moving)][:N_CANDIDATES]):
                    balls = _balls(levels[view], peaks, shadow, max_structure)
                    spots.append(np.column_stack([rescaled(balls, factor), [view] * len(balls)]))
            yield _Trial(correction, diameter, np.concatenate(spots))


def _balls(image: Array, peaks: Array, shadow: Shadow, max_structure: float) -> Array:
    """Return (n, 5) the peaks that are whole round balls of about this size, and their merits."""
    places, units, significance = peaks[:, :2], peaks[:, 2], peaks[:, 3]
    fit = fit_balls(image, places, typical_balls(places)[:, None], shadow, 6, units=units[:, None])
    x, y, contrast, size = fit.balls[:, 0].T
    roundness = 1 - fit.structure / np.maximum(max_structure * contrast, 1e-9)
    merits = np.maximum(roundness, 0) * np.log(np.minimum(significance / CHANCE, 10))
    margins = np.minimum(places, np.array(image.shape[::-1]) - 1 - places).min(axis=1).round()
    kept = (merits > 0) & (abs(size) < SAME_SIZE) & (contrast > MIN_PEAK_SHARE)
    return np.array([x, y, contrast * units, size, merits]).T[kept & (margins >= int(shadow.reach))]


def _refined(cleaner: Cleaner, images: Array, trial: _Trial, progress: Progress) -> Appearance:
    """Fit the shadow's size, softness and peak to the balls found."""
    spots, typical = trial.spots, trial.typical
    diameter = trial.diameter * float(np.exp(typical(spots[:, SIZE])))
    binning = max(int(diameter / WORKING_DIAMETER), 1)
    unit = trial.correction.unit * typical(spots[:, CONTRAST])
    correction = replace(trial.correction, binning=binning, unit=unit)
    shadows = [Shadow(diameter / binning / 2, softness, misfit=0.02) for softness in SOFTNESSES]
    by_view = []
    for view in np.unique(spots[:, VIEW]).astype(int):
        progress(0.95, MESSAGE)
        places = rescaled(spots[spots[:, VIEW] == view, :2], 1 / binning)
        image, starts = correction(images[view]), shadows[0].with_neighbours(typical_balls(places))
        fits = (fit_balls(image, places, starts, shadow, 8) for shadow in shadows)
        by_view.append([np.c_[f.misfit, f.structure, f.balls[:, 0, CONTRAST:]] for f in fits])
    outcomes = np.concatenate(by_view, axis=1)
    best = np.argmin(np.log(outcomes[..., 0] + 1e-9) @ spots[:, MERIT] ** 2)
    misfit, structure, contrast, size = map(typical, outcomes[best].T)
    contrast, clearest = max(contrast, 0.1), CLEAREST * len(images)
    radius = shadows[0].radius * float(np.exp(size))
    return Appearance(
        cleaner,
        replace(correction, unit=unit * contrast),
        Shadow(radius, SOFTNESSES[best], max(misfit / contrast, 0.01)),
        structure / contrast,
        float(np.sort(spots[:, MERIT])[-clearest:].sum() / clearest),
    )
