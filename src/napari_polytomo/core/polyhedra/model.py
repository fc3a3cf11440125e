"""A polyhedron with its views: its equations, and ways to make, add and remove vertices."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from ..base.arrays import Array, Indexed
from ..base.least_squares import NormalEquations
from ..base.threads import in_threads
from ..data.geometry import sphere_points, turn_views
from ..data.polyhedron import MIN_VERTICES, area_vectors, volume, volume_gradient
from ..data.rigid import POSE
from ..search import driver
from .hull import quick_faces
from .kernels import BLOCK, BLUR, TAIL, fill_products
from .spectra import Lines, Spectra
from .transform import FACES_PER_THREAD

OWN = POSE + 1  # A view's pose, then the log of its gain.
MAX_GAIN_STEP = 1.0
MIN_AXIS_RATIO = 0.15  # Wrong poses can make the moments' ellipsoid flat or imaginary.
LIFT = 0.03  # Of a triangle's width: how far out a new vertex starts.


@dataclass(frozen=True, eq=False)
class Model(Indexed):
    """What the fit varies.

    Attributes
    ----------
    shifts
        From each view's centroid.
    densities
        In the units of that view's `Spectra.data`.
    blur
        Variance (px²) of a Gaussian, in place of an unknown kernel. Noise can make it negative.
    """

    vertices: Annotated[Array, "K3"]
    rotations: Annotated[Array, "J33"]
    shifts: Annotated[Array, "J2"]
    densities: Annotated[Array, "J"]
    blur: float = 0.0

    def moved(self, shared: Array, own: Array) -> "Model":
        """Return it after a step in the vertices and blur, and in each view's own parameters."""
        return Model(
            self.vertices + shared[:-1].reshape(-1, 3),
            turn_views(self.rotations, own[:, :3]),
            self.shifts + own[:, 3:POSE],
            self.densities * np.exp(own[:, POSE].clip(-MAX_GAIN_STEP, MAX_GAIN_STEP)),
            self.blur + shared[-1],
        )


Fit = driver.Fit[Model]


def view_products(
    model: Model, spectra: Spectra, views: Array | None = None, by_vertices: bool = True
) -> Array:
    """Return each pose's MᵀM. Pose j meets view ``views[j]``, so one view can try several poses.

    M's columns are the model's derivatives by the vertices (if asked for), the blur's variance and
    the view's own parameters, and then the residual.
    """
    transfer, faces = spectra.transfer, quick_faces(model.vertices)
    views = np.arange(len(model.shifts)) if views is None else views
    if model.blur:
        squares = spectra.frequencies[:, :BLOCK] ** 2 + spectra.frequencies[:, BLOCK:] ** 2
        transfer = transfer * np.exp(np.minimum(-model.blur / 2 * squares, 1))
    width = by_vertices * model.vertices.size + TAIL
    products = np.empty((len(views), width, width))
    # One layout for every call, since each other would be compiled anew.
    solid = model.vertices[None], faces, model.rotations, model.shifts, model.densities
    measured = spectra.frequencies, transfer, spectra.data, views
    arrays = [np.ascontiguousarray(array) for array in (*solid, *measured)]
    worth = len(views) * len(transfer) * len(faces) // FACES_PER_THREAD
    in_threads(lambda part: fill_products(*arrays, part.start, products[part]), len(views), worth)
    if spectra.blur_known:
        products[:, BLUR - TAIL] = products[..., BLUR - TAIL] = 0
    return products


def linearise(model: Model, spectra: Spectra) -> NormalEquations:
    """Return the normal equations; a vertex inside the hull has none."""
    products = view_products(model, spectra)
    equations = NormalEquations.from_products(products, model.vertices.size + 1)
    # A vertex on a flat part slides freely. Damping all alike keeps it from running off.
    stiffness = equations.shared.diagonal().copy()
    stiffness[:-1] = stiffness[:-1].mean()
    return replace(equations, stiffness=stiffness)


def pose_work(model: Model, spectra: Spectra) -> float:
    """Return what `view_products` costs for each pose, in microseconds."""
    count = len(model.vertices)
    return len(spectra.transfer) * (1.2 * count + 0.037 * count**2)


def ellipsoid_model(rotations: Array, lines: Lines, spectra: Spectra, count: int) -> Model:
    """Return `count` vertices around the ellipsoid whose second moments the views show."""
    axes = rotations[:, :2]
    design = np.einsum("jai,jbk->jabik", axes, axes).reshape(-1, 9)
    moments = np.linalg.lstsq(design, lines.spreads.ravel())[0].reshape(3, 3)
    variances, principal = np.linalg.eigh(moments)
    widest = abs(lines.spreads).sum(axis=(1, 2)).max()
    variances = variances.clip(MIN_AXIS_RATIO**2 * widest, widest)
    ball = sphere_points(count)
    ball *= np.cbrt(4 * np.pi / 3 / volume(ball, quick_faces(ball)))
    vertices = (ball * np.sqrt(5 * variances)) @ principal.T
    densities = spectra.masses / volume(vertices, quick_faces(vertices))
    return Model(vertices, rotations, np.zeros((len(rotations), 2)), densities)


def drop_vertices(model: Model, count: int) -> Model:
    """Drop vertices down to `count`, each time losing the least volume."""
    vertices = model.vertices
    while len(vertices) > max(count, MIN_VERTICES):
        vertices = np.delete(vertices, volume_shares(vertices).argmin(), axis=0)
    return replace(model, vertices=vertices)


def count_slight(vertices: Array, share: float) -> int:
    """Return how many vertices can go in turn, with each losing less than `share` of the volume."""
    left = vertices
    while len(left) > MIN_VERTICES and (shares := volume_shares(left)).min() < share:
        left = np.delete(left, shares.argmin(), axis=0)
    return len(vertices) - len(left)


def volume_shares(vertices: Array) -> Array:
    """Return the share of the volume lost by merging each vertex into its best neighbour."""
    heights = volume_gradient(vertices, quick_faces(vertices)) @ vertices.T
    own = heights.diagonal().copy()
    np.fill_diagonal(heights, -np.inf)
    return (own - heights.max(axis=1)) / (own.sum() / 3)


def add_vertices(model: Model, count: int, rng: np.random.Generator) -> Model:
    """Return it with a new vertex just above a random point of each of up to `count` triangles."""
    faces = quick_faces(model.vertices)
    normals = area_vectors(model.vertices, faces)
    areas = np.linalg.norm(normals, axis=1)
    chosen = np.argsort(-areas * rng.random(len(faces)))[:count]
    weights = rng.dirichlet([3, 3, 3], len(chosen))
    points = np.einsum("fc,fcx->fx", weights, model.vertices[faces[chosen]])
    points += LIFT * normals[chosen] / np.sqrt(areas[chosen, None])
    return replace(model, vertices=np.r_[model.vertices, points])
