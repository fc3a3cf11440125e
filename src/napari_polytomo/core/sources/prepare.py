"""Checked views of point sources, which need no clear background round the object."""

import hashlib
from collections.abc import Iterable

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.progress import Progress
from ..data.stack import MIN_VIEWS, Stack, spread_views
from ..prepare.background import without_padding
from ..prepare.noise import SPIKE_SIGMAS, without_hot_pixels
from ..prepare.views import BLANK, EXCLUDED, REPEATED, Views, excluded_mask, load_views
from .look import LOOK_VIEWS, blob_widths

PLAINLY = 3.0  # The ring round a blob has a seventh of its contrast, with the other sign.


def prepare_sources(stack: Stack, progress: Progress, exclude: Iterable[int] = ()) -> Views:
    """Views with bright spots of order one, without padding, blank views or repeated ones."""
    excluded = excluded_mask(exclude, stack.data.shape[0])
    images, noise, _ = load_views(stack, progress.part(0, 0.8), False, excluded)
    blank = np.ptp(images, axis=(1, 2)) == 0
    repeated = ~blank
    digests = [hashlib.sha1(image.tobytes()).digest() for image in images]
    repeated[np.unique(digests, return_index=True)[1]] = False
    kept = np.flatnonzero(~(blank | repeated))
    images = images if len(kept) == len(images) else images[kept]
    levels = np.zeros((len(kept), 3))
    for image, level in zip(images, levels, strict=True):
        image[:] = without_padding(image)
        level[0] = np.median(image[::3, ::3])
        image -= level[0]
    peak = max(images.max(initial=0), -images.min(initial=0))
    scale = 2.0 ** np.ceil(np.log2(peak)) if peak > 0 else 1.0
    images /= scale
    noise = noise[kept] / scale
    if _is_dark(images, noise, progress.part(0.8, 1)):
        images *= -1
        scale = -scale
    reasons = {EXCLUDED: excluded, BLANK: blank & ~excluded, REPEATED: repeated}
    views = Views(
        images=images,
        scale=float(scale),
        background=levels,
        noise=noise,
        block=max(stack.frame),
        masks=np.ones((len(kept), 1, 1), bool),
        block_noise=noise / max(stack.frame),
        centroids=np.zeros((len(kept), 2)),
        indices=kept,
        rejected={
            why: tuple(np.flatnonzero(at).tolist()) for why, at in reasons.items() if at.any()
        },
        notes=(),
    )
    if len(kept) < MIN_VIEWS:
        raise PolytomoError(
            f"{' '.join(views.problems)} That leaves {len(kept)} of the {MIN_VIEWS} views needed."
        )
    return views


def _is_dark(images: Array, noise: Array, tick: Progress) -> bool:
    """Whether the dark blobs of a few views outdo the bright ones."""
    contrasts = np.zeros(2)
    for view in spread_views(len(images), min(LOOK_VIEWS, len(images))):
        raw = images[view]
        for image in (without_hot_pixels(raw, SPIKE_SIGMAS * noise[view] + 1e-9), raw):
            contrasts += [blob_widths(sign * image, tick)[0] for sign in (1, -1)]
            if contrasts.any():
                break
        if contrasts.max() > PLAINLY * contrasts.min():
            break
    return bool(contrasts[1] > contrasts[0])
