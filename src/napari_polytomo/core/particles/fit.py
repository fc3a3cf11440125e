"""Fit one real particle and its views to the pixels, and judge the views."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.progress import Progress
from ..data.axis import nearest_series, series_rotations, series_tilts
from ..data.rearrange import as_series
from ..data.reconstruction import Reconstruction
from ..data.stack import MIN_VIEWS, spread_views
from ..polyhedra.effort import Effort
from ..prepare.views import Views
from .descent import Descent, Fit
from .faceted import Faceted
from .judge import judge_other_series, judge_rival_tilts, judge_strays, judged, with_settled_tilts
from .kernels import is_compiled
from .model import Model
from .noise import structure
from .result import Levels, describe
from .retilt import (
    implausibility,
    is_guided,
    retilt,
    rival_tilts,
    with_turns,
)
from .search import EXPLAINED, MOST_PLANES, ROUGH, SHAPE, Search, without_slight_saturation
from .series import search_series
from .silhouettes import Silhouettes
from .start import ROUGH_ROUNDING
from .tilts import guess_tilts, slice_moments
from .windows import Cutouts

SEARCH_VIEWS = 24  # Enough to find any shape. The others join at the end.
SERIES_WORK, FREE_WORK = 11.0, 4.0  # In the seconds of a `Budget`.
WORK_PER_VIEW = 0.06  # For what follows the search.
TYPICAL_WORK = 0.6
FOREIGN_MISFIT, FOREIGN_RATIO = 0.1, 3.0  # A view's misfit, and that over the typical view's.
MOST_FOREIGN = 0.25  # With a larger share of views against it, the shape itself is in doubt.
WOBBLE_DEG = 0.4, 3.0  # Scatter about one axis that is worth modelling, and that is still a series.
FREE_POSE_PENALTY = 16.0  # The χ² that each view must gain by leaving the axis.

VIEWS_FOR_DETAIL = 10  # With fewer free views, a core or dents could explain nearly anything.


def fit_series(
    views: Views,
    found: Silhouettes,
    roll_deg: float,
    nominal_deg: Array | None,
    progress: Progress,
    share: float,
) -> Reconstruction:
    """The particle in a tilt series whose axis is turned by about `roll_deg` in the images.

    The search may take this `share` of its usual work.
    """
    search = new_search(found.cutouts, found.radius, "series", share * SERIES_WORK, progress)
    guesses = guess_tilts(slice_moments(found, roll_deg), nominal_deg, search.rng)
    chosen = spread_views(len(views.images), SEARCH_VIEWS)
    descent, fit, others = search_series(
        search.select(chosen),
        found.select(chosen),
        roll_deg,
        [each[chosen] for each in guesses],
        None if nominal_deg is None else nominal_deg[chosen],
    )
    doubts = judge_other_series(
        descent, fit, others, None if nominal_deg is None else nominal_deg[chosen]
    )
    model, gave_up = fit.model, search.budget.spent
    search.budget.left = max(search.budget.left, 0) + WORK_PER_VIEW * len(views.images)
    if len(chosen) < len(views.images):
        model = _on_all_views(search, found, model, chosen, nominal_deg)
    kept, descent, fit = agreeing_views(search, model)
    nominal_deg = None if nominal_deg is None else nominal_deg[kept]
    fit = retilt(descent, fit, nominal_deg, scan=False)
    if is_guided(fit.model, nominal_deg):
        doubts += judge_strays(descent, fit, nominal_deg, views.indices[kept])
    else:
        doubts += judge_rival_tilts(search.select(kept), fit.model, views.indices[kept])
    descent, fit, scatter = _released(descent, fit)
    result = describe(descent, fit, Levels.of(views).select(kept), gave_up)
    if descent.views == "series":
        result = with_settled_tilts(result, descent, fit, nominal_deg, views.indices[kept])
    result = judged(result, views, kept, found, doubts)
    if scatter > WOBBLE_DEG[1]:
        return result
    notes = [f"The views scatter by {scatter:.1f}° about one axis, so each has a pose of its own."]
    return as_series(replace(result, notes=(*result.notes, *notes * (descent.views == "free"))))


def fit_free(
    views: Views, found: Silhouettes, start: Reconstruction, progress: Progress
) -> Reconstruction:
    """The particle in views from any directions, starting from a sharp polyhedron's fit."""
    search = new_search(found.cutouts, found.radius, "free", FREE_WORK, progress)
    solid = Faceted.around(start.vertices, ROUGH_ROUNDING * found.radius / 3).tidied(1)
    count = len(views.images)
    model = Model.of(solid.simplified(MOST_PLANES), start.rotations, start.shifts, found.masses)
    chosen = spread_views(count, SEARCH_VIEWS)
    few = search.select(chosen)
    descent, fit = few.shape(few.at(ROUGH).refine(model.select(chosen), 10, 5e-3).model)
    if count >= VIEWS_FOR_DETAIL:
        descent, fit = few.beyond_convex(descent, fit)
    model, gave_up = model.with_views(chosen, fit.model), search.budget.spent
    kept, descent, fit = agreeing_views(search, model)
    result = describe(descent, fit, Levels.of(views).select(kept), gave_up)
    return judged(result, views, kept, found, [])


