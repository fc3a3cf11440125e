"""Predicting the views of a specimen with empty space on both sides from a coarse volume.

All slices across the axis share one linear model, so the volume is eliminated from the normal
equations (variable projection). That ties views together over any range of angles, as an outline
needs, but costs too much for fine detail.
"""

import numpy as np
from scipy import linalg, ndimage

from ..base.arrays import Array
from ..base.progress import Tick
from .levels import Level, Views, grid
from .poses import ANGLE, Evidence, Poses

SMOOTHING, BLOB = 0.65, 0.8  # Gaussian widths of the samples and the volume's elements, in steps.
MARGIN = 2  # Samples beyond the volume on each side, which show the background.
RIDGE = 2e-4  # Of the mean diagonal. More prefers a round specimen, and so bends the angles.
MOST_ROWS, BAND_ROWS, SKETCH = 64, 6, 12
MOST_GAIN = 4.0
FIELDS = 7  # What changes a view: its three parameters, the axis, and its gain, level and ramp.
EMPTY = 0.06  # Of the most detail at any distance from the axis; less is empty space.
ROOM = 1.15  # On the radius, for faint outlying parts. The frame's edge must stay beyond that.
SLIGHT = 3e-4  # Of the views' variance: a misfit that any real scan may have.
OVERCOUNT = 6.0  # Smoothing makes this many neighbouring samples count as one.


class Volume:
    """A cylinder of `radius` px and `side` elements across, and each view's grey scale."""

    def __init__(self, views: Views, poses: Poses, radius: float, side: int) -> None:
        self.step, self.reach = float(2 * radius / side), radius
        self.columns = self.step * (np.arange(-MARGIN, side + MARGIN, dtype="f4") - (side - 1) / 2)
        x, z = (each.ravel() for each in np.meshgrid(self.columns, self.columns))
        self.elements = np.array([x, z], np.float32)[:, np.hypot(x, z) <= radius]
        self.views = views.plain(self.step / 2)
        self.rows, self.weights = _seen_rows(views.missing, poses, radius, self.step)
        # The curvature is taken from a few random mixtures of the rows, which cost far less.
        mixtures = np.linalg.qr(np.random.default_rng(0).normal(size=(len(self.rows), SKETCH))).Q
        self.sketch = (mixtures * np.sqrt(len(mixtures) / mixtures.shape[1])).astype(np.float32)
        data, self.ramp = self._samples(poses)[0], self.columns[:, None] / self.columns[-1]
        left, right = np.median(data[:, [0, -1]], axis=2).T
        levels, ramps = (left + right) / 2, (right - left) / 2
        background = levels[:, None, None] + ramps[:, None, None] * self.ramp
        gains = abs(data - background).mean(axis=(1, 2)) + 1e-30
        self.greys = np.c_[(gains / np.median(gains)).clip(1 / MOST_GAIN, MOST_GAIN), levels, ramps]
        self.lift: Array | float = 0.0

    def weigh(self, poses: Poses, tick: Tick) -> Evidence:
        """Return the evidence at these poses."""
        tick()
        count, side = len(poses.angles), len(self.columns)
        gains, levels, ramps = self.greys.T.astype(np.float32)[..., None, None]
        data, rising = self._samples(poses)
        data, rising = (data - levels - ramps * self.ramp) / gains, rising / gains
        data -= self.lift + data[:, [0, -1]].mean(axis=(0, 1))  # Lighting varies along the axis.
        blobs, slopes, speeds, zooms = self._projector(poses)
        flat = blobs.reshape(count * side, -1)
        gram = flat.T @ flat
        gram[np.diag_indices_from(gram)] += RIDGE * gram.diagonal().mean()
        lower = linalg.cholesky(gram, lower=True, check_finite=False)
        both = flat.T @ np.concatenate([data, rising], axis=2).reshape(count * side, -1)
        volume, rise = np.hsplit(linalg.cho_solve((lower, True), both, check_finite=False), 2)
        fitted, rising, moved = blobs @ volume, blobs @ rise, slopes @ volume
        if poses.convergence:
            # A cone's rays cross the slices. That is taken from the next data, to first order.
            rise = ndimage.gaussian_filter1d(rise, SMOOTHING, axis=1) * self.rows
            self.lift = blobs @ ((1 / zooms - 1).mT * rise)
        turned = -rising * self.columns[:, None] - moved * self.rows
        fields = [moved, -rising, (slopes * speeds) @ volume, turned, fitted, 1, self.ramp]
        changes = np.stack(np.broadcast_arrays(*fields), axis=1, dtype=np.float32) * self.weights
        misses = (data - fitted) * self.weights

        tick()
        whitened = linalg.solve_triangular(lower, flat.T, lower=True, check_finite=False)
        mixed = (changes @ self.sketch).swapaxes(2, 3)
        absorbed = mixed.reshape(count, -1, side) @ whitened.T.reshape(count, side, -1)
        mixed, absorbed = mixed.reshape(count, FIELDS, -1), absorbed.reshape(FIELDS * count, -1)
        products = linalg.block_diag(*(mixed @ mixed.mT)).astype(float) - absorbed @ absorbed.T
        spare = count * side - np.einsum("ij,ij", whitened, whitened, dtype=float)
        noise = np.sum(misses**2, dtype=float) / (spare * np.sum(self.weights**2)) + 1e-30

        pulls = (changes * misses[:, None]).sum(axis=2, dtype=float)
        # Real misfit is correlated, so the weight comes from how much bands of rows disagree.
        bands = np.add.reduceat(pulls[:, ANGLE], np.arange(0, len(self.rows), BAND_ROWS), axis=1)
        expected = products.diagonal()[ANGLE::FIELDS].sum() + 1e-30
        variance = max(OVERCOUNT * noise, bands.var(axis=1).sum() * bands.shape[1] / expected)
        # All views share the axis's angle, and their grey scales come last.
        pose, axis, grey = np.split(np.eye(FIELDS * count).reshape(-1, count, FIELDS), [3, 4], 2)
        tie = np.c_[pose.reshape(-1, 3 * count), axis.sum(axis=1), grey.reshape(-1, 3 * count)]
        curvature = tie.T @ products @ tie / variance
        of_gains = curvature[3 * count + 1 :: 3, 3 * count + 1 :: 3]
        of_gains += of_gains.trace()  # This holds their sum, or all would fall.
        detail = np.mean(((data - data.mean()) * self.weights) ** 2) + 1e-30
        roughness = np.median(np.mean(np.diff(data * self.weights, 2, axis=0) ** 2, (1, 2))) / 6
        return Evidence(
            pulls.sum(axis=2).ravel() @ tie / variance,
            curvature,
            np.tile([0.2, *[float(data.std()) + 1e-30] * 2], count),
            -float(np.log(noise)),
            (misses**2).sum(axis=(1, 2)) / (detail * data[0].size),
            float(noise * np.mean(self.weights**2) / (roughness + SLIGHT * detail)),
        )

    def move(self, step: Array, poses: Poses) -> None:
        """Change the gains, levels and ramps."""
        self.greys += step.reshape(-1, 3) * self.greys[:, :1]

    def _projector(self, poses: Poses) -> tuple[Array, Array, Array, Array]:
        """Return each element's (J, columns, N) image, its slope, its speed with angle and zoom."""
        cos, sin = (f(poses.angles).astype(np.float32)[:, None, None] for f in (np.cos, np.sin))
        (x, z), convergence = self.elements, float(poses.convergence)
        across, depths = x * cos + z * sin, z * cos - x * sin
        zooms = 1 / np.maximum(1 + convergence * depths, 0.1)
        widths = BLOB * self.step * zooms
        gaps = (self.columns[:, None] - across * zooms) / widths
        blobs = np.exp(-0.5 * np.minimum(gaps * gaps, 30))
        speeds = zooms * (depths + convergence * zooms * across**2)
        return blobs, gaps * blobs / widths, speeds, zooms

    def _samples(self, poses: Poses) -> tuple[Array, Array]:
        """Return the smoothed (J, columns, rows) upright views, and their slope along the axis."""
        fine, places, kernels = self.views.binning, [], []
        for at in (self.columns, self.rows):
            width = SMOOTHING * (at[1] - at[0])
            places.append(np.arange(at[0] - 3 * width, at[-1] + 3 * width + fine, fine))
            gaps = (places[-1] - at[:, None]) / width
            kernel = np.exp(-0.5 * gaps**2)
            kernel /= kernel.sum(axis=1, keepdims=True)
            slope = kernel * (gaps - np.vecdot(kernel, gaps)[:, None]) / width
            kernels.append(np.array([kernel, slope], np.float32))
        matrices = poses.upright() @ grid(np.array([places[0][0], places[1][0]]), fine)
        canvas = self.views.sampled(matrices, (len(places[1]), len(places[0])))
        canvas = kernels[0][0] @ canvas.mT
        return canvas @ kernels[1][0].T, canvas @ kernels[1][1].T


