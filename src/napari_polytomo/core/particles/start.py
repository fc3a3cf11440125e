"""A first rough solid, and which of several guesses at the views suits it best."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..search.driver import race
from .descent import Descent, Fit
from .effects import with_effect
from .faceted import Faceted
from .model import Model
from .silhouettes import RIM, Silhouettes
from .solid import outline_normals

ROUGH_PLANES, OUTLINE_SIDES = 20, 16
ROUGH_ROUNDING = 0.3  # Of the shortest half axis.
MIN_AXIS_RATIO = 0.2  # Wrong poses can make the moments' ellipsoid flat or imaginary.
# Iterations in each heat, and how much worse than the leader a fit may be to enter the next.
HEATS = ((4, 2.0), (5, 1.35), (6, np.inf))
HANDICAPS = {"clear": 1.0, "opaque": 1.0, "fringed": 1.2}  # Fringes fit anything a little better.
DENSE_START = 30.0  # As μt.
ROUGH_DAMPING = 0.1  # With less, the first steps throw the planes about and are lost.


def ellipsoid_model(found: Silhouettes, rotations: Array, opaque: bool = False) -> Model:
    """Return the ellipsoid whose second moments the views show."""
    axes = rotations[:, :2]
    design = np.einsum("jai,jbk->jabik", axes, axes).reshape(-1, 9)
    moments = np.linalg.lstsq(design, found.spreads.ravel())[0].reshape(3, 3)
    variances, principal = np.linalg.eigh(moments)
    widest = found.radius**2 / 4
    variances = variances.clip(MIN_AXIS_RATIO**2 * widest, widest)
    solid = Faceted.ellipsoid(
        principal * variances @ principal.T, np.zeros(3), ROUGH_PLANES, ROUGH_ROUNDING
    )
    model = Model.of(solid, rotations, found.centroids, found.masses)
    if not opaque:
        return model
    areas = np.pi * 4 * np.sqrt(abs(np.linalg.det(found.spreads)))
    level = float(np.median(found.masses / areas))
    gains = np.full(len(areas), DENSE_START * level / (2 * solid.radius))
    return replace(model, gains=gains, saturation=1 / level)


def within_outlines(found: Silhouettes, model: Model) -> Model:
    """Return it with the largest solid that its views' outlines allow, whatever their grey is."""
    sides = outline_normals(np.eye(3)[None], OUTLINE_SIDES)[0, :, :2]
    inside = found.patches > RIM * found.patches.max(axis=1, keepdims=True)
    offsets = (found.points @ sides.T * inside[..., None]).max(axis=1).ravel()
    normals, rough = (sides @ model.rotations[:, :2]).reshape(-1, 3), model.solids[0]
    try:
        hull = Faceted(normals, offsets, 0.0, np.zeros(3), rough.radius).tidied(1)
        solid = hull.simplified(ROUGH_PLANES).with_rounding(ROUGH_ROUNDING * offsets.min() / 2)
        return model.with_solid(0, solid)
    except PolytomoError:  # Views from nearly one direction enclose nothing.
        return model


def first_models(
    descent: Descent, found: Silhouettes, starts: dict[str, Array], outlined: bool
) -> dict[str, Model]:
    """Return ellipsoids, and if asked `outlined` solids, for each of the named views.

    They are opaque or fringed if that suits the first better, since a descent seldom gets there by
    itself, and wrong tilts can mimic either.
    """

    def rough(name: str, look: str) -> dict[str, Model]:
        model = ellipsoid_model(found, starts[name], look == "opaque")
        model = with_effect(model, "fringes") if look == "fringed" else model
        hull = {f"{name}, outlined": within_outlines(found, model)} if outlined else {}
        return hull | {name: model}

    trials = (next(iter(rough(next(iter(starts)), look).values())) for look in HANDICAPS)
    fits = zip(HANDICAPS, descent.each(partial(_run, 8), trials), strict=True)
    costs = {look: HANDICAPS[look] * fit.cost if fit else np.inf for look, fit in fits}
    look = min(costs, key=costs.__getitem__)
    return {key: model for name in starts for key, model in rough(name, look).items()}


def raced(descent: Descent, starts: dict[str, Model]) -> list[Fit]:
    """Return the fits from the named starts that do not fall far behind, best first."""
    return race(starts, lambda models, steps: descent.each(partial(_run, steps), models), HEATS)


def _run(iterations: int, descent: Descent, model: Model) -> Fit | None:
    try:
        return descent.refine(model, iterations, 5e-3, damping=ROUGH_DAMPING)
    except PolytomoError:
        return None