def saturates(found: Silhouettes, sharp: Reconstruction, progress: Progress) -> bool:
    """Whether the pixels call for saturation even with every facet of an exact fit."""
    used = sharp.used_views[spread_views(len(sharp.used_views), SEARCH_VIEWS)]
    search = new_search(found.cutouts.select(used), found.radius, "fixed", FREE_WORK, progress)
    solid = Faceted.around(sharp.vertices, 0.0)
    model = Model.of(solid, sharp.rotations[used], sharp.shifts[used], found.masses[used])
    descent, fit = search.settle(SHAPE, model, 4)
    return without_slight_saturation(descent, fit).model.saturation is not None


def new_search(
    cutouts: Cutouts, radius: float, views: str, work: float, progress: Progress
) -> Search:
    """A seeded search that may take `work`."""
    effort = Effort(
        left=work,
        progress=progress,
        message="Fitting the particle to its pixels",
        typical=TYPICAL_WORK,
        compiled=is_compiled,
    )
    return Search(cutouts, radius, views, effort, np.random.default_rng(0))


def _on_all_views(
    search: Search, found: Silhouettes, model: Model, chosen: Array, nominal_deg: Array | None
) -> Model:
    """With a first tilt for the views that the search passed over."""
    count, tilts = len(found.masses), series_tilts(model.rotations)
    roll = np.degrees(np.arctan2(-model.rotations[0, 0, 1], model.rotations[0, 1, 1]))
    first: Array = np.interp(np.arange(count), chosen, tilts)
    if nominal_deg is not None and implausibility(model, nominal_deg[chosen]) == 0:
        first = np.polyval(np.polyfit(nominal_deg[chosen], tilts, 1), nominal_deg)
    rotations = series_rotations(roll, first)
    everyone = replace(
        model,
        rotations=rotations,
        shifts=found.centroids - rotations[:, :2] @ model.middle,
        gains=found.masses * np.median(model.gains / found.masses[chosen]),
        backgrounds=np.zeros((count, 3)),
        doses=np.zeros(count),
    ).with_views(chosen, model)
    rough = search.at(ROUGH)
    if not is_guided(model, None if nominal_deg is None else nominal_deg[chosen]):
        rivals = rival_tilts(rough, rough.refine(everyone, 0))
        best = rivals.penalties.argmin(axis=0), np.arange(count)
        everyone = with_turns(everyone, rivals.turns_deg[best] * (rivals.penalties[best] < 0))
    rough = search.at(ROUGH, rough.refine(everyone, 0).model)
    return retilt(rough, rough.refine(everyone), nominal_deg).model


def agreeing_views(search: Search, model: Model) -> tuple[Array, Descent, Fit]:
    """The views that agree on the particle, and its fit to them in full detail."""
    kept = np.arange(len(model.gains))
    descent, fit = search.finish(model)
    shares = np.sqrt(structure(descent.windows, fit.model).clip(0))
    foreign = shares > max(FOREIGN_MISFIT, FOREIGN_RATIO * np.median(shares), EXPLAINED)
    if 0 < foreign.mean() <= MOST_FOREIGN and (~foreign).sum() > MIN_VIEWS:
        kept = kept[~foreign]
        agreeing = search.select(kept)
        descent, fit = agreeing.finish(agreeing.shape(fit.model.select(kept), 1)[1].model)
    return kept, descent, fit


def _released(descent: Descent, fit: Fit) -> tuple[Descent, Fit, float]:
    """With every pose free, if one axis plainly does not do, and the views' scatter about it."""
    free, count = replace(descent, views="free"), len(fit.model.gains)
    goal = fit.cost - FREE_POSE_PENALTY * count - 2 * descent.penalty(fit)
    if trial := free.attempt(fit, fit, 8, goal):
        scatter = nearest_series(trial.model.rotations).scatter_deg
        gains = fit.equations.costs - trial.equations.costs
        # What only a view or two gain is their own fault, and not the stage's.
        if scatter > WOBBLE_DEG[0] and np.median(gains) > FREE_POSE_PENALTY / 2:
            return free, trial, scatter
    return descent, fit, 0.0
