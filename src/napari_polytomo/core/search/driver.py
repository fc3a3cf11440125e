"""The steps of every search: descend, race starts, rank candidates and find outlying views.

What was tried, and why one candidate won, is logged at debug level.
"""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.least_squares import NormalEquations, minimise
from ..data.stack import MIN_VIEWS
from .poses import Poses

log = logging.getLogger("napari_polytomo.search")

MOST_OUTLIERS = 0.25  # With a larger share of views against it, the object itself is in doubt.


class Viewed(Protocol):
    """An object together with its views."""

    @property
    def rotations(self) -> Array:
        """(J, 3, 3)."""


M = TypeVar("M", bound=Viewed)
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Fit(Generic[M]):
    """A model at a minimum, its equations there for free views, and the χ² of the tilts' prior."""

    model: M
    equations: NormalEquations
    prior: float = 0.0

    @property
    def cost(self) -> float:
        """Return χ², with the prior's."""
        return self.equations.cost + self.prior


def descend(
    start: M | Fit[M],
    linearise: Callable[[M], NormalEquations],
    advance: Callable[[M, Array, Array], M],
    poses: Poses,
    *,
    unit: Callable[[NormalEquations], float] = lambda _: 1.0,
    views_only: bool = False,
    **options: Any,
) -> Fit[M]:
    """Return the nearest minimum that `poses` allow. The `options` are those of `minimise`.

    `linearise` and `advance` treat the views as free. ``unit(equations)`` is how much of their χ²
    counts as one of the prior's. With `views_only` the object stays as it is.
    """
    first = start.model if isinstance(start, Fit) else start
    reached: dict[int, Fit[M]] = {}

    def restricted(model: M) -> NormalEquations:
        try:
            known = isinstance(start, Fit) and model is first
            free = start.equations if isinstance(start, Fit) and known else linearise(model)
        except PolytomoError:  # A wild step broke the object.
            if model is first:
                raise
            return replace(reached[id(first)].equations, costs=np.array([np.inf]))
        equations = poses.restrict(free, model.rotations, unit(free))
        reached[id(model)] = Fit(model, free, equations.cost - free.cost)
        if not views_only:
            return equations
        still = 0 * equations.shared_gradient
        return replace(equations, coupling=0 * equations.coupling, shared_gradient=still)

    def moved(model: M, shared: Array, own: Array) -> M:
        return advance(model, *poses.widen(shared, own, model.rotations))

    return reached[id(minimise(first, restricted, moved, **options)[0])]


def race(
    starts: dict[str, M],
    run: Callable[[list[M], int], Sequence[Fit[M] | None]],
    heats: Sequence[tuple[int, float]],
) -> list[Fit[M]]:
    """Refine all the named starts, drop those that fall behind, and return the rest, best first.

    Each heat has its iterations for `run`, and the cost over the leader's that may go on. The start
    that suits the prior best always does, since a rough fit may only be slow.
    """
    fits: dict[str, Fit[M]] = {}
    for iterations, allowed in heats:
        ran = zip(starts, run(list(starts.values()), iterations), strict=True)
        fits = dict(
            sorted(((name, fit) for name, fit in ran if fit), key=lambda each: each[1].cost)
        )
        lowest = min((fit.cost for fit in fits.values()), default=0.0)
        for name, fit in fits.items():
            log.debug("Start from %s: χ² %.5g, of which prior %.3g", name, fit.cost, fit.prior)
        likeliest = min(fits.values(), key=lambda fit: fit.prior / fit.cost, default=None)
        starts = {
            name: fit.model
            for name, fit in fits.items()
            if fit.cost <= allowed * lowest or fit is likeliest
        }
    return list(fits.values())


def rank(
    attempts: Iterable[Callable[[], dict[str, T]]],
    scores: Callable[[list[T]], Sequence[Any]],
    is_enough: Callable[[T], bool] = lambda _: False,
) -> list[T]:
    """Make the attempts in turn until the best candidate `is_enough`, and return all, best first.

    Each attempt gives named candidates. `scores` puts them on one scale, lowest best, and is not
    called for a lone one. If every attempt is refused, the last refusal is raised.
    """
    found: dict[str, T] = {}
    refusal = PolytomoError("Nothing could be fitted. Check that the views show one object.")
    for attempt in attempts:
        try:
            found |= attempt()
        except PolytomoError as error:
            log.debug("An attempt was given up: %s", refusal := error)
            continue
        if len(found) > 1:
            ranked = sorted(
                zip(scores(list(found.values())), found, strict=True), key=lambda each: each[0]
            )
            for score, name in ranked:
                log.debug("Candidate %s: score %s", name, np.round(score, 1))
            found = {name: found[name] for _, name in ranked}
        if found and is_enough(next(iter(found.values()))):
            log.debug("The best candidate explains the views, so no other is tried.")
            break
    if not found:
        raise refusal
    log.debug("Chose %s, the best of %d.", next(iter(found)), len(found))
    return list(found.values())


def agreeing_views(misfits: Array, ratio: float, least: float = 0.0) -> Array:
    """Return the views whose misfit is within `ratio` times the median, or under `least`.

    If too many are not, the fault is the object's, and all are returned.
    """
    kept = np.flatnonzero(misfits <= max(least, ratio * float(np.median(misfits))))
    enough = len(kept) >= max((1 - MOST_OUTLIERS) * len(misfits), MIN_VIEWS)
    return kept if enough else np.arange(len(misfits))
