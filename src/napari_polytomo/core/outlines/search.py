"""The polyhedron of K vertices that fits one view best.

Least squares finds the corners of the outline from almost any start. It cannot carry a vertex
from the front to the back, or across an edge to where another is needed, so the best trials are
offered spare vertices, refitted, and cut back to K.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.pixels import pixel_coordinates
from ..base.progress import Tick
from ..base.residuals import excess_sigmas
from ..data.polyhedron import MIN_VERTICES
from ..polyhedra.spectra import Spectra
from ..prepare.views import Views
from .hulls import hull_volume, with_another, without_least
from .model import Trials, View

COARSE, MIDDLE = 128, 384  # Coefficients: enough to place the corners, and to rank the trials.
STARTS = OFFERS = 16  # With six vertices, about one start in three reaches the best minimum.
SPARE_VERTICES = 2
SURVIVORS = 4
ROUNDS = 12
SAME_MINIMUM = 0.2  # In χ², a few times the precision of `View.refine`.
WORTHWHILE = 2.0  # In χ²: a round that gains less has found the same minimum again.
CLEAN_SIGMAS = 4.0  # Noise alone passes this in one view of 30,000.
THINNEST = 0.1  # Of an ellipse's axes; noise can make the moments' one flat or imaginary.
BALL_VOLUME = 4 * np.pi / 3


@dataclass(frozen=True, eq=False)
class Search:
    """A search in one view.

    Attributes
    ----------
    ellipsoid : (3, 3) array
        Takes the unit ball to a solid with the view's second moments and its mass.
    """

    view: View
    ellipsoid: Array
    rng: np.random.Generator

    @classmethod
    def start(cls, views: Views, spectra: Spectra, index: int, tick: Tick) -> "Search":
        """The search in view `index`, which knows nothing of the other views."""
        x, y = pixel_coordinates(views.frame)
        rows, columns = np.nonzero(views.mask(index))
        offsets = np.c_[x[columns], y[rows]] - views.centroids[index]
        values = views.images[index, rows, columns]
        variances, axes = np.linalg.eigh((offsets.T * values) @ offsets / values.sum())
        widest = max(variances[1], 1.0)
        radii = np.sqrt(5 * variances.clip(THINNEST**2 * widest, widest))
        ellipsoid = np.eye(3) * np.sqrt(radii.prod())
        ellipsoid[:2, :2] = axes * radii
        density = spectra.masses[index] / (BALL_VOLUME * radii.prod() ** 1.5)
        view = View(spectra.select(np.array([index])), density, tick)
        return cls(view, ellipsoid, np.random.default_rng(0))

    def run(self, count: int, earlier: Trials | None = None) -> Trials:
        """The best few distinct trials, found afresh and from `earlier` ones of a vertex fewer."""
        coarse, middle = self.view.at(COARSE), self.view.at(MIDDLE)
        starts = _cut_back(coarse, self._scattered(count + SPARE_VERTICES), count)
        if earlier is not None:
            starts = starts.joined(_cut_back(coarse, self._offers(earlier), count))
        best = _distinct(middle.refine(_distinct(starts, 2 * SURVIVORS), 15), SURVIVORS)
        failures = 0
        for _ in range(ROUNDS if count > MIN_VERTICES else 0):  # Any start finds a tetrahedron.
            before = best.costs[0]
            best = _distinct(best.joined(_cut_back(middle, self._offers(best), count)), SURVIVORS)
            gain = (before - best.costs[0]) / misfit(middle, best)
            failures = 0 if gain > WORTHWHILE else failures + 1
            if failures >= (1 if is_clean(middle, best) else count // 2):
                break
        return self.view.refine(best, 15)

    def _scattered(self, count: int) -> Trials:
        """Random solids of about the view's extent."""
        points = self.rng.normal(size=(STARTS, count, 3))
        points /= np.linalg.norm(points, axis=2, keepdims=True)
        points -= points.mean(axis=1, keepdims=True)
        spreads, axes = np.linalg.eigh(points.mT @ points)
        points = points @ (axes / np.sqrt(spreads)[:, None])
        points *= np.cbrt([BALL_VOLUME / hull_volume(each) for each in points])[:, None, None]
        return Trials(points @ self.ellipsoid.T, np.zeros(STARTS), np.zeros(STARTS))

    def _offers(self, parents: Trials) -> Trials:
        """Copies of the parents with spare vertices."""
        copies = parents.select(np.arange(OFFERS) % len(parents.costs))
        vertices = copies.vertices
        for _ in range(SPARE_VERTICES):
            vertices = with_another(vertices, self.rng)
        return Trials(vertices, copies.blurs, copies.costs)


def freedom(view: View, trials: Trials) -> int:
    """Degrees of freedom of χ²."""
    return max(view.spectra.size - trials.vertices[0].size + 3, 1)


def misfit(view: View, trials: Trials) -> float:
    """The best trial's χ² per degree of freedom, and at least 1."""
    return max(float(trials.costs[0]) / freedom(view, trials), 1.0)


def is_clean(view: View, trials: Trials) -> bool:
    """Whether noise explains what the best trial leaves."""
    return bool(excess_sigmas(trials.costs[0], freedom(view, trials)) < CLEAN_SIGMAS)


def _cut_back(view: View, trials: Trials, count: int) -> Trials:
    """Fitted, and down to `count` vertices, refitting after each loss."""
    while trials.vertices.shape[1] > count:
        trials = view.refine(trials, 10)
        trials = Trials(without_least(trials.vertices), trials.blurs, trials.costs)
    return view.refine(trials, 15)


def _distinct(trials: Trials, most: int) -> Trials:
    """The best `most` of sorted trials, with one of each run that reached the same minimum."""
    new = np.diff(trials.costs, prepend=-np.inf) > SAME_MINIMUM
    return trials.select(np.flatnonzero(new)[:most])
