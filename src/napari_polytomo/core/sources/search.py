"""From a first model of point sources to the best one near it: number, blur, poses and views."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..base.budget import GIVE_UP_SECONDS
from ..data.stack import MIN_VIEWS, spread_views
from ..search.verdict import AS_LIKELY_CHI_SQUARED
from .judge import MIN_EXPLAINED, count_outliers
from .model import Fit, SourceImages, Sources
from .moves import settle_count
from .poses import other_poses, with_best_poses
from .variants import in_a_cone, on_one_axis, tested_series, with_another_psf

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
    """Settle the sources, at most `most`, their blur, the poses and which views belong.

    `model` covers the views of `some`, and the outcome those of `data`.
    """
    attempt = _settled(some, in_a_cone(some, some.refine(model)), most, count=True)
    if len(some.images) < len(data.images) and not data.budget.spent:
        attempt = _settled(data, with_best_poses(data, _placed(attempt, data)), most, count=True)
    if attempt.hopeless or _explained(attempt.data, attempt.fit.model) < WORTH_REFINING:
        return attempt
    if (fit := with_another_psf(attempt.data, attempt.fit)) is attempt.fit:
        return attempt
    if fit.model.psf.radius == attempt.fit.model.psf.radius:
        return replace(attempt, fit=settle_count(attempt.data, fit, most))
    return _settled(attempt.data, fit, most, count=True)


def extended(attempt: Attempt, data: SourceImages) -> Attempt:
    """Return it with all the views of `data`. The sources are refitted, and their number stays."""
    return _settled(data, _placed(attempt, data), None, count=False)


def _placed(attempt: Attempt, data: SourceImages) -> Fit:
    """Return each view of `data` started from the attempt's nearest one in the stack."""
    nearest = abs(data.numbers[:, None] - attempt.data.numbers).argmin(axis=1)
    return data.refine(attempt.fit.model.of_views(nearest), iterations=4, poses_only=True)


def _settled(data: SourceImages, fit: Fit, most: int | None, count: bool) -> Attempt:
    """Turn views and leave out outliers until none changes; with `count`, move sources too."""
    for round_ in range(ROUNDS):
        if data.budget.done > data.budget.left and _explained(data, fit.model) > PROMISING:
            data.budget.left = max(data.budget.left, PATIENCE * GIVE_UP_SECONDS - data.budget.done)
        if count:
            fit = on_one_axis(data, settle_count(data, fit, most))
        others, excess = other_poses(data, fit)
        # Later only a clear gain counts, or two poses that fit alike might swap for ever.
        turned = excess < -(AS_LIKELY_CHI_SQUARED if round_ > 1 else 1)
        if round_ == ROUNDS - 1 or data.budget.spent:
            turned[:] = False
        if turned.any() or not count:
            before, fit = fit.model, data.refine(fit.model.with_poses(others, turned))
            others, excess = others.with_poses(before, turned), np.where(turned, -excess, excess)
        belongs = count_outliers(data, fit.model)[1] >= MIN_EXPLAINED
        if belongs.sum() < MIN_VIEWS and (round_ > 0 or not turned.any()):
            return Attempt(data, fit, others, excess, hopeless=True)
        if turned.mean() > FEW_VIEWS or belongs.sum() < MIN_VIEWS:
            continue
        if not belongs.all():
            kept = np.flatnonzero(belongs)
            data, others, excess = data.of_views(kept), others.of_views(kept), excess[kept]
            fit = data.refine(fit.model.of_views(kept))
        changed = (turned | ~belongs).mean()
        if changed <= (0 if count else FEW_VIEWS) or data.budget.spent:
            break
    if not data.budget.spent and (tested := tested_series(data, fit)) is not fit:
        fit = tested
        others, excess = other_poses(data, fit)
    return Attempt(data, fit, others, excess, hopeless=False)


def _explained(data: SourceImages, model: Sources) -> float:
    """Return the share of the typical view's spots that the model explains."""
    some = spread_views(len(data.images), PROBED_VIEWS)
    return float(np.median(count_outliers(data.of_views(some), model.of_views(some))[1]))
