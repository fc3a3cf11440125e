"""The usual ways to take a tilt series, as starts for a search that has no stage angles."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from ..base.arrays import Array

SPANS_DEG = (120, 180, 70, 350)  # Usual ranges, likeliest first.
PLAINLY_SHORTER = 0.85  # Than the path through the views as they come.


def tilt_ranks(features: Array, metric: str = "euclidean") -> Array:
    """Return each view's rank by tilt, in the usual order whose neighbours are most alike.

    The (J, N) `features` describe the views, whatever their shifts.
    """
    gaps, plain = cdist(features, features, metric), np.arange(len(features))

    def length(ranks: Array) -> float:
        path = np.argsort(ranks)
        return float(gaps[path[:-1], path[1:]].sum())

    best = min(usual_orders(len(features)), key=length)
    return best if length(best) < PLAINLY_SHORTER * length(plain) else plain


def usual_orders(count: int) -> Iterator[Array]:
    """Yield the ranks of the tilts as dose-symmetric and bidirectional schemes take them."""
    ranks = np.arange(count)
    steps = ranks - count // 2
    for group, lead in ((1, 0), (2, 0), (2, 1), (3, 0)):
        ahead = lead * (steps > 0)
        turns = 2 * ((abs(steps) + group - 1 + ahead) // group - ahead) + (steps < 0)
        yield np.lexsort((abs(steps), turns, steps != 0))
    for first in ranks[1:]:
        yield np.r_[ranks[first:], ranks[:first][::-1]]


def shortest_path(features: Array) -> Array:
    """Return each view's rank along a short path through all, for views in no usual order."""
    count = len(features)
    gaps = np.pad(cdist(features, features), (0, 1))  # A last view, next to all, closes the path.
    path = np.arange(count + 1)
    while True:
        following = np.roll(path, -1)
        legs = gaps[path, following]
        gains = legs[:, None] + legs - gaps[np.ix_(path, path)] - gaps[np.ix_(following, following)]
        i, j = np.unravel_index(np.triu(gains, 2).argmax(), gains.shape)
        if j < i + 2 or gains[i, j] < 1e-12:
            return np.argsort(np.roll(path, -int(path.argmax()))[1:])
        path[i + 1 : j + 1] = path[j:i:-1].copy()
