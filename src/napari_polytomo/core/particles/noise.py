"""The noise around a particle, measured from the residual, and what stands above it.

A film's mottle, a detector's blur and detail that the model lacks all correlate neighbouring
pixels. Counting noise grows with the signal, and scan jitter with its slope. Predicting each
residual from its neighbours, and weighting what is left, makes χ² mean what it says.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..base.arrays import Array
from ..base.pixels import binned
from ..prepare.noise import median_sigma, pixel_detail
from .imaging import draw, share_views
from .kernels import CAUSAL
from .model import Model
from .windows import Windows

ON_PARTICLE = 0.15  # Of the peak.
NOISE_FLOOR = 2e-3  # Of the peak: the model's own error, which is all that noiseless images have.
# Of a view's mean variance. Few counts pass an opaque object, but the model errs there too.
QUIETEST = 0.05
RIDGE_BINS = 30  # A prediction from few bins is shrunk as if by this many that show none.
MOST_PREDICTED = 0.9  # The taps' sum. Nearer 1, a view's level and gain would be lost.
VARIANCE_ROUNDS = 8
FACET_WIDTH = 0.4  # Of the radius.
MOST_MOTTLE = 0.2  # Of the signal. A rougher background is objects that the model has missed.
OUTLINE = 0.3  # Of the peak: where the outline ends and the inside begins.
PATCH = 0.2  # Of a square as wide as a facet: the area over which a patch of contrast is even.
SIGNIFICANT = 2.0  # Misfit counts from this many of its standard errors.
# Diffraction changes within less, and a shape's projection little within more.
NEARBY_DEG = 5.0, 16.0
PATCH_SCALE = 0.12  # Of the radius.
STRUCTURE_SCALE = 0.06  # Of the radius: finer misfit than this moves nothing that is reported.


def weighted(windows: Windows, model: Model) -> Windows:
    """Return it with the noise that `model` leaves in them."""
    signal, own, residual = drawn = draw(model, windows)
    used = windows.used
    parts = share_views(lambda at: _noise(signal[at], residual[at], used[at]), windows)
    weights, kinds, taps, white = map(np.concatenate, zip(*parts, strict=True))
    # A few neighbours cannot predict a faint, wide mottle, and errors must grow by this much.
    side = max(2, round(FACET_WIDTH * model.solids[0].radius / windows.binning))
    variance = max(
        1.0, float(side**2 * (binned(white, side) ** 2).mean() / ((white**2).mean() + 1e-30))
    )
    left = misfit(windows, model, drawn)
    if "outlines" in model.effects:
        # Patches of contrast are errors in proportion to the signal, common to a facet's width.
        patches = structure(windows, replace(model, effects=frozenset()), drawn).clip(0) * side**2
        weights /= np.sqrt(1 + PATCH * patches[:, None, None] * (own * weights) ** 2)
    return replace(windows, weights=weights, kinds=kinds, taps=taps, variance=variance, misfit=left)


def _noise(signal: Array, residual: Array, used: Array) -> tuple[Array, ...]:
    """Return each view's weights, kinds and taps for `Windows`, and its whitened residual."""
    count = len(signal)
    peaks = np.maximum(signal.max(axis=(1, 2), keepdims=True), 1e-9)
    level = (signal / peaks).clip(0, 1)
    kinds = (level > ON_PARTICLE).astype(np.uint8)
    height, width = residual.shape[1:]
    earlier = _earlier(residual)
    earlier, left = earlier.reshape(count, height * width, -1), residual.reshape(count, -1).copy()
    floor = (NOISE_FLOOR * peaks[:, 0]) ** 2
    taps = np.zeros((count, 2, len(CAUSAL)), np.float32)
    for kind in (0, 1):
        where = ((kinds == kind) & used).reshape(count, -1)
        known, bins = earlier * where[..., None], where.sum(axis=1, keepdims=True)
        power = (left**2 * where).sum(axis=1, keepdims=True) / np.maximum(bins, 1)
        ridge = RIDGE_BINS * power + (bins + 1) * floor
        gram = known.mT @ known + ridge[..., None] * np.eye(len(CAUSAL))
        found = np.linalg.solve(gram, known.mT @ left[..., None])
        taps[:, kind] = (found / np.maximum(found.sum(axis=1, keepdims=True) / MOST_PREDICTED, 1))[
            ..., 0
        ]
        left -= (known @ taps[:, kind, :, None])[..., 0]

    slopes = [
        ndimage.uniform_filter(each**2, (1, 3, 3)).clip(0)
        for each in np.gradient(level, axis=(1, 2))
    ]
    features = np.stack([1 - level, level, *slopes], axis=1).reshape(count, 4, -1)
    seen, squares = used.reshape(count, 1, -1), left[:, None] ** 2 + floor[..., None]
    usual = squares.mean(axis=2, keepdims=True)
    shares, least = usual * [1, 1, 5, 5], floor[..., None] / 4 + QUIETEST * usual
    for _ in range(VARIANCE_ROUNDS):
        precision = seen / (shares @ features + least)
        shares *= ((squares * precision**2) @ features.mT + 1e-30) / (
            precision @ features.mT + 1e-30
        )
    weights = seen / np.sqrt(shares @ features + least)
    return (
        weights.reshape(used.shape).astype(np.float32),
        kinds,
        taps,
        (weights[:, 0] * left).reshape(used.shape),
    )


