"""Following a series outwards from one view, in 3D or in the plane."""

from collections.abc import Callable, Iterator

import numpy as np

from ..base.arrays import Array

IN_ORDER = 0.68  # How often neighbours are the more alike; half of the time in random views.
DENSE_VIEWS = 12  # Fewer lie too far apart to be followed.
SEEDS = 3  # Views to start from, since any one may hide a source behind another.
FIRST_STEP = np.radians(2)  # A guess, which the curvature of the tracks then corrects.
GROWTH = 0.15  # Of the views so far, added at each end.
RECENT = 6  # Views whose trend predicts the next angles.
STEADINESS = np.radians(0.3)  # Over a narrow range, larger steps trade against smaller depths.


def is_in_order(unlikeness: Callable[[int], Array], count: int) -> bool:
    """Whether `count` views are a series, by how unlike each is to the one so many steps on."""
    return bool(np.mean(unlikeness(1)[:, None] < unlikeness(count // 3)) > IN_ORDER)


def widening_runs(seed: int, count: int) -> Iterator[tuple[Array, Array]]:
    """Runs of views from `seed` alone to all `count`, each with the next wider one."""
    known = np.array([seed])
    while len(known) < count:
        more = max(int(GROWTH * len(known)), 1)
        wider = np.arange(max(known[0] - more, 0), min(known[-1] + more + 1, count))
        yield known, wider
        known = wider


def continued(angles: Array, known: Array, wider: Array) -> Array:
    """Angles (radians) for the `wider` run of views, by the trends at the ends of the `known`."""
    nearest = wider.clip(known[0], known[-1])
    result = angles[nearest - known[0]]
    for beyond, end in ((wider < nearest, angles[:RECENT]), (wider > nearest, angles[-RECENT:])):
        step = (end[-1] - end[0]) / (len(end) - 1) if len(end) > 1 else FIRST_STEP
        result[beyond] += step * (wider - nearest)[beyond]
    return result


def seed_views(counts: Array, places: Array) -> Array:
    """Where to start following: the views with the most spots, and of those the most central."""
    return np.lexsort((abs(places - places.mean()), -counts))[:SEEDS]
