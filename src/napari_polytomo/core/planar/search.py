"""The search for the best figure: many starts, then changes to the vertices and the angles."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ..base.progress import Progress
from ..data.ball import overlaps
from ..data.kernel import Kernel
from ..data.stack import MIN_VIEWS
from .fit import fit_figure, with_levels
from .judge import is_rough, may_be_rough, may_hold_ghosts, misfit_doubts
from .model import Figure
from .moves import additions, from_best_views, removals, second_choices
from .poses import coarsened, place_views
from .sinogram import MAX_VERTICES, MIN_VERTICES, Sinogram
from .starts import RANDOM_STARTS, TRIAL_ITERATIONS, Starts

EXACT = 1e-7  # Of the signal (rms): a smaller misfit is none.
# What a Gaussian misses of another kernel, which more vertices must not be spent on.
WRONG_KERNEL = {"points": 2e-2, "polygon": 1e-4}
# The χ² that a vertex must explain. A source can go anywhere to suit the noise, a corner cannot.
PENALTY = {"points": 36.0, "polygon": 20.0}
# How many starts must agree on a clean fit. A polygon has far more false minima.
AGREEING = {"points": 2, "polygon": 5}
# Real particles are never fitted exactly, and further sources must not be spent on their shapes.
ROUGH_PENALTY = 0.04  # Of the misfit that is left.
IMPROVED = 4  # How many of the best distinct minima are worked on.
ROUNDS = 2 * MAX_VERTICES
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
    discs: bool = False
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

    def run(self, whole: Sinogram, progress: Progress) -> None:
        """Fit from every start, and improve the best few. `whole` has the views left out too."""
        self.tick = progress
        starts = Starts(
            self.sinogram,
            whole,
            self.shape,
            self.count,
            self.kernel,
            self.discs,
            Progress(self._report),
        )
        self._search(starts.likely(self.floor), progress.part(0, 0.6))
        if self.shape == "polygon" and not (self.sinogram.budget.spent or self._is_clean()):
            more = starts.random(self.best.figure.kernel, 2 * RANDOM_STARTS, seed=1)
            self._search(more, progress.part(0.6, 1))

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
        size, count = self.sinogram.size, len(figure.vertices)
        score = size * np.log(cost + self._floor_cost)
        penalty = max(PENALTY[self.shape], ROUGH_PENALTY * size * is_rough(figure, self.sinogram))
        if figure.radii is not None:
            score += penalty * overlaps(figure.vertices, figure.radii).sum()
        if self.count is None:
            score += count * penalty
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
            if sinogram.budget.spent:
                break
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
        ends, improved, budget = [], [], self.sinogram.budget
        reserve = budget.left / 2  # For improving what the starts have reached.
        for index, start in enumerate(starts):
            self.tick = progress.part(0.6 * index / (index + 10), 1)
            solution = self.fit(self._fit_coarsely(start))
            ends.append(min(solution, self.turn_views(solution.figure), key=_score))
            if self._is_settled(ends, AGREEING[self.shape]) or budget.left < reserve:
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
        if may_be_rough(best.figure, self.sinogram):
            return self._is_clean()
        agreeing = sum(end.score < best.score + SAME_SCORE for end in ends)
        return self._is_clean() if agreeing >= needed else self.is_exact(best)

    def _report(self, _: float, message: str) -> None:
        self.tick(0, message)

    def _is_clean(self) -> bool:
        figure = self.best.figure
        return not (may_hold_ghosts(figure, self.sinogram) or misfit_doubts(figure, self.sinogram))

    @property
    def _floor_cost(self) -> float:
        return float(len(self.sinogram.grid) * ((self.floor / self.sinogram.noise) ** 2).sum())

    def _fit_coarsely(self, figure: Figure) -> Figure:
        coarse = coarsened(self.sinogram, figure)
        return fit_figure(figure, coarse, self.tick, iterations=TRIAL_ITERATIONS)[0]

    def _try(self, figures: Iterable[Figure]) -> list[Solution]:
        """The most promising of `figures`, fitted; nothing if there are none."""
        figures = takewhile(lambda _: not self.sinogram.budget.spent, figures)
        tried = [self.fit(figure, iterations=TRIAL_ITERATIONS).figure for figure in figures]
        tried.sort(key=lambda figure: with_levels(figure, self.sinogram)[1].sum())
        return [self.fit(figure) for figure in tried[:1]]


def _score(solution: Solution) -> float:
    return solution.score
