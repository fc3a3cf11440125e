"""Searching every pose of a view against the current shape."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from ..base.least_squares import damped
from ..base.threads import side_by_side
from ..data.geometry import sphere_points
from ..data.measures import solid_moments
from ..data.polyhedron import volume
from .effort import Effort
from .hull import quick_faces
from .model import OWN, Model, pose_work, view_products
from .spectra import ANGLES, Lines, Spectra, polar_frequencies
from .starts import SAME_POSE_DEG, distinct_best
from .transform import projection_spectra

T = TypeVar("T")

BATCH = 16  # Views at a time, which bounds memory.
BATCHES_AT_ONCE = 8  # Shared among the threads, between two reports of progress.
SCREENS = (64, 256)  # Coefficients on which other poses are weighed first.
STILL_IN_THE_RUNNING = 30.0  # χ² behind on those; finer detail will not make up more.
SHAPE_DAMPING = 1e-4  # Keeps a predicted step within the reach of its linearisation.
DIRECTIONS = 200  # On a hemisphere, about 10° apart. The far side shows the same images, flipped.
HARMONICS = ANGLES // 4  # Around a ring; the outermost holds about 20.
SECTORS = 3  # Of the in-plane turn; each direction keeps its best turn in each.
CANDIDATES = 5
POLISH_STEPS = 5
POLISH_COEFFICIENTS = 64
POLISHED = 0.01  # Of χ²: a step that promises less is the last.


def place_views(model: Model, lines: Lines, spectra: Spectra, effort: Effort) -> Model:
    """Return the shape of `model` with the best pose for each view of `spectra`."""
    poses, views = _candidate_poses(model, lines, spectra, effort), np.arange(len(spectra.data))
    effort.charge(len(poses.shifts) * pose_work(model, spectra) / 2)
    costs = view_products(poses, spectra, views.repeat(CANDIDATES), by_vertices=False)[:, -1, -1]
    return poses.of_views(views * CANDIDATES + costs.reshape(-1, CANDIDATES).argmin(axis=1))


@dataclass(frozen=True, eq=False)
class Alternatives:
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


def alternative_poses(model: Model, lines: Lines, spectra: Spectra, effort: Effort) -> Alternatives:
    """Weigh each view's best poses against its present one.

    A shape fitted to a wrong pose has bent to suit it, and would outscore the right pose. So each
    pose is scored by the χ² that a joint step from it predicts.
    """
    poses, count = _candidate_poses(model, lines, spectra, effort), len(model.rotations)
    owners = np.repeat(np.arange(count), CANDIDATES)
    traces = (poses.rotations * model.rotations[owners]).sum(axis=(1, 2))
    turns = np.degrees(np.arccos(((traces - 1) / 2).clip(-1, 1)))
    penalties, running = np.full(len(owners), np.inf), np.flatnonzero(turns > SAME_POSE_DEG)
    for level in [*(spectra.coarsest(n) for n in SCREENS if 2 * n < spectra.size), spectra]:
        if len(running) == 0:
            break
        penalties[running] = _penalties(model, poses, running, level, effort)
        running = running[penalties[running] < STILL_IN_THE_RUNNING]
    return Alternatives(poses, penalties.reshape(count, -1), turns.reshape(count, -1))


def _penalties(model: Model, poses: Model, tried: Array, spectra: Spectra, effort: Effort) -> Array:
    work = pose_work(model, spectra)
    effort.charge(work * len(model.rotations))
    present = _eliminate_pose(view_products(model, spectra))
    total = present.sum(axis=0)

    def swapped(chosen: Array) -> Array:
        owners = chosen // CANDIDATES
        products = view_products(poses.of_views(chosen), spectra, owners)
        return _lowest_cost(total - present[owners] + _eliminate_pose(products))

    work += 20 + 0.25 * len(model.vertices) ** 2
    costs = _charged(swapped, tried, BATCH * CANDIDATES, effort, work)
    return np.concatenate(costs) - _lowest_cost(total[None])


def _candidate_poses(model: Model, lines: Lines, spectra: Spectra, effort: Effort) -> Model:
    """Return the shape in J × CANDIDATES poses, by view: the grid's best, each moved off it."""
    templates, coarse = Templates(model, lines), spectra.coarsest(POLISH_COEFFICIENTS)
    count, still = len(spectra.data), np.zeros(model.vertices.size + 1)

    def search(views: Array) -> Model:
        poses, owners = templates.best_poses(spectra, views), views.repeat(CANDIDATES)
        moving = np.arange(len(owners))
        for _ in range(POLISH_STEPS):
            some = poses.of_views(moving)
            products = view_products(some, coarse, owners[moving], by_vertices=False)
            steps, promised = best_steps(products[:, -OWN - 1 :, -OWN - 1 :], 1e-3)
            poses = poses.with_views(moving, some.moved(still, steps))
            if not len(moving := moving[promised > POLISHED * products[:, -1, -1]]):
                break
        return poses

    work = 200 + 25 * len(model.vertices) + (1500 + 200 * len(model.vertices)) / count
    parts = _charged(search, np.arange(count), BATCH, effort, work)
    own = zip(*((part.rotations, part.shifts, part.densities) for part in parts), strict=True)
    rotations, shifts, densities = map(np.concatenate, own)
    return Model(model.vertices, rotations, shifts, densities, model.blur)


