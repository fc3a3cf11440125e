"""Checked views of point sources, which need no clear background, and the spots of each."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.budget import Budget
from ..base.errors import PolytomoError
from ..base.progress import Progress
from ..data.kernel import Kernel
from ..data.points import Detections
from ..data.remark import Remark
from ..data.stack import Stack, spread_views
from ..prepare.background import without_padding
from ..prepare.clean import without_spikes
from ..prepare.views import BLANK, EXCLUDED, REPEATED, Views, excluded_mask, load_views
from .detect import blob_widths
from .model import SourceImages
from .psf import MENDABLE_SIGMA, NO_SPOTS, PSF_VIEWS, choose_psf

PLAINLY = 3.0  # The ring round a blob has a seventh of its contrast, with the other sign.
QUIETEST = 1e-4  # Of the brightest pixel: views with less noise than this are weighted alike.


def prepare_sources(stack: Stack, progress: Progress, exclude: Iterable[int] = ()) -> Views:
    """Return views with bright spots of order one, less padding and blank or repeated views."""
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
        binning=max(stack.frame),
        masks=np.ones((count, 1, 1), bool),
        bin_noise=noise / max(stack.frame),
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
    noise = views.noise / scale
    sign = -1 if _is_dark(images, noise, progress.part(0.8, 1)) else 1
    images *= sign
    return replace(views, scale=float(sign * scale), noise=noise)


def _is_dark(images: Array, noise: Array, tick: Progress) -> bool:
    """Return whether the dark blobs of a few views outdo the bright ones."""
    contrasts = np.zeros(2)
    for view in spread_views(len(images), PSF_VIEWS):
        raw = images[view]
        for image in (without_spikes(raw, noise[view]), raw):
            contrasts += [blob_widths(sign * image, tick)[0] for sign in (1, -1)]
            if contrasts.any():
                break
        if contrasts.max() > PLAINLY * contrasts.min():
            break
    return bool(contrasts[1] > contrasts[0])


def find_spots(
    views: Views, n_points: int | None, kernel: Kernel | None, progress: Progress
) -> Detections:
    """Return each view's spots, at most the `n_points` strongest, in grey levels."""
    data, notes = source_images(views, kernel, progress.part(0, 0.3), Budget(np.inf))
    found = []
    for view in data.numbers:
        tick = progress.part(0.3 + 0.7 * view / len(data.numbers), 1)
        (spots,) = replace(data, tick=tick).of_views(view[None]).found()
        found.append(spots.of_points(np.argsort(-spots.amplitudes)[:n_points]))
    if not any(len(spots.amplitudes) for spots in found):
        raise PolytomoError(NO_SPOTS)
    if data.psf.free_blur and not notes:
        text = f"The spots were fitted with the kernel {data.psf.kernel}."
        notes = (Remark("blur-estimated", text),)
    positions = tuple(spots.positions for spots in found)
    amplitudes = tuple(spots.amplitudes * abs(views.scale) for spots in found)
    return Detections(positions, views.frame, amplitudes, warnings=views.notes + notes)


def source_images(
    views: Views, kernel: Kernel | None, progress: Progress, budget: Budget
) -> tuple[SourceImages, tuple[str, ...]]:
    """Return the views ready for fitting, and a note if the given kernel does not suit them."""
    psf, notes = choose_psf(views, kernel, progress, budget)
    images = list(views.images)
    if psf.sigma >= MENDABLE_SIGMA:  # Narrower spots cannot be told from hot pixels.
        images = [without_spikes(*each) for each in zip(images, views.noise, strict=True)]
    noise = np.maximum(views.noise, QUIETEST * views.images.max())
    return SourceImages(images, noise, np.arange(len(images)), psf, progress, budget), notes
