"""Where the object is in each view, and the background around it, from binned images."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..base.arrays import Array
from ..base.pixels import plane
from ..base.threads import in_batches
from .noise import MAD_TO_SIGMA, robust_sigma
from .objects import label_objects

SMOOTHING = (0, 1, 1)  # In bins, within each view.
SMOOTHED_NOISE = 1 / np.sqrt(4 * np.pi)  # What that smoothing leaves of white noise.
CORE_SIGMAS = 6.0  # A region is real if its peak is this far above the noise...
RIM_SIGMAS = 2.0  # ...and it extends to where it sinks to this.
FAINTEST = 1e-3  # Of the peak: where a noiseless object ends.
MARGIN_BINS = 2  # Thin tips fade into the noise before they end.
MIN_CORRELATION = 0.05  # Between neighbouring bins; less arises by chance.
BINS_AT_ONCE = 2**16  # In one batch of views: what stays in the cache.


@dataclass(frozen=True, eq=False)
class Support:
    """The object and its surroundings.

    Attributes
    ----------
    masks : (J, h, w) booleans
    background : (J, 3) array
        Level at the image centre and slopes along x and y.
    bin_noise : (J,) array
        That of white noise as strong as the background's over several bins.
    polarity
        +1 for a bright object and −1 for a dark one.
    """

    masks: Array
    background: Array
    bin_noise: Array
    polarity: int


def find_support(bins: Array, x: Array, y: Array) -> Support:
    """Separate object from background in (J, h, w) `bins` centred at columns x and rows y."""
    outside = np.ones(bins.shape, bool)
    outside[:, 2:-2, 2:-2] = False
    rim, count = outside[0].copy(), len(bins)
    background, noise, smooth = np.empty((count, 3)), np.empty(count), np.empty(bins.shape)
    masks, size = np.empty_like(outside), max(1, BINS_AT_ONCE // rim.size)

    def level(part: slice) -> Array:
        background[part] = _fit_planes(bins[part], outside[part], x, y)
        excess = bins[part] - plane(background[part], x, y)
        noise[part] = [robust_sigma(v[at]) for v, at in zip(excess, outside[part], strict=True)]
        ndimage.gaussian_filter(excess, SMOOTHING, mode="constant", output=smooth[part])
        return _correlation_sums(excess * outside[part], noise[part])

    def outline(part: slice) -> None:
        masks[part] = _outline(polarity * smooth[part], noise[part])

    for _ in range(2):
        power, shared = np.sum(in_batches(level, count, size), axis=0)
        if shared > 2 * MIN_CORRELATION * power:  # Such bins add up to more than independent ones.
            noise *= 1 + shared / power
        polarity = (
            1 if np.sign(smooth.max(axis=(1, 2)) + smooth.min(axis=(1, 2))).sum() >= 0 else -1
        )
        in_batches(outline, count, size)
        crowded = (~masks).sum(axis=(1, 2)) < rim.sum() / 2
        outside = np.where(crowded[:, None, None], rim, ~masks)
    return Support(masks, background, noise, polarity)


def crowded_support(bins: Array) -> Support:
    """Do the same for a frame so full of particles that its rim shows no background.

    The background is the more even end of the grey levels, since thickness varies on a particle.
    """
    least, low, middle, high, most = np.quantile(bins, [0.02, 0.14, 0.5, 0.86, 0.98], axis=(1, 2))
    polarity = 1 if np.median((most - high) - (low - least)) >= 0 else -1
    outer, inner = (least, low) if polarity > 0 else (most, high)
    level = (outer + inner) / 2
    masks = polarity * (bins - ((level + middle) / 2)[:, None, None]) > 0
    return Support(masks, np.outer(level, [1, 0, 0]), abs(inner - outer) / 2, polarity)


def _outline(smooth: Array, noise: Array) -> Array:
    faintest = FAINTEST * abs(smooth).max(axis=(1, 2))[:, None]
    limits = np.maximum(np.outer(noise, [RIM_SIGMAS, CORE_SIGMAS]) * SMOOTHED_NOISE, faintest)
    found = [label_objects(view, *each) > 0 for view, each in zip(smooth, limits, strict=True)]
    width = 2 * MARGIN_BINS + 1
    return ndimage.maximum_filter(found, (1, width, width))


def _correlation_sums(background: Array, noise: Array) -> Array:
    """Return the sums of the bins' squares, and of their products with their neighbours."""
    bins = np.where(abs(background) < 3 * noise[:, None, None], background, 0)
    shared = (bins[:, 1:] * bins[:, :-1]).sum() + (bins[..., 1:] * bins[..., :-1]).sum()
    return np.array([(bins**2).sum(), shared])


def _fit_planes(bins: Array, where: Array, x: Array, y: Array) -> Array:
    """Fit each view's plane to its inliers, since part of the object may lie in the region."""
    used = where.any(axis=0)
    rows, columns = np.nonzero(used)
    design = np.c_[np.ones(len(rows)), x[columns], y[rows]]
    pairs = (design[:, :, None] * design[:, None]).reshape(-1, 9)
    values, where = (a.reshape(len(a), -1).compress(used.ravel(), 1) for a in (bins, where))
    coefficients = _medians(values, where) * [1, 0, 0]
    for _ in range(2):
        misses = values - coefficients @ design.T
        near = where & (abs(misses) <= 3 * MAD_TO_SIGMA * _medians(abs(misses), where))
        inverses = np.linalg.pinv((near @ pairs).reshape(-1, 3, 3), 1e-12, hermitian=True)
        coefficients += (inverses @ (near * misses @ design)[..., None])[..., 0]
    return coefficients


def _medians(values: Array, where: Array) -> Array:
    """Return the (J, 1) medians of each row's chosen values."""
    middle = (where.sum(axis=1, keepdims=True) - [1, 0]) // 2
    ordered = np.sort(np.where(where, values, np.inf))
    return np.take_along_axis(ordered, middle, 1).mean(axis=1, keepdims=True)
