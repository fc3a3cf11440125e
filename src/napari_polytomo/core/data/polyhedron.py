"""The surface of a convex polyhedron: triangles, flat facets and their measures."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from ..base.arrays import Array, cross
from ..base.errors import PolytomoError

MIN_VERTICES = 4
FLAT_SIGMAS = 4.0  # How many standard errors a vertex may stand off its facet's plane.
FLAT_FRACTION = 1e-4  # Of the size: the tolerance for vertices without errors.
MAX_BEND_DEG = 15.0  # However noisy the vertices, a sharper fold than this is an edge.


@dataclass(frozen=True, eq=False)
class Facet:
    """A flat face.

    Attributes
    ----------
    vertices
        Indices, anticlockwise from outside.
    normal : (3,) array
        Outward, of unit length.
    area
        In px², with the edges unrounded.
    dihedral_angles_deg
        The interior angle to each neighbouring facet, by that facet's index.
    area_error, dihedral_errors_deg
        Their standard errors, where the method gives any.
    family : "{100}", "{111}", "{110}" or None
        If the habit is cubic. It assumes a cubic lattice, which the images do not show.
    """

    vertices: tuple[int, ...]
    normal: Array
    area: float
    dihedral_angles_deg: dict[int, float]
    area_error: float | None = None
    dihedral_errors_deg: dict[int, float] | None = None
    family: str | None = None

    @property
    def edges(self) -> list[tuple[int, int]]:
        """Pairs of vertex indices around the rim."""
        return list(zip(self.vertices, self.vertices[1:] + self.vertices[:1], strict=True))


def hull_faces(vertices: Array) -> Array:
    """Return (F, 3) triangles of the convex hull, anticlockwise from outside."""
    try:
        hull = ConvexHull(vertices)
    except QhullError as error:
        raise PolytomoError(
            "The vertices lie in one plane and enclose no volume. Check the number of vertices, "
            "or add views from other directions."
        ) from error
    faces = hull.simplices.astype(np.int64)
    a, b, c = vertices[faces.T]
    inward = np.linalg.det(np.stack([b - a, c - a, hull.equations[:, :3]], axis=1)) < 0
    faces[inward] = faces[inward, ::-1]
    return faces


def area_vectors(vertices: Array, faces: Array) -> Array:
    """Return (F, 3) outward normals, each as long as its triangle's area."""
    a, b, c = vertices[faces.T]
    return cross(b - a, c - a) / 2


def volume(vertices: Array, faces: Array) -> float:
    """Return the volume inside outward triangles."""
    return float(np.linalg.det(vertices[faces]).sum() / 6)


def volume_gradient(vertices: Array, faces: Array) -> Array:
    """Return (K, 3) derivatives of the volume, which is linear in any one vertex."""
    slopes = np.zeros_like(vertices)
    np.add.at(slopes, faces, area_vectors(vertices, faces)[:, None] / 3)
    return slopes


def surface_area(vertices: Array, faces: Array) -> float:
    """Return the triangles' total area."""
    return float(np.linalg.norm(area_vectors(vertices, faces), axis=1).sum())


def merge_facets(vertices: Array, faces: Array, errors: Array | None = None) -> tuple[Facet, ...]:
    """Merge neighbouring triangles that are coplanar within the (K, 3) vertex errors.

    The facets come largest first.
    """
    tolerance = np.full(len(vertices), FLAT_FRACTION * np.ptp(vertices))
    if errors is not None:
        tolerance = np.maximum(tolerance, FLAT_SIGMAS * np.sqrt((errors**2).mean(axis=1)))
    areas = area_vectors(vertices, faces)
    owner = {(face[i - 1], face[i]): f for f, face in enumerate(faces.tolist()) for i in range(3)}
    neighbours = [(f, owner[b, a]) for (a, b), f in owner.items() if a < b]
    group = np.arange(len(faces))
    for f, g in sorted(neighbours, key=lambda pair: _angle_deg(*areas[list(pair)])):
        first, second = group == group[f], group == group[g]
        one, other = areas[first].sum(axis=0), areas[second].sum(axis=0)
        if _angle_deg(one, other) >= MAX_BEND_DEG:
            continue
        corners = np.unique(faces[first | second])
        heights = (vertices[corners] - vertices[corners].mean(axis=0)) @ _unit(one + other)
        if (abs(heights) < tolerance[corners]).all():
            group[second] = group[f]

    totals = {label: areas[group == label].sum(axis=0) for label in np.unique(group)}
    labels = sorted(totals, key=lambda label: -np.linalg.norm(totals[label]))
    facets = []
    for label in labels:
        rim = {a: b for (a, b), f in owner.items() if group[f] == label != group[owner[b, a]]}
        loop = [min(rim)]
        while len(loop) < len(rim):
            loop.append(rim[loop[-1]])
        beside = sorted({labels.index(group[owner[b, a]]) for a, b in rim.items()})
        angles = {i: 180 - _angle_deg(totals[label], totals[labels[i]]) for i in beside}
        area = float(np.linalg.norm(totals[label]))
        facets.append(Facet(tuple(loop), _unit(totals[label]), area, angles))
    return tuple(facets)


def _unit(vector: Array) -> Array:
    return vector / (np.linalg.norm(vector) or 1.0)


def _angle_deg(a: Array, b: Array) -> float:
    (ax, ay, az), (bx, by, bz) = a.tolist(), b.tolist()
    sine = math.hypot(ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx)
    return math.degrees(math.atan2(sine, ax * bx + ay * by + az * bz))
