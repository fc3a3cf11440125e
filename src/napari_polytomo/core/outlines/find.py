"""The projected vertices of every view, from the polyhedron that fits that view best.

A view shows each vertex's x and y, but of the depths only the thickness between front and back.
Least squares finds the corners of the outline from almost any start. It cannot carry a vertex from
the front to the back, or across an edge, so the best fits are offered spare vertices and cut back.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, cycle, islice
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError, name_views
from ..base.progress import Progress
from ..base.residuals import excess_sigmas
from ..data.kernel import Kernel
from ..data.points import Detections
from ..data.polyhedron import MIN_VERTICES, volume
from ..data.remark import Remark
from ..data.stack import spread_views
from ..polyhedra.descent import Descent
from ..polyhedra.effort import Effort
from ..polyhedra.hull import quick_faces
from ..polyhedra.model import Model, add_vertices, drop_vertices, pose_work, view_products
from ..polyhedra.spectra import measure_lines, measure_spectra
from ..prepare.views import Views

COUNTING_VIEWS = 5
MAX_COUNTED = 14  # Past this, one view leaves too many vertices in doubt to pair them.
# In χ², for the median view, so that neither a hidden vertex nor a failed search decides. A
# needless vertex, free to go where the noise suits it best, gains about 10.
COUNT_GAIN = 20.0
COARSE, MIDDLE = 128, 384  # Coefficients: enough to place the corners, and to rank the fits.
TRIALS = 16  # At a time. With six vertices, about one start in three reaches the best minimum.
SPARE_VERTICES = 2
SURVIVORS = 4
ROUNDS = 12
FIRST_DAMPING, LEAST_DAMPING = 3e-2, 1e-7
SETTLED = 0.05  # In χ²: a step that promises less moves no vertex by much of its error.
SETTLED_SHARE = 1e-3  # Of χ²: a trial that is far from fitting need not be placed exactly.
SAME_MINIMUM = 0.2  # In χ², a few times that precision.
WORTHWHILE = 2.0  # In χ²: a round that gains less has found the same minimum again.
CLEAN_SIGMAS = 4.0  # Noise alone passes this in one view of 30,000.
THINNEST = 0.1  # Of an ellipse's axes; noise can make the moments' one flat or imaginary.


class Trial(NamedTuple):
    """A polyhedron in one view's own axes, and its χ² there."""

    cost: float
    model: Model


def find_outlines(
    views: Views, n_vertices: int | None, kernel: Kernel | None, progress: Progress
) -> Detections:
    """Return the vertices of the projected polyhedron that fits each view best."""
    spectra, count = measure_spectra(views, kernel, progress.part(0, 0.1)), len(views.images)
    effort = Effort(left=np.inf, progress=progress.part(0.1, 1), typical=count / 10)
    every = Descent(measure_lines(views), spectra, None, np.random.default_rng(0), effort)
    singles = [every.of_views(np.array([index])) for index in range(count)]
    warnings, positions, unexplained = list(views.notes), [], []
    if n_vertices is None:
        effort.message = "Counting the vertices"
        n_vertices = _count([singles[index] for index in spread_views(count, COUNTING_VIEWS)])
        warnings.append(counted(n_vertices, "vertices"))
    effort.message = "Finding the vertices"
    for index, view in enumerate(singles):
        best = _best_trials(view, n_vertices)[0].model
        positions.append(best.vertices[:, :2] + views.centroids[index])
        # A wrong shape shows at coarse scales, where the finest would drown it in their noise.
        if not _is_clean(middle := view.at(MIDDLE), _refined(middle, [best], 0)[0]):
            unexplained.append(index)
    doubts: list[str] = []
    if unexplained:
        text = (
            f"A polyhedron of {n_vertices} vertices leaves more than noise in "
            f"{name_views(unexplained)}. Check the number of vertices and the blur, or fit the "
            "images instead."
        )
        # Pairing weeds out a few bad views, but cannot know of a vertex that all of them lack.
        (doubts if 2 * len(unexplained) > count else warnings).append(Remark("misfit", text))
    return Detections(tuple(positions), views.frame, warnings=tuple(warnings), doubts=tuple(doubts))


def counted(count: int, noun: str) -> Remark:
    """Return the warning for a number of vertices or sources that single views gave."""
    text = f"Counted {count} {noun}. Faint ones can be missed: give the number if you know it."
    return Remark("count-estimated", text)


def _count(views: list[Descent]) -> int:
    """Return the least K past which one more vertex explains no more than noise."""
    fits = [_best_trials(view, MIN_VERTICES) for view in views]
    for count in range(MIN_VERTICES, MAX_COUNTED + 1):
        gains = []
        for slot, (view, fewer) in enumerate(zip(views, fits, strict=True)):
            fits[slot] = more = _best_trials(view, count + 1, fewer)
            gains.append((fewer[0].cost - more[0].cost) / _misfit(view, more[0]))
        if np.median(gains) < COUNT_GAIN:
            return count
    raise PolytomoError(
        f"The views show more than {MAX_COUNTED} vertices, or an object that is no convex "
        "polyhedron. Give n_vertices, or fit the images instead."
    )


