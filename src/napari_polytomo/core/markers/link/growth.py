"""Growing tracks outwards from a seed: place a view, refit the geometry, look for new markers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import pdist, squareform

from ...base.arrays import Array
from ...base.progress import Progress, Tick
from ...data.stack import MIN_VIEWS
from ..bundle.adjust import Adjustment
from ..bundle.model import ACROSS, ANGLE, PERSPECTIVE, WOBBLE, Bundle
from ..bundle.solve import solve_bundle
from ..bundle.tracks import is_sweep
from ..bundle.views import triangulate
from .births import new_markers
from .place import CLEAR_MATCH, MIN_EVIDENCE, MIN_MATCHES, NOISE_SHARE, Placer, gathered, match
from .seed import Seed

NEAR = np.radians(35)  # How far from its guess a view is first looked for.
SEED_STEPS = (0.02, 0.4)  # Radians: the least turn that shows depth, and the most that links.
REFIT_GROWTH = 1.3  # The geometry is refitted whenever the placed views have grown by this.
EARLY_GROWTH = 1.08  # Or by this, if a view shows that it no longer predicts well.
ANGLE_HOLD = 0.05  # Radians. A short arc cannot tell depth from angle; this keeps it in bounds.
MIN_SUPPORT = 0.25  # Share of the views that have a marker in frame in which it must be found.
OUTLIER = 4.0  # A track whose median miss is this many times the usual is not a fixed marker.
NEVER_OUTLIER = 0.15  # Tolerances; unless it misses by less than this.
GAP_COST = 0.25  # Of a perfect match; keeps one marker from being counted as two.
FREE_MATCHES = 1.5  # The three unknowns of a view or a marker fit this many 2D points exactly.
CLEAN = 0.8  # Share of the expected sightings.
POOR = 0.4  # Share of a good view's evidence.
PATIENCE = 15  # Failures allowed to a seed, besides two for each view placed.


class Growth:
    """The state of one attempt at linking.

    `matches` (J, K) holds each marker's index among a view's points, or −1. `bundle` has a row for
    every view, but only those that are `placed` mean anything.
    """

    def __init__(
        self, points: Sequence[Array], seed: Seed, placer: Placer, nominal: Array | None, tick: Tick
    ) -> None:
        self.points, self.placer, self.tick = points, placer, tick
        self.progression = np.arange(len(points), dtype=float) if nominal is None else nominal
        self.rng = np.random.default_rng(0)
        self.bounds = np.quantile(np.concatenate(points), [0, 1], axis=0)
        self.matches: Array = np.full((len(points), seed.matches.shape[1]), -1)
        self.matches[seed.views] = seed.matches
        self.placed = np.isin(np.arange(len(points)), seed.views)

        positions = self.positions()[seed.views]
        centres, angles = positions.mean(axis=1, keepdims=True), np.zeros(len(points))
        # Guess the step that markers as deep as they are wide would show.
        move = np.sqrt((positions[1] - positions[0]).var(axis=0).sum())
        step = np.clip(1.4 * move / placer.extent, *SEED_STEPS)
        angles[seed.views] = -step, 0, step * seed.ratio
        start = Bundle.steady(np.zeros((positions.shape[1], 3)), centres[1, 0], seed.axis, angles)
        start.views[seed.views, ACROSS:WOBBLE] = start.select(seed.views).upright(centres)[..., 0]
        fitted = triangulate(start.select(seed.views), positions, np.ones(positions.shape[:2]))
        self.bundle = replace(start, markers=fitted.markers)
        self._adjust()
        self._update()

    def grow(self) -> None:
        """Place every view that can be placed."""
        index, failures, refitted = np.arange(len(self.points)), 0, self.placed.sum()
        for reach in (NEAR, np.pi, np.pi, np.pi):
            before = self.placed.sum()
            distances = abs(index[:, None] - index[self.placed][:: before // 50 + 1]).min(axis=1)
            for view in np.argsort(distances, kind="stable"):
                if self.placed[view] or len(self.points[view]) < MIN_MATCHES:
                    continue
                if failures > PATIENCE + 2 * self.placed.sum():
                    break
                share = self._place(view, reach)
                growth = EARLY_GROWTH if share < CLEAR_MATCH else REFIT_GROWTH
                if self.placed.sum() >= growth * refitted:
                    self._update()
                    refitted = self.placed.sum()
                    share = share or self._place(view, reach)
                failures += not share
            if self.placed.sum() == before and reach > NEAR:
                break
            self._update()
            if reach == NEAR and self.placed.mean() > 0.5:
                self._unfold()
            failures = min(failures, 2 * int(self.placed.sum()))
        self._update()
        misses = np.ma.median(np.ma.masked_invalid(self.misses()), axis=0).filled(np.inf)
        self._keep(misses < max(OUTLIER * np.median(misses), NEVER_OUTLIER * self.placer.tolerance))
        self._drop_chance_views()

    def positions(self) -> Array:
        """Return (J, K, 2) matched points, NaN where there is none."""
        return gathered(self.points, self.matches)

    def misses(self) -> Array:
        """Return (J, K) distances from the matched points to their predictions, NaN where none."""
        return np.linalg.norm(self.positions() - self.bundle.project(), axis=-1)

    def score(self) -> float:
        """Count the matches by their closeness, less the gaps and what any fit gets for free."""
        closeness = np.nansum(1 - np.minimum(self.misses() / self.placer.tolerance, 1))
        gaps = np.count_nonzero(self._expected() & (self.matches < 0))
        free = FREE_MATCHES * (self.placed.sum() + len(self.matches.T))
        return float(closeness - GAP_COST * gaps - free)

    def is_clean(self) -> bool:
        """Return whether the tracks are so full and so close that no other linking could be."""
        misses = np.nan_to_num(self.misses()[self._expected()], nan=np.inf)
        return bool(np.mean(misses < NOISE_SHARE * self.placer.tolerance) > CLEAN)

    def _expected(self) -> Array:
        """Return (J, K) whether a marker falls among the detections of a placed view."""
        predicted = self.bundle.project()
        inside = ((predicted >= self.bounds[0]) & (predicted <= self.bounds[1])).all(axis=-1)
        return inside & self.placed[:, None]

    def _place(self, view: int, reach: float) -> float:
        """Place a view if possible, and return its matches over the nearest placed one's."""
        self.tick()
        placed = np.flatnonzero(self.placed)
        nearest = placed[np.argsort(abs(placed - view), kind="stable")[:5]]
        steps = self.progression[nearest] - self.progression[nearest[0]]
        turns = self.bundle.angles[nearest] - self.bundle.angles[nearest[0]]
        pace = steps @ turns / (steps @ steps or 1)
        pose = self.bundle.views[nearest[:1]].copy()
        pose[0, ANGLE] += pace * (self.progression[view] - self.progression[nearest[0]])
        # Markers found lately come first, since only the first may get to vote.
        order = np.argsort(-(self.matches[nearest] >= 0).sum(axis=0), kind="stable")
        guess = Bundle(self.bundle.markers[order], self.bundle.rig, pose)
        if placement := self.placer.place(guess, self.points[view], reach):
            self.bundle.views[view], self.matches[view, order] = placement.pose, placement.matches
            self.placed[view] = True
        found = np.count_nonzero(self.matches[[view, nearest[0]]] >= 0, axis=1)
        return float(found[0] / max(found[1], 1))

    def _update(self) -> None:
        self._adjust()
        self._rematch()
        views = np.flatnonzero(self.placed).tolist()
        spare = [np.delete(self.points[v], self.matches[v][self.matches[v] >= 0], 0) for v in views]
        known = self.bundle.select(self.placed)
        if born := new_markers(known, spare, self.placer.tolerance, self.rng, self.tick):
            self.bundle = replace(self.bundle, markers=np.r_[self.bundle.markers, born])
            for _ in range(2):
                self._rematch()
                self._adjust()
            self._rematch()
        self._prune()

    def _unfold(self) -> None:
        """Solve afresh if the scan seems to turn back, as a flat layer may where it is face on."""
        angles = np.unwrap(self.bundle.angles[self.placed][:: self.placed.sum() // 20 + 1])
        if not is_sweep(angles) and (self.matches >= 0).sum(axis=1).max() >= MIN_MATCHES:
            before, score = (self.bundle, self.matches), self.score()
            positions, ticking = self.positions()[self.placed], Progress(lambda *_: self.tick())
            self._adopt(solve_bundle(positions, "cone", None, ticking).fit)
            self._update()
            self._update()
            if self.score() < score:
                self.bundle, self.matches = before

    def _adjust(self) -> None:
        if (self.matches >= 0).sum(axis=1).max() < 2:
            return
        fit = replace(
            Adjustment.begin(self.bundle.select(self.placed), self.positions()[self.placed]),
            noise=NOISE_SHARE * self.placer.tolerance,
            view_widths=np.r_[ANGLE_HOLD, self.placer.widths[1:]],
        )
        for _ in range(2):
            fit = replace(fit.robustly_weighted(), expected_angles=fit.bundle.angles)
            fit = fit.solved(self.tick, iterations=4, tolerance=1e-2)
        self._adopt(fit)

    def _adopt(self, fit: Adjustment) -> None:
        self.bundle = replace(fit.bundle, views=self.bundle.views.copy())
        self.bundle.views[self.placed] = fit.bundle.views
        if self.bundle.rig[PERSPECTIVE] < 0:
            self.bundle = self.bundle.mirrored()

    def _rematch(self) -> None:
        predicted = self.bundle.project()
        self.matches = np.full(predicted.shape[:2], -1)
        for view in np.flatnonzero(self.placed).tolist():
            self.tick()
            self.matches[view] = match(predicted[view], self.points[view], self.placer.tolerance)[0]

    def _prune(self) -> None:
        """Drop markers that are seldom found, and the weaker of two that are one."""
        predicted = self.bundle.select(self.placed).project()
        support = (self.matches >= 0).sum(axis=0)
        kept = support >= np.maximum(MIN_SUPPORT * self._expected().sum(axis=0), 3)
        order = np.argsort(-support * kept, kind="stable")
        sample = predicted[:: len(predicted) // 12 + 1, order]
        gaps = np.max([pdist(view) for view in sample], axis=0)
        kept[order] &= ~np.tril(squareform(gaps < self.placer.tolerance)).any(axis=1)
        self._keep(kept)

    def _drop_chance_views(self) -> None:
        """Among many views and tries, a few poor matches pass for real ones; take them back."""
        views, misses, found = np.flatnonzero(self.placed), self.misses(), self.matches >= 0
        counts, weigh = (self._expected() | found).sum(axis=1), self.placer.evidence
        sizes = [len(view) for view in self.points]
        evidence = np.array([weigh(misses[v, found[v]], counts[v], sizes[v]) for v in views])
        usual = np.quantile(evidence, 0.75, method="lower")
        chance = views[evidence < min(MIN_EVIDENCE + np.log(10 * len(views)), POOR * usual)]
        if len(views) - len(chance) >= MIN_VIEWS:
            self.placed[chance], self.matches[chance] = False, -1

    def _keep(self, markers: Array) -> None:
        if markers.sum() >= MIN_MATCHES:
            self.bundle = self.bundle.select(slice(None), markers)
            self.matches = self.matches[:, markers]
