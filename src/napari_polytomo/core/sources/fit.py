"""3D point sources at the noise limit (Remark 1): from spots to a fit to all pixels."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.budget import Budget
from ..base.errors import PolytomoError
from ..base.progress import Progress
from ..data.axis import nearest_series
from ..data.kernel import Kernel
from ..data.orient import judge_stage
from ..data.rearrange import among_views, as_series, select_views
from ..data.reconstruction import Reconstruction
from ..data.remark import Remark
from ..data.stack import spread_views
from ..prepare.noise import CORRELATED
from ..prepare.views import Views
from ..search.driver import rank
from ..search.poses import Poses
from ..search.verdict import AS_LIKELY_CHI_SQUARED, GAVE_UP, outlier_note, shortfall_doubts
from .judge import count_outliers, judge_sources
from .model import Fit, SourceImages
from .order import angles_between
from .prepare import source_images
from .psf import NO_SPOTS, describe_psf
from .search import FEW_VIEWS, Attempt, extended, search_from
from .starts import Start, given_start, own_starts

# Enough to fix the sources and to follow them round a turn; the rest are placed against them.
SEARCHED_VIEWS = 32
FEWEST_SEARCHED, SPOTS_SECONDS = 8, 4.0  # Fewer are searched if their spots take more work.
TYPICAL_SECONDS = 1.5  # Of counted work: where the progress bar is half full.
GIVEN = "the given start"


class _Candidate(NamedTuple):
    result: Reconstruction
    attempt: Attempt
    name: str


def fit_sources(
    views: Views,
    poses: Poses,
    *,
    start: Reconstruction | None,
    n_points: int | None,
    kernel: Kernel | None,
    progress: Progress,
) -> Reconstruction:
    """Fit positions, amplitudes, sizes, poses, gains, background and an unknown blur to the pixels.

    `start`, if given, and the result cover the usable views. A start that leads to a doubtful
    answer gives way to the paired spots, if those do better.
    """
    # In the order of the stage's angles, neighbours are alike however the series was taken.
    order = np.argsort(views.indices if poses.stage_deg is None else poses.stage_deg, kind="stable")
    views, start, budget = views.select(order), start and select_views(start, order), Budget()
    every, notes = source_images(views, kernel, budget.paced(progress, TYPICAL_SECONDS), budget)
    # Spots measure angles far better than even steps guess them, so only the stage is a prior.
    every = replace(every, poses=replace(poses.select(order), places=None, held=False))
    data = _searched(every)

    def attempt(name: str, first: Start, views_: Array) -> dict[str, _Candidate]:
        some = data.of_views(views_)
        found = search_from(first(some), some, data, n_points)
        return {name: _Candidate(_result(found, data.numbers, views, n_points), found, name)}

    def attempts() -> Iterator[Callable[[], dict[str, _Candidate]]]:
        if start is not None:
            yield partial(attempt, GIVEN, partial(given_start, start), np.arange(len(data.images)))
        yield from (partial(attempt, *plan) for plan in own_starts(data))

    result, best, name = rank(
        attempts(), lambda all_: list(map(_score, all_)), partial(_is_sound, len(data.images))
    )[0]
    if start is not None and name != GIVEN:
        text = "The start led to a poor fit, so the spots were paired afresh."
        notes += (Remark("start-replaced", text),)
    gave_up, judged = budget.spent, best
    budget.left = np.inf  # What is left is no search: its work goes with the number of views.
    if len(data.images) < len(every.images) and not (gave_up or best.hopeless):
        best, data = extended(best, replace(every, correlation=data.correlation)), every
    best, held = _held(best) if poses.held else (best, [])
    if best is not judged:
        result = _result(best, data.numbers, views, n_points)
    doubts = (*held, *result.doubts, *[GAVE_UP] * gave_up)
    result = replace(result, doubts=doubts, notes=notes + result.notes)
    result = select_views(result, np.argsort(order))
    return as_series(result) if best.fit.model.series else result


def _held(attempt: Attempt) -> tuple[Attempt, list[Remark]]:
    """Refit it with the views at the stage's angles, and doubt them if that moves them far."""
    data, model = attempt.data, attempt.fit.model
    data = replace(data, poses=replace(data.poses, held=True))
    turn = nearest_series(model.rotations).turn
    rotations = data.poses.on_axis(model.rotations @ turn.T)
    gaps = np.degrees(angles_between(rotations[:, 2], model.rotations[:, 2] @ turn.T))
    doubts = judge_stage(gaps, 0 * gaps, data.numbers)[0]
    model = replace(model, points=model.points @ turn.T, rotations=rotations, series=True)
    excess = np.full(len(rotations), np.inf)
    return replace(attempt, data=data, fit=data.refine(model), excess=excess), doubts


