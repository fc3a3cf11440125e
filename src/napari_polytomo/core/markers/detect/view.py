"""Finding and measuring the balls in one view, once their appearance is known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, Frame
from ...base.pixels import binned
from ...prepare.clean import Cleaner
from .correction import Correction
from .fit import (
    CONTRAST,
    MAX_NEIGHBOURS,
    SIZE,
    BallFit,
    Patches,
    Shadow,
    fit_balls,
    typical_balls,
    with_neighbours,
)

MAX_MARKERS = 400  # In a view; the strongest are kept.
SEARCH_RADIUS = 1.7  # px; the search runs on an image binned down to balls no smaller than this.
PEAK_PER_CONTRAST = 0.2  # What `blob_peaks` gives for a ball of unit peak, about.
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
class Candidates:
    """One view's patches, the (N, M, 4) balls guessed in them, and the binned view's shape."""

    patches: Patches
    starts: Array
    frame: Frame


@dataclass(frozen=True, eq=False)
class Appearance:
    """What the markers look like: after `correction`, like `shadow` with a peak of about 1."""

    cleaner: Cleaner
    correction: Correction
    shadow: Shadow
    structure: float
    """What a fit to a lone marker typically leaves, as `BallFit.structure`."""
    merit: float
    """How round and how significant the clearest markers are, from 0 to 2.3."""

    @property
    def diameter(self) -> float:
        """In px of the raw views."""
        return 2 * self.shadow.radius * self.correction.binning

    def search(self, image: Array) -> Candidates:
        """The spots in a cleaned view that may be markers."""
        working = self.correction(image)
        factor = max(int(self.shadow.radius / SEARCH_RADIUS), 1)
        positions, peaks, _ = blob_peaks(
            binned(working, factor),
            self.shadow.radius / factor,
            MAX_MARKERS,
            MIN_SIGNIFICANCE,
            floor=0.8 * MIN_CONTRAST * PEAK_PER_CONTRAST,
        )
        return self._candidates(working, unbinned(positions, factor), peaks / PEAK_PER_CONTRAST)

    def measure(self, views: Sequence[Candidates]) -> list[Array]:
        """For each view, (n, 3) markers: raw pixel x and y, and relative contrast.

        Views are fitted together because a few patches are too little work for one call.
        """
        patches = Patches.joined([view.patches for view in views])
        owners = np.repeat(np.arange(len(views)), [len(view.starts) for view in views])
        starts = np.full((len(owners), MAX_NEIGHBOURS + 1, 4), np.nan)
        for index, view in enumerate(views):
            starts[owners == index, : view.starts.shape[1]] = view.starts
        balls = np.full((len(owners), 2, 4), np.nan)
        counts = np.isfinite(starts[..., 0]).sum(axis=1)
        for count in np.unique(counts):
            alike = np.flatnonzero(counts == count)
            balls[alike] = self._fit(patches[alike], starts[alike, :count], blind=True)
        found = []
        for index, view in enumerate(views):
            own = np.concatenate(balls[owners == index].swapaxes(0, 1))
            own = own[self._is_whole(own, view.frame)]
            found.append(self._in_raw_pixels(_distinct(own, self.shadow)))
        return found

    def confirm(self, image: Array, expected: Array) -> Array:
        """(n, 3) as `measure`, for markers expected at (n, 2) pixel positions; NaN where absent."""
        positions = in_binned(expected, self.correction.binning)
        view = self._candidates(self.correction(image), positions, np.ones(len(positions)))
        balls = self._fit(view.patches, view.starts, blind=False)[:, 0]
        balls[~self._is_whole(balls, view.frame)] = np.nan
        return self._in_raw_pixels(balls)

    def _candidates(self, working: Array, positions: Array, contrasts: Array) -> Candidates:
        starts = with_neighbours(np.c_[positions, contrasts, 0 * contrasts], self.shadow)
        patches = Patches.around(working, positions, self.shadow.reach)
        return Candidates(patches, starts, working.shape)

    def _is_whole(self, balls: Array, frame: Frame) -> Array:
        margins = np.minimum(balls[:, :2], np.array(frame[::-1]) - 1 - balls[:, :2])
        return margins.min(axis=1) > MIN_MARGIN * self.shadow.radius

    def _fit(self, patches: Patches, starts: Array, blind: bool) -> Array:
        """(N, 2, 4) each patch's own ball and one hiding beside it; NaN where there is none."""
        shadow = self.shadow
        fit = fit_balls(patches, starts, patches.plane(), shadow, 5)
        balls, misfit, structure = fit.balls[:, 0].copy(), fit.misfit, fit.structure
        hidden = np.full_like(balls, np.nan)
        plain = max(1.5 * self.structure, PLAIN_STRUCTURE)
        odd = np.flatnonzero((structure > plain) & (balls[:, CONTRAST] > MIN_CONTRAST / 2))
        if len(odd):
            normals = _edge_normals(patches[odd], fit.balls[odd], shadow)
            on_edge = fit_balls(patches[odd], fit.balls[odd], patches[odd].edge(normals), shadow, 3)
            better = on_edge.misfit < BETTER * misfit[odd]
            balls[odd[better]] = on_edge.balls[better, 0]
            misfit[odd[better]] = on_edge.misfit[better]
            structure[odd[better]] = on_edge.structure[better]
        mass = fit.balls[:, 0, CONTRAST] * np.exp(2 * fit.balls[:, 0, SIZE])
        heavy = np.flatnonzero((mass > HEAVY) & (structure > plain / 2) & blind)
        if len(heavy):
            pair = _fit_pair(
                patches[heavy], BallFit(fit.balls[heavy], fit.residuals[heavy]), shadow
            )
            first, second = pair.balls[:, 0], pair.balls[:, 1]
            better = (
                (pair.misfit < BETTER * misfit[heavy])
                & (np.minimum(first, second)[:, CONTRAST] > 1.5 * MIN_CONTRAST)
                & (np.maximum(abs(first), abs(second))[:, SIZE] < MAX_SIZE_CHANGE)
                & (np.hypot(*(first - second)[:, :2].T) > MIN_SEPARATION * shadow.radius)
            )
            balls[heavy[better]], hidden[heavy[better]] = first[better], second[better]
            structure[heavy[better]] = pair.structure[better]
        # Where a marker is expected, half the contrast will do if it stands clear of the noise.
        faintest = np.clip(
            MIN_SIGNIFICANCE * misfit / shadow.radius, MIN_CONTRAST / 2, MIN_CONTRAST
        )
        plausible = (
            (balls[:, CONTRAST] > (MIN_CONTRAST if blind else faintest))
            & (abs(balls[:, SIZE]) < MAX_SIZE_CHANGE)
            & (structure < max(MAX_STRUCTURE, 3 * self.structure) * balls[:, CONTRAST])
            & (np.hypot(*(balls - starts[:, 0])[:, :2].T) < MAX_DRIFT * shadow.radius)
        )
        return np.stack([np.where(plausible[:, None], balls, np.nan), hidden], axis=1)

    def _in_raw_pixels(self, balls: Array) -> Array:
        return np.c_[unbinned(balls[:, :2], self.correction.binning), balls[:, CONTRAST]]


