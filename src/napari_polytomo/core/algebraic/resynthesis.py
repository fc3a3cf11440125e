"""Measurement consistency (section V-C): the poses in which a test polyhedron explains a view.

The paper resynthesises the projected vertices. In strong noise only about three of them are found,
and any triangle fits three, so the view's lowest complex moments are resynthesised too.

Lengths are in units of the object's radius. A pose is its complex axis u_x + i u_y.
"""

from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import Annotated

import numpy as np
from scipy import special
from scipy.spatial.transform import Rotation

from ..base.arrays import Array, Indexed
from ..data.geometry import sphere_points
from ..data.kernel import Kernel
from ..data.points import Detections
from ..data.polyhedron import hull_faces
from .analytic import RationalFit
from .moments import Patch, unblurred_moments

# Orders 0 and 1 give the scale and the centroid. Those past 6 add more noise than evidence.
ORDERS = np.arange(2, 7)
# Of the view's mass. In simulation, corners weigh 3 or more, and roots that fit noise about 1.
FAINT_WEIGHT, FAINT_STEEPNESS = 1.8, 6
LEAST_FALSE, MOST_FALSE = 0.1, 0.99  # No root is certain either way.
N_DIRECTIONS, N_SPINS = 400, 60  # About 10° and 6° apart; a linear step covers the gaps.
STEP_SPREAD = 0.12  # Radians: a prior that keeps that step where it is linear.
CANDIDATES = 12  # Poses of each view, chosen by its moments, whose vertices are then compared.
NUDGE = 1e-3  # For derivatives by differences, in single precision.
MOMENT_TAILS, ROOT_TAILS = 6, 2  # Half the degrees of freedom of Student's t for each.
ROOT_BIAS, ROOT_SLACK = 0.03, 0.1  # A root's error beyond its own; the second per unit of misfit.

_X, _Y, _Z = sphere_points(N_DIRECTIONS).T
GRID = Rotation.from_euler("zy", np.c_[np.arctan2(_Y, _X), np.arccos(_Z)]).as_matrix()
AXES = GRID[:, 0] + 1j * GRID[:, 1]
SPINS = np.exp(2j * np.pi * np.arange(N_SPINS) / N_SPINS)
# Re(a·spin**r) summed over r, as a real product with the parts of a side by side.
_SPUN = np.ascontiguousarray(SPINS.conj()[:, None] ** ORDERS, np.complex64).view(np.float32).T


@dataclass(frozen=True, eq=False)
class Evidence(Indexed):
    """J views of a polyhedron, each about its centroid. Points are complex, x + iy.

    Attributes
    ----------
    centroids : (J,) array
        From the image centre.
    roots, errors : (J, K) arrays
        The projected vertices, and their rms errors.
    false : (J, K) array
        The chance that a root is no vertex at all.
    moments : (J, R) array
        The mean of z**r over the view, for r in ORDERS.
    """

    centroids: Annotated[Array, "J"]
    roots: Annotated[Array, "JK"]
    errors: Annotated[Array, "JK"]
    false: Annotated[Array, "JK"]
    moments: Annotated[Array, "JR"]

    @classmethod
    def of_view(cls, patch: Patch, kernel: Kernel | None, fit: RationalFit) -> "Evidence":
        """Return one view's evidence, in px."""
        moments = unblurred_moments(patch, kernel, ORDERS[-1])
        mass, centre = moments[0].real, moments[1] / moments[0]
        lower = np.arange(len(moments))
        shift = special.comb(ORDERS[:, None], lower) * (-centre) ** (ORDERS[:, None] - lower).clip(
            0
        )
        faintness = 1 / (1 + (abs(fit.weights / mass) / FAINT_WEIGHT) ** FAINT_STEEPNESS)
        false = LEAST_FALSE + (MOST_FALSE - LEAST_FALSE) * faintness
        centroid = centre + patch.centre / patch.radius
        fields = centroid, fit.roots - centre, fit.errors, false, shift @ moments / mass
        return cls(*(np.array([each]) for each in fields)).scaled(patch.radius)

    @classmethod
    def join(cls, parts: list["Evidence"]) -> "Evidence":
        """Return the evidence of all their views in turn."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def scaled(self, factor: float) -> "Evidence":
        """Return it with every length multiplied."""
        centroids, roots, errors = (factor * x for x in (self.centroids, self.roots, self.errors))
        return Evidence(centroids, roots, errors, self.false, self.moments * factor**ORDERS)


@dataclass(frozen=True, eq=False, kw_only=True)
class Roots(Detections):
    """Section IV's projected vertices, with the `evidence` of each view that has any."""

    evidence: Evidence


@dataclass(frozen=True, eq=False)
class Solid:
    """A test polyhedron.

    Attributes
    ----------
    vertices : (K, 3) array
    sizes, misfits : (R,) arrays
        The rms of each measured moment, and the share of it that this solid is taken to miss.
    likelihood
        That of the ballot which led to it.
    """

    vertices: Array
    sizes: Array
    misfits: Array
    likelihood: float = -np.inf

    @cached_property
    def faces(self) -> Array:
        """The (F, 3) triangles of the hull."""
        return hull_faces(self.vertices)

    @cached_property
    def centred(self) -> Array:
        """The vertices about the centre of volume, which projects onto each view's centroid."""
        return _centred(self.vertices, self.faces)

    @property
    def noise(self) -> Array:
        """(R,) the rms error of each moment."""
        return np.asarray(self.sizes * self.misfits)

    def moments(self, axes: Array, moves: Array | float = 0.0) -> Array:
        """Return (..., N, R) moments over their noise, along (N, 3) axes, after (..., K, 3) moves.

        Over a tetrahedron, the mean of z**r is the mean of all products of r of its corners.
        """
        vertices = _centred(self.vertices + moves, self.faces)
        volumes = np.linalg.det(vertices[..., self.faces, :])[..., None, :]
        shares = (volumes / volumes.sum(axis=-1, keepdims=True)).astype(np.complex64)
        landed = (vertices @ axes.T).astype(np.complex64)
        a, b, c = (landed[..., corner, :] for corner in self.faces.T)
        of_one, of_two, of_three = a, a + b, a + b + c
        means = []
        for order in ORDERS.tolist():
            of_one = of_one * a
            of_two = of_two * b + of_one
            of_three = of_three * c + of_two
            means.append((shares @ of_three)[..., 0, :] / comb(order + 3, 3))
        return np.stack(means, axis=-1) / self.noise


