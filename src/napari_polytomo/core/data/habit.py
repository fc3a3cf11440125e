"""A crystal's habit and its facets' families, from the directions and areas of the facets."""

import itertools
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from .polyhedron import Facet

GOLDEN = (1 + 5**0.5) / 2
SAME_ANGLE_DEG = 10.0  # Grown crystals are a few percent out of true, and fits a degree or two.
MINOR = 0.08  # Of the largest facet's area: a smaller one is a blunt corner, not part of the habit.
EQUANT = 1.3  # The aspect ratio up to which a shape counts as equally long in all directions.
ROD, PLATE = 1.8, 0.5  # A prism's height over its width.
CUBOCTAHEDRON = 0.56, 0.72  # The cube facets' share of its area, which is 0.63 when exact.
INDEXED = 0.85  # The least share of a cubic crystal's area that lies in low-index facets.
AS_GOOD_DEG = 1.0  # Another indexing that misses by no more than this is as likely.
SIDES = {3: "triangular", 4: "square", 5: "pentagonal", 6: "hexagonal", 8: "octagonal"}


def signed_orders(*point: float, cyclic: bool = False) -> Array:
    """Return every distinct change of signs and order (or only cyclic order) of a point."""
    orders = [np.roll(point, n) for n in range(3)] if cyclic else itertools.permutations(point)
    signs = np.array(list(itertools.product((1, -1), repeat=3)))
    return np.unique(np.concatenate([signs * order for order in orders]) + 0.0, axis=0)


def ring(count: int, height: float) -> Array:
    """Return points evenly around a unit circle about z."""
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
FAMILIES = {"{100}": _CUBE, "{111}": _OCTAHEDRON, "{110}": NORMALS["rhombic dodecahedron"]}
CUBIC_LATTICE = "Facet families assume a cubic lattice, and are read from the shape alone."
_LOW_INDEX = np.concatenate(list(FAMILIES.values()))
_FAMILY_OF = np.repeat(list(FAMILIES), [len(each) for each in FAMILIES.values()])
# The directions that close a solid by themselves: each whole family, and the two halves of {111}.
_FORMS = np.array(
    [name == _FAMILY_OF for name in FAMILIES]
    + [_LOW_INDEX.prod(axis=1) == sign for sign in (1, -1)]
)


def with_families(facets: tuple[Facet, ...]) -> tuple[Facet, ...]:
    """Return a convex solid's facets, largest first, with their families if its habit is cubic.

    It is if one whole form is present and low-index facets make nearly all of the surface. A
    hexagonal prism could be indexed too, but has no such form. A shape that can be indexed in two
    ways, as an octagonal prism can, gets no families.
    """
    normals, areas = np.array([f.normal for f in facets]), np.array([f.area for f in facets])
    orders, misses = _directions(normals, areas, _LOW_INDEX)
    present = (orders[..., None] == np.arange(len(_LOW_INDEX))).any(axis=1)
    is_cubic = (present[:, None] >= _FORMS).all(axis=2).any(axis=1)
    is_cubic &= (orders >= 0) @ areas >= INDEXED * areas.sum()
    if not is_cubic.any():
        return facets
    names = np.where(orders >= 0, _FAMILY_OF[orders], "")[is_cubic]
    # Not by area: a cube's smallest corners are what tells its axes from its diagonals.
    costs = misses[is_cubic].clip(max=SAME_ANGLE_DEG).mean(axis=1)
    best = names[costs.argmin()]
    if ((names != best)[costs < costs.min() + AS_GOOD_DEG] @ areas).max() > areas.sum() / 2:
        return facets
    return tuple(replace(f, family=str(name) or None) for f, name in zip(facets, best, strict=True))


def name_habit(facets: tuple[Facet, ...], vertices: Array, aspect_ratio: float) -> str | None:
    """Return the habit of a convex solid, whose facets come largest first, if one fits."""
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
    """Return a prism or a bipyramid."""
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
        ideal = np.r_[ring(len(normals) // 2, rise), ring(len(normals) // 2, -rise)]
        if _matched(normals, ideal) is not None:
            return f"{sides} bipyramid"
    return None


def _matched(normals: Array, ideal: Array) -> Array | None:
    """Return which of the `ideal` directions each normal is, if a rotation pairs them all off."""
    if len(normals) != len(ideal):
        return None
    orders = _directions(normals, np.ones(len(normals)), ideal)[0]
    return next((order for order in orders if set(order) == set(range(len(ideal)))), None)


def _directions(normals: Array, weights: Array, ideal: Array) -> tuple[Array, Array]:
    """Return the `ideal` direction near each normal, or −1, and its angle, in each of C turns.

    Both are (C, F). A turn starts by laying two normals on two ideal directions.
    """
    ideal = ideal / np.linalg.norm(ideal, axis=1, keepdims=True)
    pair = normals[[0, (weights * (1 - (normals @ normals[0]) ** 2)).argmax()]]
    angles = np.arccos((ideal @ ideal.T).clip(-1, 1))
    gaps = np.degrees(angles - np.arccos(pair[0] @ pair[1]))
    # Directions that see the others alike are equivalent, so one of each kind is enough.
    firsts = np.unique(np.sort(angles).round(3), axis=0, return_index=True)[1]
    chosen = np.argwhere(abs(gaps) < 2 * SAME_ANGLE_DEG)
    ends = ideal[chosen[np.isin(chosen[:, 0], firsts)]]
    moments = pair.T @ ends + np.cross(*pair)[:, None] * np.cross(ends[:, :1], ends[:, 1:])
    for reach_deg in (2 * SAME_ANGLE_DEG, SAME_ANGLE_DEG, SAME_ANGLE_DEG):
        left, _, right = np.linalg.svd(moments)
        cosines = normals @ left @ right @ ideal.T
        orders = cosines.argmax(axis=2)
        misses = np.degrees(np.arccos(cosines.max(axis=2).clip(max=1)))
        moments = normals.T @ (ideal[orders] * (weights * (misses < reach_deg))[..., None])
    return np.where(misses < SAME_ANGLE_DEG, orders, -1), misses
