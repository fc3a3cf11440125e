"""What the order of a series says about its views, in 3D or in the plane.

A view lies near its neighbours, so a dense series can be followed outwards from one view.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..search.verdict import AS_LIKELY_CHI_SQUARED

OUT_OF_ORDER = 2 * AS_LIKELY_CHI_SQUARED  # What a view pays for lying far from its neighbours.
NEIGHBOURS = 5  # The middle direction of so many views in a row is what each is expected near.
LEAST_JUMP, WIDEST_JUMP = np.radians([12, 45])  # With wider steps, the order says nothing.
IN_ORDER = 0.68  # How often neighbours are the more alike; half of the time in random views.
DENSE_VIEWS = 12  # Fewer lie too far apart to be followed.
SEEDS = 3  # Views to start from, since any one may hide a source behind another.
FIRST_STEP = np.radians(2)  # A guess, which the curvature of the tracks then corrects.
GROWTH = 0.15  # Of the views so far, added at each end.
RECENT = 6  # Views whose trend predicts the next angles.
STEADINESS = np.radians(0.3)  # Over a narrow range, larger steps trade against smaller depths.


@dataclass(frozen=True, eq=False)
class Order:
    """Each view's most typical neighbour, its direction, and the widest gap to it in radians."""

    neighbours: Array
    directions: Array
    allowed: float

    @classmethod
    def of(cls, directions: Array) -> "Order":
        """Return the order of (J, D) unit vectors. Views in no order may lie at any distance."""
        views = np.arange(len(directions))
        if len(views) <= NEIGHBOURS:
            return cls(views, directions, np.inf)
        first = (views - NEIGHBOURS // 2).clip(0, len(views) - NEIGHBOURS)
        near = directions[first[:, None] + np.arange(NEIGHBOURS)]
        middles = first + angles_between(near[:, None], near[:, :, None]).sum(axis=2).argmin(axis=1)
        steps = angles_between(directions[1:], directions[:-1])
        allowed = max(NEIGHBOURS / 2 * np.quantile(steps, 0.75), LEAST_JUMP)
        return cls(middles, directions[middles], allowed if allowed < WIDEST_JUMP else np.inf)

    def penalty(self, views: Array | int, directions: Array) -> Array:
        """Return the χ² that these views pay for having these (..., D) directions."""
        gaps = angles_between(self.directions[views], directions)
        return OUT_OF_ORDER * (gaps > self.allowed)


def angles_between(first: Array, second: Array) -> Array:
    """Return the angles in radians between (..., D) unit vectors."""
    return np.arccos(np.vecdot(first, second).clip(-1, 1))


def is_in_order(unlikeness: Callable[[int], Array], count: int) -> bool:
    """Return whether `count` views are a series, by how unlike each is to one some steps on."""
    return bool(np.mean(unlikeness(1)[:, None] < unlikeness(count // 3)) > IN_ORDER)


def widening_runs(seed: int, count: int) -> Iterator[tuple[Array, Array]]:
    """Yield runs of views from `seed` alone to all `count`, each with the next wider one."""
    known = np.array([seed])
    while len(known) < count:
        more = max(int(GROWTH * len(known)), 1)
        wider = np.arange(max(known[0] - more, 0), min(known[-1] + more + 1, count))
        yield known, wider
        known = wider


def continued(angles: Array, known: Array, wider: Array) -> Array:
    """Return radians for the `wider` run of views, by the trends at the ends of the `known`."""
    nearest = wider.clip(known[0], known[-1])
    result = angles[nearest - known[0]]
    for beyond, end in ((wider < nearest, angles[:RECENT]), (wider > nearest, angles[-RECENT:])):
        step = (end[-1] - end[0]) / (len(end) - 1) if len(end) > 1 else FIRST_STEP
        result[beyond] += step * (wider - nearest)[beyond]
    return result


def seed_views(counts: Array, places: Array) -> Array:
    """Return the views to follow from: those with the most spots, the most central first."""
    return np.lexsort((abs(places - places.mean()), -counts))[:SEEDS]
