"""Checked views of point sources, which need no clear background round the object."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.progress import Progress
from ..data.stack import Stack, spread_views
from ..prepare.background import without_padding
from ..prepare.clean import without_spikes
from ..prepare.views import BLANK, EXCLUDED, REPEATED, Views, excluded_mask, load_views
from .blobs import blob_widths
from .look import LOOK_VIEWS

PLAINLY = 3.0  # The ring round a blob has a seventh of its contrast, with the other sign.


def prepare_sources(stack: Stack, progress: Progress, exclude: Iterable[int] = ()) -> Views:
    """Views with bright spots of order one, without padding, blank views or repeated ones."""
    excluded = excluded_mask(exclude, stack.data.shape[0])
    images, noise, notes, doubts = load_views(stack, progress.part(0, 0.8), True, excluded)
    blank = np.ptp(images, axis=(1, 2)) == 0
    repeated = ~blank
    digests = [hashlib.sha1(image.tobytes()).digest() for image in images]
    repeated[np.unique(digests, return_index=True)[1]] = False
    count = len(images)
    views = Views(
        images=images,
        scale=1.0,
        background=np.zeros((count, 3)),
        noise=noise,
        block=max(stack.frame),
        masks=np.ones((count, 1, 1), bool),
        block_noise=noise / max(stack.frame),
        centroids=np.zeros((count, 2)),
        indices=np.arange(count),
        rejected={},
        notes=notes,
        doubts=doubts,
    ).without({EXCLUDED: excluded, BLANK: blank & ~excluded, REPEATED: repeated})
    images = views.images
    for image, level in zip(images, views.background, strict=True):
        image[:] = without_padding(image)
        level[0] = np.median(image[::3, ::3])
        image -= level[0]
    peak = max(images.max(), -images.min())
    scale = 2.0 ** np.ceil(np.log2(peak)) if peak > 0 else 1.0
    images /= scale
    views = replace(views, noise=views.noise / scale, block_noise=views.block_noise / scale)
    if _is_dark(images, views.noise, progress.part(0.8, 1)):
        images *= -1
        scale = -scale
    return replace(views, scale=float(scale))


def _is_dark(images: Array, noise: Array, tick: Progress) -> bool:
    """Whether the dark blobs of a few views outdo the bright ones."""
    contrasts = np.zeros(2)
    for view in spread_views(len(images), LOOK_VIEWS):
        raw = images[view]
        for image in (without_spikes(raw, noise[view]), raw):
            contrasts += [blob_widths(sign * image, tick)[0] for sign in (1, -1)]
            if contrasts.any():
                break
        if contrasts.max() > PLAINLY * contrasts.min():
            break
    return bool(contrasts[1] > contrasts[0])
