"""Finding the pose of one view, and which detection is which, from markers known in 3D."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import gammaln

from ...base.arrays import Array
from ..bundle.adjust import robust_weights
from ..bundle.model import ACROSS, ANGLE, WOBBLE, Bundle
from ..bundle.views import polish_views
from .votes import differences, vote

NOISE_SHARE = 0.25  # The linking takes a position's noise to be this share of the tolerance.
MIN_MATCHES = 3  # One sets the shift and one the angle, so only the third is evidence.
MIN_EVIDENCE = np.log(20)  # Chance would give such a match in one view out of twenty.
CLEAR_MATCH = 0.8  # Share of the markers; a guess that finds them needs no search.
N_PEAKS = 5  # Poses from the search that are then fitted.
MAX_VOTES = 400_000  # Bounds the search; with more, only the first markers vote.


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
    widths: Array

    def place(self, guess: Bundle, points: Array, reach: float) -> Placement | None:
        """Place the one view of `guess` among (n, 2) points, within `reach` radians of it."""
        if min(len(points), len(guess.markers)) < MIN_MATCHES:
            return None
        options = [self._settle(guess, points)]
        found = np.count_nonzero(options[0].matches >= 0)
        if found < max(CLEAR_MATCH * min(len(guess.markers), len(points)), 4):
            options = self.options(guess, points, reach)

        def merit(option: Placement) -> float:
            turn, *shift = (option.pose - guess.views[0])[:WOBBLE] / self.tolerance
            return (
                option.evidence - np.log1p((turn * self.extent) ** 2) - np.log1p(np.hypot(*shift))
            )

        best = max(options, key=merit)
        return best if best.evidence > MIN_EVIDENCE else None

    def options(self, guess: Bundle, points: Array, reach: float) -> list[Placement]:
        """The placement nearest to `guess`, then the likeliest within `reach` of it."""
        trials = [guess, *self._search(guess, points, reach)]
        return [self._settle(trial, points) for trial in trials]

    def _search(self, guess: Bundle, points: Array, reach: float) -> list[Bundle]:
        """The poses at which most markers agree on a shift."""
        depth = np.linalg.norm(guess.markers[:, ::2] - guess.markers[:, ::2].mean(axis=0), axis=1)
        count = int(np.clip(reach * depth.max() / self.tolerance, 4, 200))
        turns = np.linspace(-reach, reach, 2 * count + 1)
        views = np.repeat(guess.views, len(turns), axis=0)
        views[:, ANGLE] += turns[np.argsort(abs(turns), kind="stable")]
        voters = guess.markers[: max(MAX_VOTES // (len(turns) * len(points)), 8)]
        predicted = Bundle(voters, guess.rig, views).predict().transpose(0, 2, 1)
        cell = 2.5 * self.tolerance
        offsets = differences(guess.unrolled(points[None])[0].T, predicted) / cell
        order, shifts, _ = vote(offsets, len(turns))
        views = views[order]
        views[:, ACROSS:WOBBLE] += shifts * cell
        trials: list[Bundle] = []
        while len(views) and len(trials) < N_PEAKS:
            trials.append(replace(guess, views=views[:1]))
            views = views[abs(views[:, ANGLE] - views[0, ANGLE]) > 1.5 * reach / count]
        return trials

    def _settle(self, view: Bundle, points: Array) -> Placement:
        """Match and fit in turn."""
        noise, fitted = NOISE_SHARE * self.tolerance, np.empty(0)
        matches, misses = match(view.project()[0], points, 2 * self.tolerance)
        for scale in (self.tolerance, noise):
            if (matches >= 0).sum() < MIN_MATCHES or np.array_equal(matches, fitted):
                break
            weights = (matches >= 0) * robust_weights(misses / scale) / noise**2
            view = polish_views(view, points[matches][None], weights[None], self.widths, 2)
            fitted = matches
            matches, misses = match(view.project()[0], points, self.tolerance)
        evidence = self.evidence(misses[matches >= 0], len(matches), len(points))
        return Placement(view.views[0], matches, evidence)

    def evidence(self, misses: Array, n_markers: int, n_points: int) -> float:
        """−log of how many such close matches scattered points would give (a contrario)."""
        if len(misses) < MIN_MATCHES:
            return -np.inf
        radii = np.maximum(np.sort(misses), 0.1 * self.tolerance)[MIN_MATCHES - 1 :]
        others = np.arange(MIN_MATCHES - 1, len(misses))  # The first match only sets the shift.
        subsets = gammaln(n_markers) - gammaln(others + 1) - gammaln(n_markers - others)
        poses = np.log(n_markers * n_points * (1 + self.extent / radii))
        hit = np.log(n_points * np.pi * radii**2 / self.area)
        return float(-(poses + subsets + others * hit).min())


def match(predicted: Array, points: Array, gate: float) -> tuple[Array, Array]:
    """For each of (K, 2) predictions, its own point within the gate or −1, and the distance."""
    matches, misses = np.full(len(predicted), -1), np.full(len(predicted), gate)
    distances = cdist(predicted, points)
    rows, columns = linear_sum_assignment(np.minimum(distances, gate) ** 2)
    close = distances[rows, columns] < gate
    rows, columns = rows[close], columns[close]
    matches[rows], misses[rows] = columns, distances[rows, columns]
    return matches, misses
