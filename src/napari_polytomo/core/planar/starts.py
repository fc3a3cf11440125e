"""First figures for the search: knots that are paired or followed, and random shapes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..base.arrays import Array
from ..base.progress import Progress
from ..data.kernel import Kernel
from ..data.stack import spread_views
from ..sources.runs import seed_views
from .fit import fit_figure, with_levels
from .follow import followed, is_dense
from .knots import Knots, knots_by_fit, no_knots
from .model import Figure
from .pairing import pair_triplet, with_count
from .poses import coarsened, place_views
from .sinogram import MAX_VERTICES, MIN_VERTICES, Sinogram

TRIPLETS = 8  # Of views, paired in turn: merged knots spoil some.
RANDOM_STARTS = 12  # A polygon's knots are faint, so pairing often misses it.
TRIAL_ITERATIONS = 8  # Enough to tell a promising start or move.
FOLLOWED_VIEWS = 64  # Close enough to follow round a turn. Every seventh is a searched view.
KNOTS_SECONDS = 0.6  # Of counted work, for one view.
ROUGH_KNOTS = 0.2  # Of the signal (rms): a start needs only the particles that plainly show.


@dataclass(frozen=True, eq=False)
class Starts:
    """The starts for `sinogram`, which holds views spread evenly over the `whole`.

    `count` and `kernel` are None when they must be estimated.
    """

    sinogram: Sinogram
    whole: Sinogram
    shape: str
    count: int | None
    kernel: Kernel | None
    discs: bool
    tick: Progress

    def likely(self, floor: float) -> Iterator[Figure]:
        """From followed or paired knots and then, for polygons or failing that, at random."""
        rough = bool(self.discs or self.sinogram.knot_spacing)
        knots = list(self._knots(ROUGH_KNOTS if rough else max(floor, 1e-5)))
        blur = float(np.median([view.kernel.parameter for view in knots]))
        kernel = self.kernel or Kernel("gaussian", blur)
        if rough and is_dense(self.whole):
            yield from self._followed(knots, kernel)
        paired = False
        for figure in self._paired(knots, kernel):
            paired = True
            yield figure
        if self.shape == "polygon" or not paired:
            yield from self.random(kernel, RANDOM_STARTS, seed=0)

    def random(self, kernel: Kernel, number: int, seed: int) -> Iterator[Figure]:
        """Inscribed in an ellipse as long and as wide as the widest and narrowest view."""
        generator = np.random.default_rng(seed)
        data = gaussian_filter1d(self.sinogram.data, len(self.sinogram.grid) / 64)
        widths = (data > data.max(axis=1, keepdims=True) / 2).sum(axis=1) + 2
        for _ in range(number):
            gaps = generator.uniform(1, 4, self.count or generator.integers(4, 8))
            around = 2 * np.pi * (np.cumsum(gaps) / gaps.sum() + generator.uniform())
            vertices = 0.75 * np.c_[widths.max() * np.cos(around), widths.min() * np.sin(around)]
            amplitudes = np.ones(len(gaps)) if self.shape == "points" else None
            radii = np.full(len(gaps), widths.min() / 16) if self.discs else None
            vertices -= vertices.mean(axis=0)
            figure = Figure(vertices, amplitudes, np.empty((0, 4)), kernel, radii)
            yield place_views(figure, self.sinogram, self.tick)

    def _knots(self, floor: float) -> Iterator[Knots]:
        free_blur = self.kernel is None and self.shape == "points"
        for index in np.arange(len(self.sinogram.data)):
            self.tick(0, "Finding the vertices in each view")
            with self.sinogram.budget.share(KNOTS_SECONDS) as share:
                view = replace(self.sinogram.select(np.r_[index]), budget=share)
                first = no_knots(view, self.shape, self.kernel, self.discs)
                knots = knots_by_fit(view, self.shape, self.count, first, free_blur, floor)[1]
            yield knots

    def _paired(self, knots: list[Knots], kernel: Kernel) -> Iterator[Figure]:
        seen = np.array([len(view.positions) for view in knots])
        # Knots that are close or faint go unseen, and noise seldom adds one.
        likely = np.r_[np.sort(seen)[-2:], seen.max() + 1].clip(MIN_VERTICES, MAX_VERTICES)
        for count in [self.count] if self.count else np.unique(likely):
            triplets = _triplets(abs(seen - count), TRIPLETS if self.count else TRIPLETS // 2)
            for rank, views in enumerate(triplets):
                figures = self._pairings(knots, views, count)
                # Any pairing of three knots fits three views, so all must meet the other views.
                every = count == MIN_VERTICES and not rank
                keep = None if every else max(2, RANDOM_STARTS // len(triplets))
                yield from islice(self._completed(figures, views, kernel), keep)

    def _followed(self, knots: list[Knots], kernel: Kernel) -> Iterator[Figure]:
        series = self.whole.select(spread_views(len(self.whole.data), FOLLOWED_VIEWS))
        places = spread_views(len(series.data), len(knots))
        counts = np.array([(view.weights > 0).sum() for view in knots])
        for view in seed_views(counts, places):
            if counts[view] >= MIN_VERTICES:
                seed = replace(knots[view], kernel=kernel)
                figure = followed(seed, int(places[view]), series, self.tick)
                yield place_views(figure, self.sinogram, self.tick)

    def _pairings(self, knots: list[Knots], views: Array, count: int) -> list[Figure]:
        self.tick(0, "Pairing the vertices")
        self.sinogram.budget.charge(15_000 + 0.02 * float(count) ** 6)
        return pair_triplet([with_count(knots[j], count) for j in views], self.shape)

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


def _triplets(faults: Array, most: int) -> list[Array]:
    """Triplets of the views with the fewest faults."""
    order = np.argsort(faults, kind="stable")
    ranks = sorted(combinations(range(len(order)), 3), key=sum)
    return [order[list(triplet)] for triplet in ranks[:most]]
