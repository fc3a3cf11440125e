"""Searching every pose of a view against the current shape."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from ..base.least_squares import damped
from ..data.polyhedron import hull_faces
from .common_lines import distinct_best
from .effort import Effort
from .lines import ANGLES, Lines, polar_frequencies
from .model import OWN, Model, products_work, view_products
from .outline import sphere_points
from .spectra import Spectra
from .transform import projection_spectra

DIRECTIONS = 200  # On a hemisphere, about 10° apart. The far side shows the same images, flipped.
TEMPLATE_STEP = 2  # Templates need only every second line.
SECTORS = 3  # Of the in-plane turn; each direction keeps its best turn in each.
CANDIDATES = 5
BATCH = 16  # Views at a time, which bounds memory.
SAME_POSE_DEG = 7.0
SCREEN_COEFFICIENTS = 256
STILL_IN_THE_RUNNING = 30.0  # χ² behind on those; finer detail will not make up more.
POLISH_STEPS = 5
POLISH_COEFFICIENTS = 64
SHAPE_DAMPING = 1e-4  # Keeps a predicted step within the reach of its linearisation.


class Templates:
    """The shape of a model as seen from every direction."""

    def __init__(self, model: Model, lines: Lines) -> None:
        self.model, self.lines, self.faces = model, lines, hull_faces(model.vertices)
        cones = np.linalg.det(model.vertices[self.faces]) / 6
        self.volume = cones.sum()
        self.centre = cones @ model.vertices[self.faces].sum(axis=1) / (4 * self.volume)
        camera = (model.vertices - self.centre) @ _pose_grid()[0].mT
        values = projection_spectra(
            camera, self.faces, polar_frequencies(lines.radii, ANGLES // TEMPLATE_STEP)
        )
        values = values.reshape(DIRECTIONS, -1, len(lines.radii)) * (lines.weights / self.volume)
        self.values = values.astype(np.complex64).view(np.float32).reshape(DIRECTIONS, -1)

    def best_poses(self, spectra: Spectra, views: Array, effort: Effort) -> Model:
        """The shape in a few locally best poses for each of `views`, by view."""
        effort.charge(1000 + 450 * len(views) + 170 * len(self.model.vertices))
        steps = np.outer([1, -1], np.arange(0, ANGLES // 2, TEMPLATE_STEP))
        picks = (np.arange(ANGLES)[:, None] + steps[:, None]) % ANGLES
        turned = self.lines.values[views].astype(np.complex64)[:, picks]
        turned = turned.reshape(len(views) * 2 * ANGLES, -1).view(np.float32)
        costs = (
            (self.values**2).sum(axis=1)
            - 2 * turned @ self.values.T
            + (turned**2).sum(axis=1)[:, None]
        )
        costs = costs.reshape(len(views), -1, ANGLES // SECTORS, DIRECTIONS)
        sector, direction = np.indices(costs[0, :, 0].shape)
        places = (sector * (ANGLES // SECTORS) + costs.argmin(axis=2)) * DIRECTIONS + direction
        trials = _pose_grid()[1][places.reshape(len(views), -1)]
        best = distinct_best(costs.min(axis=2).reshape(len(views), -1), trials, CANDIDATES)
        rotations = trials[np.arange(len(views))[:, None], best].reshape(-1, 3, 3)
        views = np.repeat(views, CANDIDATES)
        poses = replace(
            self.model,
            rotations=rotations,
            shifts=-rotations[:, :2] @ self.centre,
            densities=spectra.masses[views] / self.volume,
        )
        coarse, still = spectra.coarsest(POLISH_COEFFICIENTS), np.zeros(poses.vertices.size + 1)
        for _ in range(POLISH_STEPS):
            effort.charge(products_work(poses, coarse))
            products = view_products(poses, coarse, self.faces, views)
            poses = poses.moved(still, _solve(products[:, -OWN - 1 :, -OWN - 1 :], 1e-3))
        return poses


def place_views(model: Model, lines: Lines, spectra: Spectra, effort: Effort) -> Model:
    """The shape of `model` with the best pose for each view of `spectra`."""
    templates, placed = Templates(model, lines), []
    for views in _batches(len(spectra.data)):
        poses = templates.best_poses(spectra, views, effort)
        products = view_products(poses, spectra, templates.faces, np.repeat(views, CANDIDATES))
        best = products[:, -1, -1].reshape(-1, CANDIDATES).argmin(axis=1)
        placed.append(poses.select(np.arange(len(views)) * CANDIDATES + best))
    return _joined(placed)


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
    poses = _joined([templates.best_poses(spectra, views, effort) for views in _batches(count)])
    owners = np.repeat(np.arange(count), CANDIDATES)
    traces = (poses.rotations * model.rotations[owners]).sum(axis=(1, 2))
    turns = np.degrees(np.arccos(((traces - 1) / 2).clip(-1, 1)))
    penalties, running = np.full(len(owners), np.inf), np.flatnonzero(turns > SAME_POSE_DEG)
    coarse = spectra.coarsest(SCREEN_COEFFICIENTS)
    for level in [coarse] + [spectra] * (spectra.size > coarse.size):
        if len(running) == 0:
            break
        present = _eliminate_pose(view_products(model, level, templates.faces))
        total = present.sum(axis=0)
        for batch in _batches(len(running), BATCH * CANDIDATES):
            chosen = running[batch]
            effort.charge(1.5 * products_work(poses.select(chosen), level))
            products = view_products(poses.select(chosen), level, templates.faces, owners[chosen])
            swapped = total - present[owners[chosen]] + _eliminate_pose(products)
            penalties[chosen] = _lowest_cost(swapped) - _lowest_cost(total[None])
        running = running[penalties[running] < STILL_IN_THE_RUNNING]
    return Rivals(poses, penalties.reshape(count, -1), turns.reshape(count, -1))


def _batches(count: int, size: int = BATCH) -> Iterator[Array]:
    for first in range(0, count, size):
        yield np.arange(first, min(first + size, count))


def _joined(parts: list[Model]) -> Model:
    return replace(
        parts[0],
        rotations=np.concatenate([part.rotations for part in parts]),
        shifts=np.concatenate([part.shifts for part in parts]),
        densities=np.concatenate([part.densities for part in parts]),
    )


def _lowest_cost(products: Array) -> Array:
    return products[:, -1, -1] - (_solve(products, SHAPE_DAMPING) * products[:, -1, :-1]).sum(
        axis=1
    )


def _eliminate_pose(products: Array) -> Array:
    """The products of (shape, residual) once the view's own parameters take their best values."""
    own = slice(-OWN - 1, -1)
    rest = np.r_[: products.shape[1] - OWN - 1, -1]
    coupling = products[:, own][..., rest]
    carried = np.linalg.solve(damped(products[:, own, own], SHAPE_DAMPING), coupling)
    return products[:, rest[:, None], rest] - coupling.transpose(0, 2, 1) @ carried


def _solve(products: Array, damping: float) -> Array:
    return np.linalg.solve(damped(products[:, :-1, :-1], damping), products[:, :-1, -1:])[..., 0]


@cache
def _pose_grid() -> tuple[Array, Array]:
    """The templates' rotations, and those of every (flip, in-plane turn, template)."""
    x, y, z = sphere_points(2 * DIRECTIONS)[:DIRECTIONS].T
    directions = Rotation.from_euler("ZY", np.c_[np.arctan2(y, x), np.arccos(z)]).inv().as_matrix()
    turns = Rotation.from_euler("z", np.c_[np.arange(ANGLES)] * 2 * np.pi / ANGLES).as_matrix()
    flips = np.array([np.eye(3), np.diag([1.0, -1.0, -1.0])])
    return directions, (turns[:, None] @ flips[:, None, None] @ directions).reshape(-1, 3, 3)
