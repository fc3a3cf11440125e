"""Convex solids to simulate, with vertices of mean zero inside the unit sphere."""

import numpy as np
from scipy.spatial.distance import pdist

from ..base.arrays import Array
from ..base.errors import PolytomoError, require_choice
from ..data.habit import GOLDEN, ring, signed_orders

MIN_THICKNESS = 0.3  # Thinnest over widest principal extent: no slivers.


NAMED = {
    "tetrahedron": signed_orders(1, 1, 1)[signed_orders(1, 1, 1).prod(axis=1) > 0],
    "cube": signed_orders(1, 1, 1),
    "octahedron": signed_orders(1, 0, 0),
    "cuboctahedron": signed_orders(1, 1, 0),
    "truncated octahedron": signed_orders(0, 1, 2),
    "icosahedron": signed_orders(0, 1, GOLDEN, cyclic=True),
    "dodecahedron": np.r_[
        signed_orders(1, 1, 1), signed_orders(0, 1 / GOLDEN, GOLDEN, cyclic=True)
    ],
    "hexagonal prism": np.r_[ring(6, 0.6), ring(6, -0.6)],
    "triangular plate": np.r_[ring(3, 0.15), ring(3, -0.15)],
    "pentagonal bipyramid": np.r_[ring(5, 0), [[0, 0, 0.62], [0, 0, -0.62]]],
}
SOLIDS = ("random", *NAMED)


def make_solid(name: str, n_vertices: int, rng: np.random.Generator) -> Array:
    """Return the (K, 3) vertices of a named solid, or of a random one with `n_vertices`."""
    require_choice("solid", name, SOLIDS)
    return _normalised(_random_vertices(n_vertices, rng) if name == "random" else NAMED[name])


def _random_vertices(count: int, rng: np.random.Generator) -> Array:
    """Return points well apart on a sphere, where all are corners of their hull."""
    if count < 4:
        raise PolytomoError(f"A solid needs at least 4 vertices; got n_vertices={count}.")
    spacing = min(0.45, 1.3 / np.sqrt(count))
    while True:
        points = np.empty((0, 3))
        while len(points) < count:
            point = rng.normal(size=3)
            trial = np.r_[points, [point / np.linalg.norm(point)]]
            points = trial if (pdist(trial) > spacing).all() else points
        extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
        if extents[2] > MIN_THICKNESS * extents[0]:
            return points


def _normalised(vertices: Array) -> Array:
    centred = vertices - vertices.mean(axis=0)
    return centred / np.linalg.norm(centred, axis=1).max()
