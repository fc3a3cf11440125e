"""Likely matchings between two views, without trying all K! of them.

Lemma 2's null vector (a, b, c, d) has a² + b² = c² + d²: it is the line that two parallel views
share, and matched points have the same coordinate along it. Unlike the rank alone, this also
constrains four points. Positions here are centred, in units of the object's size.
"""

from itertools import permutations

import numpy as np
from scipy import ndimage
from scipy.optimize import linear_sum_assignment

from ..base.arrays import Array
from .metric import solve_damped

MAX_ENUMERATED = 6  # Up to 720 matchings, trying each is quicker than a scan and misses none.
COARSE_ANGLES = 16  # To the half turn; near enough for Gauss–Newton.
SCAN_ANGLES = (120, 360)  # Least and most to the half turn; three a point in between.
SCAN_PEAKS = 48  # With few points, chance peaks outrank the true one until they are refined.
TIES = 3  # The closest neighbours on a line, whose order the scan cannot tell.
PRECISION = 1e-3  # Agreement closer than this earns a matching no more credit.


def likely_matchings(first: Array, second: Array, count: int) -> Array:
    """Return up to `count` rows, best first, that give each of `first` an index in `second`.

    Both hold (n, 2) points, and `second` no fewer. One without a true partner still gets an index;
    a third view weeds those out.
    """
    if len(second) <= MAX_ENUMERATED:
        matchings = np.array(list(permutations(range(len(second)), len(first))))
        pairs = _side_by_side(first, second, matchings)
        pairs -= pairs.mean(axis=1, keepdims=True)
        lines = _coarse_lines(pairs)
        gaps = _fit_lines(pairs, lines, np.ones(matchings.shape))[1]
        return matchings[np.argsort((gaps**2).sum(axis=1), kind="stable")[:count]]

    width = max(0.5 / len(second), 2 / SCAN_ANGLES[1])  # A quarter of the spacing on a line.
    lines = _scan(first, second, width)
    scales = np.full((len(lines), 1), width / 2)
    for sweep in range(3):
        along_first = unit_vectors(lines[:, 0]) @ first.T - lines[:, 2:]
        gaps = along_first[:, :, None] - (unit_vectors(lines[:, 1]) @ second.T)[:, None]
        # A concave cost leaves one point far from its partner, not a whole chain of them near.
        costs = np.log1p((gaps / scales[..., None]) ** 2)
        matchings = np.array([linear_sum_assignment(cost)[1] for cost in costs])
        weights = np.exp(-np.take_along_axis(costs, matchings[..., None], 2)[..., 0])
        if sweep == 0:
            matchings = _with_ties_swapped(matchings, along_first)
            lines, weights = (np.tile(each, (TIES + 1, 1)) for each in (lines, weights))
        lines, gaps = _fit_lines(_side_by_side(first, second, matchings), lines, weights)
        ranks = np.argsort(np.log(gaps**2 + PRECISION**2).sum(axis=1), kind="stable")
        ranks = ranks[np.sort(np.unique(matchings[ranks], axis=0, return_index=True)[1])]
        matchings, lines, gaps = (each[ranks[:SCAN_PEAKS]] for each in (matchings, lines, gaps))
        scales = np.maximum(2 * np.median(abs(gaps), axis=1, keepdims=True), PRECISION)
    return matchings[:count]


def _with_ties_swapped(matchings: Array, along: Array) -> Array:
    """Return the (H, n) matchings, then copies in which two neighbours trade partners."""
    order = along.argsort(axis=1)
    ties = np.diff(np.sort(along, axis=1), axis=1).argsort(axis=1)[:, :TIES]
    rows = np.arange(len(matchings))
    copies = np.tile(matchings, (ties.shape[1] + 1, 1, 1))
    for copy, tie in zip(copies[1:], ties.T, strict=True):
        left, right = order[rows, tie], order[rows, tie + 1]
        copy[rows, left], copy[rows, right] = matchings[rows, right], matchings[rows, left]
    return np.concatenate(copies)


