"""A first rough solid, and which of several guesses at the views suits it best."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from .descent import Descent, Fit
from .faceted import Faceted
from .model import Model
from .silhouettes import Silhouettes

ROUGH_PLANES = 20
ROUGH_ROUNDING = 0.3  # Of the shortest half axis.
MIN_AXIS_RATIO = 0.2  # Wrong poses can make the moments' ellipsoid flat or imaginary.
# Iterations in each heat, and how much worse than the leader a fit may be to enter the next.
HEATS = ((5, 2.0), (6, 1.35), (8, np.inf))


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


def race(descent: Descent, models: list[Model]) -> list[Fit]:
    """Refine all, dropping those that fall far behind. The rest come best first."""
    fits: list[Fit] = []
    for iterations, allowed in HEATS:
        heat = descent.each(partial(_run, iterations), models)
        fits = sorted(filter(None, heat), key=lambda fit: fit.cost)
        models = [fit.model for fit in fits if fit.cost <= allowed * fits[0].cost]
    return fits


def _run(iterations: int, descent: Descent, model: Model) -> Fit | None:
    try:
        return descent.refine(replace(model, blur=1.0), iterations, 5e-3)
    except PolytomoError:
        return None
