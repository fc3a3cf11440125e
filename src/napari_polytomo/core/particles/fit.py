"""Fit one real particle and its views to the pixels, and judge the views."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError, name_views
from ..base.progress import Progress
from ..data.axis import nearest_series, series_axis_deg, series_rotations, series_tilts
from ..data.rearrange import among_views, as_series
from ..data.reconstruction import Reconstruction
from ..data.remark import Remark, has_code
from ..data.stack import spread_views
from ..polyhedra.effort import Effort
from ..polyhedra.judge import EQUIVALENT
from ..prepare.views import Views
from ..search.driver import agreeing_views
from ..search.poses import Poses
from ..search.verdict import judge_directions, judge_held, outlier_note
from .descent import Descent, Fit
from .faceted import Faceted
from .kernels import is_compiled
from .model import Model
from .noise import structure
from .result import Levels, describe
from .retilt import judge_twins, other_tilts, retilt, with_turns
from .score import FREE_POSE_PENALTY, Candidate
from .search import ROUGH, SEARCH_VIEWS, Search
from .series import LEAST_SPAN_DEG, search_series, series_starts
from .silhouettes import Silhouettes
from .solid import outline_normals
from .start import ROUGH_ROUNDING
from .uncertainty import FLATTEST, residual_variance, standard_errors
from .windows import Cutouts

SERIES_WORK, FREE_WORK = 11.0, 4.0  # In the seconds of a `Budget`.
WORK_PER_VIEW = 0.06  # For what follows the search.
TYPICAL_WORK = 0.6
FIRST_PLANES = 32
OUTLIER_MISFIT, OUTLIER_RATIO = 0.1, 3.0  # A view's misfit, and that over the typical view's.
WOBBLE_DEG = 0.4, 3.0  # Scatter about one axis that is worth modelling, and that is still a series.
ROD = 1.6  # Its length over its width.
# How much the outline must vary among the views, over its size. A truncated octahedron's varies by
# 0.035. A rod's does as much when it leans a little from the axis, and still looks the same.
LEAST_CHANGE, ROD_CHANGE = 0.02, 0.05
STAGE_VOUCHES_DEG = 2.0  # Tilts that have strayed further from its angles rest on the images.
VIEWS_FOR_DETAIL = 10  # With fewer free views, a core or dents could explain nearly anything.


def fit_series(
    views: Views,
    found: Silhouettes,
    poses: Poses,
    axis_deg: float,
    given_deg: Array | None,
    progress: Progress,
    share: float,
) -> Candidate:
    """Return the particle in a tilt series, with this `share` of the usual work.

    The images suggest the tilt-axis angle `axis_deg`, and a caller may have given first tilts.
    """
    search = new_search(found.cutouts, found.radius, poses, share * SERIES_WORK, progress)
    chosen = poses.spread(len(views.images), SEARCH_VIEWS)
    starts = series_starts(found, poses, chosen, axis_deg, given_deg)
    model, doubts = search_series(
        search.of_views(chosen), found.of_views(chosen), starts, share == 1
    )
    gave_up = search.budget.spent
    search.budget.left = max(search.budget.left, 0) + WORK_PER_VIEW * len(views.images)
    if len(chosen) < len(views.images):
        model = _on_all_views(search, found, model, chosen)
    kept, descent, fit = finished(search, model)
    fit = retilt(descent, fit, scan=False)
    doubts += judge_twins(search.of_views(kept), fit.model, views.indices[kept])
    descent, fit, scatter = _released(descent, fit)
    result = _judged(descent, fit, views, kept, found, doubts, gave_up)
    if scatter > WOBBLE_DEG[1]:
        return Candidate(result, fit.model)
    note = Remark(
        "wobble",
        f"The views scatter by {scatter:.1f}° about one axis, so each has a pose of its own.",
    )
    result = replace(result, notes=(*result.notes, *[note] * (scatter > 0)))
    return Candidate(as_series(result), fit.model)


def fit_free(
    views: Views, found: Silhouettes, start: Reconstruction, progress: Progress
) -> Candidate | None:
    """Return the particle in views from any directions, unless the sharp `start` is too wild."""
    search = new_search(found.cutouts, found.radius, Poses(), FREE_WORK, progress)
    chosen = spread_views(len(views.images), SEARCH_VIEWS)
    few = search.of_views(chosen)
    try:
        solid = Faceted.around(start.vertices, ROUGH_ROUNDING * found.radius / 3).tidied(1)
        model = Model.of(
            solid.simplified(FIRST_PLANES), start.rotations, start.shifts, found.masses
        )
        descent, fit = few.shape(few.at(ROUGH).refine(model.of_views(chosen), 10, 5e-3).model)
        if len(views.images) >= VIEWS_FOR_DETAIL:
            descent, fit = few.beyond_convex(descent, fit)
        model, gave_up = model.with_views(chosen, fit.model), search.budget.spent
        kept, descent, fit = finished(search, model)
    except PolytomoError:
        return None
    result = _judged(descent, fit, views, kept, found, [], gave_up)
    notes = (*result.notes, *[EQUIVALENT] * (result.habit is not None))
    return Candidate(replace(result, notes=notes), fit.model)


def new_search(
    cutouts: Cutouts, radius: float, poses: Poses, work: float, progress: Progress
) -> Search:
    """Return a seeded search that may take `work`."""
    effort = Effort(
        left=work,
        progress=progress,
        message="Fitting the particle to its pixels",
        typical=TYPICAL_WORK,
        compiled=is_compiled,
    )
    return Search(cutouts, radius, poses, effort, np.random.default_rng(0))


def finished(search: Search, model: Model) -> tuple[Array, Descent, Fit]:
    """Return the views that agree on the particle, and its fit to them in full detail."""
    descent, fit = search.finish(model)
    misfits = np.sqrt(structure(descent.windows, fit.model).clip(0))
    kept = agreeing_views(misfits, OUTLIER_RATIO, OUTLIER_MISFIT)
    if len(kept) < len(misfits):
        agreeing = search.of_views(kept)
        descent, fit = agreeing.finish(agreeing.shape(fit.model.of_views(kept), 1)[1].model)
    return kept, descent, fit


def _on_all_views(search: Search, found: Silhouettes, model: Model, chosen: Array) -> Model:
    """Give a first tilt to the views that the search passed over."""
    count, poses = len(found.masses), search.poses
    trend = poses.select(chosen).trend(model.rotations)
    source = trend.source if trend else "stage"
    along = np.arange(count) if source != "stage" or poses.stage_deg is None else poses.stage_deg
    order = np.argsort(along[chosen])
    tilts = np.interp(along, along[chosen[order]], series_tilts(model.rotations[order]))
    rotations = series_rotations(series_axis_deg(model.rotations), tilts)
    everyone = replace(
        model.of_views(abs(along[:, None] - along[chosen]).argmin(axis=1)),
        rotations=rotations,
        shifts=found.centroids - rotations[:, :2] @ model.middle,
        gains=found.masses * np.median(model.gains / found.masses[chosen]),
    ).with_views(chosen, model)
    rough = search.at(ROUGH)
    if source == "sorted":
        turns, rises = other_tilts(rough, rough.refine(everyone, 0), scan=True)
        best = rises.argmin(axis=0), np.arange(count)
        everyone = with_turns(everyone, turns[best] * (rises[best] < 0))
    rough = search.at(ROUGH, rough.refine(everyone, 0).model)
    return retilt(rough, rough.refine(everyone), scan=source == "sorted").model


def _released(descent: Descent, fit: Fit) -> tuple[Descent, Fit, float]:
    """Free every pose if one axis plainly does not do, and return the views' scatter about it."""
    free, count = replace(descent, poses=Poses()), len(fit.model.gains)
    goal = fit.equations.cost - FREE_POSE_PENALTY * count - 2 * descent.penalty(fit)
    if not descent.poses.held and (trial := free.attempt(fit, fit, 8, goal)):
        scatter = nearest_series(trial.model.rotations).scatter_deg
        gains = fit.equations.costs - trial.equations.costs
        # What only a view or two gain is their own fault, and not the stage's. A rod's free poses
        # scatter by as much as they are uncertain, which shows no wobble.
        weighed = free.reweighted(trial.model)
        errors = standard_errors(free.poses, trial, residual_variance(weighed.windows))[1]
        least = max(WOBBLE_DEG[0], np.median(errors))
        unit = weighed.unit(trial.model, trial.equations)
        if scatter > least and np.median(gains) > unit * FREE_POSE_PENALTY / 2:
            return free, trial, scatter
    return descent, fit, 0.0