def _earlier(residual: Array) -> Array:
    """Return each bin's earlier neighbours."""
    height, width = residual.shape[1:]
    padded = np.pad(residual, [(0, 0), (2, 0), (2, 1)])
    return np.stack(
        [padded[:, 2 + y : 2 + y + height, 2 + x : 2 + x + width] for y, x in CAUSAL], axis=-1
    )


def structure(windows: Windows, model: Model, drawn: tuple[Array, ...] = ()) -> Array:
    """Return each view's smooth misfit beyond its noise, as a share of its signal, squared.

    Noise can make it negative. If the model rests on outlines, only the misfit there counts.
    """
    signal, own, residual = drawn or draw(model, windows)
    level, used = own / np.maximum(own.max(axis=(1, 2), keepdims=True), 1e-30), windows.used
    on = ndimage.maximum_filter(level > ON_PARTICLE / 2, (1, 3, 3)) & used
    sigma = max(0.7, STRUCTURE_SCALE * np.sqrt(on.sum(axis=(1, 2)).mean() / np.pi))
    passed = (1 - model.optics[0][:, None, None] * signal).clip(0, 1)
    judged = on
    if "outlines" in model.effects:
        judged = ndimage.maximum_filter(on, (1, 3, 3)) & used & (level < OUTLINE)
    each = own, residual, passed, on, judged, used
    parts = share_views(lambda at: _structure(sigma, len(on), *(a[at] for a in each)), windows)
    return np.concatenate(parts)


def misfit(windows: Windows, model: Model, drawn: tuple[Array, ...] = ()) -> float:
    """Return the `structure` of all views together, not squared."""
    return float(np.sqrt(max(structure(windows, model, drawn).mean(), 0)))


def persistence(windows: Windows, model: Model) -> float:
    """Return the correlation of the smooth misfit between nearby views, or 1 if none are near.

    A wrong shape leaves much the same in both, and diffraction contrast does not.
    """
    _, own, residual = draw(model, windows)
    gaps = np.degrees(np.arccos((model.rotations[:, 2] @ model.rotations[:, 2].T).clip(-1, 1)))
    pairs = (gaps > NEARBY_DEG[0]) & (gaps < NEARBY_DEG[1])
    if pairs.sum() < len(gaps):
        return 1.0
    sigma = PATCH_SCALE * model.solids[0].radius / windows.binning
    smooth = ndimage.gaussian_filter(residual, (0, sigma, sigma)) * own.clip(0)
    smooth = smooth.reshape(len(gaps), -1).astype(float)
    smooth /= np.linalg.norm(smooth, axis=1, keepdims=True) + 1e-30
    return float((smooth @ smooth.T)[pairs].mean())


def _structure(sigma: float, views: int, *images: Array) -> Array:
    own, residual, passed, on, judged, used = images
    off = ~ndimage.maximum_filter(on, (1, 5, 5)) & used
    smooth = ndimage.gaussian_filter(residual, (0, sigma, sigma)) ** 2
    detail = pixel_detail(np.pad(residual, [(0, 0), (1, 1), (1, 1)], "edge")) ** 2

    def mean(values: Array, where: Array) -> Array:
        return (values * where).sum(axis=(1, 2)) / np.maximum(where.sum(axis=(1, 2)), 1)

    # The film goes on under the particle, and counting noise adds to it there.
    counting = (mean(detail, judged) - mean(detail, off)) / (4 * np.pi * sigma**2)
    # A neighbour that is not in the model must not pass for film.
    typical = np.zeros(len(smooth))
    for view in np.flatnonzero(off.any(axis=(1, 2))):
        typical[view] = median_sigma(np.sqrt(smooth[view][off[view]])) ** 2
    film, power = np.minimum(mean(smooth, off), 1.5 * typical), mean(own**2, on)
    film = np.minimum(film, mean(detail, off) / (4 * np.pi * sigma**2) + MOST_MOTTLE**2 * power)
    through = mean(passed**2, judged)
    counting += (1 - through) * mean(detail, off) / (4 * np.pi * sigma**2)
    noise, area = through * film + counting, judged.sum(axis=(1, 2)).clip(1)
    chance = SIGNIFICANT * abs(noise) * np.sqrt(8 * np.pi * sigma**2 / (area * views))
    share = np.minimum(area / on.sum(axis=(1, 2)).clip(1), 1)
    return share * (mean(smooth, judged) - noise - chance) / np.maximum(power, 1e-30)
