"""The projected vertices of every view, and their number."""

from functools import partial

import numpy as np

from ..base.errors import PolytomoError, name_views
from ..base.progress import Progress
from ..data.kernel import Kernel
from ..data.points import Detections
from ..data.polyhedron import MIN_VERTICES
from ..data.remark import Remark
from ..data.stack import spread_views
from ..polyhedra.spectra import Spectra, measure_spectra
from ..prepare.views import Views
from .search import MIDDLE, Search, is_clean, misfit

COUNTING_VIEWS = 5
MAX_COUNTED = 14  # Past this, one view leaves too many vertices in doubt to pair them.
# In χ², for the median view, so that neither a hidden vertex nor a failed search decides. A
# needless vertex, free to go where the noise suits it best, gains about 10.
COUNT_GAIN = 20.0


def find_outlines(
    views: Views, n_vertices: int | None, kernel: Kernel | None, progress: Progress
) -> Detections:
    """The vertices of the projected polyhedron that fits each view best."""
    spectra = measure_spectra(views, kernel, progress.part(0, 0.1))
    progress, warnings = progress.part(0.1, 1), list(views.notes)
    if n_vertices is None:
        n_vertices = _count(views, spectra, progress.part(0, 0.6))
        warnings.append(
            Remark(
                "count-estimated",
                f"Counted {n_vertices} vertices. Faint ones can be missed: give the number if you "
                "know it.",
            )
        )
        progress = progress.part(0.6, 1)
    positions, unexplained = [], []
    for index, centroid in enumerate(views.centroids):
        tick = partial(progress, index / len(views.images), "Finding the vertices")
        search = Search.start(views, spectra, index, tick)
        best = search.run(n_vertices)
        positions.append(best.vertices[0, :, :2] + centroid)
        # A wrong shape shows at coarse scales, where the finest would drown it in their noise.
        middle = search.view.at(MIDDLE)
        if not is_clean(middle, middle.refine(best.select(slice(1)), 0)):
            unexplained.append(index)
    doubts: list[str] = []
    if unexplained:
        # Pairing weeds out a few bad views, but cannot know of a vertex that all of them lack.
        (doubts if 2 * len(unexplained) > len(positions) else warnings).append(
            Remark(
                "misfit",
                f"A polyhedron of {n_vertices} vertices leaves more than noise in "
                f"{name_views(unexplained)}. Check the number of vertices and the blur, or fit the "
                "images instead.",
            )
        )
    return Detections(tuple(positions), views.frame, warnings=tuple(warnings), doubts=tuple(doubts))


def _count(views: Views, spectra: Spectra, progress: Progress) -> int:
    """The least K past which one more vertex explains no more than noise."""

    def tick() -> None:
        progress((count - MIN_VERTICES) / MAX_COUNTED, "Counting the vertices")

    count = MIN_VERTICES
    chosen = spread_views(len(views.images), COUNTING_VIEWS)
    searches = [Search.start(views, spectra, index, tick) for index in chosen]
    fits = [search.run(count) for search in searches]
    while count <= MAX_COUNTED:
        larger = [search.run(count + 1, fit) for search, fit in zip(searches, fits, strict=True)]
        gains = [
            (fit.costs[0] - more.costs[0]) / misfit(search.view, more)
            for search, fit, more in zip(searches, fits, larger, strict=True)
        ]
        if np.median(gains) < COUNT_GAIN:
            return count
        fits, count = larger, count + 1
    raise PolytomoError(
        f"The views show more than {MAX_COUNTED} vertices, or an object that is no convex "
        "polyhedron. Give n_vertices, or fit the images instead."
    )
