"""Convex solids to simulate, with vertices of mean zero inside the unit sphere."""

import itertools

import numpy as np
from scipy.spatial.distance import pdist

from ..base.arrays import Array
from ..base.errors import PolytomoError, require_choice

GOLDEN = (1 + 5**0.5) / 2
MIN_THICKNESS = 0.3  # Thinnest over widest principal extent: no slivers.


def _signed(*corner: float, cyclic: bool = False) -> Array:
    """Every distinct change of signs and order (or only cyclic order) of a corner."""
    orders = [np.roll(corner, n) for n in range(3)] if cyclic else itertools.permutations(corner)
    signs = np.array(list(itertools.product((1, -1), repeat=3)))
    return np.unique(np.concatenate([signs * order for order in orders]) + 0.0, axis=0)


def _ring(n: int, height: float) -> Array:
    angles = 2 * np.pi * np.arange(n) / n
    return np.c_[np.cos(angles), np.sin(angles), np.full(n, height)]


NAMED = {
    "tetrahedron": _signed(1, 1, 1)[_signed(1, 1, 1).prod(axis=1) > 0],
    "cube": _signed(1, 1, 1),
    "octahedron": _signed(1, 0, 0),
    "cuboctahedron": _signed(1, 1, 0),
    "truncated octahedron": _signed(0, 1, 2),
    "icosahedron": _signed(0, 1, GOLDEN, cyclic=True),
    "dodecahedron": np.r_[_signed(1, 1, 1), _signed(0, 1 / GOLDEN, GOLDEN, cyclic=True)],
    "hexagonal prism": np.r_[_ring(6, 0.6), _ring(6, -0.6)],
    "pentagonal bipyramid": np.r_[_ring(5, 0), [[0, 0, 0.62], [0, 0, -0.62]]],
}
SOLIDS = ("random", *NAMED)


def make_solid(name: str, n_vertices: int, rng: np.random.Generator) -> Array:
    """(K, 3) vertices of a named solid, or of a random one with `n_vertices`."""
    require_choice("solid", name, SOLIDS)
    return _normalised(_random_vertices(n_vertices, rng) if name == "random" else NAMED[name])


def _random_vertices(count: int, rng: np.random.Generator) -> Array:
    """Points on a sphere are all corners of their hull. None is placed close to another."""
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
