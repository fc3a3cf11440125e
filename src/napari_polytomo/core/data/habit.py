"""The name of a crystal's shape, from the directions and areas of its facets."""

import itertools

import numpy as np

from ..base.arrays import Array
from .polyhedron import Facet

GOLDEN = (1 + 5**0.5) / 2
SAME_ANGLE_DEG = 10.0  # Grown crystals are a few percent out of true, and fits a degree or two.
MINOR = 0.08  # Of the largest facet's area: a smaller one is a blunt corner, not part of the habit.
EQUANT = 1.3  # The aspect ratio up to which a shape counts as equally long in all directions.
ROD, PLATE = 1.8, 0.5  # A prism's height over its width.
CUBOCTAHEDRON = 0.56, 0.72  # The cube facets' share of its area, which is 0.63 when exact.
SIDES = {3: "triangular", 4: "square", 5: "pentagonal", 6: "hexagonal", 8: "octagonal"}


def signed_orders(*point: float, cyclic: bool = False) -> Array:
    """Every distinct change of signs and order (or only cyclic order) of a point."""
    orders = [np.roll(point, n) for n in range(3)] if cyclic else itertools.permutations(point)
    signs = np.array(list(itertools.product((1, -1), repeat=3)))
    return np.unique(np.concatenate([signs * order for order in orders]) + 0.0, axis=0)


def ring(count: int, height: float) -> Array:
    """Points evenly around a unit circle about z."""
    angles = 2 * np.pi * np.arange(count) / count
    return np.c_[np.cos(angles), np.sin(angles), np.full(count, height)]


_CUBE, _OCTAHEDRON = signed_orders(1, 0, 0), signed_orders(1, 1, 1)
NORMALS = {
    "tetrahedron": _OCTAHEDRON[_OCTAHEDRON.prod(axis=1) > 0],
    "cube": _CUBE,
    "octahedron": _OCTAHEDRON,
    "cuboctahedron": np.r_[_CUBE, _OCTAHEDRON],
    "decahedron": np.r_[ring(5, 1.309), ring(5, -1.309)],
    "rhombic dodecahedron": signed_orders(1, 1, 0),
    "dodecahedron": signed_orders(0, 1, GOLDEN, cyclic=True),
    "icosahedron": np.r_[_OCTAHEDRON, signed_orders(0, 1 / GOLDEN, GOLDEN, cyclic=True)],
}


def name_habit(facets: tuple[Facet, ...], vertices: Array, aspect_ratio: float) -> str | None:
    """The habit of a convex polyhedron, whose facets come largest first, or None if none fits."""
    for least in (0.0, MINOR):
        kept = [facet for facet in facets if facet.area >= least * facets[0].area]
        normals, areas = np.array([f.normal for f in kept]), np.array([f.area for f in kept])
        for name, ideal in NORMALS.items():
            if (order := _matched(normals, ideal)) is None:
                continue
            if name == "cuboctahedron":
                share = areas[order < len(_CUBE)].sum() / areas.sum()
                return ("truncated octahedron", name, "truncated cube")[
                    np.searchsorted(CUBOCTAHEDRON, share)
                ]
            return "cuboid" if name == "cube" and aspect_ratio > EQUANT else name
        if axial := _about_one_axis(normals, vertices):
            return axial
    return None


def _about_one_axis(normals: Array, vertices: Array) -> str | None:
    """A prism or a bipyramid."""
    spreads, axes = np.linalg.eigh(normals.T @ normals)
    odd_one = axes[:, abs(spreads - np.median(spreads)).argmax()]
    if sides := SIDES.get(len(normals) - 2):
        ideal = np.r_[ring(len(normals) - 2, 0), [[0, 0, 1], [0, 0, -1]]]
        if (order := _matched(normals, ideal)) is not None:
            widths = np.ptp(vertices @ normals.T, axis=0)
            height = widths[order.argmax()] / widths[order < len(normals) - 2].mean()
            return f"{sides} {'plate' if height < PLATE else 'rod' if height > ROD else 'prism'}"
    if len(normals) % 2 == 0 and (sides := SIDES.get(len(normals) // 2)):
        rise = np.tan(np.arcsin(min(abs(normals @ odd_one).mean(), 0.999)))
        if (
            _matched(normals, np.r_[ring(len(normals) // 2, rise), ring(len(normals) // 2, -rise)])
            is not None
        ):
            return f"{sides} bipyramid"
    return None


def _matched(normals: Array, ideal: Array) -> Array | None:
    """Which of the `ideal` directions each normal is, if some rotation makes them the same set."""
    if len(normals) != len(ideal):
        return None
    ideal = ideal / np.linalg.norm(ideal, axis=1, keepdims=True)
    angles = [
        np.sort(np.arccos((each @ each.T).clip(-1, 1)), axis=None) for each in (normals, ideal)
    ]
    if np.degrees(abs(angles[0] - angles[1]).max()) > 2 * SAME_ANGLE_DEG:
        return None  # No rotation changes the angles between them.
    pair = normals[[0, abs(normals @ normals[0]).argmin()]]
    gaps = np.degrees(np.arccos((ideal @ ideal.T).clip(-1, 1)) - np.arccos(pair[0] @ pair[1]))
    for chosen in np.argwhere(abs(gaps) < 2 * SAME_ANGLE_DEG):
        source, target = (np.r_[two, [np.cross(*two)]] for two in (pair, ideal[chosen]))
        for _ in range(2):
            left, _, right = np.linalg.svd(source.T @ target)
            cosines = normals @ left @ right @ ideal.T
            source, target = normals, ideal[cosines.argmax(axis=1)]
        order = cosines.argmax(axis=1)
        if len(set(order)) == len(order) and cosines.max(axis=1).min() > np.cos(
            np.radians(SAME_ANGLE_DEG)
        ):
            return order
    return None