def _judged(
    descent: Descent,
    fit: Fit,
    views: Views,
    kept: Array,
    found: Silhouettes,
    doubts: list[Remark],
    gave_up: bool,
) -> Reconstruction:
    """Return the result among all `views`, with `doubts` and those about its directions."""
    result = describe(descent, fit, Levels.of(views).of_views(kept), gave_up)
    numbers, rotations, errors = views.indices[kept], result.rotations, result.direction_errors_deg
    assert errors is not None
    loose, notes = judge_directions(rotations, errors, numbers)
    loose += judge_held(descent.poses, fit.equations, rotations, errors, numbers)
    if reason := _why_unknown(descent, fit.model, result):
        text = (
            f"The object {reason}, so the directions are not known, and its depth rests on them. "
            "If the views are a tilt series, give the stage's angles, or hold the tilts at them."
        )
        loose.append(Remark("loose-depth", text))
    if len(masked := numbers[found.masked[kept]]):
        text = f"Masked other objects near the particle in {name_views(masked)}."
        notes.append(Remark("neighbours", text))
        if has_code(result.doubts, "misfit"):
            text = (
                "Other objects lie close to the particle, and may overlap it in some views. Leave "
                "those views out, or fit them all with reconstruct_particles."
            )
            loose.insert(0, Remark("several-objects", text))
    notes += outlier_note(np.delete(views.indices, kept))
    result = replace(
        result, doubts=(*result.doubts, *doubts, *loose), notes=(*result.notes, *notes)
    )
    return among_views(result, kept, len(views.images))