def unbinned(positions: Array, factor: int) -> Array:
    """Pixel positions in a binned image as positions in the original."""
    return (positions + 0.5) * factor - 0.5


def in_binned(positions: Array, factor: int) -> Array:
    """The inverse of `unbinned`."""
    return (positions + 0.5) / factor - 0.5


def blob_peaks(
    image: Array, radius: float, limit: int, significance: float, floor: float = 0.0
) -> tuple[Array, Array, Array]:
    """The strongest round bright spots: (n, 2) pixel positions, (n,) peaks and significances.

    A spot curves downwards in every direction, so its strength is the weaker of the two
    principal curvatures, which is near zero on edges and ridges.
    """
    from .kernels import smoothed, weaker_curvature

    sigma = 0.6 * radius
    taps = np.exp(-0.5 * (np.arange(-int(3 * sigma + 0.5), int(3 * sigma + 0.5) + 1) / sigma) ** 2)
    smooth = smoothed(image, (sigma * taps / taps.sum()).astype(np.float32))
    strength = np.zeros_like(smooth)
    weaker_curvature(smooth, strength)
    flat, stride = smooth.ravel(), smooth.size // 4000 * 2 + 1
    sample = abs(2 * flat[1:-1:stride] - flat[:-2:stride] - flat[2::stride])
    sample = sample[sample != 0]  # Saturated or padded areas say nothing about the noise.
    noise = float(np.median(sample)) if len(sample) else np.inf

    above = np.flatnonzero(strength > max(floor, significance * noise))
    down, right = np.divmod(np.arange(9), 3)
    around = strength.ravel()[above[:, None] + (down - 1) * strength.shape[1] + right - 1]
    kept = np.flatnonzero(around.argmax(axis=1) == 4)
    kept = kept[np.argsort(-around[kept, 4], kind="stable")[:limit]]
    weights = np.maximum(around[kept], 0)
    rows, columns = np.divmod(above[kept], strength.shape[1])
    within = weights @ np.array([right - 1, down - 1]).T / weights.sum(axis=1, keepdims=True)
    peaks = around[kept, 4].astype(float)
    return np.stack([columns, rows], axis=1) + within, peaks, peaks / noise


def _edge_normals(patches: Patches, balls: Array, shadow: Shadow) -> Array:
    """(N, 2) the direction in which the background around each patch's balls changes."""
    pixels = patches.centres[:, :, None] + patches.offsets.astype(int)
    squared = ((pixels[:, None] - balls[:, :, :2, None]) ** 2).sum(axis=2)
    outside = ~(squared < (shadow.radius + 1.5) ** 2).any(axis=1)
    mean = (patches.slopes * outside).sum(axis=1) / np.maximum(outside.sum(axis=1), 1)
    angles = np.angle(((patches.slopes - mean[:, None]) ** 2 * outside).sum(axis=1)) / 2
    return np.c_[np.cos(angles), np.sin(angles)]


def _fit_pair(patches: Patches, single: BallFit, shadow: Shadow) -> BallFit:
    """Refit with each patch's own ball split in two, along the way that its residual stretches."""
    own = single.balls[:, 0]
    offsets = [1, 1j] @ patches.offsets - ((own[:, :2] - patches.centres) @ [1, 1j])[:, None]
    window = np.exp(-((abs(offsets) / shadow.radius) ** 2) / 2)
    angles = np.angle((single.residuals * window * offsets**2).sum(axis=1)) / 2
    step = 0.55 * shadow.radius * np.c_[np.cos(angles), np.sin(angles)]
    halves = [typical_balls(own[:, :2] + side * step) for side in (1, -1)]
    starts = np.concatenate([np.stack(halves, axis=1), single.balls[:, 1:]], axis=1)
    return fit_balls(patches, starts, patches.plane(), shadow, 7)


def _distinct(balls: Array, shadow: Shadow) -> Array:
    """Without the later of two fits that ended on the same ball."""
    distances = np.linalg.norm(balls[:, None, :2] - balls[:, :2], axis=-1)
    return balls[~np.tril(distances < MIN_SEPARATION * shadow.radius, -1).any(axis=1)]