def bounding_radius(views: Views, poses: Poses) -> float | None:
    """Return how far the specimen reaches from the axis, or None if it leaves the frame's sides."""
    level, count = views.detail(0, background=2.0), len(poses.angles)
    reach = int(max(views.frame) / 2 / level.binning) + 1
    places = np.arange(-reach, reach + 1) * level.binning
    matrices = poses.upright() @ grid(places[[0, 0]], level.binning)
    inside = level.covers(matrices, (len(places), len(places)))
    power = level.sampled(matrices, inside.shape[1:]) ** 2 * inside
    # Runs of views average out the noise, and keep what only some angles show.
    power, seen = (
        ndimage.uniform_filter1d(x.sum(axis=1) * 1.0, count // 6 + 1, axis=0)
        for x in (power, inside)
    )
    is_seen = seen.mean(axis=0) > 0.5 * seen.mean(axis=0).max()
    power = (power / np.maximum(seen, 0.5 * seen.max())).max(axis=0)
    power, places = power[is_seen], places[is_seen]
    loud = power > power.min() + EMPTY * np.ptp(power)
    if power[[0, -1]].max() > 2 * EMPTY * power.max() or not loud.any():
        return None
    least = abs(places[loud]).max() + level.binning
    return float(max(least, min(ROOM * least, abs(places[[0, -1]]).min() / ROOM)))


def _seen_rows(missing: Level, poses: Poses, radius: float, step: float) -> tuple[Array, Array]:
    """Return the places along the axis that all views see, and a weight for each."""
    reach = max(missing.frame) / 2
    rows = np.arange(-reach, reach, step)
    matrices = poses.upright() @ grid(np.array([-0.7 * radius, -reach]), step)
    lost = missing.sampled(matrices, (len(rows), int(1.4 * radius / step) + 1))
    weights = 1 / (1 + (4 * lost.mean(axis=2).sum(axis=0)) ** 2)
    weights = np.min([np.roll(weights, shift) for shift in (-1, 0, 1)], axis=0)
    first, last = rows[weights >= 0.2 * weights.max()][[0, -1]]
    count = int(np.clip((last - first) / step + 1, 2, MOST_ROWS))
    kept = np.linspace(first, max(last, first + step), count)
    return kept.astype("f4"), np.interp(kept, rows, weights / weights.max()).astype("f4")
