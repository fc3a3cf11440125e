"""What section IV knows of each view besides its vertices' places, for the views to vote with."""

from dataclasses import dataclass

import numpy as np
from scipy.special import comb

from ..base.arrays import Array
from ..data.kernel import Kernel
from ..data.points import Detections
from .analytic import RationalFit
from .moments import unblurred_moments
from .patch import Patch

# Orders 0 and 1 give the scale and the centroid. Those past 6 add more noise than evidence.
ORDERS = np.arange(2, 7)
# Of the view's mass. In simulation, corners weigh 3 or more, and roots that fit noise about 1.
FAINT_WEIGHT, FAINT_STEEPNESS = 1.8, 6
LEAST_FALSE, MOST_FALSE = 0.1, 0.99  # No root is certain either way.


@dataclass(frozen=True, eq=False)
class Evidence:
    """J views of a polyhedron, each about its centroid. Points are complex, x + iy.

    Attributes
    ----------
    centroids : (J,) array
        From the image centre.
    roots, errors : (J, K) arrays
        The projected vertices, and their rms errors.
    false : (J, K) array
        The chance that a root is no vertex at all.
    moments : (J, R) array
        The mean of z**r over the view, for r in ORDERS.
    """

    centroids: Array
    roots: Array
    errors: Array
    false: Array
    moments: Array

    @classmethod
    def of_view(cls, patch: Patch, kernel: Kernel | None, fit: RationalFit) -> "Evidence":
        """One view's, in px."""
        moments = unblurred_moments(patch, kernel, ORDERS[-1])
        mass, centre = moments[0].real, moments[1] / moments[0]
        lower = np.arange(len(moments))
        shift = comb(ORDERS[:, None], lower) * (-centre) ** (ORDERS[:, None] - lower).clip(0)
        faintness = 1 / (1 + (abs(fit.weights / mass) / FAINT_WEIGHT) ** FAINT_STEEPNESS)
        false = LEAST_FALSE + (MOST_FALSE - LEAST_FALSE) * faintness
        centroid = centre + patch.centre / patch.radius
        fields = centroid, fit.roots - centre, fit.errors, false, shift @ moments / mass
        return cls(*(np.array([each]) for each in fields)).scaled(patch.radius)

    @classmethod
    def join(cls, parts: list["Evidence"]) -> "Evidence":
        """All their views in turn."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def select(self, views: Array | slice) -> "Evidence":
        """Only these views."""
        return Evidence(*(values[views] for values in vars(self).values()))

    def scaled(self, factor: float) -> "Evidence":
        """With every length multiplied."""
        centroids, roots, errors = (factor * x for x in (self.centroids, self.roots, self.errors))
        return Evidence(centroids, roots, errors, self.false, self.moments * factor**ORDERS)


@dataclass(frozen=True, eq=False, kw_only=True)
class Roots(Detections):
    """Section IV's projected vertices, with the `evidence` of each view that has any."""

    evidence: Evidence
