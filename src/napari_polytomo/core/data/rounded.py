"""A convex solid given by its planes, and that solid with its edges and corners rounded.

Rounding by a radius r keeps what a ball of that radius can reach from inside. That is the
polyhedron whose planes lie r further in, swept by the ball.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, QhullError

from ..base.arrays import Array, cross
from ..base.errors import PolytomoError
from .polyhedron import hull_faces, merge_facets

SURFACE_SAG = 1e-3  # Of the size: how far the flat strips of a mesh may sink below an edge.
MOST_STRIPS = 12  # A mesh of a ball then lacks about 1% of its volume.


@dataclass(frozen=True, eq=False)
class Corners:
    """Where planes meet in threes. A vertex with more planes is several corners in one place.

    Attributes
    ----------
    points : (V, 3) array
    planes : (V, 3) indices
        Anticlockwise from outside.
    neighbours : (V, 3) indices
        The corner at the far end of the edge that leaves plane i behind.
    """

    points: Array
    planes: Array
    neighbours: Array


def find_corners(normals: Array, offsets: Array, inside: Array) -> Corners:
    """Return the corners of ``normals @ x <= offsets``, given a point strictly `inside`."""
    try:
        dual = ConvexHull(normals / (offsets - normals @ inside)[:, None])
    except (QhullError, ValueError):
        dual = None
    if dual is None or dual.equations[:, 3].max() > -1e-9 * abs(dual.points).min(initial=1):
        raise PolytomoError("The facets enclose no solid. Check the vertices and the rounding.")
    planes, neighbours = dual.simplices.astype(np.int64), dual.neighbors.astype(np.int64)
    clockwise = np.linalg.det(normals[planes]) < 0
    planes[clockwise], neighbours[clockwise] = planes[clockwise, ::-1], neighbours[clockwise, ::-1]
    return Corners(inside - dual.equations[:, :3] / dual.equations[:, 3:], planes, neighbours)


def deepest_point(normals: Array, offsets: Array) -> tuple[Array, float]:
    """Return the centre and radius of the largest ball inside the planes."""
    limits = np.c_[normals, np.ones(len(normals))]
    best = linprog([0, 0, 0, -1], limits, offsets, bounds=(None, None)).x
    return best[:3], float(best[3])


@cache
def corner_grid(steps: int) -> tuple[Array, Array, Array]:
    """Cut a triangle into steps² small ones.

    Returns their (G, 3) barycentric points, their (steps², 3) indices, and the (3, steps + 1)
    points along the side opposite each corner i, from corner i + 1 to corner i + 2.
    """
    points = [(steps - b - c, b, c) for b in range(steps + 1) for c in range(steps + 1 - b)]
    at = {(b, c): index for index, (_, b, c) in enumerate(points)}
    cells = [(at[b, c], at[b + 1, c], at[b, c + 1]) for b, c in at if b + c < steps]
    cells += [(at[b + 1, c], at[b + 1, c + 1], at[b, c + 1]) for b, c in at if b + c < steps - 1]
    run = range(steps + 1)
    sides = [
        [at[steps - i, i] for i in run],
        [at[0, steps - i] for i in run],
        [at[i, 0] for i in run],
    ]
    return np.array(points) / steps, np.array(cells), np.array(sides)


def corner_blends(normals: Array, steps: int) -> tuple[Array, Array]:
    """Return (V, G, 3) weights on each corner's three `normals`, for unit normals spread over it.

    Also the (V, G, 1) factors on the radius with which flat triangles between those points hold
    as much as the round surface does.
    """
    grid = corner_grid(steps)[0]
    pairs = grid[:, [1, 2, 0]] * grid[:, [2, 0, 1]] + 1e-12
    cosines = (normals[:, [1, 2, 0]] * normals[:, [2, 0, 1]]).sum(axis=-1)
    # Along a side this is the side's own angle, so that the two ends of an edge agree.
    angles = np.arccos(cosines.clip(-1, 1)) @ (pairs / pairs.sum(axis=1, keepdims=True)).T
    weights = np.sin(grid * (angles[..., None] + 1e-9))
    curvatures = np.array([0, 1, 1.5])[(grid > 0).sum(axis=1) - 1]  # On a facet, edge or corner.
    bulges = 1 + curvatures * angles**2 / (12 * steps * max(steps - 1, 1))
    return weights / np.linalg.norm(weights @ normals, axis=-1, keepdims=True), bulges[..., None]


def strips_needed(normals: Array, radius: float, sag: float) -> int:
    """Return how many flat strips keep within `sag` of every edge, given (V, 3, 3) normals."""
    widest = np.arccos((normals * normals[:, [1, 2, 0]]).sum(axis=-1).min().clip(-1, 1))
    return int(np.clip(np.ceil(widest * np.sqrt(radius / (8 * sag))), 2, MOST_STRIPS))


def swept_measures(normals: Array, inner: Corners, radius: float) -> tuple[float, float]:
    """Return the exact volume and surface area of `inner` swept by a ball, by Steiner's formula."""
    points = inner.points - inner.points.mean(axis=0)
    here, there = points[:, None], points[inner.neighbours]
    left, right = normals[inner.planes[:, [1, 2, 0]]], normals[inner.planes[:, [2, 0, 1]]]
    # Each edge is met from both ends, once for each of its two facets.
    areas = (cross(there, here) * left).sum(axis=-1) / 2
    volume, area = (areas * (left * here).sum(axis=-1)).sum() / 3, areas.sum()
    folds = np.arccos((left * right).sum(axis=-1).clip(-1, 1))
    curvature = (np.linalg.norm(here - there, axis=-1) * folds).sum() / 4
    return (
        float(volume + area * radius + curvature * radius**2 + 4 / 3 * np.pi * radius**3),
        float(area + 2 * curvature * radius + 4 * np.pi * radius**2),
    )


def hull_planes(vertices: Array) -> tuple[Array, Array]:
    """Return the distinct normals and offsets of the hull of (K, 3) `vertices`."""
    faces = hull_faces(vertices)
    normals = np.array([facet.normal for facet in merge_facets(vertices, faces)])
    return normals, (vertices @ normals.T).max(axis=0)


def inner_corners(vertices: Array, radius: float) -> tuple[Array, Corners]:
    """Return the normals of the vertices' hull, and its corners with each plane `radius` deeper."""
    normals, offsets = hull_planes(vertices)
    centre, depth = deepest_point(normals, offsets)
    if radius >= depth:
        raise PolytomoError(
            f"A rounding of {radius:.3g} px does not fit in this solid. Use less than {depth:.3g}."
        )
    return normals, find_corners(normals, offsets - radius, centre)


def rounded_mesh(vertices: Array, radius: float) -> tuple[Array, Array]:
    """Return the points and outward triangles of the hull of `vertices`, rounded by `radius`."""
    normals, inner = inner_corners(vertices, radius)
    around = normals[inner.planes]
    steps = strips_needed(around, radius, SURFACE_SAG * np.ptp(vertices))
    points = inner.points[:, None] + radius * corner_blends(around, steps)[0] @ around
    points = np.unique(points.reshape(-1, 3).round(6), axis=0)
    used, faces = np.unique(hull_faces(points), return_inverse=True)
    return points[used], faces.reshape(-1, 3)