def _why_unknown(descent: Descent, model: Model, result: Reconstruction) -> str | None:
    """Return why the object could be fitted well at wrong directions, unless the stage says not."""
    trend, directions = descent.poses.trend(model.rotations), model.rotations[:, 2]
    if descent.poses.held or (
        trend and trend.source == "stage" and trend.gaps.std() < STAGE_VOUCHES_DEG
    ):
        return None
    span = np.degrees(np.arccos(abs(directions @ directions.T).min().clip(0, 1)))
    outlines = (outline_normals(model.rotations, 24) @ result.surface[0].T).max(axis=2)
    change = np.sqrt(outlines.var(axis=0).mean()) / outlines.mean()
    widths = outlines.reshape(-1, 12).mean(axis=0)  # Opposite sides together.
    alike = change < (ROD_CHANGE if widths.max() > ROD * widths.min() else LEAST_CHANGE)
    # Few free views, or those of a nearly symmetric solid, fit nearly as well in other poses.
    ambiguous = len(directions) < VIEWS_FOR_DETAIL or result.habit
    misfits = descent.poses.freedom == "free" and descent.windows.misfit
    reasons = {
        "looks too alike in all views": alike or span < LEAST_SPAN_DEG or not result.facets,
        "shows little but its outlines": model.attenuation > FLATTEST,
        "leaves a misfit that may come of wrong poses": ambiguous and misfits,
    }
    return next(filter(reasons.get, reasons), None)
