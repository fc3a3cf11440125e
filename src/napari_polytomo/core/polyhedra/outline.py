"""Making, adding and removing vertices."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..data.geometry import sphere_points
from ..data.polyhedron import MIN_VERTICES, area_vectors, volume, volume_gradient
from .hull import quick_faces
from .lines import Lines
from .model import Model
from .spectra import Spectra

MIN_AXIS_RATIO = 0.15  # Wrong poses can make the moments' ellipsoid flat or imaginary.
FLAT = "The fitted solid is flat. Check the number of vertices, or add views from other directions."
LIFT = 0.03  # Of a triangle's width: how far out a new vertex starts.


def ellipsoid_model(rotations: Array, lines: Lines, spectra: Spectra, count: int) -> Model:
    """`count` vertices around the ellipsoid whose second moments the views show."""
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


def corners_only(model: Model) -> Model:
    """Without the vertices that lie inside the hull."""
    corners = np.unique(quick_faces(model.vertices))
    if len(corners) == 0:
        raise PolytomoError(FLAT)
    return replace(model, vertices=model.vertices[corners])


def drop_vertices(model: Model, count: int) -> Model:
    """Down to `count` vertices, each time losing the least volume."""
    vertices = model.vertices
    while len(vertices) > max(count, MIN_VERTICES):
        vertices = np.delete(vertices, volume_shares(vertices).argmin(), axis=0)
    return replace(model, vertices=vertices)


def count_slight(vertices: Array, share: float) -> int:
    """How many vertices can go in turn, with each losing less than `share` of the volume."""
    left = vertices
    while len(left) > MIN_VERTICES and (shares := volume_shares(left)).min() < share:
        left = np.delete(left, shares.argmin(), axis=0)
    return len(vertices) - len(left)


def volume_shares(vertices: Array) -> Array:
    """The share of the volume lost by merging each vertex into its best neighbour."""
    heights = volume_gradient(vertices, quick_faces(vertices)) @ vertices.T
    own = heights.diagonal().copy()
    np.fill_diagonal(heights, -np.inf)
    return (own - heights.max(axis=1)) / (own.sum() / 3)


def add_vertices(model: Model, count: int, rng: np.random.Generator) -> Model:
    """With a new vertex just above a random point of each of up to `count` triangles."""
    faces = quick_faces(model.vertices)
    normals = area_vectors(model.vertices, faces)
    areas = np.linalg.norm(normals, axis=1)
    chosen = np.argsort(-areas * rng.random(len(faces)))[:count]
    weights = rng.dirichlet([3, 3, 3], len(chosen))
    points = np.einsum("fc,fcx->fx", weights, model.vertices[faces[chosen]])
    points += LIFT * normals[chosen] / np.sqrt(areas[chosen, None])
    return replace(model, vertices=np.r_[model.vertices, points])
