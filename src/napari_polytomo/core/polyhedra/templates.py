"""The shape as seen from every direction, and the poses in which it best matches a view."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from ..base.least_squares import damped
from ..data.geometry import sphere_points
from .common_lines import distinct_best
from .hull import quick_faces
from .lines import ANGLES, Lines, polar_frequencies
from .model import OWN, Model, view_products
from .spectra import Spectra
from .transform import projection_spectra

DIRECTIONS = 200  # On a hemisphere, about 10° apart. The far side shows the same images, flipped.
HARMONICS = ANGLES // 4  # Around a ring; the outermost holds about 20.
SECTORS = 3  # Of the in-plane turn; each direction keeps its best turn in each.
CANDIDATES = 5
POLISH_STEPS = 5
POLISH_COEFFICIENTS = 64
POLISHED = 0.01  # Of χ²: a step that promises less is the last.


class Templates:
    """The shape of a model from each direction of a grid."""

    def __init__(self, model: Model, lines: Lines) -> None:
        self.model, self.lines, self.faces = model, lines, quick_faces(model.vertices)
        cones = np.linalg.det(model.vertices[self.faces]) / 6
        self.volume = cones.sum()
        self.centre = cones @ model.vertices[self.faces].sum(axis=1) / (4 * self.volume)
        camera = (model.vertices - self.centre) @ _pose_grid()[0].mT
        half = projection_spectra(camera, self.faces, polar_frequencies(lines.radii, 2 * HARMONICS))
        half = half.reshape(DIRECTIONS, HARMONICS, -1) * (lines.weights / self.volume)
        harmonics = _harmonics(half).transpose(1, 2, 0)
        # Flipping a view runs its rings backwards.
        self.harmonics = np.concatenate([harmonics.conj(), harmonics], axis=-1)
        self.powers = np.tile((abs(half) ** 2).sum(axis=(1, 2)) / HARMONICS, 2)

    def best_poses(self, spectra: Spectra, views: Array) -> Model:
        """The shape in a few locally best poses of the grid for each of `views`, by view."""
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
        return replace(
            self.model,
            rotations=rotations,
            shifts=-rotations[:, :2] @ self.centre,
            densities=np.repeat(spectra.masses[views], CANDIDATES) / self.volume,
        )

    def polished(self, poses: Model, spectra: Spectra, owners: Array) -> Model:
        """Each pose moved off the grid, to suit the view `owners` names."""
        coarse, still = spectra.coarsest(POLISH_COEFFICIENTS), np.zeros(poses.vertices.size + 1)
        moving = np.arange(len(owners))
        for _ in range(POLISH_STEPS):
            some = poses.select(moving)
            products = view_products(some, coarse, self.faces, owners[moving], by_vertices=False)
            steps, promised = best_steps(products[:, -OWN - 1 :, -OWN - 1 :], 1e-3)
            poses = poses.with_views(moving, some.moved(still, steps))
            moving = moving[promised > POLISHED * products[:, -1, -1]]
            if len(moving) == 0:
                break
        return poses


def best_steps(products: Array, damping: float) -> tuple[Array, Array]:
    """For each MᵀM whose last column is the residual, the step and the fall in χ² it promises."""
    gradients = products[:, :-1, -1:]
    steps = np.linalg.solve(damped(products[:, :-1, :-1], damping), gradients)
    return steps[..., 0], (steps * gradients).sum(axis=(1, 2))


def _harmonics(half: Array) -> Array:
    """(N, HARMONICS, R) around the rings, from (N, A, R) values on half a turn.

    Real plus imaginary part is a real function that keeps the products between such rings.
    """
    rings = np.concatenate([half.real + half.imag, half.real - half.imag], axis=1, dtype=np.float32)
    return fft.rfft(rings, axis=1, norm="forward")[:, :HARMONICS]


@cache
def _waves() -> Array:
    """(2 × HARMONICS, ANGLES): from real and imaginary parts to the values at every turn."""
    phases = np.outer(np.arange(HARMONICS), np.arange(ANGLES)) * (2 * np.pi / ANGLES)
    waves = 2 * np.stack([np.cos(phases), -np.sin(phases)], axis=1, dtype=np.float32)
    waves[0] /= 2
    return waves.reshape(-1, ANGLES)


@cache
def _pose_grid() -> tuple[Array, Array, Array]:
    """The templates' rotations; those of each (flip, template, turn), in float32 and in float64."""
    x, y, z = sphere_points(2 * DIRECTIONS)[:DIRECTIONS].T
    directions = Rotation.from_euler("ZY", np.c_[np.arctan2(y, x), np.arccos(z)]).inv().as_matrix()
    turns = Rotation.from_euler("z", np.c_[np.arange(ANGLES)] * 2 * np.pi / ANGLES).as_matrix()
    flips = np.array([np.eye(3), np.diag([1.0, -1.0, -1.0])])
    poses = (turns @ flips[:, None, None] @ directions[:, None]).reshape(-1, 3, 3)
    return directions, poses.astype(np.float32), poses
