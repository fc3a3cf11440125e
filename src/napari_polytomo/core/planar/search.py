"""The search for the best figure: many starts, then changes to the vertices and the angles."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..base.arrays import Array
from ..base.progress import Progress
from ..data.kernel import Kernel
from ..data.stack import MIN_VIEWS
from .fit import coarsened, fit_figure, place_views, with_levels
from .judge import misfit_doubts
from .knots import knots_by_fit
from .model import Figure
from .moves import additions, from_best_views, removals, second_choices
from .pairing import pair_triplet, with_count
from .sinogram import MAX_VERTICES, MIN_VERTICES, Sinogram

EXACT = 1e-7  # Of the signal (rms): a smaller misfit is none.
# What a Gaussian misses of another kernel, which more vertices must not be spent on.
WRONG_KERNEL = {"points": 2e-2, "polygon": 1e-4}
# The χ² that a vertex must explain. A source can go anywhere to suit the noise, a corner cannot.
PENALTY = {"points": 36.0, "polygon": 20.0}
# How many starts must agree on a clean fit. A polygon has far more false minima.
AGREEING = {"points": 2, "polygon": 5}
TRIPLETS = 8
RANDOM_STARTS = 12
IMPROVED = 4  # How many of the best distinct minima are worked on.
ROUNDS = 2 * MAX_VERTICES
TRIAL_ITERATIONS = 8
SAME_SCORE = 0.5  # In units of χ²: a smaller gain ends the search.


class Solution(NamedTuple):
    """A local minimum and its penalised −2 log-likelihood."""

    score: float
    figure: Figure


@dataclass(eq=False)
class Search:
    """One sinogram's search. `count` and `kernel` are None when they must be estimated.

    Every minimum reached is kept in `found`, for the verdict to look for rivals.
    """

    sinogram: Sinogram
    shape: str
    count: int | None
    kernel: Kernel | None
    tick: Progress = field(default_factory=Progress)
    found: list[Solution] = field(default_factory=list)

    @property
    def floor(self) -> float:
        """The misfit that counts as none."""
        return EXACT if self.kernel else WRONG_KERNEL[self.shape]

    @property
    def best(self) -> Solution:
        """The lowest minimum so far."""
        return min(self.found, key=_score)

    def run(self, progress: Progress) -> None:
        """Fit from every start, and improve the best few."""
        self.tick = progress
        self._search(self._starts(), progress.part(0, 0.6))
        if self.shape == "polygon" and not self._is_clean():
            starts = self._random_starts(self.best.figure.kernel, 2 * RANDOM_STARTS, seed=1)
            self._search(starts, progress.part(0.6, 1))

    def fit(self, figure: Figure, *, iterations: int = 40, tolerance: float = 1e-5) -> Solution:
        """The minimum nearest to `figure`."""
        figure, cost = fit_figure(
            figure,
            self.sinogram,
            self.tick,
            free_blur=self.kernel is None,
            iterations=iterations,
            tolerance=tolerance,
        )
        size, count = self.sinogram.data.size, len(figure.vertices)
        score = size * np.log(cost + self._floor_cost)
        if self.count is None:
            score += count * PENALTY[self.shape]
        elif count != self.count:
            score += np.inf if count > self.count else 2 * SAME_SCORE
        self.found.append(Solution(float(score), figure))
        return self.found[-1]

    def is_exact(self, solution: Solution) -> bool:
        """Whether nothing is left to explain."""
        return with_levels(solution.figure, self.sinogram)[1].sum() < self._floor_cost

    def turn_views(self, figure: Figure) -> Solution:
        """Refit with each view at its best angle against the figure as it stands."""
        return self.fit(place_views(figure, self.sinogram, self.tick))

    def improve(self, solution: Solution) -> Solution:
        """Add, drop and move vertices and turn views, for as long as that gains."""
        sinogram = self.sinogram
        for _ in range(ROUNDS):
            figure = solution.figure
            grown, shrunk = (
                self._try(additions(figure, sinogram, self.tick)),
                self._try(removals(figure, sinogram, self.tick)),
            )
            options = [*grown, *shrunk, self.turn_views(figure)]
            if min(options, key=_score).score > solution.score - SAME_SCORE:
                options += self._try(
                    new for old in grown for new in removals(old.figure, sinogram, self.tick)
                )
                options += self._try(
                    new for old in shrunk for new in additions(old.figure, sinogram, self.tick)
                )
                options += self._try(second_choices(figure, sinogram, self.tick))
                options += self._try(from_best_views(figure, sinogram, self.tick))
            if (best := min(options, key=_score)).score > solution.score - SAME_SCORE:
                break
            solution = best
        return solution

    def _search(self, starts: Iterator[Figure], progress: Progress) -> None:
        ends, improved = [], []
        for index, start in enumerate(starts):
            self.tick = progress.part(0.6 * index / (index + 10), 1)
            solution = self.fit(self._fit_coarsely(start))
            ends.append(min(solution, self.turn_views(solution.figure), key=_score))
            if self._is_settled(ends, AGREEING[self.shape]):
                break
        ends.sort(key=_score)
        gaps = np.diff([min(end.score, 1e300) for end in ends], prepend=-np.inf)
        for rank, index in enumerate(np.flatnonzero(gaps > SAME_SCORE)[:IMPROVED]):
            self.tick = progress.part(0.6 + 0.4 * rank / IMPROVED, 1)
            improved.append(self.improve(ends[index]))
            if self._is_settled(improved + ends[1:], 2):
                break

    def _is_settled(self, ends: list[Solution], needed: int) -> bool:
        best = self.best
        if len(best.figure.vertices) == MIN_VERTICES:
            # Many fit nearly as well, and for three views several fit exactly.
            return len(self.sinogram.data) > MIN_VIEWS and self.is_exact(best)
        agreeing = sum(end.score < best.score + SAME_SCORE for end in ends)
        return self._is_clean() if agreeing >= needed else self.is_exact(best)

    def _is_clean(self) -> bool:
        return not misfit_doubts(self.best.figure, self.sinogram, self.shape)

    @property
    def _floor_cost(self) -> float:
        return float(len(self.sinogram.grid) * ((self.floor / self.sinogram.noise) ** 2).sum())

    def _fit_coarsely(self, figure: Figure) -> Figure:
        coarse = coarsened(self.sinogram, figure)
        return fit_figure(figure, coarse, self.tick, iterations=TRIAL_ITERATIONS)[0]

    def _try(self, figures: Iterable[Figure]) -> list[Solution]:
        """The most promising of `figures`, fitted; nothing if there are none."""
        tried = [self.fit(figure, iterations=TRIAL_ITERATIONS).figure for figure in figures]
        tried.sort(key=lambda figure: with_levels(figure, self.sinogram)[1].sum())
        return [self.fit(figure) for figure in tried[:1]]

    def _starts(self) -> Iterator[Figure]:
        """The paper's route on fitted knots and then, for polygons, random shapes."""
        sinogram, knots = self.sinogram, []
        for samples in sinogram.data:
            self.tick(0, "Finding the vertices in each view")
            floor = max(self.floor, 1e-5)
            knots.append(
                knots_by_fit(samples, sinogram.grid, self.shape, self.count, self.kernel, floor)
            )
        blur = float(np.median([view.kernel.parameter for view in knots]))
        kernel = self.kernel or Kernel("gaussian", blur)
        seen = np.array([len(view.positions) for view in knots])
        # Knots that are close or faint go unseen, and noise seldom adds one.
        likely = np.r_[np.sort(seen)[-2:], seen.max() + 1].clip(MIN_VERTICES, MAX_VERTICES)
        for count in [self.count] if self.count else np.unique(likely):
            order = np.argsort(abs(seen - count), kind="stable")
            triplets = sorted(combinations(range(len(order)), 3), key=sum)
            triplets = triplets[: TRIPLETS if self.count else TRIPLETS // 2]
            for triplet in triplets:
                self.tick(0, "Pairing the vertices")
                views = order[list(triplet)]
                figures = pair_triplet([with_count(knots[j], count) for j in views], self.shape)
                # Any pairing of three knots fits three views, so all must meet the other views.
                every = count == MIN_VERTICES and triplet == triplets[0]
                keep = None if every else max(2, RANDOM_STARTS // len(triplets))
                yield from islice(self._completed(figures, views, kernel), keep)

        if self.shape == "polygon" or not self.found:
            yield from self._random_starts(kernel, RANDOM_STARTS, seed=0)

    def _completed(self, figures: list[Figure], views: Array, kernel: Kernel) -> Iterator[Figure]:
        """Figures for three `views`, the best first, with poses for all the views."""
        three = self.sinogram.select(views)
        coarse = coarsened(three, figures[0]) if figures else three
        levelled = [with_levels(replace(figure, kernel=kernel), coarse) for figure in figures]
        for figure, _ in sorted(levelled, key=lambda pair: pair[1].sum()):
            figure = fit_figure(figure, coarse, self.tick, iterations=TRIAL_ITERATIONS)[0]
            placed = place_views(figure, self.sinogram, self.tick)
            placed.views[views] = figure.views
            yield placed

    def _random_starts(self, kernel: Kernel, number: int, seed: int) -> Iterator[Figure]:
        """Inscribed in an ellipse as long and as wide as the widest and narrowest view."""
        generator = np.random.default_rng(seed)
        data = gaussian_filter1d(self.sinogram.data, len(self.sinogram.grid) / 64)
        widths = (data > data.max(axis=1, keepdims=True) / 2).sum(axis=1) + 2
        for _ in range(number):
            gaps = generator.uniform(1, 4, self.count or generator.integers(4, 8))
            around = 2 * np.pi * (np.cumsum(gaps) / gaps.sum() + generator.uniform())
            vertices = 0.75 * np.c_[widths.max() * np.cos(around), widths.min() * np.sin(around)]
            amplitudes = np.ones(len(gaps)) if self.shape == "points" else None
            figure = Figure(vertices - vertices.mean(axis=0), amplitudes, np.empty((0, 4)), kernel)
            yield place_views(figure, self.sinogram, self.tick)


def _score(solution: Solution) -> float:
    return solution.score
