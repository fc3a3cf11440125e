"""The search for one particle's shape, from coarse bins to fine."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import ConvexHull

from ..base.arrays import Array
from ..base.budget import Budget
from ..search.poses import Poses
from .dented import Dented
from .descent import Descent, Fit
from .effects import (
    EFFECT_PENALTY,
    OF_THE_VIEWS,
    offered,
    with_effects,
    without_needless_effects,
    without_slight_saturation,
)
from .faceted import Faceted
from .imaging import draw
from .model import Model
from .noise import misfit
from .raster import add_thickness
from .windows import Cutouts

ROUGH, SHAPE, EFFECTS, FINAL = 9, 15, 19, 30  # Blocks to the particle's radius at each stage.
RICH = 12  # The same, for the first try of a core or dents.
SEARCH_VIEWS = 24  # Enough to find any shape. The others join at the end.
USUAL_ROUNDING = 0.14  # Of the radius. Less is believed if it leaves no misfit.
SHARPER = 0.6  # With misfit, bevels that leave more of the rounding only follow its unevenness.
COARSER = 0.15  # The work goes as 1 / binning², so a bin of 1.4 px is better made 2 than 1.
MOST_PLANES, MOST_CORE_PLANES, MOST_VERTICES = 64, 20, 60
OFFERED_PLANES, OFFERED_BEVELS = 12, 24
# Misfit as a share of the signal. Below the first, the model is taken to explain the images;
# above the second, a core or dents would not.
EXPLAINED, HOPELESS = 0.022, 0.3
BEYOND_POLISH = 0.12
EXPLAINS = 0.6  # A core or dents must bring the misfit down to this share of what it was.
LEAST_DENTED = 0.98  # Of its hull.
CORE_PLANES = 12
FRINGES_REACH = 6.0  # In their widths.
POLISHED = 1.0  # In χ². The span of a series lies in a long valley, which damping hides.
# The film under a particle is the same in every view, so its mottle can pass for a shallow fold.
SHALLOW_DEG, FOLD_PENALTIES = 10.0, 3.0
LEAST_ROUNDING = 0.4  # In bins.


@dataclass(frozen=True, eq=False)
class Search:
    """One particle's pixels, and what holds while its shape is sought.

    Attributes
    ----------
    neighbours
        Other particles in the same views, taken as they are.
    """

    cutouts: Cutouts
    radius: float
    poses: Poses
    budget: Budget
    rng: np.random.Generator
    neighbours: tuple[Model, ...] = ()

    def of_views(self, views: Array) -> "Search":
        """Return it in only these views."""
        neighbours = tuple(each.of_views(views) for each in self.neighbours)
        return replace(
            self,
            cutouts=self.cutouts.of_views(views),
            poses=self.poses.select(views),
            neighbours=neighbours,
        )

    def binning(self, level: int) -> int:
        """Return the bin's size that gives about `level` of them to the radius."""
        return max(1, round(self.radius / level + COARSER))

    def at(self, level: int, model: Model | None = None) -> Descent:
        """Return a descent with `level` bins to the radius, weighted for `model`'s residual."""
        windows = self.cutouts.windows(self.binning(level))
        if self.neighbours:
            count, height, width = windows.images.shape
            others = np.zeros((count, 2 * height, 2 * width), np.float32)
            for model_of in self.neighbours:
                _add_neighbour(model_of, windows.origins, windows.binning, others)
            windows = replace(windows, others=others)
        descent = Descent(windows, self.poses, self.budget, self.rng)
        return descent if model is None else descent.reweighted(model)

    def settle(self, level: int, model: Model, iterations: int = 8) -> tuple[Descent, Fit]:
        """Return the nearest minimum at `level`, with weights that suit it."""
        descent = self.at(level, model)
        model = descent.refine(model, iterations).model
        descent = descent.reweighted(model)
        return descent, descent.refine(model, iterations // 2)

    def shape(self, model: Model, first_step: int | None = None) -> tuple[Descent, Fit]:
        """Return the fit with the parts that each solid needs."""
        descent, fit = with_effects(*self.settle(SHAPE, model))
        for index in range(len(model.solids)):
            fit = descent.prune(fit, index, first_step)
        for index, solid in enumerate(fit.model.solids):
            most = MOST_CORE_PLANES if index else MOST_PLANES
            if isinstance(solid, Dented):
                fit = descent.grow(fit, MOST_VERTICES, MOST_VERTICES, index)
            elif misfit(descent.windows, fit.model) < HOPELESS:
                fit = descent.grow(fit, OFFERED_PLANES, most, index)
        return descent, fit

    def beyond_convex(
        self, descent: Descent, fit: Fit, other_starts: Callable[[], list[Model]] = list
    ) -> tuple[Descent, Fit]:
        """Return the fit with a core or dents, if they explain what the convex solid leaves."""
        before = misfit(descent.windows, fit.model)
        # A dent can stand for whatever lies outside the windows, so the particle must be inside.
        hidden = draw(fit.model, descent.windows)[1] > 0.1 * descent.windows.images.max()
        cut = (hidden & ~descent.windows.used).any(axis=(1, 2)).mean() > 0.5
        unseen = cut or "outlines" in fit.model.effects
        if not EXPLAINED < before < HOPELESS or unseen or self.budget.spent:
            return descent, fit
        starts = [*(other_starts() or [with_core(fit.model)]), _with_dents(fit.model)]
        models = self.at(RICH).each(lambda own, at: own.refine(at, 25, 3e-3).model, starts)
        found = [(misfit(descent.windows, model), model) for model in models]
        for rough_misfit, model in sorted(found, key=lambda each: each[0]):
            if rough_misfit < (1 + EXPLAINS) / 2 * before and not self.budget.spent:
                if isinstance(model.solids[0], Dented):  # Most of its vertices go cheaply here.
                    coarse = self.at(RICH, model)
                    model = coarse.prune(coarse.refine(model)).model
                other, trial = self.shape(model)
                trial = without_needless_effects(other, trial)
                after = misfit(other.windows, trial.model)
                if after < EXPLAINS * before and _is_plausible(trial.model):
                    return other, trial
        return descent, fit

    def finish(self, model: Model) -> tuple[Descent, Fit]:
        """Return the fit in full detail, with just the effects that the images call for."""
        descent, fit = with_effects(*self.settle(EFFECTS, model, 4))
        if misfit(descent.windows, fit.model) > BEYOND_POLISH:
            return descent, fit
        descent, fit = self._sharpened(descent, fit)
        for name in OF_THE_VIEWS:
            descent, fit = offered(descent, fit, name)
        fit = without_needless_effects(descent, fit)
        fit = descent.prune(fit, step=1)
        fit = _without_slight_detail(descent, fit)
        if not self.neighbours:
            fit = without_slight_saturation(descent, fit)
        # A sharp, linear solid goes on to the exact fit, and needs no more of this one.
        shell = fit.model.solids[0]
        ideal = fit.model.saturation is None and isinstance(shell, Faceted) and not shell.rounding
        ideal &= not fit.model.effects
        if self.binning(FINAL) < descent.windows.binning and (
            self.poses.freedom == "fixed" or not ideal
        ):
            descent = self.at(FINAL, fit.model)
            fit = descent.refine(fit.model, 0)
        return descent, descent.refine(fit, 5, POLISHED / fit.cost, damping=1e-6)

    def _sharpened(self, descent: Descent, fit: Fit) -> tuple[Descent, Fit]:
        """Return it with the narrow facets that the rounding stood in for."""
        shell, windows = fit.model.solids[0], descent.windows
        least = windows.binning if windows.misfit else USUAL_ROUNDING * self.radius
        if not (isinstance(shell, Faceted) and shell.rounding > least):
            return descent, fit
        bevelled = shell.bevelled(min(OFFERED_BEVELS, MOST_PLANES - shell.parts))
        better = descent.offer(fit, bevelled)
        solid = better.model.solids[0]
        assert isinstance(solid, Faceted)
        if better is fit or solid.rounding > (SHARPER if windows.misfit else 1) * shell.rounding:
            return descent, fit
        return self._sharpened(*with_effects(*self.settle(EFFECTS, better.model, 4)))


def _without_slight_detail(descent: Descent, fit: Fit) -> Fit:
    """Return the fit without shallow folds or narrow roundings that the images can do without."""
    while isinstance(shell := fit.model.solids[0], Faceted):
        flat, goal = shell.unfolded(SHALLOW_DEG), fit.cost + FOLD_PENALTIES * descent.penalty(fit)
        if not (merged := flat and descent.attempt(fit, fit.model.with_solid(0, flat), 6, goal)):
            break
        fit = merged
    binning = descent.windows.binning
    for index, solid in enumerate(fit.model.solids):
        if isinstance(solid, Faceted) and 0 < solid.rounding < 2.5 * binning:
            sharp = fit.model.with_solid(index, solid.with_rounding(0.0))
            goal = (
                np.inf if solid.rounding < LEAST_ROUNDING * binning else fit.cost + EFFECT_PENALTY
            )
            fit = descent.attempt(fit, sharp, 4, goal) or fit
    return fit


def with_core(model: Model, scale: float = 0.55, density: float = 0.0) -> Model:
    """Return it with a round core, of this share of its depth, that adds this density."""
    shell = model.solids[0]
    assert isinstance(shell, Faceted)
    depth = (shell.offsets - shell.normals @ model.middle).mean()
    core = Faceted.ellipsoid(np.eye(3) * (scale * depth) ** 2 / 5, model.middle, CORE_PLANES, 0.3)
    gains = model.gains / (1 + density * core.measures[0] / shell.measures[0])
    return replace(model, solids=(shell, core), gains=gains, density=density)


def _with_dents(model: Model) -> Model:
    shell = model.solids[0]
    assert isinstance(shell, Faceted)
    return replace(model, solids=(Dented.over(shell, MOST_VERTICES),))


def _is_plausible(model: Model) -> bool:
    """Return whether its core lies inside it, or its dents are any."""
    shell, core = model.solids[0], model.solids[-1]
    if "outlines" in model.effects:  # Then they do not explain the grey levels after all.
        return False
    if isinstance(shell, Dented):
        return bool(shell.measures[0] < LEAST_DENTED * ConvexHull(shell.vertices).volume)
    assert isinstance(shell, Faceted)
    # The model has only the first fringe, and a thin skin would stand in for the rest.
    skin = (shell.measures[0] - core.measures[0]) / shell.measures[1]
    if skin < FRINGES_REACH * np.sqrt(max(model.fringes, 0)):
        return False
    beyond = core.skin.triangles.reshape(-1, 3) @ shell.normals.T - shell.offsets
    return bool(beyond.max() < 0.08 * shell.radius and core.measures[0] < 0.9 * shell.measures[0])


def _add_neighbour(model: Model, origins: Array, binning: int, others: Array) -> None:
    places, size = (model.shifts - origins) / binning, np.array(others.shape[:0:-1]) / 2
    reach = model.solids[0].skin.reach / binning
    middles = places + model.rotations[:, :2] @ model.middle / binning
    cameras = model.cameras(origins, binning)
    for view in np.flatnonzero(((middles > -reach) & (middles < size + reach)).all(axis=1)):
        for solid, density in zip(model.solids, (1.0, model.density), strict=False):
            layer = np.zeros_like(others[view])
            add_thickness(solid.skin.triangles, cameras[view], layer)
            others[view] += model.gains[view] * density * layer
