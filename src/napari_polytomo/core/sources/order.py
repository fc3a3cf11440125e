"""What the order of a tilt series says about each view's direction."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..search.verdict import RIVAL_CHI_SQUARED

OUT_OF_ORDER = 2 * RIVAL_CHI_SQUARED  # What a view pays for lying far from its neighbours.
NEIGHBOURS = 5  # The middle direction of so many views in a row is what each is expected near.
LEAST_JUMP, WIDEST_JUMP = np.radians([12, 45])  # With wider steps, the order says nothing.


@dataclass(frozen=True, eq=False)
class Order:
    """Each view's most typical neighbour, its direction, and how far (radians) a view may stray."""

    neighbours: Array
    directions: Array
    allowed: float

    @classmethod
    def of(cls, directions: Array) -> "Order":
        """From (J, D) unit vectors. Views in no order may stray any distance."""
        views = np.arange(len(directions))
        if len(views) <= NEIGHBOURS:
            return cls(views, directions, np.inf)
        first = (views - NEIGHBOURS // 2).clip(0, len(views) - NEIGHBOURS)
        near = directions[first[:, None] + np.arange(NEIGHBOURS)]
        middles = first + _angles(near @ near.mT).sum(axis=2).argmin(axis=1)
        steps = _angles((directions[1:] * directions[:-1]).sum(axis=1))
        allowed = max(NEIGHBOURS / 2 * np.quantile(steps, 0.75), LEAST_JUMP)
        return cls(middles, directions[middles], allowed if allowed < WIDEST_JUMP else np.inf)

    def penalty(self, views: Array | int, directions: Array) -> Array:
        """The χ² that these views pay for having these (..., D) directions."""
        strays = _angles((self.directions[views] * directions).sum(axis=-1)) > self.allowed
        return OUT_OF_ORDER * strays


def _angles(cosines: Array) -> Array:
    return np.arccos(np.clip(cosines, -1, 1))
