"""Estimating the markers' polarity, size and contrast from a few views."""

from collections.abc import Callable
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
from ...prepare.radiographs import require_fitting_fields
from .correction import Correction, first_corrections, grey_levels, logarithmic
from .fit import CONTRAST, SIZE, Patches, Shadow, fit_balls, typical_balls, with_neighbours
from .view import PEAK_PER_CONTRAST, Appearance, blob_peaks, in_binned, unbinned

SAMPLES = (0.06, 0.27, 0.46, 0.69, 0.86)  # Of the scan; uneven, lest a symmetric phantom repeat.
MAX_PEAKS = 1000  # In a view: room for all its lettering, which is then passed over.
N_CANDIDATES = 24  # For each view, polarity and size.
MIN_DIAMETER = 2.8  # px; anything smaller cannot be told from a hot pixel.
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

NO_MARKERS = (
    "There are no markers: no small round spots stand out in the views{given}. "
    "Calibration needs balls fixed to the object. If there are some, give diameter= and "
    "polarity=, or click them."
)


@dataclass(frozen=True, eq=False)
class _Spots:
    """Candidates in one view: (n, 4) balls in raw pixels, and (n,) how much each is like one."""

    balls: Array
    merits: Array


_Search = Callable[[dict[int, Array], float, int], list[tuple[int, _Spots]]]


def estimate_appearance(
    stack: Stack,
    diameter: float | None,
    polarity: str | None,
    logarithm: bool | None,
    progress: Progress,
) -> Appearance:
    """Try each polarity and size that is not given, and keep what shows the most balls."""
    check_appearance(stack, diameter, polarity)
    views = np.unique((np.array(SAMPLES) * stack.data.shape[0]).astype(int))
    cleaner = Cleaner.of(stack)
    # The cleaner keeps sparse counts, which must not pass for the smallest balls.
    images = {j: without_spikes(cleaner(stack.data[j]).values, 0) for j in views.tolist()}
    polarities = POLARITIES if polarity is None else (polarity,)
    diameters = _trial_diameters(min(stack.frame)) if diameter is None else [diameter]
    max_structure = MAX_STRUCTURE * (1 if diameter is None else LENIENCE)
    candidates = (first_corrections(image, polarities, logarithm) for image in images.values())
    corrections: dict[str, Correction] = next(filter(None, candidates), {})
    for moving in (True, False):  # Spots that stay still count only if there are no others.
        search = partial(_spots_in_views, max_structure=max_structure, moving=moving)
        part = progress.part(0, 0.8) if moving else progress.part(0.8, 0.9)
        trials = _trials(images, corrections, diameters, search, part)
        best = max(trials, key=lambda key: _score(trials[key]), default=None)
        if best and sum(len(s.merits) for _, s in trials[best]) >= MIN_BALLS * len(views):
            break
    else:
        given = "" if diameter is None and polarity is None else " with the size or polarity given"
        raise PolytomoError(NO_MARKERS.format(given=given))
    correction, found = corrections[best[0]], trials[best]
    if best[0] == "dark" and logarithm is None and stack.flat is None:
        correction, found = _with_best_zero(images, correction, best[1], found, search, progress)
    return _refined(cleaner, images, correction, best[1], found, progress)


def _trials(
    images: dict[int, Array],
    corrections: dict[str, Correction],
    diameters: list[float],
    search: _Search,
    progress: Progress,
) -> dict[tuple[str, float], list[tuple[int, _Spots]]]:
    """The spots of each polarity and size."""
    trials: dict[tuple[str, float], list[tuple[int, _Spots]]] = {}
    for name, correction in corrections.items():
        levels, factor = {view: correction(image) for view, image in images.items()}, 1
        for size in diameters:
            done = len(trials) / (len(corrections) * len(diameters))
            progress(done, "Estimating the markers' size and polarity")
            while size / factor >= 2 * SEARCH_DIAMETER:
                levels, factor = {view: binned(x, 2) for view, x in levels.items()}, factor * 2
            trials[name, size] = search(levels, size / factor / 2, factor)
    return trials


def check_appearance(stack: Stack, diameter: float | None, polarity: str | None) -> None:
    """Refuse a size, a polarity or a flat field that cannot be this stack's."""
    if polarity is not None:
        require_choice("polarity", polarity, POLARITIES)
    if diameter is not None and not 2 <= diameter <= min(stack.frame) / 3:
        raise PolytomoError(
            f"The diameter must be from 2 px to a third of the frame; got {diameter}. "
            "Leave it out to have it estimated."
        )
    require_fitting_fields(stack)


def _trial_diameters(side: int) -> list[float]:
    ladder = 2.0 ** np.arange(1.5, 12, 0.5)
    smallest = max(MIN_DIAMETER, DIAMETERS[0] * side)
    return ladder[(ladder >= smallest) & (ladder <= DIAMETERS[1] * side)].tolist()


