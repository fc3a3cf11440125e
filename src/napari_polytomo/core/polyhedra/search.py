"""One shape for all the views that agree on it, found on a few and extended to the rest.

Each of several starts is followed down to its minimum.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..base.arrays import Array
from ..data.stack import MIN_VIEWS, spread_views
from ..search.driver import MOST_OUTLIERS, agreeing_views
from .descent import Descent
from .model import Fit, Model, ellipsoid_model
from .poses import place_views
from .starts import SAME_POSE_DEG, pose_gap_deg, pose_guesses
from .symmetry import is_crystal

SEARCH_VIEWS = 10  # Enough to find any shape; the cost of common lines grows as its square.
STARTS, STARTS_WITHOUT_A_VIEW = 24, 6
ALL_VIEWS_SHARE = 0.7  # Of the search's work; the rest is for trying without some of them.
SUBSETS = 3
FEW_VERTICES = 6
OUTLIER_MISFIT = 2.0  # Times the typical view's χ². A smaller misfit may be the shape's fault.
# Coefficients over all views for choosing vertices: finer ones cost time and decide nothing.
CHOOSING_COEFFICIENTS = 16_384
COARSEST_FOR_CHOOSING, FINEST_FOR_CHOOSING = 128, 512  # In each view.
ROUGH_COEFFICIENTS = 64
ROUGH_VERTICES = 12
STARTS_AT_ONCE = 3  # The best of them is finished first, since finishing is what takes time.
WORTH_FINISHING = 1.5  # A rough fit this much worse than the best so far leads nowhere.
RETRIES = 3  # After this many have been finished in vain, only a better rough fit is finished...
BETTER = 0.95  # ...by this factor in χ².
ONE_START_SHARE = 0.6  # Of the work left, so that wrong poses cannot use it all.


@dataclass(frozen=True, eq=False)
class Consensus:
    """A fit to the views `kept`, which index those of the whole `Descent`."""

    fit: Fit
    kept: Array


def search_resolution(descent: Descent) -> Descent:
    """Return coarse enough to be quick, and fine enough to show every vertex."""
    few = descent.most_vertices is not None and descent.most_vertices <= FEW_VERTICES
    return descent.at(COARSEST_FOR_CHOOSING * (1 if few else 2))


def find_shapes(descent: Descent) -> list[Consensus]:
    """Return the minima found on a few of the views, best first."""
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
        subset = descent.of_views(views).within(share)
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
        subset = descent.of_views(kept)
        fits = [finish(subset, subset.refine(fits[0].model.of_views(others)))]
        if not descent.is_clean(fits[0]) and not descent.must_stop():
            fits = sorted(fits + run(kept, STARTS_WITHOUT_A_VIEW), key=lambda fit: fit.cost)
    return [Consensus(fit, kept) for fit in fits]


def _may_blame_a_view(descent: Descent, found: Consensus) -> bool:
    """Return whether a search on other views is worth its work."""
    descent, fit = descent.of_views(found.kept), found.fit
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
        everything = model.of_views(np.searchsorted(kept, np.arange(count)).clip(max=len(kept) - 1))
    elif len(kept) < count:
        placed = place_views(model, coarse.lines, coarse.spectra, coarse.effort)
        everything = placed.with_views(kept, model)
        costs = coarse.refine(everything, 0).equations.costs
        kept = agreeing_views(costs, OUTLIER_MISFIT if coarse.is_clean(found.fit) else np.inf)
        agreeing = coarse.of_views(kept)
        fit = agreeing.refine(everything.of_views(kept))
        model = (fit if agreeing.is_clean(fit) else agreeing.reposition(fit)).model
    share = np.clip(CHOOSING_COEFFICIENTS // len(kept), COARSEST_FOR_CHOOSING, FINEST_FOR_CHOOSING)
    fine = descent.of_views(kept).at(int(share))
    fit = fine.refine(model)
    if coarse.is_clean(found.fit) and (fine.most_vertices is None or not fine.is_complete(fit)):
        fit = finish(fine, fit, thorough=True)
    return Consensus(fit, kept), everything


def search(descent: Descent, guesses: Iterator[Array], most: int) -> list[Fit]:
    """Return the minima reached from up to `most` guesses at the poses, best first.

    The search ends early once a fit leaves only noise and a few more starts have failed to
    beat it. Few views and few vertices leave more false minima, so they get more starts.
    """
    rough = descent.at(ROUGH_COEFFICIENTS)
    fits: list[Fit] = []
    lowest, tried = float("inf"), 0
    while tried < most:
        batch = [_rough_fit(rough, poses) for poses in islice(guesses, STARTS_AT_ONCE)]
        batch.sort(key=lambda fit: fit.cost)
        for place, fit in enumerate(batch):
            # The first batch is usually the last: one clean fit spares it the search of poses.
            if not any(map(rough.is_clean, [fit] if tried else batch)):
                batch[place] = rough.reposition(fit)
        tried += len(batch)
        for fit in sorted(batch, key=lambda fit: fit.cost):
            if not fits or _worth_finishing(descent, fit, fits, lowest):
                finished = finish(descent.within(ONE_START_SHARE), descent.refine(fit.model))
                fits.insert(sum(descent.advantage(other, finished) > 0 for other in fits), finished)
            lowest = min(lowest, fit.cost)
        enough = descent.is_clean(fits[0]) and tried >= _starts_needed(fits[0])
        if enough or descent.is_hopeless(fits[0]) or descent.must_stop():
            break
    return fits


def finish(descent: Descent, fit: Fit, thorough: bool = False) -> Fit:
    """Alternate between the vertices and the poses until neither improves.

    Only a `thorough` finish looks for more vertices once noise explains the residual.
    """
    fit = _reposition(descent, descent.prune(fit))
    for _ in range(3):
        grown = descent.grow(fit, patience=2, thorough=thorough)
        if grown is fit:
            break
        fit = _reposition(descent, grown)
        if fit is grown:
            break
    return fit


def _reposition(descent: Descent, fit: Fit) -> Fit:
    """Move views, but leave close calls to the final fit unless spare vertices may hide one."""
    if descent.is_complete(fit) and (descent.most_vertices or descent.one_axis or is_crystal(fit)):
        return fit
    return descent.reposition(fit)


def _rough_fit(rough: Descent, rotations: Array) -> Fit:
    count = min(rough.most_vertices or ROUGH_VERTICES, ROUGH_VERTICES)
    fit = rough.refine(ellipsoid_model(rotations, rough.lines, rough.spectra, count + 4), 15, 1e-2)
    return rough.shrink(fit, count + 1)


def _worth_finishing(descent: Descent, fit: Fit, finished: list[Fit], lowest: float) -> bool:
    """Return `lowest` is the χ² of the best rough fit before this one."""
    leader = finished[0]
    if fit.cost > WORTH_FINISHING * lowest or descent.must_stop():
        return False
    if not descent.is_clean(leader):
        return len(finished) < RETRIES or fit.cost < BETTER * lowest
    if any(
        descent.is_clean(other)
        and pose_gap_deg(fit.model.rotations, other.model.rotations) < SAME_POSE_DEG
        for other in finished
    ):
        return False
    # Other starts would find a crystal again, in equivalent poses.
    return _starts_needed(leader) > STARTS_AT_ONCE or not is_crystal(leader)


def _starts_needed(fit: Fit) -> int:
    few = len(fit.model.vertices) <= 5 or len(fit.model.rotations) <= 4
    return STARTS_AT_ONCE * (3 if few else 1)
