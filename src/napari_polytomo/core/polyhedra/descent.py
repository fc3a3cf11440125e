"""From a rough model down to the best one near it: moves that least squares cannot make."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.least_squares import NormalEquations
from ..base.residuals import excess_sigmas
from ..data.polyhedron import MIN_VERTICES
from ..search.driver import descend
from ..search.poses import Poses
from .effort import Effort
from .hull import quick_faces
from .model import OWN, Fit, Model, add_vertices, count_slight, drop_vertices, linearise, pose_work
from .poses import CANDIDATES, Alternatives, alternative_poses
from .spectra import Lines, Spectra

# The χ² that a vertex must explain. A spurious one, free to go where the noise suits it best,
# gains about 10 and rarely 25.
VERTEX_PENALTY = 36.0
MOST_ESTIMATED_VERTICES = 48  # A solid that needs more is round at this resolution.
CLEAN_SIGMAS = 3.5
# Of the signal, left unexplained. False minima and rounded particles leave under 0.2.
HOPELESS = 0.3
# Of the χ² beyond noise. Missing vertices explain more; patching a curved surface, less.
LEAST_PROGRESS = 0.15
POSE_ROUNDS = 4
GROWTH_ROUNDS = 12
# χ² has a kink where a flat facet folds the other way. Only well damped steps get past one,
# and it is not worth creeping along one for less than this much χ² a coordinate.
RETREAT, AT_A_KINK = 1e-2, 0.05
FIRST_DAMPING = 1e-3
REACH = 4.0  # Times what the next step promises: the most that all further steps gain.
FLAT = "The fitted solid is flat. Check the number of vertices, or add views from other directions."


@dataclass(frozen=True, eq=False)
class Descent:
    """The moves, on one set of views at one resolution.

    Attributes
    ----------
    most_vertices
        K if it is given. Fewer are kept when the images do not support that many.
    poses
        Only free views ever jump to another pose.
    reserve
        The work that these moves must leave for later ones.
    """

    lines: Lines
    spectra: Spectra
    most_vertices: int | None
    rng: np.random.Generator
    effort: Effort
    poses: Poses = field(default_factory=Poses)
    reserve: float = 0.0
    _kept: dict[Fit, Alternatives] = field(init=False, default_factory=dict)

    @property
    def one_axis(self) -> bool:
        """Whether the views are a tilt series."""
        return self.poses.freedom == "axis"

    def at(self, coefficients: int) -> "Descent":
        """Return the same moves at a coarser resolution."""
        return replace(self, spectra=self.spectra.coarsest(coefficients))

    def of_views(self, views: Array) -> "Descent":
        """Return the same moves on only these views."""
        lines, spectra = self.lines.of_views(views), self.spectra.of_views(views)
        return replace(self, lines=lines, spectra=spectra, poses=self.poses.select(views))

    def within(self, share: float) -> "Descent":
        """Return the same moves, allowed only this share of the work that is left to them."""
        spare = max(self.effort.left - self.reserve, 0)
        return replace(self, reserve=self.reserve + (1 - share) * spare)

    def must_stop(self) -> bool:
        """Return whether the work allowed is spent. The effort then remembers being cut short."""
        spent = self.effort.left <= self.reserve
        self.effort.cut_short |= spent
        return spent

    def refine(
        self, model: Model, iterations: int = 12, tolerance: float = 2e-3, goal: float = np.inf
    ) -> Fit:
        """Move vertices and views together to the nearest minimum, while `goal` (χ²) is in reach.

        The vertices that the hull swallows on the way are dropped.
        """
        count, views, costs = len(model.vertices), len(model.shifts), []
        work = 250 + (0.4 + 0.02 * views) * count**2 + views * pose_work(model, self.spectra)

        def equations(trial: Model) -> NormalEquations:
            self.effort.charge(work)
            return linearise(trial, self.spectra)

        def settled(cost: float, promised: float) -> bool:
            failed = cost in costs
            costs.append(cost)
            creeping = failed * AT_A_KINK * 3 * count * min(1, cost / (self.spectra.size * views))
            return promised <= max(tolerance * cost, creeping) or cost - REACH * promised > goal

        fit = descend(
            replace(model, blur=max(model.blur, 0.0)),
            equations,
            Model.moved,
            self.poses,
            iterations=iterations,
            tolerance=tolerance,
            # Damping hides what loose directions promise, so a fine tolerance needs little.
            damping=min(FIRST_DAMPING, tolerance),
            retreat=min(RETREAT, 100 * tolerance),
            settled=settled,
        )
        corners = fit.model.vertices[np.unique(quick_faces(fit.model.vertices))]
        if not len(corners):
            raise PolytomoError(FLAT)
        return self.refine(replace(fit.model, vertices=corners), 0) if len(corners) < count else fit

    def freedom(self, fit: Fit) -> float:
        """Return the degrees of freedom of each view's χ²."""
        return max(self.spectra.size - OWN - fit.model.vertices.size / len(fit.model.rotations), 1)

    def misfit(self, fit: Fit) -> float:
        """Return χ² per degree of freedom."""
        return float(fit.equations.costs.mean() / self.freedom(fit))

    def is_clean(self, fit: Fit) -> bool:
        """Return whether noise explains the residual, overall and in each view."""
        costs, freedom = fit.equations.costs, self.freedom(fit)
        overall = excess_sigmas(costs.sum(), freedom * len(costs))
        return bool(
            overall < CLEAN_SIGMAS and excess_sigmas(costs, freedom).max() < CLEAN_SIGMAS + 1
        )

    def is_hopeless(self, fit: Fit) -> bool:
        """Return whether the typical view is nothing like the model's."""
        excess = fit.equations.costs - self.spectra.size
        powers = (self.spectra.data**2).sum(axis=(1, 2))
        return not self.is_clean(fit) and bool(np.median(excess / powers) > HOPELESS**2)

    def is_complete(self, fit: Fit) -> bool:
        """Return whether it is clean and has all the vertices asked for."""
        return self.is_clean(fit) and self.most_vertices in (None, len(fit.model.vertices))

    def advantage(self, fit: Fit, other: Fit) -> float:
        """Return by how much `fit` beats `other` in penalised χ², counting misfit as noise."""
        scale = max(1.0, min(self.misfit(fit), self.misfit(other)))
        extra = len(fit.model.vertices) - len(other.model.vertices)
        return (other.cost - fit.cost) / scale - VERTEX_PENALTY * extra

    def alternatives(self, fit: Fit) -> Alternatives:
        """Return other poses for each view. The last fit's are kept, for its verdict."""
        if fit not in self._kept:
            self._kept.clear()
            self._kept[fit] = alternative_poses(fit.model, self.lines, self.spectra, self.effort)
        return self._kept[fit]

    def reposition(self, fit: Fit) -> Fit:
        """Move views out of false poses."""
        for _ in range(POSE_ROUNDS):
            if self.poses.freedom != "free" or self.must_stop():
                break
            others = self.alternatives(fit)
            choices, lowest = others.penalties.argmin(axis=1), others.penalties.min(axis=1)
            eager = np.flatnonzero(lowest < -self.misfit(fit))
            eager = eager[np.argsort(lowest[eager])]
            for views in [eager] * (len(eager) > 1) + list(eager[:2, None]):
                poses = others.poses.of_views(views * CANDIDATES + choices[views])
                trial = self.refine(fit.model.with_views(views, poses))
                if self.advantage(trial, fit) > 1:
                    fit = trial
                    break
            else:
                break
        return fit

    def shrink(self, fit: Fit, count: int) -> Fit:
        """Drop vertices down to `count`, refitting on the way."""
        while (excess := len(fit.model.vertices) - count) > 0:
            fit = self.refine(drop_vertices(fit.model, count + excess * 3 // 5), 6)
        return fit

    def prune(self, fit: Fit) -> Fit:
        """Keep the vertices that earn their penalty, and no more than were asked for."""
        fit = self.shrink(fit, self.most_vertices or MOST_ESTIMATED_VERTICES)
        most, power = len(fit.model.vertices), (self.spectra.data**2).sum()
        while most and (count := len(fit.model.vertices)) > MIN_VERTICES and not self.must_stop():
            penalty = VERTEX_PENALTY * max(1.0, self.misfit(fit))
            # Losing a share of the volume costs more than that share of the signal would.
            step = min(max(1, count_slight(fit.model.vertices, np.sqrt(penalty / power))), most)
            goal = fit.cost + penalty * step
            trial = self.refine(drop_vertices(fit.model, count - step), 8, goal=goal)
            # However many go at once, they may cost only what one of them should.
            spare = VERTEX_PENALTY * (count - len(trial.model.vertices) - 1) * 0.8
            if self.advantage(trial, fit) > spare:
                fit = trial
            else:
                most = step // 2
        return fit

    def grow(self, fit: Fit, patience: int, thorough: bool = False) -> Fit:
        """Offer new vertices and keep the best, until that fails `patience` times running.

        If `thorough`, a fit that is clean already gets one offer too, unless K is given.
        """
        failures = 0
        for _ in range(GROWTH_ROUNDS):
            complete = self.is_complete(fit)
            if failures >= (int(thorough and self.most_vertices is None) if complete else patience):
                break
            if self.is_hopeless(fit) or self.must_stop():
                break
            count = len(fit.model.vertices)
            lacking = (self.most_vertices or 0) - count
            offered = max(6, 2 * count if complete else count, lacking + 4)
            trial = self.prune(self.refine(add_vertices(fit.model, offered, self.rng), 10))
            gain, misfit = self.advantage(trial, fit), self.misfit(fit)
            excess = 0 if self.is_clean(fit) else fit.cost * (misfit - 1) / misfit**2
            helped = gain > max(VERTEX_PENALTY / 4, LEAST_PROGRESS * excess)
            failures = 0 if helped else failures + 1
            fit = trial if gain > 0 else fit
        return fit

    def fill(self, fit: Fit, count: int) -> Fit:
        """Return the best of a few tries at `count` vertices, even if some earn no place."""
        for _ in range(count):
            if len(fit.model.vertices) >= count or self.must_stop():
                break
            offers = (add_vertices(fit.model, 2 * count, self.rng) for _ in range(3))
            trials = [self.shrink(self.refine(offer, 6), count) for offer in offers]
            best = min(trials, key=lambda trial: (-len(trial.model.vertices), trial.cost))
            if len(best.model.vertices) <= len(fit.model.vertices):
                break
            fit = best
        return fit

    def pad(self, fit: Fit, count: int) -> Fit:
        """Add vertices just above the faces until there are `count`, with no refitting."""
        while (missing := count - len(fit.model.vertices)) > 0:
            fit = self.refine(add_vertices(fit.model, missing, self.rng), 0)
        return fit
