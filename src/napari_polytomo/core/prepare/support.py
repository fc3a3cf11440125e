"""Where the object is in each view, and the background around it, from binned images."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..base.arrays import Array
from ..base.pixels import plane
from .noise import MAD_TO_SIGMA, robust_sigma

SMOOTHING = (0, 1, 1)  # In blocks, within each view.
SMOOTHED_NOISE = 1 / np.sqrt(4 * np.pi)  # What that smoothing leaves of white noise.
CORE_SIGMAS = 6.0  # A region is real if its peak is this far above the noise...
RIM_SIGMAS = 2.0  # ...and it extends to where it sinks to this.
FAINTEST = 1e-3  # Of the peak: where a noiseless object ends.
MARGIN_BLOCKS = 2  # Thin tips fade into the noise before they end.
MIN_CORRELATION = 0.05  # Between neighbouring blocks; less arises by chance.
WITHIN_VIEW = np.pad(np.ones((1, 3, 3), bool), [(1, 1), (0, 0), (0, 0)])


@dataclass(frozen=True, eq=False)
class Support:
    """The object and its surroundings.

    Attributes
    ----------
    masks : (J, h, w) booleans
    background : (J, 3) array
        Level at the image centre and slopes along x and y.
    block_noise : (J,) array
        That of white noise as strong as the background's over several blocks.
    polarity
        +1 for a bright object and −1 for a dark one.
    """

    masks: Array
    background: Array
    block_noise: Array
    polarity: int


def find_support(blocks: Array, x: Array, y: Array) -> Support:
    """Separate object from background in (J, h, w) `blocks` centred at columns x and rows y."""
    outside = np.ones(blocks.shape, bool)
    outside[:, 2:-2, 2:-2] = False
    rim = outside.copy()
    for _ in range(2):
        background = np.array(
            [_fit_plane(*pair, x, y) for pair in zip(blocks, outside, strict=True)]
        )
        excess = blocks - plane(background, x, y)
        noise = np.array([robust_sigma(view[at]) for view, at in zip(excess, outside, strict=True)])
        noise *= _correlation_gain(excess * outside, noise)
        smooth = ndimage.gaussian_filter(excess, SMOOTHING, mode="constant")
        highest, lowest = smooth.max(axis=(1, 2)), smooth.min(axis=(1, 2))
        polarity = 1 if np.sign(highest + lowest).sum() >= 0 else -1
        smooth *= polarity
        faintest = FAINTEST * np.maximum(highest, -lowest)
        core, edge = (
            smooth > np.maximum(sigmas * SMOOTHED_NOISE * noise, faintest)[:, None, None]
            for sigmas in (CORE_SIGMAS, RIM_SIGMAS)
        )
        labels, count = ndimage.label(edge, WITHIN_VIEW)
        real = np.bincount(labels[core], minlength=count + 1) > 0
        width = 2 * MARGIN_BLOCKS + 1
        masks = ndimage.maximum_filter(real[labels], (1, width, width))
        crowded = (~masks).sum(axis=(1, 2)) < rim[0].sum() / 2
        outside = np.where(crowded[:, None, None], rim, ~masks)
    return Support(masks, background, noise, polarity)


def _correlation_gain(background: Array, noise: Array) -> float:
    """How much more than independent blocks these add up to, when neighbours share noise."""
    limit = 3 * noise[:, None, None]
    blocks = np.where(abs(background) < limit, background, 0)
    power = (blocks**2).sum()
    shared = (blocks[:, 1:] * blocks[:, :-1]).sum() + (blocks[..., 1:] * blocks[..., :-1]).sum()
    return 1 + shared / power if shared > 2 * MIN_CORRELATION * power else 1.0


def _fit_plane(blocks: Array, where: Array, x: Array, y: Array) -> Array:
    """Refitted to its own inliers, since part of the object may lie in the region."""
    rows, columns = np.nonzero(where)
    design, values = np.c_[np.ones(len(rows)), x[columns], y[rows]], blocks[where]
    coefficients = np.array([np.median(values), 0, 0])
    for _ in range(2):
        misses = values - design @ coefficients
        near = abs(misses) <= 3 * MAD_TO_SIGMA * np.median(abs(misses))
        coefficients += np.linalg.lstsq(design[near], misses[near])[0]
    return coefficients
