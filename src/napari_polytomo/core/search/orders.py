"""The usual ways to take a tilt series, as starts for a search that has no stage angles."""

import numpy as np

from ..base.arrays import Array

SPANS_DEG = (120, 180, 70, 350)  # Usual ranges, likeliest first.


def usual_orders(count: int) -> list[Array]:
    """Return the ranks of the tilts as bidirectional and dose-symmetric schemes take them."""
    middle, steps = count // 2, np.arange(count) - count // 2
    orders = [np.argsort(np.where(steps < 0, count - steps, steps))]
    for group, lead in ((1, 0), (2, 0), (2, 1), (3, 0)):
        turns = (
            2 * ((abs(steps) + group - 1 + lead * (steps > 0)) // group)
            + (steps < 0)
            - 2 * lead * (steps > 0)
        )
        orders.append(np.lexsort((abs(steps), np.where(np.arange(count) == middle, -9, turns))))
    return orders