def _side_by_side(first: Array, second: Array, matchings: Array) -> Array:
    """Return (H, n, 4): the matrix of Lemma 2 for each matching."""
    return np.concatenate(np.broadcast_arrays(first, second[matchings]), axis=-1)


def unit_vectors(angles: Array) -> Array:
    """Return the (..., 2) directions at these angles, in radians."""
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def _coarse_lines(pairs: Array) -> Array:
    """Return (H, 3) lines from a coarse grid: the angle in each view, and the offset."""
    grid = np.mgrid[:COARSE_ANGLES, : 2 * COARSE_ANGLES].reshape(2, -1).T * np.pi / COARSE_ANGLES
    null = np.c_[unit_vectors(grid[:, 0]), -unit_vectors(grid[:, 1])]
    costs = (pairs.mT @ pairs).reshape(-1, 16) @ (null[:, None] * null[..., None]).reshape(-1, 16).T
    return np.c_[grid[costs.argmin(axis=1)], np.zeros(len(pairs))]


def _fit_lines(pairs: Array, lines: Array, weights: Array) -> tuple[Array, Array]:
    """Return refined (H, 3) lines, and the (H, n) gaps that remain along them."""
    points = pairs[..., ::2] + 1j * pairs[..., 1::2]
    for remaining in (3, 2, 1, 0):
        turned = points * np.exp(-1j * lines[:, None, :2]) * [1, -1]
        gaps = turned.real.sum(axis=-1) - lines[:, 2:]
        if remaining:
            slopes = np.concatenate([turned.imag, -np.ones_like(gaps)[..., None]], axis=-1)
            weighted = (slopes * weights[..., None]).mT
            step = solve_damped(weighted @ slopes, weighted @ gaps[..., None])[..., 0]
            lines = lines - step.clip(-np.pi / COARSE_ANGLES, np.pi / COARSE_ANGLES)
    return lines, gaps


def _scan(first: Array, second: Array, width: float) -> Array:
    """Return the (H, 3) lines along which the two views' blurred points correlate best."""
    n_angles = int(np.clip(3 * len(second), *SCAN_ANGLES))
    angles = np.arange(2 * n_angles) * np.pi / n_angles
    step = width / 1.5
    # Each point that only one view has moves that view's centroid by about size / count.
    slack = int(np.ceil(1.2 * np.sqrt(2 + len(second) - len(first)) / len(first) / step))
    reach = max(np.linalg.norm(points, axis=1).max() for points in (first, second))
    half = int(reach / step) + slack + 2
    one, other = (_profiles(points / step, angles, half) for points in (first, second))
    offsets = np.arange(-slack, slack + 1)
    scores = np.array([np.roll(one[:n_angles], -offset, axis=1) @ other.T for offset in offsets])
    best = scores.max(axis=0)
    peaks = np.flatnonzero(best == ndimage.maximum_filter(best, 3, mode=("nearest", "wrap")))
    peaks = peaks[np.argsort(-best.flat[peaks], kind="stable")[:SCAN_PEAKS]]
    rows, columns = np.unravel_index(peaks, best.shape)
    shift = offsets[scores[:, rows, columns].argmax(axis=0)] * step
    return np.c_[angles[rows], angles[columns], shift]


def _profiles(points: Array, angles: Array, half: int) -> Array:
    """Return unit-length 1D projections, without the broad outline that all of them share."""
    places = unit_vectors(angles) @ points.T + half
    below = places.astype(int)
    profiles = np.zeros((len(angles), 2 * half + 1), np.float32)
    rows = np.arange(len(angles))[:, None]
    np.add.at(profiles, (rows, below), 1 - (places - below))
    np.add.at(profiles, (rows, below + 1), places - below)
    profiles = ndimage.gaussian_filter1d(profiles, 1.5) - ndimage.gaussian_filter1d(profiles, 9)
    return profiles / np.linalg.norm(profiles, axis=1, keepdims=True)
