"""The paper's error measures (section V-A)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from ..base.arrays import Array
from ..base.errors import PolytomoError
from .reconstruction import Reconstruction


@dataclass(frozen=True, eq=False)
class Errors:
    """How far a result is from the truth, once the free rotation or reflection is removed.

    Attributes
    ----------
    vertex
        E_vertex: the mean of each vertex's miss over its distance from the centre. Infinite
        when the number of vertices is wrong.
    direction
        E_direction: the mean of 1 − cos of the directions' errors.
    direction_deg
        The mean of those errors.
    alignment : (3, 3) array
        The orthogonal map Q that takes the result's vertices onto the truth's.
    order : (K,) array or None
        ``result.vertices[order] @ alignment.T`` matches ``truth.vertices`` row by row.
    """

    vertex: float
    direction: float
    direction_deg: float
    alignment: Array
    order: Array | None


def compare(result: Reconstruction, truth: Reconstruction) -> Errors:
    """Measure `result` against `truth`, over the views that both used.

    The views say which vertex is which, so a symmetric solid, whose poses are ambiguous, can
    score badly although its shape is right.

    Parameters
    ----------
    result, truth
        Reconstructions of the same stack.

    Returns
    -------
    Errors
        With the paper's E_vertex as ``vertex``, its E_direction as ``direction``, and
        ``direction_deg``, once the free rotation or reflection is removed.

    Raises
    ------
    PolytomoError
        If they differ in their number of views.

    Examples
    --------
    >>> truth = simulate(n_vertices=5, n_views=4, size=64).truth
    >>> round(compare(truth.mirrored(), truth).vertex, 6)
    0.0
    """
    if len(result.rotations) != len(truth.rotations):
        raise PolytomoError(
            f"Expected results of the same stack, got {len(result.rotations)} and "
            f"{len(truth.rotations)} views."
        )
    used = np.setdiff1d(range(len(truth.rotations)), result.excluded_views + truth.excluded_views)
    found_axes, true_axes = (each.rotations[used, :2].reshape(-1, 3) for each in (result, truth))
    turn = orthogonal_procrustes(found_axes, true_axes)[0]
    vertex, order = np.inf, None
    if len(result.vertices) == len(truth.vertices):
        order = linear_sum_assignment(cdist(truth.vertices, result.vertices @ turn))[1]
        if np.linalg.matrix_rank(truth.vertices) == 3:
            turn = orthogonal_procrustes(result.vertices[order], truth.vertices)[0]
        misses = np.linalg.norm(result.vertices[order] @ turn - truth.vertices, axis=1)
        vertex = float(np.mean(misses / np.linalg.norm(truth.vertices, axis=1)))
    # Under a mirror d = u_x × u_y changes sign, which the paper's formula leaves out.
    directions = result.directions[used] @ turn * np.linalg.det(turn)
    chords = np.linalg.norm(directions - truth.directions[used], axis=1)
    degrees = np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1)))
    return Errors(vertex, float(np.mean(chords**2 / 2)), float(degrees.mean()), turn.T, order)
