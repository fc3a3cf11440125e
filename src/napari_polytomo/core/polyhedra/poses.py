"""Searching every pose of a view against the current shape."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..base.arrays import Array
from ..base.least_squares import damped
from ..base.threads import in_batches
from .effort import Effort
from .lines import Lines
from .model import OWN, Model, pose_work, view_products
from .spectra import Spectra
from .templates import CANDIDATES, Templates, best_steps

T = TypeVar("T")

BATCH = 16  # Views at a time, which bounds memory.
BATCHES_AT_ONCE = 8  # Shared among the threads, between two reports of progress.
SAME_POSE_DEG = 7.0
SCREENS = (64, 256)  # Coefficients on which rivals are weighed first.
STILL_IN_THE_RUNNING = 30.0  # χ² behind on those; finer detail will not make up more.
SHAPE_DAMPING = 1e-4  # Keeps a predicted step within the reach of its linearisation.


def place_views(model: Model, lines: Lines, spectra: Spectra, effort: Effort) -> Model:
    """The shape of `model` with the best pose for each view of `spectra`."""
    templates = Templates(model, lines)

    def place(views: Array) -> Model:
        owners = np.repeat(views, CANDIDATES)
        poses = templates.polished(templates.best_poses(spectra, views), spectra, owners)
        products = view_products(poses, spectra, templates.faces, owners, by_vertices=False)
        best = products[:, -1, -1].reshape(-1, CANDIDATES).argmin(axis=1)
        return poses.select(np.arange(len(views)) * CANDIDATES + best)

    work = _search_work(model, len(spectra.data)) + CANDIDATES * pose_work(model, spectra) / 2
    return _joined(_charged(place, np.arange(len(spectra.data)), BATCH, effort, work))


@dataclass(frozen=True, eq=False)
class Rivals:
    """Other poses for each view.

    Attributes
    ----------
    poses
        J × C of them, by view.
    penalties : (J, C) array
        The change in χ² predicted if one view takes that pose and everything is refitted.
        Infinite for the present pose.
    turns_deg : (J, C) array
        The angle from the present pose.
    """

    poses: Model
    penalties: Array
    turns_deg: Array

    def adopt(self, model: Model, views: Array, choices: Array) -> Model:
        """`model` with each of `views` in its chosen rival pose."""
        return model.with_views(views, self.poses.select(views * CANDIDATES + choices))


def rival_poses(model: Model, lines: Lines, spectra: Spectra, effort: Effort) -> Rivals:
    """Weigh each view's best poses against its present one.

    A shape fitted to a wrong pose has bent to suit it, and would outscore the right pose. So each
    pose is scored by the χ² that a joint step from it predicts.
    """
    templates, count = Templates(model, lines), len(model.rotations)
    owners = np.repeat(np.arange(count), CANDIDATES)

    def search(views: Array) -> Model:
        poses = templates.best_poses(spectra, views)
        return templates.polished(poses, spectra, np.repeat(views, CANDIDATES))

    poses = _joined(_charged(search, np.arange(count), BATCH, effort, _search_work(model, count)))
    traces = (poses.rotations * model.rotations[owners]).sum(axis=(1, 2))
    turns = np.degrees(np.arccos(((traces - 1) / 2).clip(-1, 1)))
    penalties, running = np.full(len(owners), np.inf), np.flatnonzero(turns > SAME_POSE_DEG)
    for level in [*(spectra.coarsest(n) for n in SCREENS if 2 * n < spectra.size), spectra]:
        if len(running) == 0:
            break
        penalties[running] = _penalties(model, poses, running, level, templates.faces, effort)
        running = running[penalties[running] < STILL_IN_THE_RUNNING]
    return Rivals(poses, penalties.reshape(count, -1), turns.reshape(count, -1))


def _penalties(
    model: Model, poses: Model, rivals: Array, spectra: Spectra, faces: Array, effort: Effort
) -> Array:
    work = pose_work(model, spectra)
    effort.charge(work * len(model.rotations))
    present = _eliminate_pose(view_products(model, spectra, faces))
    total = present.sum(axis=0)

    def swapped(chosen: Array) -> Array:
        owners = chosen // CANDIDATES
        products = view_products(poses.select(chosen), spectra, faces, owners)
        return _lowest_cost(total - present[owners] + _eliminate_pose(products))

    work += 20 + 0.25 * len(model.vertices) ** 2
    costs = _charged(swapped, rivals, BATCH * CANDIDATES, effort, work)
    return np.concatenate(costs) - _lowest_cost(total[None])


def _search_work(model: Model, count: int) -> float:
    """Microseconds for each of `count` views, with its share of making the templates."""
    return 200 + 25 * len(model.vertices) + (1500 + 200 * len(model.vertices)) / count


def _charged(
    function: Callable[[Array], T], items: Array, size: int, effort: Effort, work: float
) -> list[T]:
    """`function` of each `size` items, which cost `work` apiece."""
    results: list[T] = []

    def run(chunk: Array) -> list[T]:
        effort.charge(work * len(chunk))
        return in_batches(lambda part: function(chunk[part]), len(chunk), size)

    for first in range(0, len(items), size * BATCHES_AT_ONCE):
        results += run(items[first : first + size * BATCHES_AT_ONCE])
    return results


def _joined(parts: list[Model]) -> Model:
    return replace(
        parts[0],
        rotations=np.concatenate([part.rotations for part in parts]),
        shifts=np.concatenate([part.shifts for part in parts]),
        densities=np.concatenate([part.densities for part in parts]),
    )


def _lowest_cost(products: Array) -> Array:
    return products[:, -1, -1] - best_steps(products, SHAPE_DAMPING)[1]


def _eliminate_pose(products: Array) -> Array:
    """The products of (shape, residual) once the view's own parameters take their best values."""
    own = slice(-OWN - 1, -1)
    rest = np.delete(products, own, axis=2)
    carried = np.linalg.inv(damped(products[:, own, own], SHAPE_DAMPING)) @ rest[:, own]
    return np.delete(rest, own, axis=1) - rest[:, own].mT @ carried
