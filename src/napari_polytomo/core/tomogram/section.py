"""Where a flat specimen lies: the depth at which the views' fine detail comes into register."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from ..base.progress import Progress
from ..base.reading import runs
from ..prepare.noise import median_sigma
from .fbp import BATCH_VIEWS
from .slab import Slab

DETAIL = (0.8, 2.0)  # Sigmas of the band-pass filter, in binned pixels.
LOUDEST = 2.0  # Times the typical detail; so that a few beads do not drown a faint specimen.
MIN_COVERAGE = 0.5  # The share of the views that a voxel must be in to have a say.
PATCHES = 12  # Along each side of the section.
MAX_TILT_DEG = 35.0
FAINTEST = 0.12  # Of the most detail at any depth: less is the blur of the missing wedge.
CLEAR_SIGMAS = 6.0
SPANNING = 0.15  # A section has this share of its mean detail at both sides of the frame.


@dataclass(frozen=True, eq=False)
class Section:
    """Matter between the planes ``z = slopes @ (x, y) + faces``, px from the orbit's centre.

    It `spans` the frame if it reaches both sides, unlike a needle or a particle.
    """

    slopes: Array
    faces: Array
    spans: bool

    @property
    def turn(self) -> Array:
        """The (3, 3) least rotation that lays it flat."""
        return np.asarray(Rotation.align_vectors([0, 0, 1], [*-self.slopes, 1])[0].as_matrix())

    @property
    def thickness(self) -> float:
        """Along its normal, px."""
        return float(np.ptp(self.faces) * self.turn[2, 2])


def find_section(slab: Slab, progress: Progress) -> Section | None:
    """Return the layer that holds the detail in a coarse whole volume, if there is a clear one."""
    slab = replace(slab, radius=float(np.hypot(slab.zs[-1], slab.xs[-1])) + 1)
    agreement, counted = _agreement(slab, progress)
    if not counted.any():
        return None
    edges = [np.arange(min(PATCHES, n)) * n // min(PATCHES, n) for n in counted.shape[1:]]
    sums, counts = (
        np.add.reduceat(np.add.reduceat(each, edges[0], 1), edges[1], 2)
        for each in (agreement * counted, counted.astype(int))
    )
    x, y = (
        np.add.reduceat(at, first) / np.diff(first, append=len(at))
        for at, first in zip((slab.xs, slab.ys), edges, strict=True)
    )

    def depths(slopes: Array) -> Array:
        return np.arange(len(slab.zs))[:, None, None] - slopes[0] * x[:, None] - slopes[1] * y

    def by_depth(values: Array, slopes: Array) -> Array:
        at = np.clip(depths(slopes) + 1, 0, len(slab.zs) + 1).ravel()
        low, part, size = at.astype(int), at % 1, len(slab.zs) + 3
        total = np.bincount(low, values.ravel() * (1 - part), size)
        total += np.bincount(low + 1, values.ravel() * part, size)
        return np.asarray(ndimage.gaussian_filter1d(total[1:-2], 1.0))

    slopes = np.zeros(2)
    for reach in (MAX_TILT_DEG, MAX_TILT_DEG / 3, MAX_TILT_DEG / 15):
        for axis in range(1 + (len(y) > 2)):
            trials = np.tile(slopes, (31, 1))
            trials[:, axis] += np.tan(np.radians(np.linspace(-reach, reach, len(trials))))
            slopes = max(trials, key=lambda trial: np.sum(by_depth(sums, trial) ** 2))
    weights = by_depth(counts, slopes)
    profile = by_depth(sums, slopes) / np.maximum(weights, weights.max() / 2 or 1)
    # Patches disagree by chance where there is nothing, and the mean of all is so much steadier.
    patches = (sums / np.maximum(counts, 1))[counts > 0]
    chance = median_sigma(patches) / np.sqrt(len(x) * len(y))
    if not profile.max() > CLEAR_SIGMAS * chance:
        return None
    least = max(FAINTEST * profile.max(), CLEAR_SIGMAS / 2 * chance)
    first, last = np.flatnonzero(profile > least)[[0, -1]]
    inside = (first <= depths(slopes)) & (depths(slopes) <= last)
    across = (sums * inside).sum(axis=(0, 2)) / np.maximum((counts * inside).sum(axis=(0, 2)), 1)
    spans = min(across[:2].mean(), across[-2:].mean()) > SPANNING * across.mean()
    return Section(slopes, (slab.zs[[first, last]] + [-0.5, 0.5]) * slab.binning, bool(spans))


def _agreement(slab: Slab, progress: Progress) -> tuple[Array, Array]:
    """Return the mean product of two views' detail at each (Z, X, Y) voxel, and where it counts."""
    sums, squares, counts = slab.empty(), slab.empty(), slab.empty()
    for batch in runs(len(slab.views), BATCH_VIEWS):
        progress(batch.start / len(slab.views), "Finding the section")
        views, measured = slab.read(batch)
        fine, wide = (ndimage.gaussian_filter1d(views, sigma, axis=1) for sigma in DETAIL)
        measured = ndimage.minimum_filter1d(measured, 5, axis=1)
        detail = fine - wide
        if len(slab.ys) > PATCHES:  # The edges of padding run along the axis, and agree by chance.
            detail -= ndimage.gaussian_filter1d(detail, DETAIL[1], axis=2)
        detail *= measured
        for view, seen in zip(detail, measured, strict=True):
            typical = np.sqrt(np.mean(view[seen] ** 2)) if seen.any() else 0
            view[:] = np.tanh(view / (LOUDEST * typical or 1))
        slab.back_project(detail, batch, sums)
        slab.back_project(detail**2, batch, squares)
        slab.back_project(measured.astype("f4"), batch, counts)
    pairs = np.maximum(counts * (counts - 1), 1)
    return (sums**2 - squares) / pairs, counts > MIN_COVERAGE * len(slab.views)
