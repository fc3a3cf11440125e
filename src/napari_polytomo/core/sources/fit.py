"""3D point sources at the noise limit (Remark 1): from spots to a fit to all pixels."""

from dataclasses import replace

import numpy as np

from ..algebraic.pairing import MAX_FOREIGN
from ..base.arrays import Array
from ..base.budget import GAVE_UP, Budget
from ..base.errors import PolytomoError, name_views
from ..base.progress import Progress
from ..data.kernel import Kernel
from ..data.rearrange import among_views, as_series
from ..data.reconstruction import Reconstruction
from ..data.stack import spread_views
from ..data.verdict import RIVAL_CHI_SQUARED, shortfall_doubts
from ..prepare.noise import CORRELATED
from ..prepare.views import Views
from .judge import count_strays, judge_sources
from .look import NO_SPOTS, describe_look
from .model import SourceImages, Sources
from .search import FEW_VIEWS, Attempt, extended, search_from
from .spots import source_images
from .starts import given_start, own_starts

# Enough to fix the sources and to follow them round a turn; the rest are placed against them.
SEARCHED_VIEWS = 32
FEWEST_SEARCHED, SPOTS_SECONDS = 8, 4.0  # Fewer are searched if their spots take more work.
TYPICAL_SECONDS = 1.5  # Of counted work: where the progress bar is half full.


def fit_sources(
    views: Views,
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
    budget = Budget()
    every, notes = source_images(views, kernel, budget.paced(progress, TYPICAL_SECONDS), budget)
    data = _searched(every)
    tried: list[tuple[Reconstruction, Attempt]] = []
    refusals = []

    def attempt_from(model: Sources, some: SourceImages) -> tuple[Reconstruction, Attempt]:
        attempt = search_from(model, some, data, n_points)
        tried.append((_result(attempt, data.numbers, views, n_points), attempt))
        return tried[-1]

    if start is None or not attempt_from(given_start(start, data), data)[0].reliable:
        for first in own_starts(data):
            if isinstance(first, PolytomoError):
                refusals.append(first)
            elif _is_sound(*attempt_from(*first), len(data.images)):
                break
    if not tried:
        raise refusals[-1]
    result, best = max(tried, key=lambda pair: _merit(*pair))
    if start is not None and best is not tried[0][1]:
        notes += ("The start led to a poor fit, so the spots were paired afresh.",)
    if budget.spent:
        result = replace(result, doubts=(*result.doubts, GAVE_UP))
    elif len(data.images) < len(every.images) and not best.hopeless:
        budget.left = np.inf  # Placing views is no search: its work goes with their number.
        best = extended(best, replace(every, correlation=data.correlation))
        result = _result(best, every.numbers, views, n_points)
    return replace(result, notes=notes + result.notes)


def _searched(data: SourceImages) -> SourceImages:
    """The views to search, and how correlated their noise is."""
    before = data.budget.done
    data.found(len(data.images) // 2)
    affordable = int(SPOTS_SECONDS / (data.budget.done - before))
    some = spread_views(len(data.images), np.clip(affordable, FEWEST_SEARCHED, SEARCHED_VIEWS))
    data = data.of_views(some)
    found = [data.found(view) for view in range(len(some))]
    if not any(len(spots.amplitudes) for spots in found):
        raise PolytomoError(NO_SPOTS)
    rests = [data.leftover(found[view], view) for view in spread_views(len(some), 5)]
    correlation = float(np.median([rest.correlation for rest in rests]))
    return replace(data, correlation=correlation) if correlation > CORRELATED else data


def _is_sound(result: Reconstruction, attempt: Attempt, offered: int) -> bool:
    """Whether it explains the views, so that no other start could lift any doubt that is left."""
    if result.reliable:
        return True
    strays = count_strays(attempt.data, attempt.fit[0])[0]
    rivalled = (attempt.excess < RIVAL_CHI_SQUARED).any()
    return not (attempt.hopeless or rivalled or len(strays) < offered or strays.mean() > FEW_VIEWS)


def _merit(result: Reconstruction, attempt: Attempt) -> tuple[bool, float]:
    """Reliable before doubted, and then by the variance that is left in the views kept."""
    kept = len(attempt.data.images)
    return result.reliable, -attempt.fit[1].cost / kept**2


def _result(attempt: Attempt, offered: Array, views: Views, n_points: int | None) -> Reconstruction:
    """The judged attempt, in grey levels. `offered` are the views that it could have used."""
    data, model = attempt.data, attempt.fit[0].normalised()
    equations, used = data.linearise(model), data.numbers
    fit = model, equations
    verdict = judge_sources(data, fit, attempt.others, attempt.excess, views.indices[used])
    doubts, notes = verdict.doubts, verdict.notes
    if len(foreign := np.setdiff1d(offered, used)):
        (doubts if len(foreign) > MAX_FOREIGN * len(offered) else notes).append(
            f"Left out {name_views(views.indices[foreign])}: the spots there do not match the "
            "other views. Check that all views show the same object."
        )
    doubts += shortfall_doubts(len(model.points), n_points, "sources")

    noise = data.noise * np.sqrt(equations.costs / data.images[0].size)
    radii = model.radii if model.look.radius else None
    result = Reconstruction(
        shape="points",
        method="fit",
        vertices=model.points,
        rotations=model.rotations,
        shifts=model.shifts,
        frame=views.frame,
        kernel=str(model.look.kernel),
        amplitudes=model.amplitudes * abs(views.scale),
        radii=radii,
        gains=model.gains * np.sign(views.scale),
        background=views.background[used] + views.scale * model.background,
        noise=noise * abs(views.scale),
        vertex_covariances=verdict.vertex_covariances,
        direction_errors_deg=verdict.direction_errors_deg,
        doubts=tuple(doubts),
        notes=tuple(notes),
        assumptions=tuple(describe_look("balls", radii, model.look.knot_spacing)),
    )
    result = among_views(result, used, len(views.images))
    return as_series(result) if model.series else result
