"""Small convex hulls by the thousand: their triangles, and adding and dropping corners."""

import numpy as np

from ..base.arrays import Array
from ..base.compiled import compiled

LIFT = 0.05  # Of a triangle's width: how far out a new vertex starts.


@compiled
def hull(vertices: Array) -> Array:
    """(F, 3) outward triangles of a few vertices, no four of them in a plane.

    Trying every triangle takes a microsecond or two, and starting Qhull a hundred.
    """
    count = len(vertices)
    faces, found = np.empty((2 * count, 3), np.int64), 0
    for a in range(count):
        offsets = vertices - vertices[a]
        x, y, z = offsets[:, 0], offsets[:, 1], offsets[:, 2]
        for b in range(a + 1, count):
            for c in range(b + 1, count):
                nx, ny = y[b] * z[c] - z[b] * y[c], z[b] * x[c] - x[b] * z[c]
                nz = x[b] * y[c] - y[b] * x[c]
                above = below = False
                for other in range(count):
                    if other != a and other != b and other != c:
                        height = nx * x[other] + ny * y[other] + nz * z[other]
                        above, below = above or height > 0, below or height <= 0
                        if above and below:
                            break
                if above != below and found < len(faces):
                    faces[found, 0] = a
                    faces[found, 1], faces[found, 2] = (c, b) if above else (b, c)
                    found += 1
    return faces[:found]


@compiled
def hull_volume(vertices: Array) -> float:
    """The volume of the hull."""
    total = 0.0
    for face in hull(vertices):
        a, b, c = vertices[face[0]], vertices[face[1]], vertices[face[2]]
        for i in range(3):
            total += a[i] * (b[i - 2] * c[i - 1] - b[i - 1] * c[i - 2])
    return total / 6


def with_another(solids: Array, rng: np.random.Generator) -> Array:
    """(B, K + 1, 3): each of (B, K, 3) solids with a vertex just above a random point of it."""
    corners = solids[:, :3].copy()
    for solid, triangle, choice in zip(solids, corners, rng.random(len(solids)), strict=True):
        if len(faces := hull(solid)):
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