def _searched(data: SourceImages) -> SourceImages:
    """Return the views to search, and how correlated their noise is."""
    before = data.budget.done
    data.of_views(np.array([len(data.images) // 2])).found()
    affordable = int(SPOTS_SECONDS / (data.budget.done - before))
    some = spread_views(len(data.images), np.clip(affordable, FEWEST_SEARCHED, SEARCHED_VIEWS))
    data = data.of_views(some)
    found = data.found()
    if not any(len(spots.amplitudes) for spots in found):
        raise PolytomoError(NO_SPOTS)
    rests = [data.residual(found[view], view) for view in spread_views(len(some), 5)]
    correlation = float(np.median([rest.correlation for rest in rests]))
    return replace(data, correlation=correlation) if correlation > CORRELATED else data


def _is_sound(offered: int, candidate: _Candidate) -> bool:
    """Return whether it explains the views, so that no other start could lift any doubt."""
    result, attempt, name = candidate
    if result.reliable or name == GIVEN:
        return result.reliable
    outliers = count_outliers(attempt.data, attempt.fit.model)[0]
    contested = (attempt.excess < AS_LIKELY_CHI_SQUARED).any()
    return not (
        attempt.hopeless or contested or len(outliers) < offered or outliers.mean() > FEW_VIEWS
    )


def _score(candidate: _Candidate) -> tuple[bool, float]:
    """Put reliable before doubted, and then go by the variance that is left in the views kept."""
    result, attempt, _ = candidate
    return not result.reliable, attempt.fit.cost / len(attempt.data.images) ** 2


def _result(attempt: Attempt, offered: Array, views: Views, n_points: int | None) -> Reconstruction:
    """Return the judged attempt, in grey levels. It could have used the `offered` views."""
    data, model = attempt.data, attempt.fit.model.normalised()
    fit, used = Fit(model, data.linearise(model)), data.numbers
    verdict = judge_sources(data, fit, attempt.others, attempt.excess, views.indices[used])
    doubts, notes = verdict.doubts, verdict.notes
    notes += outlier_note(np.sort(views.indices[np.setdiff1d(offered, used)]))
    doubts += shortfall_doubts(len(model.points), n_points, "sources")

    noise = data.noise * np.sqrt(fit.equations.costs / data.images[0].size)
    centre = model.points.mean(axis=0)
    radii = model.radii if model.psf.radius else None
    result = Reconstruction(
        shape="points",
        method="fit",
        vertices=model.points - centre,
        **vars(model.geometry.centred_on(centre)),
        frame=views.frame,
        kernel=str(model.psf.kernel),
        amplitudes=model.amplitudes * abs(views.scale),
        radii=radii,
        gains=model.gains * np.sign(views.scale),
        background=views.background[used] + views.scale * model.background,
        noise=noise * abs(views.scale),
        vertex_covariances=verdict.vertex_covariances,
        direction_errors_deg=verdict.direction_errors_deg,
        doubts=tuple(doubts),
        notes=tuple(notes),
        assumptions=tuple(describe_psf("balls", radii, model.psf.knot_spacing)),
    )
    return among_views(result, used, len(views.images))
