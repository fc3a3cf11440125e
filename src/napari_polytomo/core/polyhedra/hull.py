"""The convex hull at every step of a fit, where calling Qhull would take longer than the step."""

import numpy as np

from ..base.arrays import Array
from ..base.compiled import compiled, inlined
from ..data.polyhedron import hull_faces

ON_A_FACE = 1e-11  # Of the size cubed: a point that spans less with a triangle lies in its plane.
UNSURE = -1  # Points that all but coincide can defeat that test. Those are left to Qhull.


def quick_faces(vertices: Array) -> Array:
    """(F, 3) outward triangles of the hull of (K, 3) vertices; none if these enclose nothing."""
    vertices = np.ascontiguousarray(vertices, float)
    faces = np.empty((8 * len(vertices), 3), np.int64)
    exposed = np.zeros((len(vertices),) * 2, np.int64)
    count = _wrap(vertices, faces, exposed)
    return hull_faces(vertices) if count == UNSURE else faces[:count]


@compiled
def _wrap(vertices: Array, faces: Array, exposed: Array) -> int:
    """Add the points one by one to a tetrahedron, and return the number of faces."""
    b = c = d = 0
    length = area = height = 0.0
    for point in range(len(vertices)):
        x, y, z = _between(vertices, 0, point)
        if x * x + y * y + z * z > length:
            b, length = point, x * x + y * y + z * z
    for point in range(len(vertices)):
        x, y, z = face_normal(vertices, 0, b, point)
        if x * x + y * y + z * z > area:
            c, area = point, x * x + y * y + z * z
    for point in range(len(vertices)):
        if abs(_above(vertices, 0, b, c, point)) > abs(height):
            d, height = point, _above(vertices, 0, b, c, point)
    least = ON_A_FACE * length * np.sqrt(length)
    if abs(height) <= least:
        return 0
    b, c = (c, b) if height > 0 else (b, c)
    faces[0, 0], faces[0, 1], faces[0, 2] = 0, b, c
    faces[1, 0], faces[1, 1], faces[1, 2] = b, 0, d
    faces[2, 0], faces[2, 1], faces[2, 2] = c, b, d
    faces[3, 0], faces[3, 1], faces[3, 2] = 0, c, d
    count = 4
    for point in range(1, len(vertices)):
        kept = 0
        for face in range(count):
            a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
            if _above(vertices, a, b, c, point) > least:
                exposed[a, b] = exposed[b, c] = exposed[c, a] = point
            else:
                faces[kept, 0], faces[kept, 1], faces[kept, 2] = a, b, c
                kept += 1
        count = kept
        for face in range(kept):  # Join the point to each edge that has lost its other face.
            for corner in range(3):
                a, b = faces[face, corner], faces[face, corner - 1]
                if exposed[a, b] == point and count < len(faces):
                    faces[count, 0], faces[count, 1], faces[count, 2] = a, b, point
                    count += 1
    exposed.fill(0)  # From here on, it marks the corners.
    for face in range(count):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        exposed[0, a] = exposed[0, b] = exposed[0, c] = 1
        for point in range(len(vertices)):
            if _above(vertices, a, b, c, point) > least:
                return UNSURE
    corners = 0
    for point in range(len(vertices)):
        corners += exposed[0, point]
    return count if count == 2 * corners - 4 else UNSURE  # Euler's formula.


@inlined
def face_normal(vertices: Array, a: int, b: int, c: int) -> tuple[float, float, float]:
    """Outward, and twice as long as the triangle's area."""
    ux, uy, uz = _between(vertices, a, b)
    wx, wy, wz = _between(vertices, a, c)
    return uy * wz - uz * wy, uz * wx - ux * wz, ux * wy - uy * wx


@inlined
def _above(vertices: Array, a: int, b: int, c: int, point: int) -> float:
    nx, ny, nz = face_normal(vertices, a, b, c)
    x, y, z = _between(vertices, a, point)
    return nx * x + ny * y + nz * z


@inlined
def _between(v: Array, a: int, b: int) -> tuple[float, float, float]:
    return v[b, 0] - v[a, 0], v[b, 1] - v[a, 1], v[b, 2] - v[a, 2]