def _charged(
    function: Callable[[Array], T], items: Array, size: int, effort: Effort, work: float
) -> list[T]:
    """Return `function` of each `size` items, which cost `work` apiece."""
    batches, results = np.split(items, range(size, len(items), size)), []
    for first in range(0, len(batches), BATCHES_AT_ONCE):
        some = batches[first : first + BATCHES_AT_ONCE]
        effort.charge(work * sum(map(len, some)))
        results += side_by_side(function, some)
    return results


def _lowest_cost(products: Array) -> Array:
    return products[:, -1, -1] - best_steps(products, SHAPE_DAMPING)[1]


def _eliminate_pose(products: Array) -> Array:
    """Return the products of (shape, residual) at the best values of the view's own parameters."""
    own = slice(-OWN - 1, -1)
    rest = np.delete(products, own, axis=2)
    carried = np.linalg.inv(damped(products[:, own, own], SHAPE_DAMPING)) @ rest[:, own]
    return np.delete(rest, own, axis=1) - rest[:, own].mT @ carried


class Templates:
    """The shape of a model from each direction of a grid."""

    def __init__(self, model: Model, lines: Lines) -> None:
        self.model, self.lines, faces = model, lines, quick_faces(model.vertices)
        self.volume = volume(model.vertices, faces)
        self.centre = solid_moments(model.vertices[faces])[0]
        camera = (model.vertices - self.centre) @ _pose_grid()[0].mT
        half = projection_spectra(camera, faces, polar_frequencies(lines.radii, 2 * HARMONICS))
        half = half.reshape(DIRECTIONS, HARMONICS, -1) * (lines.weights / self.volume)
        harmonics = _harmonics(half).transpose(1, 2, 0)
        # Flipping a view runs its rings backwards.
        self.harmonics = np.concatenate([harmonics.conj(), harmonics], axis=-1)
        self.powers = np.tile((abs(half) ** 2).sum(axis=(1, 2)) / HARMONICS, 2)

    def best_poses(self, spectra: Spectra, views: Array) -> Model:
        """Return the shape in a few locally best poses of the grid for each of `views`, by view."""
        # A turn in the plane shifts each ring, so all turns together are one correlation.
        shared = _harmonics(self.lines.values[views, : ANGLES // 2]).swapaxes(0, 1) @ self.harmonics
        shared[0] -= self.powers / 2
        shared = np.ascontiguousarray(shared.transpose(1, 2, 0)).view(np.float32)
        matches = (shared.reshape(-1, 2 * HARMONICS) @ _waves()).reshape(-1, ANGLES // SECTORS)
        within = matches.argmax(axis=1)
        costs = -matches[np.arange(len(matches)), within].reshape(len(views), -1)
        places = within.reshape(costs.shape) + np.arange(costs.shape[1]) * (ANGLES // SECTORS)
        trials = _pose_grid()[1].take(places, axis=0)
        best = np.take_along_axis(places, distinct_best(costs, trials, CANDIDATES), axis=1)
        rotations = _pose_grid()[2][best.ravel()]
        densities = np.repeat(spectra.masses[views], CANDIDATES) / self.volume
        shifts = -rotations[:, :2] @ self.centre
        return Model(self.model.vertices, rotations, shifts, densities, self.model.blur)


def best_steps(products: Array, damping: float) -> tuple[Array, Array]:
    """Return the step and the promised fall in χ² for each MᵀM that ends with the residual."""
    gradients = products[:, :-1, -1:]
    steps = np.linalg.solve(damped(products[:, :-1, :-1], damping), gradients)
    return steps[..., 0], (steps * gradients).sum(axis=(1, 2))


def _harmonics(half: Array) -> Array:
    """Return (N, HARMONICS, R) around the rings, from (N, A, R) values on half a turn.

    Real plus imaginary part is a real function that keeps the products between such rings.
    """
    rings = np.concatenate([half.real + half.imag, half.real - half.imag], axis=1, dtype=np.float32)
    return fft.rfft(rings, axis=1, norm="forward")[:, :HARMONICS]


@cache
def _waves() -> Array:
    """Return (2 × HARMONICS, ANGLES): from real and imaginary parts to the values at every turn."""
    phases = np.outer(np.arange(HARMONICS), np.arange(ANGLES)) * (2 * np.pi / ANGLES)
    waves = 2 * np.stack([np.cos(phases), -np.sin(phases)], axis=1, dtype=np.float32)
    waves[0] /= 2
    return waves.reshape(-1, ANGLES)


@cache
def _pose_grid() -> tuple[Array, Array, Array]:
    """Return the templates' rotations, and each (flip, template, turn)'s in float32 and 64."""
    x, y, z = sphere_points(2 * DIRECTIONS)[:DIRECTIONS].T
    directions = Rotation.from_euler("ZY", np.c_[np.arctan2(y, x), np.arccos(z)]).inv().as_matrix()
    turns = Rotation.from_euler("z", np.c_[np.arange(ANGLES)] * 2 * np.pi / ANGLES).as_matrix()
    flips = np.array([np.eye(3), np.diag([1.0, -1.0, -1.0])])
    poses = (turns @ flips[:, None, None] @ directions[:, None]).reshape(-1, 3, 3)
    return directions, poses.astype(np.float32), poses
