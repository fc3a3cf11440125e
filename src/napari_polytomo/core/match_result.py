"""A repeated reconstruction in the frame, hand and numbering of the one before it."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from .base.arrays import Array, arrays_along
from .base.errors import PolytomoError
from .data.orient import is_oriented
from .data.rearrange import renumbered
from .data.reconstruction import Reconstruction
from .planar.metrics import turned_onto, used_angles
from .planar.reconstruction import PlanarReconstruction

Shape = TypeVar("Shape", Reconstruction, PlanarReconstruction)
SAME_POSE = 0.25  # Squared distance of two views' image axes: about 20°.
MAX_CANDIDATES = 24  # Views that each propose a frame.


def match_result(result: Shape, earlier: Shape) -> Shape:
    """Spend what the images leave free on agreeing with an earlier result of the same stack.

    Parameters
    ----------
    result, earlier : Reconstruction or PlanarReconstruction

    Returns
    -------
    Reconstruction or PlanarReconstruction
        `result` with the same projections: turned, mirrored if need be, and with each vertex under
        its counterpart's number. A frame or a hand that known angles have fixed is left as it is.

    Raises
    ------
    PolytomoError
        If they are not of one kind and of the same views.

    Examples
    --------
    >>> truth = simulate(n_vertices=5, n_views=4, size=64).truth
    >>> np.allclose(match_result(truth.mirrored(), truth).vertices, truth.vertices)
    True
    """
    kinds = (Reconstruction, PlanarReconstruction)
    alike = any(isinstance(result, kind) and isinstance(earlier, kind) for kind in kinds)
    if not alike or result.n_views != earlier.n_views:
        raise PolytomoError("Expected two reconstructions of the same views to match.")
    if isinstance(result, PlanarReconstruction):
        return _in_the_plane(result, earlier)
    shared = np.intersect1d(result.used_views, earlier.used_views)
    if not len(shared):
        return result
    if not (result.handedness_known or is_oriented(result)):
        result = _in_space(result, earlier, shared)
    # In the images, since the two frames may still differ.
    now, before = (
        each.geometry.project(each.vertices)[shared].swapaxes(0, 1).reshape(len(each.vertices), -1)
        for each in (result, earlier)
    )
    return renumbered(result, _order(now, before))


def _in_space(result: Reconstruction, earlier: Reconstruction, views: Array) -> Reconstruction:
    now, before = result.rotations[views, :2], earlier.rotations[views, :2]
    if result.tilts_deg is not None:  # Its frame is the tilt axis's; only the hand is free.
        hands = (result, result.mirrored())
        return min(hands, key=lambda each: ((each.rotations[views, :2] - before) ** 2).sum())

    def misses(turn: Array) -> Array:
        return np.minimum(((now @ turn - before) ** 2).sum(axis=(1, 2)), SAME_POSE)

    # A symmetric solid's views may have jumped to equivalent poses, so each view proposes a frame.
    proposals = [
        result.rotations[view].T @ np.diag([1, 1, hand]) @ earlier.rotations[view]
        for view in views[:: -(-len(views) // MAX_CANDIDATES)]
        for hand in (1, -1)
    ]
    turn = min(proposals, key=lambda each: misses(each).sum())
    agree = misses(turn) < SAME_POSE
    if agree.sum() > 1:
        turn = orthogonal_procrustes(now[agree].reshape(-1, 3), before[agree].reshape(-1, 3))[0]
    return result.turned(turn.T)


def _in_the_plane(
    result: PlanarReconstruction, earlier: PlanarReconstruction
) -> PlanarReconstruction:
    result = turned_onto(result, used_angles(earlier))
    order = _order(result.vertices, earlier.vertices)
    if result.shape == "polygon":  # Its vertices must still run round the rim.
        order = np.roll(np.arange(len(order)), -order[0])
    fields = {name: values[order] for name, values in arrays_along(result, "K").items()}
    return replace(result, **fields)


def _order(now: Array, before: Array) -> Array:
    """Return the rows of `now` in the order of their nearest rows in `before`, then any others."""
    matched = linear_sum_assignment(cdist(before, now))[1]
    return np.r_[matched, np.setdiff1d(range(len(now)), matched)].astype(int)
