"""Adding and dropping a corner in each of many trial polyhedra."""

import numpy as np

from ..base.arrays import Array
from ..data.polyhedron import volume
from ..polyhedra.hull import quick_faces

LIFT = 0.05  # Of a triangle's width: how far out a new vertex starts.


def hull_volume(vertices: Array) -> float:
    """The volume of the hull."""
    return volume(vertices, quick_faces(vertices))


def with_another(solids: Array, rng: np.random.Generator) -> Array:
    """(B, K + 1, 3): each of (B, K, 3) solids with a vertex just above a random point of it."""
    corners = solids[:, :3].copy()
    for solid, triangle, choice in zip(solids, corners, rng.random(len(solids)), strict=True):
        if len(faces := quick_faces(solid)):
            triangle[:] = solid[faces[int(choice * len(faces))]]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    widths = np.sqrt(np.linalg.norm(normals, axis=1, keepdims=True)) + 1e-12
    places = rng.dirichlet([1, 1, 1], (len(solids), 1)) @ corners
    return np.concatenate([solids, places + (LIFT * normals / widths)[:, None]], axis=1)


def without_least(solids: Array) -> Array:
    """(B, K − 1, 3): each of (B, K, 3) solids without the vertex that adds least volume."""
    count = solids.shape[1]
    others = np.nonzero(~np.eye(count, dtype=bool))[1].reshape(count, -1)
    return np.array([max(solid[others], key=hull_volume) for solid in solids])
