"""Fit one polyhedron and all its views to the images."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..base.arrays import Array
from ..base.progress import Progress
from ..data.kernel import Kernel
from ..data.measures import measure_errors
from ..data.polyhedron import hull_faces, volume
from ..data.reconstruction import Reconstruction
from ..data.remark import Remark
from ..prepare.views import Views
from ..search.poses import Poses
from ..search.verdict import Verdict, outlier_note, shortfall_doubts
from .descent import MOST_ESTIMATED_VERTICES, Descent
from .effort import Effort
from .judge import judge_polyhedron
from .model import Fit, Model, add_vertices, drop_vertices
from .search import (
    FINEST_FOR_CHOOSING,
    ROUGH_COEFFICIENTS,
    ROUGH_VERTICES,
    Consensus,
    extend,
    find_shapes,
    finish,
    search_resolution,
)
from .spectra import Spectra, measure_lines, measure_spectra, object_boxes
from .symmetry import is_crystal, same_shape

CONTENDER = 50.0  # A minimum within this χ² at the search's resolution may win at the full one.
CLEARLY_BETTER = 0.95  # In χ²: otherwise the search has only found the start's minimum again.
SHARPEST_BLUR = 1 / 12  # The variance of a plain square pixel.
# In the seconds of a `Budget`: about twice what the hardest common crystals need.
SEARCH_WORK = 3.0
WORK_PER_VIEW, LEAST_VIEWS = 0.1, 15  # For what follows the search.


def fit_polyhedron(
    views: Views,
    poses: Poses,
    *,
    start: Reconstruction | None,
    n_vertices: int | None,
    kernel: Kernel | None,
    progress: Progress,
) -> Reconstruction:
    """Return the best polyhedron for `views` that bounded work finds, judged.

    `start` and the result cover those views only. Poses about one axis need a `start` whose views
    tilt about the 3D y axis, and that start alone is followed.
    """
    spectra = measure_spectra(views, kernel, progress.part(0, 0.05))
    work = SEARCH_WORK + WORK_PER_VIEW * max(len(views.images), LEAST_VIEWS)
    size = max(1, (n_vertices or 0) / MOST_ESTIMATED_VERTICES) ** 2
    effort = Effort(left=work * size, progress=progress.part(0.05, 1))
    lines, rng = measure_lines(views), np.random.default_rng(0)
    descent = Descent(lines, spectra, n_vertices, rng, effort, poses)
    found, notes = _minima(descent.within(SEARCH_WORK / work), start, views)
    succeeded = search_resolution(descent).is_clean(found[0].fit)
    effort.cut_short &= not succeeded  # Only other starts were, and the vertices are chosen again.

    effort.message = "Fitting all views in full detail"
    best, everything = extend(descent, found[0])
    agreeing = descent.of_views(best.kept)
    extended = [best, *(extend(descent, other)[0] for other in _contenders(descent, found))]
    fits = [
        _polish(agreeing, each.fit) for each in extended if np.array_equal(each.kept, best.kept)
    ]
    fits = sorted(fits, key=partial(agreeing.advantage, fits[0]))
    fit, supported = fits[0], len(fits[0].model.vertices)
    if n_vertices is not None and supported < n_vertices:
        fit = agreeing.refine(search_resolution(agreeing).fill(fit, n_vertices).model)
        fit = agreeing.pad(fit, n_vertices)

    effort.message = "Judging the result"
    verdict, covariance = judge_polyhedron(
        agreeing, fit, fits[1:], views.indices[best.kept], succeeded or descent.one_axis
    )
    if supported < (n_vertices or 0) and agreeing.is_clean(fit) and not effort.cut_short:
        verdict.doubts[:0] = shortfall_doubts(supported, n_vertices, "vertices")
    if not descent.one_axis:
        notes += outlier_note(np.delete(views.indices, best.kept))
    verdict.notes[:0] = notes
    model = replace(everything, vertices=fit.model.vertices).with_views(best.kept, fit.model)
    kernel = kernel or Kernel("gaussian", round(np.sqrt(max(fit.model.blur, SHARPEST_BLUR)), 3))
    result = _as_result(model, best.kept, verdict, kernel, spectra, views)
    return replace(
        result, **measure_errors(result.vertices, result.faces, result.facets, covariance)
    )


def _as_result(
    model: Model, kept: Array, verdict: Verdict, kernel: Kernel, spectra: Spectra, views: Views
) -> Reconstruction:
    """Return `model` has a pose for every view, and `verdict` covers those `kept`."""
    direction_errors = np.full(len(views.images), 180.0)
    direction_errors[kept] = verdict.direction_errors_deg
    centre = model.vertices.mean(axis=0)
    # The spectra cannot tell a shift by a whole box from none.
    shifts, box = model.shifts + model.rotations[:, :2] @ centre, object_boxes(views)[1][::-1]
    shifts -= np.round(shifts / box) * box
    return Reconstruction(
        shape="polyhedron",
        method="fit",
        vertices=model.vertices - centre,
        rotations=model.rotations,
        shifts=views.centroids + shifts,
        frame=views.frame,
        kernel=str(kernel),
        gains=model.densities * spectra.noise * views.scale,
        background=views.background,
        noise=views.noise * abs(views.scale),
        vertex_covariances=verdict.vertex_covariances,
        direction_errors_deg=direction_errors,
        excluded_views=tuple(np.delete(np.arange(len(views.images)), kept).tolist()),
        doubts=tuple(verdict.doubts),
        notes=tuple(verdict.notes),
    )


def _minima(
    descent: Descent, start: Reconstruction | None, views: Views
) -> tuple[list[Consensus], list[Remark]]:
    """Return coarse fits, best first, and a note if a search had to replace `start`."""
    if start is None:
        return find_shapes(descent), []
    followed = _follow_start(descent.within(1 if descent.one_axis else 0.5), start, views)
    coarse = search_resolution(descent)
    if not descent.one_axis and not coarse.is_clean(followed.fit):
        searched = find_shapes(descent)
        if coarse.misfit(searched[0].fit) < CLEARLY_BETTER * coarse.misfit(followed.fit):
            text = "The given start led to a poor fit, so a fresh search replaced it."
            return searched, [Remark("start-replaced", text)]
    return [followed], []


def _contenders(descent: Descent, found: list[Consensus]) -> list[Consensus]:
    """Return the runners-up that have another shape and might win in full detail."""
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
    coarse = search_resolution(descent).of_views(kept)
    most = max(descent.most_vertices or 0, MOST_ESTIMATED_VERTICES)
    model = drop_vertices(model.of_views(kept), most)
    if descent.one_axis:
        model = replace(model, rotations=coarse.poses.on_axis(model.rotations))
    rough = coarse.at(ROUGH_COEFFICIENTS)
    fit = rough.refine(model, 20)
    if not rough.is_clean(fit) and len(model.vertices) < MOST_ESTIMATED_VERTICES:
        # Good views would turn far to suit a shape that lacks vertices: let it catch up first.
        fuller = add_vertices(model, ROUGH_VERTICES, rough.rng)
        patient = rough.refine(replace(rough, poses=Poses("fixed")).refine(fuller).model, 20)
        fit = patient if rough.advantage(patient, fit) > 0 else fit
    return Consensus(finish(coarse, coarse.refine(fit.model)), kept)


def _polish(descent: Descent, fit: Fit) -> Fit:
    """Refit on every coefficient, to a small share of the standard errors."""
    choosing = descent.at(FINEST_FOR_CHOOSING)
    was_clean = choosing.is_clean(choosing.refine(fit.model, 0))
    tolerance = 0.1 / (descent.spectra.size * len(fit.model.rotations))
    fit = descent.refine(fit.model, 15 if was_clean else 4, tolerance)
    if was_clean and descent.most_vertices is None and not descent.is_clean(fit):
        # A sliver of a facet may show only in the finest detail.
        fit = descent.refine(descent.grow(fit, patience=1).model, 15, tolerance)
    if was_clean and not descent.one_axis and not is_crystal(fit):
        turned = descent.reposition(fit)  # Close calls between poses are decided by all the detail.
        fit = fit if turned is fit else descent.refine(turned.model, 15, tolerance)
    return fit
