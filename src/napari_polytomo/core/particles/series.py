"""One particle and its tilt series together, with nothing known."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..data.axis import series_rotations, series_tilts
from .descent import Descent, Fit
from .model import Model
from .retilt import even_series, implausibility, is_guided, retilt, uneven_steps
from .search import ROUGH, Search, misfit, with_core
from .silhouettes import Silhouettes
from .start import ellipsoid_model, race
from .tilts import SAME_TILTS_DEG, SPANS_DEG, tilt_gap_deg

GUESSED_VIEWS = 90  # Guesses times views: few views leave more false minima, and cost less.
PLAUSIBLE = 0.15  # The share of a rough χ² that views in order are allowed.
SORTING_ROUNDS = 3
TOO_FAR_TO_SCAN = 0.09  # In misfit.
LEAST_SPAN_DEG = 20.0
CONTENDERS, CONTENDING = 3, 1.25  # How many rough fits go on, and how far behind they may be.


def search_series(
    search: Search,
    found: Silhouettes,
    roll_deg: float,
    guesses: list[Array],
    nominal_deg: Array | None,
) -> tuple[Descent, Fit, list[Fit]]:
    """The best solid and tilts, and the other series that were weighed against them."""
    count = len(found.centroids)
    starts = [
        np.linspace(-0.5, 0.5, count) * SPANS_DEG[0],
        *guesses[: max(4, GUESSED_VIEWS // count)],
    ]
    if nominal_deg is not None:
        starts.insert(0, nominal_deg)

    def from_scratch(tilts: list[Array]) -> list[Model]:
        return [ellipsoid_model(found, series_rotations(roll_deg, each)) for each in tilts]

    models, plain = from_scratch(starts), search.at(ROUGH)
    raced = race(plain, models)
    if not raced:
        raise PolytomoError(
            "No solid could be fitted to these views. Check that each shows the same object."
        )
    # Views in no order are sorted against the best solid so far, which improves it in turn.
    for _ in range(SORTING_ROUNDS):
        if is_guided(raced[0].model, nominal_deg) or search.budget.spent:
            break
        leader = raced[0]
        again = race(
            plain, from_scratch([each for fit in raced[:2] for each in even_series(plain, fit)])
        )
        raced = sorted(raced + again, key=lambda each: each.cost)
        if raced[0].cost > 0.97 * leader.cost and not uneven_steps(raced[0].model):
            break
    descent, fit, others = _best_of(search, raced, nominal_deg)
    if np.ptp(series_tilts(fit.model.rotations)) < LEAST_SPAN_DEG:
        return descent, fit, others  # From one direction, dents can mimic any image.
    # A core can drag a uniform solid's tilts and saturation far off, so it also starts afresh.
    richer, better = search.beyond_convex(
        descent,
        fit,
        lambda: [each.model for each in race(plain, list(map(with_core, models[:3])))[:1]],
    )
    if better is fit:
        return descent, fit, others
    return richer, retilt(richer, better, nominal_deg), []


def _best_of(
    search: Search, raced: list[Fit], nominal_deg: Array | None
) -> tuple[Descent, Fit, list[Fit]]:
    rough = search.at(ROUGH, raced[0].model)
    # Against a solid that is far from the images, no view finds a better tilt.
    scan = misfit(rough, raced[0].model) < TOO_FAR_TO_SCAN
    contenders: list[Fit] = []
    # The likeliest order goes on even from behind: one false tilt may be all that holds it back.
    raced = sorted(
        raced,
        key=lambda each: (
            each.cost * (1 + PLAUSIBLE * min(implausibility(each.model, nominal_deg), 1))
        ),
    )
    for each in raced:
        is_new = all(_gap(each.model, other.model) > SAME_TILTS_DEG / 2 for other in contenders)
        if is_new and each.cost < CONTENDING * raced[0].cost and len(contenders) < CONTENDERS:
            contenders.append(retilt(rough, rough.refine(each.model), nominal_deg, scan))

    def score(descent: Descent, fit: Fit, leader: Fit) -> float:
        return descent.penalty(leader) * implausibility(fit.model, nominal_deg) - descent.advantage(
            fit, leader
        )

    contenders = sorted(contenders, key=lambda each: score(rough, each, contenders[0]))
    descent, fit = search.shape(contenders[0].model)
    fits = [retilt(descent, fit, nominal_deg, scan)]
    for each in contenders[1:]:
        if all(_gap(each.model, other.model) > SAME_TILTS_DEG / 2 for other in fits):
            trial = descent.refine(each.model)
            if trial.cost < fit.cost + 5 * descent.penalty(fit):
                fits.append(descent.prune(trial))
    fits = sorted(fits, key=lambda each: score(descent, each, fit))
    if _gap(fits[0].model, fit.model) > SAME_TILTS_DEG / 2:
        descent, best = search.shape(fits[0].model, 1)
        fits = [best, *(descent.refine(each.model, 2) for each in fits[1:])]
    return descent, fits[0], fits[1:]


def _gap(model: Model, other: Model) -> float:
    return tilt_gap_deg(series_tilts(model.rotations), series_tilts(other.rotations))