@dataclass(frozen=True, eq=False)
class Ballot:
    """Each of J views' C likeliest poses of a solid, and what is left unexplained in them.

    Attributes
    ----------
    axes, best_axes : (J, C, 3) and (J, 3) arrays
    likelihood
        The log-likelihood of all the views.
    misses, root_weights : (J, C, K, K) arrays
        From each projected vertex (last) to each root, and its weight in least squares.
    residuals, weights : (J, C, R) and (J, C) arrays
        The same for the moments, over their noise, as if the pose had no spin.
    directions : (J, C) array
        Each pose's place in GRID.
    absorbed : (N_DIRECTIONS, 2R, 2R) array
        The part of a change in the moments' real and imaginary parts that the pose takes up.
    """

    axes: Array
    best_axes: Array
    likelihood: float
    misses: Array
    root_weights: Array
    residuals: Array
    weights: Array
    directions: Array
    absorbed: Array


def cast_ballot(solid: Solid, views: Evidence) -> Ballot:
    """Weigh every pose of `solid` for each view."""
    model, measured = solid.moments(AXES), views.moments / solid.noise
    directions, spins = _nearest_on_grid(model, measured)
    residuals = measured[:, None] * spins.conj() ** ORDERS - model[directions]

    tilted = [(solid.moments(AXES + NUDGE * way * GRID[:, 2]) - model) / NUDGE for way in (1, 1j)]
    slopes = np.stack([*tilted, 1j * ORDERS * model], axis=1).view(float)
    solver = np.linalg.inv(slopes @ slopes.mT + np.eye(3) / STEP_SPREAD**2) @ slopes
    steps = residuals.view(float)[..., None, :] @ solver[directions].mT
    residuals -= (steps @ slopes[directions])[..., 0, :].view(complex)
    along_x, along_y, about_z = steps.transpose(3, 0, 1, 2)
    axes = AXES[directions] + (along_x + 1j * along_y) * GRID[directions, 2]
    axes *= spins * np.exp(1j * about_z)
    costs = (abs(residuals) ** 2).sum(axis=-1) + (steps**2).sum(axis=(2, 3)) / STEP_SPREAD**2

    # Any root may be any vertex, or none. Densities are relative to a root thrown at random.
    misses = views.roots[:, None, :, None] - (axes @ solid.centred.T)[:, :, None]
    slack = ROOT_BIAS + ROOT_SLACK * solid.misfits.mean()
    variances = (views.errors**2 + slack**2)[:, None, :, None]
    false = views.false[:, None, :, None]
    far = 1 + abs(misses) ** 2 / (ROOT_TAILS * variances)
    densities = (1 - false) / (len(solid.vertices) * variances) / far ** (ROOT_TAILS + 1)
    totals = densities.sum(axis=-1, keepdims=True) + false

    power = MOMENT_TAILS + len(ORDERS)
    scores = np.log(totals).sum(axis=(2, 3)) - power * np.log1p(costs / MOMENT_TAILS)
    evidence = special.logsumexp(scores, axis=1, keepdims=True)
    chances = np.exp(scores - evidence)
    root_weights = densities / totals * (1 + 1 / ROOT_TAILS) / (variances * far)
    root_weights *= chances[..., None, None]
    likelihood = float((evidence - 2 * np.log(solid.misfits).sum()).sum())
    best_axes = axes[np.arange(len(axes)), chances.argmax(axis=1)]
    weights, absorbed = chances * power / (MOMENT_TAILS + costs), slopes.mT @ solver
    return Ballot(
        axes, best_axes, likelihood, misses, root_weights, residuals, weights, directions, absorbed
    )


def _nearest_on_grid(model: Array, measured: Array) -> tuple[Array, Array]:
    """Return the (J, C) directions whose moments come nearest each view's, and their spins."""
    products = (measured.conj()[:, None] * model).astype(np.complex64).view(np.float32)
    overlaps = (products.reshape(-1, len(_SPUN)) @ _SPUN).reshape(len(measured), len(model), -1)
    spins = overlaps.argmax(axis=2, keepdims=True)
    costs = (abs(model) ** 2).sum(axis=1) - 2 * np.take_along_axis(overlaps, spins, 2)[..., 0]
    directions = np.argpartition(costs, CANDIDATES, axis=1)[:, :CANDIDATES]
    return directions, SPINS[np.take_along_axis(spins, directions[..., None], 1)]


def _centred(vertices: Array, faces: Array) -> Array:
    corners = vertices[..., faces, :]
    volumes = np.linalg.det(corners)[..., None, :]
    centre = volumes @ corners.sum(axis=-2) / (4 * volumes.sum(axis=-1, keepdims=True))
    return np.asarray(vertices - centre)
