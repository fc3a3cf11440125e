"""The spots of every view of a stack, before any is matched to another."""

from dataclasses import replace

import numpy as np

from ..base.budget import Budget
from ..base.errors import PolytomoError
from ..base.progress import Progress
from ..data.kernel import Kernel
from ..data.points import Detections
from ..data.remark import Remark
from ..prepare.views import Views
from .look import NO_SPOTS, choose_look, mended
from .model import SourceImages

QUIETEST = 1e-4  # Of the brightest pixel: views with less noise than this are weighted alike.


def find_spots(
    views: Views, n_points: int | None, kernel: Kernel | None, progress: Progress
) -> Detections:
    """The spots of each view, at most the `n_points` strongest; amplitudes in grey levels."""
    data, notes = source_images(views, kernel, progress.part(0, 0.3), Budget(np.inf))
    found = []
    for view in data.numbers:
        tick = progress.part(0.3 + 0.7 * view / len(data.numbers), 1)
        spots = replace(data, tick=tick).found(view)
        found.append(spots.select(np.argsort(-spots.amplitudes)[:n_points]))
    if not any(len(spots.amplitudes) for spots in found):
        raise PolytomoError(NO_SPOTS)
    if data.look.free_blur and not notes:
        notes = (
            Remark("blur-estimated", f"The spots were fitted with the kernel {data.look.kernel}."),
        )
    return Detections(
        tuple(spots.positions for spots in found),
        views.frame,
        tuple(spots.amplitudes * abs(views.scale) for spots in found),
        warnings=views.notes + notes,
    )


def source_images(
    views: Views, kernel: Kernel | None, progress: Progress, budget: Budget
) -> tuple[SourceImages, tuple[str, ...]]:
    """The views ready for fitting, and a note if the given kernel does not suit them."""
    look, notes = choose_look(views, kernel, progress, budget)
    return SourceImages(
        [mended(*each, look) for each in zip(views.images, views.noise, strict=True)],
        np.maximum(views.noise, QUIETEST * views.images.max()),
        np.arange(len(views.images)),
        look,
        progress,
        budget,
    ), notes