def _best_trials(view: Descent, count: int, earlier: Sequence[Trial] = ()) -> list[Trial]:
    """Return the best few of `count` vertices, found afresh and from `earlier` ones with fewer."""
    coarse, middle = view.at(COARSE), view.at(MIDDLE)

    def cut_back(level: Descent, models: list[Model]) -> list[Trial]:
        for fewer in range(len(models[0].vertices) - 1, count - 1, -1):
            models = [drop_vertices(each.model, fewer) for each in _refined(level, models, 10)]
        return _refined(level, models, 15)

    def offers(parents: Sequence[Trial]) -> list[Model]:
        copies = islice(cycle(parents), TRIALS)
        return [add_vertices(each.model, SPARE_VERTICES, view.rng) for each in copies]

    starts = cut_back(coarse, [_scattered(view, count + SPARE_VERTICES) for _ in range(TRIALS)])
    starts += cut_back(coarse, offers(earlier)) if earlier else []
    best = _refined(middle, [each.model for each in _distinct(starts)[: 2 * SURVIVORS]], 15)
    best, failures = _distinct(best)[:SURVIVORS], 0
    for _ in range(ROUNDS if count > MIN_VERTICES else 0):  # Any start finds a tetrahedron.
        before, best = best[0].cost, _distinct(best + cut_back(middle, offers(best)))[:SURVIVORS]
        gained = before - best[0].cost > WORTHWHILE * _misfit(middle, best[0])
        failures = 0 if gained else failures + 1
        if failures >= (1 if _is_clean(middle, best[0]) else count // 2):
            break
    return _distinct(_refined(view, [each.model for each in best], 15))


def _refined(view: Descent, starts: list[Model], iterations: int) -> list[Trial]:
    """Take Levenberg–Marquardt steps in each start's vertices and blur, with a damping of its own.

    Solving the trials' small systems together takes a third of the time that `minimise` would.
    """
    models, n = list(starts), starts[0].vertices.size

    def linearise(models: list[Model]) -> Array:
        view.effort.charge(len(models) * (50 + pose_work(models[0], view.spectra)))
        return np.concatenate([view_products(model, view.spectra) for model in models])

    def moved(model: Model, step: Array) -> Model:
        vertices = model.vertices + step[:n].reshape(-1, 3)
        return replace(model, vertices=vertices, blur=max(model.blur + step[n], 0))

    products, active = linearise(models), np.arange(len(models))
    damping = np.full(len(models), FIRST_DAMPING)
    for _ in range(iterations):
        normal, gradient = products[active, : n + 1, : n + 1], products[active, : n + 1, -1]
        diagonal = np.einsum("bii->bi", normal)
        # A vertex on a flat part slides freely. Damping all alike keeps it from running off.
        stiffness = diagonal + 1e-12
        stiffness[:, :n] = stiffness[:, :n].mean(axis=1, keepdims=True)
        diagonal += damping[active, None] * stiffness
        steps = np.linalg.solve(normal, gradient[..., None])[..., 0]
        trials = [moved(models[index], step) for index, step in zip(active, steps, strict=True)]
        better = (tried := linearise(trials))[:, -1, -1] < products[active, -1, -1]
        for slot in np.flatnonzero(better):
            models[active[slot]], products[active[slot]] = trials[slot], tried[slot]
        damping[active] = np.maximum(damping[active] * np.where(better, 0.2, 8), LEAST_DAMPING)
        small = SETTLED + SETTLED_SHARE * (products[active, -1, -1] - view.spectra.size).clip(0)
        if not len(active := active[(steps * gradient).sum(axis=1) > small]):
            break
    return list(map(Trial, products[:, -1, -1], models))


def _distinct(trials: list[Trial]) -> list[Trial]:
    """Return the trials best first, with one of each run that reached the same minimum."""
    trials = sorted(trials, key=lambda trial: trial.cost)
    gaps = np.diff([trial.cost for trial in trials], prepend=-np.inf)
    return list(compress(trials, gaps > SAME_MINIMUM))


def _freedom(view: Descent, trial: Trial) -> int:
    """Return χ²'s degrees of freedom. A plane can be added to all depths without a trace."""
    return max(view.spectra.size - trial.model.vertices.size + 3, 1)


def _misfit(view: Descent, trial: Trial) -> float:
    return max(trial.cost / _freedom(view, trial), 1.0)


def _is_clean(view: Descent, trial: Trial) -> bool:
    return bool(excess_sigmas(trial.cost, _freedom(view, trial)) < CLEAN_SIGMAS)


def _scattered(view: Descent, count: int) -> Model:
    """Return a random solid with about the view's second moments and its mass."""
    variances, axes = np.linalg.eigh(view.lines.spreads[0])
    widest = max(variances[1], 1.0)
    radii = np.sqrt(5 * variances.clip(THINNEST**2 * widest, widest))
    points = view.rng.normal(size=(count, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    points = np.linalg.qr(points - points.mean(axis=0))[0]
    points *= np.cbrt(4 * np.pi / 3 / volume(points, quick_faces(points)))
    vertices = np.c_[points[:, :2] * radii @ axes.T, points[:, 2] * np.sqrt(radii.prod())]
    density = view.spectra.masses / volume(vertices, quick_faces(vertices))
    return Model(vertices, np.eye(3)[None], np.zeros((1, 2)), density)
