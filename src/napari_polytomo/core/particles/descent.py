"""From a rough particle to the simplest that fits: least squares, and parts added or dropped."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..base.budget import Budget
from ..base.errors import PolytomoError
from ..base.least_squares import NormalEquations
from ..base.threads import side_by_side
from ..search import driver
from ..search.poses import Poses
from .imaging import linearise, signal_chi_squared
from .model import Model
from .noise import weighted
from .solid import Solid
from .windows import Windows

Item = TypeVar("Item")
T = TypeVar("T")

# The χ² that a plane or vertex must explain. A spurious one gains about 10 and rarely 25.
PART_PENALTY = 32.0
# Nor is one kept that explains less than a share of the signal: atomic steps and uneven density
# leave misfit that more planes would only chase. The share goes with the misfit, within limits.
LEAST_EXPLAINED, SHARE_OF_MISFIT = (0.002, 0.008), 0.8
SETTLED = 3.0  # In χ²: a step that gains less ends a descent.
OPTIMISM = 2.0  # All the steps to come gain at most about this many times what one promises.
DAMPING = 1e-2  # A descent has few steps, and with less about half of them overshoot.
GROWTH_ROUNDS = 5
FEWEST_PARTS = 4
ROUGH_SAMPLES = 80  # The independent numbers in a view's residual, before its noise is measured.


Fit = driver.Fit[Model]


@dataclass(frozen=True, eq=False)
class Descent:
    """The moves, on one set of windows. Gains and backgrounds move whatever the poses do."""

    windows: Windows
    poses: Poses
    budget: Budget
    rng: np.random.Generator

    def each(self, move: Callable[["Descent", Item], T], items: Iterable[Item]) -> list[T]:
        """Make moves that draw no random numbers, side by side on threads."""
        tasks = [(replace(self, budget=Budget(self.budget.left)), item) for item in items]
        self.budget.charge(0)  # A report, since the threads make none.
        results = side_by_side(lambda task: move(*task), tasks)
        self.budget.charge(1e6 * sum(descent.budget.done for descent, _ in tasks))
        return results

    def reweighted(self, model: Model) -> "Descent":
        """Return it with the noise that `model` leaves."""
        self.budget.charge(0.35 * self.windows.images.size)
        return replace(self, windows=weighted(self.windows, model))

    def unit(self, model: Model, equations: NormalEquations) -> float:
        """Return how much of these equations' χ² is one unit of evidence."""
        if self.windows.variance is None:
            return equations.cost / (ROUGH_SAMPLES * len(equations.costs))
        share = max(SHARE_OF_MISFIT * self.windows.misfit, LEAST_EXPLAINED[0])
        signal = signal_chi_squared(model, equations)
        return float(max(self.windows.variance, share**2 * signal / PART_PENALTY))

    def refine(
        self,
        start: Model | Fit,
        iterations: int = 8,
        tolerance: float = 0.0,
        goal: float = np.inf,
        damping: float = DAMPING,
    ) -> Fit:
        """Return the nearest minimum, or stop early if it plainly cannot get below `goal`."""
        if isinstance(start, Model):  # A fit is to these windows, so its equations still hold.
            solids = tuple(each.tidied(self.windows.binning) for each in start.solids)
            start = replace(start, solids=solids)

        def at(trial: Model) -> NormalEquations:
            self.budget.charge(2500 + self.windows.images.size * (0.2 + trial.shape_size / 200))
            return linearise(trial, self.windows)

        def settled(cost: float, promised: float) -> bool:
            return promised < (tolerance * cost or SETTLED) or cost - OPTIMISM * promised > goal

        return driver.descend(
            start,
            at,
            Model.moved,
            self.poses,
            unit=partial(self.unit, start if isinstance(start, Model) else start.model),
            iterations=iterations,
            tolerance=tolerance,
            settled=settled,
            damping=damping,
            retreat=DAMPING / 10,
        )

    def penalty(self, fit: Fit) -> float:
        """Return the χ² that each part must earn."""
        share = np.clip(SHARE_OF_MISFIT * self.windows.misfit, *LEAST_EXPLAINED)
        return max(PART_PENALTY, float(share**2 * signal_chi_squared(fit.model, fit.equations)))

    def advantage(self, fit: Fit, other: Fit) -> float:
        """Return by how much `fit` beats `other` in penalised χ²."""
        return other.cost - fit.cost - self.penalty(other) * (fit.model.parts - other.model.parts)

    def attempt(self, fit: Fit, model: Model | Fit, iterations: int, goal: float) -> Fit | None:
        """Return `model` refined, if its χ² gets below `goal`."""
        try:
            trial = self.refine(
                model, iterations, max(SETTLED, self.penalty(fit) / 10) / fit.cost, goal
            )
        except PolytomoError:
            return None
        return trial if trial.cost < goal else None

    def prune(self, fit: Fit, index: int = 0, step: int | None = None) -> Fit:
        """Drop the parts of one solid that do not earn their penalty."""
        step = step or max(1, fit.model.solids[index].parts // 4)
        while (solid := fit.model.solids[index]).parts > FEWEST_PARTS and not self.budget.spent:
            simpler = solid.simplified(solid.parts - step)
            if (dropped := solid.parts - simpler.parts) == 0:
                break
            # However many go at once, none of them may be worth much more than its penalty.
            goal = fit.cost + self.penalty(fit) * (0.6 + 0.4 * dropped)
            if trial := self.attempt(fit, fit.model.with_solid(index, simpler), 6, goal):
                fit, step = trial, min(step + 1, max(1, simpler.parts // 4))
            elif dropped > 1:
                step = dropped // 2
            else:
                break
        return fit

    def grow(self, fit: Fit, offered: int, most: int, index: int = 0) -> Fit:
        """Offer one solid more parts and keep those that earn their place, until none does."""
        for _ in range(GROWTH_ROUNDS):
            solid = fit.model.solids[index]
            if self.budget.spent or solid.parts >= most:
                break
            offer = solid.elaborated(min(solid.parts + offered, most), self.rng)
            if (better := self.offer(fit, offer, index)) is fit:
                break
            fit = better
        return fit

    def offer(self, fit: Fit, solid: Solid, index: int = 0) -> Fit:
        """Return the fit with a richer solid, pruned, if that is better; and otherwise `fit`."""
        added = solid.parts - fit.model.solids[index].parts
        # By chance alone each new part gains about its three parameters.
        goal = fit.cost - self.penalty(fit) - 3 * added
        if (trial := self.attempt(fit, fit.model.with_solid(index, solid), 7, goal)) is None:
            return fit
        trial = self.prune(trial, index, max(1, added // 2))
        return trial if self.advantage(trial, fit) >= SETTLED else fit
