"""One score for every account of a solid, however it was fitted."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.budget import Budget
from ..base.errors import PolytomoError
from ..data.reconstruction import Reconstruction
from ..search.poses import Poses
from .effects import without_slight_saturation
from .faceted import Faceted
from .model import Model
from .noise import misfit
from .search import EFFECTS, SEARCH_VIEWS, Search
from .silhouettes import Silhouettes

FREE_POSE_PENALTY = 18.0  # In χ²: what a view must gain by leaving the axis.
DROPPED_VIEW_PENALTY, REFUTED = 6.25, 10  # In parts.


@dataclass(frozen=True, eq=False)
class Candidate:
    """A judged result, and the model of its used views if it was fitted to their pixels."""

    result: Reconstruction
    model: Model | None = None


def scores(candidates: list[Candidate], found: Silhouettes, poses: Poses) -> list[float]:
    """Return each one's penalised χ² on the views that all use, in the noise of the best."""
    count = len(found.masses)
    shared = np.flatnonzero(
        np.bincount(np.concatenate([each.result.used_views for each in candidates]))
        == len(candidates)
    )
    if not len(shared):
        return [len(each.result.excluded_views) for each in candidates]
    views = shared[poses.select(shared).spread(len(shared), SEARCH_VIEWS)]
    cutouts, rng = found.cutouts.of_views(views), np.random.default_rng(0)
    search = Search(cutouts, found.radius, Poses("fixed"), Budget(), rng)
    plain, models = search.at(EFFECTS), {}
    for each in candidates:
        try:
            models[each] = plain.refine(_model(each, views, found), 3).model
        except PolytomoError:  # A wild fit may enclose no solid.
            continue
    if not models:
        return [0.0] * len(candidates)
    descent = plain.reweighted(min(models.values(), key=lambda model: misfit(plain.windows, model)))
    fits = {
        each: without_slight_saturation(descent, descent.refine(model, 3))
        for each, model in models.items()
    }
    best = min(fits.values(), key=lambda fit: fit.cost)
    penalty, unit = descent.penalty(best), descent.unit(best.model, best.equations)

    def score(each: Candidate) -> float:
        result, model = each.result, models[each]
        # A solid is as few numbers as its vertices or its planes take. An exact fit wins a tie.
        parts = float(min(len(result.vertices), len(result.facets) or model.parts))
        parts -= 0.5 * (each.model is None)
        parts += model.parts - model.solids[0].parts
        parts += 0.6 * (bool(result.rounding) + (result.saturations is not None))
        parts += len(model.effects | ({"cone"} if model.cone else set()))
        # An exact fit whose own solid calls for saturation has a false volume, however close it is.
        parts += REFUTED * (result.saturations is None and fits[each].model.saturation is not None)
        turns = FREE_POSE_PENALTY * len(views)
        if result.tilts_deg is not None:
            trend = poses.moving("axis").select(views).trend(model.rotations)
            turns = trend.cost if trend else 0.0
        dropped = DROPPED_VIEW_PENALTY * len(result.excluded_views) * len(views) / count
        return float(fits[each].cost + penalty * (parts + dropped) + unit * turns)

    return [score(each) if each in fits else np.inf for each in candidates]


def _model(candidate: Candidate, views: Array, found: Silhouettes) -> Model:
    result = candidate.result
    if candidate.model:
        return candidate.model.of_views(np.searchsorted(result.used_views, views))
    solid = Faceted.around(result.vertices, 0.0)
    return Model.of(solid, result.rotations[views], result.shifts[views], found.masses[views])
