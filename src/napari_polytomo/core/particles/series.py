"""One particle and its tilt series together, from what the lab knows and the images suggest."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..data.axis import series_axis_deg, series_rotations, series_tilts, tilt_gap_deg, wrapped
from ..data.remark import Remark
from ..search.driver import rank
from ..search.orders import SPANS_DEG
from ..search.poses import Poses
from .descent import Descent, Fit
from .model import Model
from .noise import misfit
from .retilt import AS_GOOD, even_series, retilt
from .search import ROUGH, Search, with_core
from .silhouettes import Silhouettes
from .start import first_models, raced
from .tilts import SAME_TILTS_DEG, SORTABLE_VIEWS, guess_tilts, slice_moments

GUESSED_VIEWS = 90  # Guesses times views: few views leave more false minima, and cost less.
SAME_AXIS_DEG = 20.0  # A descent turns the axis this far by itself.
SORTING_ROUNDS = 3
TOO_FAR_TO_SCAN, TOO_FAR_FOR_A_SECOND_TRY = 0.09, 0.15  # In misfit.
# A rough solid that comes this near to the images at the prior's tilts leaves nothing to guess.
# An equant one comes within 5% at even steps of any size.
NEAR_ENOUGH, PRIOR_HOLDS_DEG = {"stage": 0.06, "order": 0.02}, 1.1
LEAST_SPAN_DEG = 25.0  # From so few directions, any depth and any dents can mimic the images.
CORES = {"a core": (0.55, 0.0), "a dense skin": (0.8, -0.5)}
CONTENDERS, CONTENDING = 3, 1.25  # How many rough fits go on, and how far behind they may be.


def series_starts(
    found: Silhouettes, poses: Poses, chosen: Array, axis_deg: float, given_deg: Array | None
) -> Iterator[dict[str, Array]]:
    """Yield named rotations of the `chosen` views: the tilts given, then the images' guesses."""
    count, stage = len(found.masses), poses.stage_deg
    usual = [axis_deg, 0.0, 90.0] if poses.axis_deg is None else [poses.axis_deg, axis_deg]
    axes: list[float] = []
    for axis in usual:
        axes += [axis] * all(_axis_gap(axis, other) > SAME_AXIS_DEG for other in axes)
    even = np.linspace(-0.5, 0.5, count)[chosen] * SPANS_DEG[0]
    name, tilts = ("even steps", even) if stage is None else ("the stage's angles", stage[chosen])
    first = {f"{name} about {axis:.0f}°": series_rotations(axis, tilts) for axis in axes}
    if given_deg is not None and not poses.held:
        first["the start"] = series_rotations(axis_deg, given_deg[chosen])
    yield first
    if poses.held:
        return
    guesses = guess_tilts(slice_moments(found, axis_deg), chosen, np.random.default_rng(0))
    guesses = guesses[: max(4, GUESSED_VIEWS // count)]
    named = {f"the moments' guess {k}": each for k, each in enumerate(guesses)}
    named["even steps"] = even
    yield {
        f"{name} about {axis_deg:.0f}°": series_rotations(axis_deg, each)
        for name, each in named.items()
        if tilt_gap_deg(each, tilts) > SAME_TILTS_DEG / 2
    }


def search_series(
    search: Search, found: Silhouettes, starts: Iterable[dict[str, Array]], expected: bool
) -> tuple[Model, list[Remark]]:
    """Return the best solid and tilts, and a doubt if another series fits as well.

    A series that is not `expected` is given up early if no rough solid comes near the images.
    """
    plain = search.at(ROUGH)
    models: dict[str, Model] = {}
    fits: list[Fit] = []
    for group in filter(None, starts):
        # Outlines bound the solid well at the right tilts, and badly at guessed ones.
        rough = first_models(plain, found, group, not models and search.poses.stage_deg is not None)
        models, fits = models | rough, sorted(fits + raced(plain, rough), key=lambda fit: fit.cost)
        prior = fits and _prior_kept_to(search, fits[0])
        if prior and misfit(plain.windows, fits[0].model) < NEAR_ENOUGH[prior]:
            break
    if not fits or (
        not expected and misfit(plain.windows, fits[0].model) > TOO_FAR_FOR_A_SECOND_TRY
    ):
        raise PolytomoError(
            "No solid could be fitted to these views. Check that each shows the same object."
        )
    # Views in no order are sorted against the best solid so far, which improves it in turn.
    for _ in range(SORTING_ROUNDS):
        leader, trend = fits[0], search.poses.trend(fits[0].model.rotations)
        if trend is None or not trend.is_loose or search.budget.spent:
            break
        sorted_ = [each for fit in fits[:2] for each in even_series(plain, fit)]
        named = {f"sorted views {k}": each for k, each in enumerate(sorted_)}
        again = first_models(plain, found, named, outlined=False)
        fits = sorted(fits + raced(plain, again), key=lambda each: each.cost)
        if fits[0].cost > 0.97 * leader.cost:
            break
    descent, fit, others = _best_of(search, fits)
    if np.ptp(series_tilts(fit.model.rotations)) > LEAST_SPAN_DEG:
        # A core can drag a uniform solid's tilts and saturation far off, so it also starts afresh.
        def with_cores() -> list[Model]:
            axis = series_axis_deg(fit.model.rotations)
            gaps = {
                name: _axis_gap(series_axis_deg(each.rotations), axis)
                for name, each in models.items()
            }
            plainer = {name: models[name] for name in models if gaps[name] < 2 * SAME_AXIS_DEG}
            fitted = Model.of(
                fit.model.solids[0], fit.model.rotations, fit.model.shifts, found.masses
            )
            # Saturation would soon take the place of a dense skin, so it is held off.
            cored = {
                f"{name}, with {kind}": replace(with_core(model, *core), saturation=None)
                for name, model in [("the fit", fitted), *list(plainer.items())[:2]]
                for kind, core in CORES.items()
            }
            return [replace(each.model, saturation=0.0) for each in raced(plain, cored)[:1]]

        richer, better = search.beyond_convex(descent, fit, with_cores)
        if better is not fit:
            return retilt(richer, better).model, []
    for other in others:
        gap = _gap(fit.model, other.model)
        if gap > SAME_TILTS_DEG and descent.advantage(fit, other) < 2 * AS_GOOD * descent.unit(
            fit.model, fit.equations
        ):
            text = (
                f"Other tilts, {gap:.0f}° rms away, fit the images as well. Give the stage's "
                "angles, add views, or expose longer."
            )
            return fit.model, [Remark("alternative", text)]
    return fit.model, []


def _best_of(search: Search, raced: list[Fit]) -> tuple[Descent, Fit, list[Fit]]:
    def is_new(fit: Fit, others: list[Fit]) -> bool:
        return all(_gap(fit.model, other.model) > SAME_TILTS_DEG / 2 for other in others)

    def ranked(descent: Descent, fits: list[Fit]) -> list[Fit]:
        named = {f"series {k} with {fit.model.parts} planes": fit for k, fit in enumerate(fits)}
        return rank(
            [lambda: named], lambda all_: [descent.advantage(all_[0], each) for each in all_]
        )

    rough = search.at(ROUGH, raced[0].model)
    # Against a solid that is far from the images, no view finds a better tilt.
    scan = misfit(rough.windows, raced[0].model) < TOO_FAR_TO_SCAN
    contenders: list[Fit] = []
    likeliest = min(raced, key=lambda fit: fit.prior / fit.cost)
    likeliest = raced[0] if _prior_kept_to(search, raced[0]) else likeliest
    for each in dict.fromkeys([raced[0], likeliest, *raced[1:]]):
        if is_new(each, contenders) and (
            each is likeliest or each.cost < CONTENDING * raced[0].cost
        ):
            contenders.append(retilt(rough, rough.refine(each.model), scan))
        if len(contenders) == CONTENDERS:
            break
    # A rough fit lacks the effects, and other tilts can mimic them. So the stage has the first try.
    contenders = sorted(
        ranked(rough, contenders), key=lambda fit: _prior_kept_to(search, fit) != "stage"
    )
    descent, fit = search.shape(contenders[0].model)
    fits = [retilt(descent, fit, scan)]
    for each in contenders[1:]:
        if is_new(each, fits):
            trial = descent.refine(each.model)
            if trial.cost < fit.cost + 5 * descent.penalty(fit):
                fits.append(descent.prune(trial))
    fits = ranked(descent, fits)
    if is_new(fits[0], [fit]):
        descent, best = search.shape(fits[0].model, 1)
        fits = [best, *(descent.refine(each.model, 2) for each in fits[1:])]
    return descent, fits[0], fits[1:]


def _prior_kept_to(search: Search, fit: Fit) -> str | None:
    """Return "stage" if its tilts are the stage's, and "order" if they are many even steps."""
    if (trend := search.poses.trend(fit.model.rotations)) is None:
        return None
    stepped = trend.source == "order" and len(trend.gaps) >= SORTABLE_VIEWS
    kept = (stepped or trend.source == "stage") and trend.scatter < PRIOR_HOLDS_DEG
    return trend.source if kept else None


def _gap(model: Model, other: Model) -> float:
    """Return how far two series differ in their tilts and their axis, in degrees."""
    tilts = tilt_gap_deg(series_tilts(model.rotations), series_tilts(other.rotations))
    return float(
        np.hypot(
            tilts, _axis_gap(series_axis_deg(model.rotations), series_axis_deg(other.rotations))
        )
    )


def _axis_gap(first_deg: float, second_deg: float) -> float:
    return float(abs(wrapped(np.array(2 * (first_deg - second_deg)))) / 2)
