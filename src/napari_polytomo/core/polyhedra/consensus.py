"""One shape for all the views that agree on it, found on a few and extended to the rest."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..data.stack import MIN_VIEWS, spread_views
from ..search.driver import MOST_OUTLIERS, agreeing_views
from .descent import Descent
from .model import Fit, Model
from .poses import place_views
from .search import finish, search
from .starts import pose_guesses

SEARCH_VIEWS = 10  # Enough to find any shape; the cost of common lines grows as its square.
STARTS, STARTS_WITHOUT_A_VIEW = 24, 6
ALL_VIEWS_SHARE = 0.7  # Of the search's work; the rest is for trying without some of them.
SUBSETS = 3
FEW_VERTICES = 6
OUTLIER_MISFIT = 2.0  # Times the typical view's χ². A smaller misfit may be the shape's fault.
# Coefficients over all views for choosing vertices: finer ones cost time and decide nothing.
CHOOSING_COEFFICIENTS = 16_384
COARSEST_FOR_CHOOSING, FINEST_FOR_CHOOSING = 128, 512  # In each view.


@dataclass(frozen=True, eq=False)
class Consensus:
    """A fit to the views `kept`, which index those of the whole `Descent`."""

    fit: Fit
    kept: Array


def search_resolution(descent: Descent) -> Descent:
    """Coarse enough to be quick, and fine enough to show every vertex."""
    few = descent.most_vertices is not None and descent.most_vertices <= FEW_VERTICES
    return descent.at(COARSEST_FOR_CHOOSING * (1 if few else 2))


def find_shapes(descent: Descent) -> list[Consensus]:
    """The minima found on a few of the views, best first."""
    descent, count = search_resolution(descent), len(descent.spectra.data)
    chosen = spread_views(count, SEARCH_VIEWS)
    attempts = []
    for _ in range(1 if count <= SEARCH_VIEWS else SUBSETS):
        attempts.append(_search_subset(descent, chosen))
        if not _may_blame_a_view(descent, attempts[-1][0]):
            break
        chosen = np.sort(descent.rng.permutation(count)[:SEARCH_VIEWS])
    return min(attempts, key=lambda found: descent.misfit(found[0].fit))


def _search_subset(descent: Descent, chosen: Array) -> list[Consensus]:
    def run(views: Array, starts: int, share: float = 1.0) -> list[Fit]:
        subset = descent.select(views).within(share)
        places = views / (len(descent.spectra.data) - 1)
        return search(subset, pose_guesses(subset.lines, places, descent.rng), starts)

    fits = everyone = run(chosen, STARTS, ALL_VIEWS_SHARE)
    kept = chosen
    while not descent.is_clean(fits[0]):
        fewest = max(MIN_VIEWS, np.ceil((1 - MOST_OUTLIERS) * len(chosen)))
        if len(kept) <= fewest or not _may_blame_a_view(descent, Consensus(fits[0], kept)):
            return [Consensus(fit, chosen) for fit in everyone]
        others = np.delete(np.arange(len(kept)), fits[0].equations.costs.argmax())
        kept = kept[others]
        subset = descent.select(kept)
        fits = [finish(subset, subset.refine(fits[0].model.select(others)))]
        if not descent.is_clean(fits[0]) and not descent.must_stop():
            fits = sorted(fits + run(kept, STARTS_WITHOUT_A_VIEW), key=lambda fit: fit.cost)
    return [Consensus(fit, kept) for fit in fits]


def _may_blame_a_view(descent: Descent, found: Consensus) -> bool:
    """Whether a search on other views is worth its work."""
    descent, fit = descent.select(found.kept), found.fit
    bad = fit.equations.costs.max() > OUTLIER_MISFIT * descent.freedom(fit)
    return bad and not descent.is_hopeless(fit) and not descent.must_stop()


def extend(descent: Descent, found: Consensus) -> tuple[Consensus, Model]:
    """Bring in every view that agrees, and settle the vertices and poses on them all.

    Also returns the best pose of every view, agreeing or not.
    """
    count = len(descent.spectra.data)
    coarse, model, kept = search_resolution(descent), found.fit.model, found.kept
    everything = model
    if descent.one_axis:  # What the start left out stays out, in the pose of a view that is in.
        everything = model.select(np.searchsorted(kept, np.arange(count)).clip(max=len(kept) - 1))
    elif len(kept) < count:
        everything = place_views(model, coarse.lines, coarse.spectra, coarse.effort).with_views(
            kept, model
        )
        costs = coarse.refine(everything, 0).equations.costs
        kept = agreeing_views(costs, OUTLIER_MISFIT if coarse.is_clean(found.fit) else np.inf)
        agreeing = coarse.select(kept)
        fit = agreeing.refine(everything.select(kept))
        model = (fit if agreeing.is_clean(fit) else agreeing.reposition(fit)).model
    share = np.clip(CHOOSING_COEFFICIENTS // len(kept), COARSEST_FOR_CHOOSING, FINEST_FOR_CHOOSING)
    fine = descent.select(kept).at(int(share))
    fit = fine.refine(model)
    if coarse.is_clean(found.fit) and (fine.most_vertices is None or not fine.is_complete(fit)):
        fit = finish(fine, fit, thorough=True)
    return Consensus(fit, kept), everything
