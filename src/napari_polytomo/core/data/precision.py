"""Whether the views determine the vertices, for polyhedra and point sources alike."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import name_views
from .stack import MIN_VIEWS

SAME_DIRECTION_DEG = 2.0
# Standard errors at which a miss of 5% or 5° stops being unlikely.
LOOSE_VERTICES, LOOSEST_VERTEX = 0.025, 0.1
LOOSE_DIRECTIONS_DEG, LOOSEST_DIRECTION_DEG = 2.5, 5.0


def judge_geometry(
    vertices: Array,
    rotations: Array,
    covariances: Array,
    direction_errors_deg: Array,
    indices: Array,
) -> tuple[list[str], list[str]]:
    """Doubts and notes on a fit's precision. `indices` are the views' places in the stack."""
    doubts, notes = judge_directions(rotations, direction_errors_deg, indices)
    if _distinct_directions(rotations[:, 2]) < MIN_VIEWS:
        return doubts, notes
    radius = np.linalg.norm(vertices - vertices.mean(axis=0), axis=1).mean()
    errors = np.sqrt(np.einsum("kaa->k", covariances)) / radius
    if not (errors.mean() <= LOOSE_VERTICES and errors.max() <= LOOSEST_VERTEX):
        doubts.insert(
            0,
            f"The views leave the vertices uncertain by {min(errors.mean(), 1):.0%} of the "
            f"object's radius, and one by {min(errors.max(), 1):.0%}. Add views over a wider range "
            "of directions, or expose longer.",
        )
    return doubts, notes


def judge_directions(
    rotations: Array, direction_errors_deg: Array, indices: Array
) -> tuple[list[str], list[str]]:
    """Doubts and notes on the directions alone."""
    if _distinct_directions(rotations[:, 2]) < MIN_VIEWS:
        return [
            f"The views show fewer than {MIN_VIEWS} different projections, which leaves the depth "
            "free. Add views from other directions; a round object has none that differ."
        ], []
    doubts, notes = [], []
    loose = direction_errors_deg > LOOSEST_DIRECTION_DEG
    if not direction_errors_deg.mean() <= LOOSE_DIRECTIONS_DEG:
        doubts.append(
            f"The directions are uncertain by {min(direction_errors_deg.mean(), 90):.1f}° on "
            "average: the object looks too alike from nearby directions. Add views, or expose "
            "longer."
        )
    elif loose.any():
        notes.append(
            f"The direction is uncertain by more than {LOOSEST_DIRECTION_DEG:g}° in "
            f"{name_views(indices[loose])}. The shape does not depend on it."
        )
    return doubts, notes


def _distinct_directions(directions: Array) -> int:
    """Counted up to the number needed. Opposite directions give the same projection."""
    count = 0
    while len(directions) and count < MIN_VIEWS:
        directions = directions[
            abs(directions @ directions[0]) < np.cos(np.radians(SAME_DIRECTION_DEG))
        ]
        count += 1
    return count
