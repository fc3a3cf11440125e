"""A first rough solid, and which of several guesses at the views suits it best."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..search.driver import race
from .descent import Descent, Fit
from .faceted import Faceted
from .model import Model
from .silhouettes import Silhouettes

ROUGH_PLANES = 20
ROUGH_ROUNDING = 0.3  # Of the shortest half axis.
MIN_AXIS_RATIO = 0.2  # Wrong poses can make the moments' ellipsoid flat or imaginary.
# Iterations in each heat, and how much worse than the leader a fit may be to enter the next.
HEATS = ((4, 2.0), (5, 1.35), (6, np.inf))
ROUGH_DAMPING = 1e-2  # With less, the first steps throw the planes about and are lost.


def ellipsoid_model(found: Silhouettes, rotations: Array) -> Model:
    """The ellipsoid whose second moments the views show."""
    axes = rotations[:, :2]
    design = np.einsum("jai,jbk->jabik", axes, axes).reshape(-1, 9)
    moments = np.linalg.lstsq(design, found.spreads.ravel())[0].reshape(3, 3)
    variances, principal = np.linalg.eigh(moments)
    widest = found.radius**2 / 4
    variances = variances.clip(MIN_AXIS_RATIO**2 * widest, widest)
    solid = Faceted.ellipsoid(
        principal * variances @ principal.T, np.zeros(3), ROUGH_PLANES, ROUGH_ROUNDING
    )
    return Model.of(solid, rotations, found.centroids, found.masses)


def raced(descent: Descent, starts: dict[str, Model]) -> list[Fit]:
    """Return the fits from the named starts that do not fall far behind, best first."""
    return race(starts, lambda models, steps: descent.each(partial(_run, steps), models), HEATS)


def _run(iterations: int, descent: Descent, model: Model) -> Fit | None:
    try:
        return descent.refine(replace(model, blur=1.0), iterations, 5e-3, damping=ROUGH_DAMPING)
    except PolytomoError:
        return None
