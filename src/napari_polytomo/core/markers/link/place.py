"""Finding the pose of one view, and which detection is which, from markers known in 3D."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import gammaln

from ...base.arrays import Array
from ..bundle.adjust import FIRST_WIDTHS, robust_weights
from ..bundle.model import ACROSS, ANGLE, WOBBLE, Bundle
from ..bundle.views import polish_views

NOISE_SHARE = 0.25  # The linking takes a position's noise to be this share of the tolerance.
MIN_MATCHES = 3  # One sets the shift and one the angle, so only the third is evidence.
MIN_EVIDENCE = np.log(20)  # Chance would give such a match in one view out of twenty.
CLEAR_MATCH = 0.8  # Share of the markers; a guess that finds them needs no search.
N_PEAKS = 5  # Poses from the search that are then fitted.
MAX_VOTES = 400_000  # Bounds the search; with more, only the first markers vote.
SPAN = 2**20  # Cells of a vote along each axis; two of these fit in one integer key.


@dataclass(frozen=True, eq=False)
class Placement:
    """A view's (5,) pose, its (K,) detection indices or −1, and −log of their odds by chance."""

    pose: Array
    matches: Array
    evidence: float


@dataclass(frozen=True, eq=False)
class Placer:
    """Places views. `tolerance` and `extent` are in px, `area` is where detections fall, px²."""

    tolerance: float
    extent: float
    area: float

    @property
    def widths(self) -> Array:
        """(5,) the prior on a view's parameters, under which the stage may jump anywhere."""
        return FIRST_WIDTHS * [1, 10 * self.extent, 10 * self.extent, 1, 1]

    def place(self, guess: Bundle, points: Array, reach: float) -> Placement | None:
        """Place the one view of `guess` among (n, 2) points, within `reach` radians of it."""

        def merit(option: Placement) -> float:
            turn, *shift = (option.pose - guess.views[0])[:WOBBLE] / self.tolerance
            surprise = np.log1p((turn * self.extent) ** 2) + np.log1p(np.hypot(*shift))
            return option.evidence - surprise

        best = self.settle(guess, points)
        if (best.matches >= 0).sum() < max(CLEAR_MATCH * min(len(guess.markers), len(points)), 4):
            best = max(best, *self.search(guess, points, reach), key=merit)
        return best if best.evidence > MIN_EVIDENCE else None

    def search(self, guess: Bundle, points: Array, reach: float) -> list[Placement]:
        """Return the placements near the poses at which most markers agree on a shift."""
        depth = np.linalg.norm(guess.markers[:, ::2] - guess.markers[:, ::2].mean(axis=0), axis=1)
        count = int(np.clip(reach * depth.max() / self.tolerance, 4, 200))
        turns, cell = np.linspace(-reach, reach, 2 * count + 1), 2.5 * self.tolerance
        views = np.repeat(guess.views, len(turns), axis=0)
        views[:, ANGLE] += turns[np.argsort(abs(turns), kind="stable")]
        voters = guess.markers[: max(MAX_VOTES // (len(turns) * len(points)), 8)]
        predicted = Bundle(voters, guess.rig, views).predict().mT
        offsets = guess.upright(points[None])[0].T - predicted[:, :, None]
        shifts, counts = vote(offsets.reshape(len(turns), -1, 2) / cell)
        views[:, ACROSS:WOBBLE] += shifts * cell
        views, options = views[np.argsort(-counts, kind="stable")], list[Placement]()
        while len(views) and len(options) < N_PEAKS:
            options.append(self.settle(replace(guess, views=views[:1]), points))
            views = views[abs(views[:, ANGLE] - views[0, ANGLE]) > 1.5 * reach / count]
        return options

    def settle(self, view: Bundle, points: Array) -> Placement:
        """Return the placement nearest to a view's pose, by matching and fitting in turn."""
        noise, fitted = NOISE_SHARE * self.tolerance, np.empty(0)
        matches, misses = match(view.project()[0], points, 2 * self.tolerance)
        for scale in (self.tolerance, noise):
            if (matches >= 0).sum() < MIN_MATCHES or np.array_equal(matches, fitted):
                break
            weights = (matches >= 0) * robust_weights(misses / scale) / noise**2
            view = polish_views(view, points[matches][None], weights[None], self.widths)
            fitted = matches
            matches, misses = match(view.project()[0], points, self.tolerance)
        evidence = self.evidence(misses[matches >= 0], len(matches), len(points))
        return Placement(view.views[0], matches, evidence)

    def evidence(self, misses: Array, n_markers: int, n_points: int) -> float:
        """Return −log of how many such close matches scattered points would give (a contrario)."""
        if len(misses) < MIN_MATCHES:
            return -np.inf
        radii = np.maximum(np.sort(misses), 0.1 * self.tolerance)[MIN_MATCHES - 1 :]
        others = np.arange(MIN_MATCHES - 1, len(misses))  # The first match only sets the shift.
        subsets = gammaln(n_markers) - gammaln(others + 1) - gammaln(n_markers - others)
        poses = np.log(n_markers * n_points * (1 + self.extent / radii))
        hit = np.log(n_points * np.pi * radii**2 / self.area)
        return float(-(poses + subsets + others * hit).min())


def match(predicted: Array, points: Array, gate: float) -> tuple[Array, Array]:
    """Return for each of (K, 2) predictions its point within the gate or −1, and the distance."""
    matches, misses = np.full(len(predicted), -1), np.full(len(predicted), gate)
    distances = cdist(predicted, points)
    rows, columns = linear_sum_assignment(np.minimum(distances, gate) ** 2)
    close = distances[rows, columns] < gate
    rows, columns = rows[close], columns[close]
    matches[rows], misses[rows] = columns, distances[rows, columns]
    return matches, misses


def gathered(points: Sequence[Array], matches: Array) -> Array:
    """Return each view's points in the order of (J, K) `matches`, and NaN where those are −1."""
    gap = np.full((1, points[0].shape[1]), np.nan)
    return np.array([np.concatenate([view, gap])[matches[j]] for j, view in enumerate(points)])


def vote(offsets: Array) -> tuple[Array, Array]:
    """Return the (A, 2) mean and (A,) count in the fullest unit cell of each of (A, N, 2) offsets.

    Four grids half a cell apart are tried, so that a cluster is not lost on a boundary.
    """
    rows, index = np.arange(len(offsets)), np.arange(offsets.shape[1])
    halves = np.clip(np.floor(2 * offsets), 2 - SPAN, SPAN - 2).astype(np.int64) + SPAN
    counts, centres = np.zeros(len(offsets), int), np.zeros((len(offsets), 2))
    for across, down in np.ndindex(2, 2):
        keys = ((halves[..., 0] + across) >> 1) * SPAN + ((halves[..., 1] + down) >> 1)
        ordered = np.sort(keys, axis=1)
        is_first = np.diff(ordered, axis=1, prepend=-1) != 0
        runs = index + 1 - np.maximum.accumulate(is_first * index, axis=1)
        ends = runs.argmax(axis=1)
        better = np.flatnonzero(runs[rows, ends] > counts)
        counts[better] = runs[better, ends[better]]
        members = keys[better] == ordered[better, ends[better], None]
        centres[better] = (members[:, None] @ offsets[better])[:, 0] / counts[better, None]
    return centres, counts
