"""From a first model of point sources to the best one near it: number, look, poses and views."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..base.budget import GIVE_UP_SECONDS
from ..data.blur import similar_splines
from ..data.stack import MIN_VIEWS, spread_views
from ..search.verdict import RIVAL_CHI_SQUARED
from .cone import in_a_cone
from .judge import MIN_EXPLAINED, count_strays
from .look import NUMBER_PENALTY, RESOLVED_SIGMA, as_balls, as_points
from .model import Fit, SourceImages, Sources
from .moves import settle_count
from .poses import other_poses, with_poses
from .series import on_one_axis, tested_series

ROUNDS = 6  # Of turning views; a start that needs more is a wrong one.
# A model that explains this much of most views is large, not hopeless, and may take longer.
PROMISING, PROBED_VIEWS, PATIENCE = 0.97, 7, 6
WORTH_REFINING = 0.9  # With less explained, another start is a better use of the work.
FEW_VIEWS = 0.1  # Changes to this share of the views do not move the sources.


@dataclass(frozen=True, eq=False)
class Attempt:
    """A fit to the views that belong, and their second-best poses with the χ² that those add.

    It is `hopeless` if it explains too few views to tell which ones do not belong.
    """

    data: SourceImages
    fit: Fit
    others: Sources
    excess: Array
    hopeless: bool


def search_from(
    model: Sources, some: SourceImages, data: SourceImages, most: int | None
) -> Attempt:
    """Settle the sources, at most `most`, their look, the poses and which views belong.

    `model` covers the views of `some`, and the outcome those of `data`.
    """
    attempt = _settled(some, in_a_cone(some, some.refine(model)), most, count=True)
    if len(some.images) < len(data.images) and not data.budget.spent:
        placed = _placed(attempt, data)
        others, excess = other_poses(data, placed)
        attempt = _settled(data, data.refine(with_poses(placed[0], others, excess < 0)), most, True)
    if attempt.hopeless or _explained(attempt.data, attempt.fit[0]) < WORTH_REFINING:
        return attempt
    if (fit := _with_another_look(attempt.data, attempt.fit)) is None:
        return attempt
    if fit[0].look.radius == attempt.fit[0].look.radius:
        return replace(attempt, fit=settle_count(attempt.data, fit, most))
    return _settled(attempt.data, fit, most, count=True)


def extended(attempt: Attempt, data: SourceImages) -> Attempt:
    """With all the views of `data`. The sources are refitted, and their number stays."""
    return _settled(data, _placed(attempt, data), None, count=False)


def _placed(attempt: Attempt, data: SourceImages) -> Fit:
    """Each view of `data` started from the attempt's nearest one in the stack."""
    nearest = abs(data.numbers[:, None] - attempt.data.numbers).argmin(axis=1)
    return data.refine(attempt.fit[0].of_views(nearest), iterations=4, poses_only=True)


def _settled(data: SourceImages, fit: Fit, most: int | None, count: bool) -> Attempt:
    """Turn views and leave out foreign ones until none changes; with `count`, move sources too."""
    for round_ in range(ROUNDS):
        if data.budget.done > data.budget.left and _explained(data, fit[0]) > PROMISING:
            data.budget.left = max(data.budget.left, PATIENCE * GIVE_UP_SECONDS - data.budget.done)
        if count:
            fit = on_one_axis(data, settle_count(data, fit, most))
        others, excess = other_poses(data, fit)
        # Later only a clear gain counts, or two poses that fit alike might swap for ever.
        turned = excess < -(RIVAL_CHI_SQUARED if round_ > 1 else 1)
        if round_ == ROUNDS - 1 or data.budget.spent:
            turned[:] = False
        if turned.any() or not count:
            before, fit = fit[0], data.refine(with_poses(fit[0], others, turned))
            others, excess = with_poses(others, before, turned), np.where(turned, -excess, excess)
        belongs = count_strays(data, fit[0])[1] >= MIN_EXPLAINED
        if belongs.sum() < MIN_VIEWS and (round_ > 0 or not turned.any()):
            return Attempt(data, fit, others, excess, hopeless=True)
        if turned.mean() > FEW_VIEWS or belongs.sum() < MIN_VIEWS:
            continue
        if not belongs.all():
            kept = np.flatnonzero(belongs)
            data, others, excess = data.of_views(kept), others.of_views(kept), excess[kept]
            fit = data.refine(fit[0].of_views(kept))
        changed = (turned | ~belongs).mean()
        if changed <= (0 if count else FEW_VIEWS) or data.budget.spent:
            break
    if not data.budget.spent and (tested := tested_series(data, fit)) is not fit:
        fit = tested
        others, excess = other_poses(data, fit)
    return Attempt(data, fit, others, excess, hopeless=False)


def _explained(data: SourceImages, model: Sources) -> float:
    """The share of the typical view's spots that the model explains."""
    some = spread_views(len(data.images), PROBED_VIEWS)
    return float(np.median(count_strays(data.of_views(some), model.of_views(some))[1]))


def _with_another_look(data: SourceImages, fit: Fit) -> Fit | None:
    """The fit with balls for points or the reverse, or with a B-spline, if that is better."""
    model, equations = fit
    look, count = model.look, len(model.points)
    if not look.free_blur or data.budget.spent:
        return None
    variance = equations.cost / data.size
    sizes = (RIVAL_CHI_SQUARED + NUMBER_PENALTY * count / 4) * variance
    if look.radius:
        points = data.refine(replace(model, look=as_points(look), radii=np.zeros(count)))
        return points if points[1].cost < equations.cost + sizes else None
    options = [(equations.cost, fit)]
    for spline in similar_splines(look.kernel):
        trial = replace(model, look=replace(look, kernel=spline, free_blur=False))
        tried = data.refine(trial, iterations=1)
        options.append((tried[1].cost + RIVAL_CHI_SQUARED * variance, tried))
    if look.sigma > RESOLVED_SIGMA:
        balls = as_balls(look)
        tried = data.refine(replace(model, look=balls, radii=np.full(count, balls.radius)))
        options.append((tried[1].cost + sizes, tried))
    best = min(options, key=lambda option: option[0])[1]
    return None if best is fit else data.refine(best[0])
