"""Finding where many 2D offsets agree, whatever else is among them."""

import numpy as np

from ...base.arrays import Array

SPAN = 2**20  # Cells along each axis; three of these fit in one integer key.


def vote(offsets: Array, n_peaks: int = 1) -> tuple[Array, Array, Array]:
    """The fullest unit cells of (A, N, 2) offsets, at most one for each of the A hypotheses.

    Returns the (n,) hypotheses, the (n, 2) mean offsets and the (n,) counts, fullest first.
    Four grids half a cell apart are tried, so that a cluster is not lost on a boundary.
    """
    rows = np.arange(len(offsets))
    halves = np.clip(np.floor(2 * offsets), 2 - SPAN, SPAN - 2).astype(np.int64) + SPAN
    counts, centres = np.zeros(len(offsets), int), np.zeros((len(offsets), 2))
    index = np.arange(offsets.shape[1])
    for across, down in ((0, 0), (0, 1), (1, 0), (1, 1)):
        keys = ((halves[..., 0] + across) >> 1) * SPAN + ((halves[..., 1] + down) >> 1)
        ordered = np.sort(keys, axis=1)
        is_first = np.diff(ordered, axis=1, prepend=-1) != 0
        runs = index + 1 - np.maximum.accumulate(is_first * index, axis=1)
        ends = runs.argmax(axis=1)
        better = np.flatnonzero(runs[rows, ends] > counts)
        counts[better] = runs[better, ends[better]]
        members = keys[better] == ordered[better, ends[better], None]
        centres[better] = (members[:, None] @ offsets[better])[:, 0] / counts[better, None]
    best = np.argsort(-counts, kind="stable")[:n_peaks]
    return best, centres[best], counts[best]


def differences(later: Array, earlier: Array) -> Array:
    """(..., m · n, 2) from each of (..., m, 2) `earlier` points to each of (n, 2) `later` ones."""
    return (later - earlier[..., None, :]).reshape(*earlier.shape[:-2], -1, 2)
