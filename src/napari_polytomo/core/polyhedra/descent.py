"""From a rough model down to the best one near it: moves that least squares cannot make."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..base.arrays import Array
from ..base.residuals import excess_sigmas
from ..data.polyhedron import MIN_VERTICES
from ..search.poses import Poses
from .effort import Effort
from .lines import Lines
from .model import OWN, Fit, Model, refine
from .outline import add_vertices, corners_only, count_slight, drop_vertices
from .poses import Rivals, rival_poses
from .spectra import Spectra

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
    _rivals: dict[Fit, Rivals] = field(init=False, default_factory=dict)

    @property
    def one_axis(self) -> bool:
        """Whether the views are a tilt series."""
        return self.poses.freedom == "axis"

    def at(self, coefficients: int) -> "Descent":
        """At a coarser resolution."""
        return replace(self, spectra=self.spectra.coarsest(coefficients))

    def select(self, views: Array) -> "Descent":
        """On only these views."""
        return replace(
            self,
            lines=self.lines.select(views),
            spectra=self.spectra.select(views),
            poses=self.poses.select(views),
        )

    def within(self, share: float) -> "Descent":
        """Allowed only this share of the work that is left to it."""
        spare = max(self.effort.left - self.reserve, 0)
        return replace(self, reserve=self.reserve + (1 - share) * spare)

    def must_stop(self) -> bool:
        """Whether the work allowed is spent. The effort then remembers that it was cut short."""
        spent = self.effort.left <= self.reserve
        self.effort.cut_short |= spent
        return spent

    def refine(
        self, model: Model, iterations: int = 12, tolerance: float = 2e-3, goal: float = np.inf
    ) -> Fit:
        """Least squares, then without the vertices that it swallowed."""
        model = replace(model, blur=max(model.blur, 0.0))
        fit = refine(model, self.spectra, iterations, tolerance, self.effort, self.poses, goal)
        corners = corners_only(fit.model)
        swallowed = len(corners.vertices) < len(model.vertices)
        return self.refine(corners, 0) if swallowed else fit

    def freedom(self, fit: Fit) -> float:
        """Degrees of freedom of each view's χ²."""
        return max(self.spectra.size - OWN - fit.model.vertices.size / len(fit.model.rotations), 1)

    def misfit(self, fit: Fit) -> float:
        """χ² per degree of freedom."""
        return float(fit.equations.costs.mean() / self.freedom(fit))

    def is_clean(self, fit: Fit) -> bool:
        """Whether noise explains the residual, overall and in each view."""
        costs, freedom = fit.equations.costs, self.freedom(fit)
        overall = excess_sigmas(costs.sum(), freedom * len(costs))
        return bool(
            overall < CLEAN_SIGMAS and excess_sigmas(costs, freedom).max() < CLEAN_SIGMAS + 1
        )

    def is_hopeless(self, fit: Fit) -> bool:
        """Whether the typical view is nothing like the model's."""
        excess = fit.equations.costs - self.spectra.size
        powers = (self.spectra.data**2).sum(axis=(1, 2))
        return not self.is_clean(fit) and bool(np.median(excess / powers) > HOPELESS**2)

    def is_complete(self, fit: Fit) -> bool:
        """Whether it is clean and has all the vertices asked for."""
        return self.is_clean(fit) and self.most_vertices in (None, len(fit.model.vertices))

    def advantage(self, fit: Fit, other: Fit) -> float:
        """By how much `fit` beats `other` in penalised χ², with any misfit counted as noise."""
        scale = max(1.0, min(self.misfit(fit), self.misfit(other)))
        extra = len(fit.model.vertices) - len(other.model.vertices)
        return (other.cost - fit.cost) / scale - VERTEX_PENALTY * extra

    def rivals(self, fit: Fit) -> Rivals:
        """Other poses for each view. The last fit's are kept, for its verdict."""
        if fit not in self._rivals:
            self._rivals.clear()
            self._rivals[fit] = rival_poses(fit.model, self.lines, self.spectra, self.effort)
        return self._rivals[fit]

    def reposition(self, fit: Fit) -> Fit:
        """Move views out of false poses."""
        for _ in range(POSE_ROUNDS):
            if self.poses.freedom != "free" or self.must_stop():
                break
            rivals = self.rivals(fit)
            choices, lowest = rivals.penalties.argmin(axis=1), rivals.penalties.min(axis=1)
            eager = np.flatnonzero(lowest < -self.misfit(fit))
            eager = eager[np.argsort(lowest[eager])]
            for views in [eager] * (len(eager) > 1) + list(eager[:2, None]):
                trial = self.refine(rivals.adopt(fit.model, views, choices[views]))
                if self.advantage(trial, fit) > 1:
                    fit = trial
                    break
            else:
                break
        return fit

    def shrink(self, fit: Fit, count: int) -> Fit:
        """Down to `count` vertices, refitting on the way."""
        while (excess := len(fit.model.vertices) - count) > 0:
            fit = self.refine(drop_vertices(fit.model, count + excess * 3 // 5), 6)
        return fit

    def prune(self, fit: Fit) -> Fit:
        """Down to the vertices that earn their penalty, and no more than were asked for."""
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
            offered = max(
                6, count if not complete else 2 * count, (self.most_vertices or 0) - count + 4
            )
            trial = self.prune(self.refine(add_vertices(fit.model, offered, self.rng), 10))
            gain, misfit = self.advantage(trial, fit), self.misfit(fit)
            excess = 0 if self.is_clean(fit) else fit.cost * (misfit - 1) / misfit**2
            helped = gain > max(VERTEX_PENALTY / 4, LEAST_PROGRESS * excess)
            failures = 0 if helped else failures + 1
            fit = trial if gain > 0 else fit
        return fit

    def fill(self, fit: Fit, count: int) -> Fit:
        """The best of a few tries at `count` vertices, whether or not they earn their place."""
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
        """Up to `count` vertices, with new ones just above the faces and no refitting."""
        model = fit.model
        while (missing := count - len(model.vertices)) > 0:
            model = corners_only(add_vertices(model, missing, self.rng))
        return fit if model is fit.model else self.refine(model, 0)
