"""Following points from view to view by nearness alone, which serves while the steps are short."""

from collections.abc import Sequence

import numpy as np

from ...base.arrays import Array
from ...base.progress import Tick
from .place import match
from .votes import differences, vote

MEMORY = 0.5  # How much of its expected position a point keeps against a new detection.
LAST_VIEWS = 3  # The chain may end in any of these, whichever shows the most of its points.


def follow(
    start: Array, points: Sequence[Array], views: Array, tolerance: float, tick: Tick
) -> tuple[int, Array]:
    """Carry (n, 2) points through `views`; the view reached, and their indices there or −1."""
    current, ends = start.copy(), []
    for view in views:
        tick()
        cell = 2 * tolerance
        current += cell * vote(differences(points[view], current)[None] / cell)[1][0]
        matches, _ = match(current, points[view], 1.5 * tolerance)
        found = matches >= 0
        if found.any():
            current += np.median(points[view][matches[found]] - current[found], axis=0)
            current[found] += (1 - MEMORY) * (points[view][matches[found]] - current[found])
        ends.append((int(view), matches))
    return max(ends[::-1][:LAST_VIEWS], key=lambda end: np.count_nonzero(end[1] >= 0))
