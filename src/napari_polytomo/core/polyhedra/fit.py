"""Fit one polyhedron and all its views to the images."""

from functools import partial

import numpy as np

from ..base.errors import name_views
from ..base.progress import Progress
from ..data.kernel import Kernel
from ..data.polyhedron import hull_faces, volume
from ..data.reconstruction import Reconstruction
from ..prepare.views import Views
from .consensus import FINEST_FOR_CHOOSING, Consensus, extend, find_shapes, search_resolution
from .descent import Descent
from .judge import CRYSTAL_ORDER, judge_polyhedron, same_shape
from .lines import measure_lines
from .model import Fit, Model
from .search import ROUGH_COEFFICIENTS, finish
from .spectra import measure_spectra
from .transform import is_compiled

CONTENDER = 50.0  # A minimum within this χ² at the search's resolution may win at the full one.
CLEARLY_BETTER = 0.95  # In χ²: otherwise the search has only found the start's minimum again.
SHARPEST_BLUR = 1 / 12  # The variance of a plain square pixel.
TYPICAL_STEPS = 400  # The progress bar is half full after this many.


def fit_polyhedron(
    views: Views,
    *,
    start: Reconstruction | None,
    n_vertices: int | None,
    kernel: Kernel | None,
    progress: Progress,
) -> Reconstruction:
    """The best polyhedron for `views`, judged. `start` and the result cover those views only."""
    spectra = measure_spectra(views, kernel, progress.part(0, 0.05))
    pace = _Pace(progress.part(0.05, 1))
    descent = Descent(
        measure_lines(views), spectra, n_vertices, np.random.default_rng(0), pace.tick
    )
    found, notes = _minima(descent, start, views)

    pace.message = "Fitting all views in full detail"
    best, everything = extend(descent, found[0])
    agreeing = descent.select(best.kept)
    extended = [best, *(extend(descent, other)[0] for other in _contenders(descent, found))]
    fits = [
        _polish(agreeing, each.fit) for each in extended if np.array_equal(each.kept, best.kept)
    ]
    fits.sort(key=partial(agreeing.advantage, fits[0]))
    fit, supported = fits[0], len(fits[0].model.vertices)
    if n_vertices is not None and supported < n_vertices:
        fit = agreeing.refine(search_resolution(agreeing).fill(fit, n_vertices).model)

    pace.message = "Judging the result"
    verdict = judge_polyhedron(agreeing, fit, fits[1:], views.indices[best.kept])
    if n_vertices is not None and supported < n_vertices and agreeing.is_clean(fit):
        verdict.doubts.insert(
            0,
            f"The images support {supported} vertices, not the {n_vertices} asked for; the rest "
            "are placed by noise. Leave the number to be estimated, or expose longer.",
        )
    foreign = np.setdiff1d(np.arange(len(views.images)), best.kept)
    if len(foreign):
        notes.append(
            f"Left out {name_views(views.indices[foreign])}: no pose of the shape that the other "
            "views agree on matches there. Check for another object, damage or movement."
        )
    direction_errors = np.full(len(views.images), 180.0)
    direction_errors[best.kept] = verdict.direction_errors_deg

    model = everything.with_views(best.kept, fit.model)
    centre = fit.model.vertices.mean(axis=0)
    kernel = kernel or Kernel("gaussian", round(np.sqrt(max(fit.model.blur, SHARPEST_BLUR)), 3))
    return Reconstruction(
        shape="polyhedron",
        method="fit",
        vertices=fit.model.vertices - centre,
        rotations=model.rotations,
        shifts=views.centroids + model.shifts + model.rotations[:, :2] @ centre,
        frame=views.frame,
        kernel=str(kernel),
        gains=model.densities * spectra.noise * views.scale,
        background=views.background,
        noise=views.noise * abs(views.scale),
        vertex_covariances=verdict.vertex_covariances,
        direction_errors_deg=direction_errors,
        excluded_views=tuple(foreign.tolist()),
        doubts=tuple(verdict.doubts),
        notes=(*notes, *verdict.notes),
    )


def _minima(
    descent: Descent, start: Reconstruction | None, views: Views
) -> tuple[list[Consensus], list[str]]:
    """Coarse fits, best first, and a note if a search had to replace `start`."""
    if start is None:
        return find_shapes(descent), []
    followed, coarse = _follow_start(descent, start, views), search_resolution(descent)
    if not coarse.is_clean(followed.fit):
        searched = find_shapes(descent)
        if coarse.misfit(searched[0].fit) < CLEARLY_BETTER * coarse.misfit(followed.fit):
            return searched, ["The given start led to a poor fit, so a fresh search replaced it."]
    return [followed], []


def _contenders(descent: Descent, found: list[Consensus]) -> list[Consensus]:
    """The runners-up that have another shape and might win in full detail."""
    coarse, leader = search_resolution(descent), found[0].fit
    return [
        other
        for other in found[1:]
        if coarse.is_clean(other.fit)
        and coarse.advantage(leader, other.fit) < CONTENDER
        and not same_shape(leader, other.fit)
    ]


def _follow_start(descent: Descent, start: Reconstruction, views: Views) -> Consensus:
    kept = np.setdiff1d(np.arange(len(views.images)), start.excluded_views)
    densities = descent.spectra.masses / volume(start.vertices, hull_faces(start.vertices))
    model = Model(start.vertices, start.rotations, start.shifts - views.centroids, densities)
    coarse = search_resolution(descent).select(kept)
    rough = coarse.at(ROUGH_COEFFICIENTS).refine(model.select(kept), 20)
    return Consensus(finish(coarse, coarse.refine(rough.model)), kept)


def _polish(descent: Descent, fit: Fit) -> Fit:
    """On every coefficient, to a small share of the standard errors."""
    choosing = descent.at(FINEST_FOR_CHOOSING)
    was_clean = choosing.is_clean(choosing.refine(fit.model, 0))
    tolerance = 0.1 / (descent.spectra.size * len(fit.model.rotations))
    fit = descent.refine(fit.model, 15 if was_clean else 4, tolerance)
    if was_clean and descent.most_vertices is None and not descent.is_clean(fit):
        # A sliver of a facet may show only in the finest detail.
        fit = descent.refine(descent.grow(fit, patience=1).model, 15, tolerance)
    if was_clean and same_shape(fit, fit) < CRYSTAL_ORDER:
        turned = descent.reposition(fit)  # Close calls between poses are decided by all the detail.
        fit = fit if turned is fit else descent.refine(turned.model, 15, tolerance)
    return fit


class _Pace:
    """Progress for a search of unknown length: quick at first, and never quite done."""

    def __init__(self, progress: Progress) -> None:
        self.progress, self.steps, self.message = progress, 0, "Searching for the shape and views"

    def tick(self) -> None:
        self.steps += 1
        compiling = "Loading the fit, or compiling it on first use"
        message = self.message if is_compiled() else compiling
        self.progress(self.steps / (self.steps + TYPICAL_STEPS), message)