def _with_best_zero(
    images: dict[int, Array],
    correction: Correction,
    diameter: float,
    found: list[tuple[int, _Spots]],
    search: _Search,
    progress: Progress,
) -> tuple[Correction, list[tuple[int, _Spots]]]:
    """Allow for counts stored with an offset, as in signed 16-bit files.

    Only under the logarithm about the true zero is a ball as dark behind the object as beside it.
    """
    sampled = np.array([grey_levels(image) for image in images.values()])
    low, _, high = levels = [sampled[:, 0].min(), np.median(sampled[:, 1]), sampled[:, 2].max()]
    clipped = correction.softening is not None and low < -ZERO_DEPTHS[0] * (high - low)
    bar = np.inf if clipped else EVENER * _unevenness(found)
    if bar < EVEN_ENOUGH:
        return correction, found
    factor = 2 ** max(int(np.log2(diameter / SEARCH_DIAMETER)), 0)
    enough = AS_MANY * _score(found)
    for depth in ZERO_DEPTHS:
        progress(0.9, "Estimating the markers' size and polarity")
        trial = logarithmic(correction, levels, high - low, float(low - depth * (high - low)))
        working = {view: binned(trial(image), factor) for view, image in images.items()}
        spots = search(working, diameter / factor / 2, factor)
        if _score(spots) >= enough and _unevenness(spots) < bar:
            correction, found, bar = trial, spots, _unevenness(spots)
    return correction, found


def _score(found: list[tuple[int, _Spots]]) -> float:
    return float(sum(spots.merits.sum() for _, spots in found))


def _unevenness(found: list[tuple[int, _Spots]]) -> float:
    """The relative spread of the balls' contrasts."""
    logs = np.log(np.concatenate([spots.balls[:, CONTRAST] for _, spots in found]))
    weights = np.concatenate([spots.merits for _, spots in found]) ** 2
    return float(
        np.sqrt(np.average((logs - np.average(logs, weights=weights)) ** 2, weights=weights))
    )


def _spots_in_views(
    images: dict[int, Array], radius: float, factor: int, max_structure: float, moving: bool
) -> list[tuple[int, _Spots]]:
    """The strongest in each view; if `moving`, not lettering or dirt, which crowd markers out."""
    found = {view: blob_peaks(image, radius, MAX_PEAKS, CHANCE) for view, image in images.items()}
    places = KDTree(np.concatenate([positions for positions, _, _ in found.values()]))
    spots = []
    for view, peaks in found.items():
        moves = places.query_ball_point(peaks[0], STILL / factor, return_length=True) < STILL_VIEWS
        strongest = np.flatnonzero(moves | (not moving))[:N_CANDIDATES]
        kept = [part[strongest] for part in peaks]
        spots.append((view, _spots(images[view], kept, radius, factor, max_structure)))
    return spots


def _spots(
    image: Array, found: list[Array], radius: float, factor: int, max_structure: float
) -> _Spots:
    positions, peaks, significance = found
    if not len(peaks):
        return _Spots(np.empty((0, 4)), np.empty(0))
    shadow, units = Shadow(radius, softness=0.3, misfit=0.03), peaks / PEAK_PER_CONTRAST
    patches = Patches.around(image, positions, shadow.reach)
    patches = replace(patches, values=patches.values / units[:, None])
    starts = typical_balls(positions)[:, None]
    fit = fit_balls(patches, starts, patches.plane(), shadow, 6)
    balls = fit.balls[:, 0]
    roundness = 1 - fit.structure / np.maximum(max_structure * balls[:, CONTRAST], 1e-9)
    merits = np.maximum(roundness, 0) * np.log(np.minimum(significance / CHANCE, 10))
    kept = (merits > 0) & (abs(balls[:, SIZE]) < SAME_SIZE) & (balls[:, CONTRAST] > MIN_PEAK_SHARE)
    kept &= patches.valid.all(axis=1)
    raw = np.c_[unbinned(balls[:, :2], factor), balls[:, CONTRAST] * units, balls[:, SIZE]]
    return _Spots(raw[kept], merits[kept])


def _refined(
    cleaner: Cleaner,
    cleaned: dict[int, Array],
    correction: Correction,
    diameter: float,
    found: list[tuple[int, _Spots]],
    progress: Progress,
) -> Appearance:
    """Fit the shadow's size, softness and peak to the balls found."""
    balls = np.concatenate([spots.balls for _, spots in found])
    merits = np.concatenate([spots.merits for _, spots in found])

    def typical(values: Array) -> float:
        return float(np.quantile(values, 0.5, weights=merits**2, method="inverted_cdf"))

    diameter *= np.exp(typical(balls[:, SIZE]))
    binning = max(int(diameter / WORKING_DIAMETER), 1)
    unit = correction.unit * typical(balls[:, CONTRAST])
    correction = replace(correction, binning=binning, unit=unit)
    shadow = Shadow(float(diameter / binning / 2), misfit=0.02)

    images = []
    for view, spots in found:
        progress(0.95, "Estimating the markers' size and polarity")
        if len(spots.balls):
            starts = typical_balls(in_binned(spots.balls[:, :2], binning))
            patches = Patches.around(correction(cleaned[view]), starts[:, :2], shadow.reach)
            images.append((patches, with_neighbours(starts, shadow)))
    outcomes = []
    for softness in SOFTNESSES:
        trial = replace(shadow, softness=softness)
        fits = [fit_balls(patches, starts, patches.plane(), trial, 8) for patches, starts in images]
        outcomes.append(
            np.concatenate([np.c_[fit.misfit, fit.structure, fit.balls[:, 0, 2:]] for fit in fits])
        )
    best = int(np.argmin([merits**2 @ np.log(outcome[:, 0] + 1e-9) for outcome in outcomes]))
    misfit, structure, contrast, size = (typical(column) for column in outcomes[best].T)
    contrast = max(contrast, 0.1)
    return Appearance(
        cleaner,
        replace(correction, unit=unit * contrast),
        Shadow(shadow.radius * float(np.exp(size)), SOFTNESSES[best], max(misfit / contrast, 0.01)),
        structure / contrast,
        float(np.sort(merits)[-CLEAREST * len(found) :].sum() / (CLEAREST * len(found))),
    )
