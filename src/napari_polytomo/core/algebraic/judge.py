"""Standard errors of a factorisation, and the reasons not to trust it."""

import numpy as np
from scipy.special import chdtri

from ..base.arrays import Array
from ..base.errors import name_views
from ..data.points import is_seen
from ..data.remark import Remark
from ..data.rigid import standard_errors
from ..search.verdict import LOOSE_DIRECTIONS_DEG, LOOSE_VERTICES, Verdict
from .refine import Model, linearise, spare_equations

# Lengths are fractions of the size, the points' root-mean-square distance from their mean.
MAX_MISFIT = 0.02  # Beyond it, wrong pairings begin to fit as well as right ones.
MAX_MISS = 0.06  # Of one position: three times MAX_MISFIT, so not chance.
LEAST_NOISE = 1e-4  # Exact data must not hide a direction that nothing determines.
NOISE_RISK = 0.05  # The chance that the true noise exceeds the figure used for judging.
MIN_THICKNESS_SIGMAS = 10.0  # Thinner, and a view tilted the other way fits within the noise.


def judge_factorisation(positions: Array, model: Model, view_numbers: Array) -> Verdict:
    """Judge a model by its (J, K, 2) positions, whose views the user knows as `view_numbers`.

    The noise is estimated from the residuals and taken to be the same for all positions.
    """
    points, geometry = model
    seen = is_seen(positions)
    misses = np.nan_to_num(np.linalg.norm(positions - geometry.project(points), axis=-1))
    # By the images, since a wrong model can be far deeper than the object.
    offsets = positions - np.nanmean(positions, axis=1, keepdims=True)
    size = np.sqrt(3 * np.nanmean(offsets**2))
    cost, spare = (misses**2).sum(), max(spare_equations(seen), 1)
    noise = np.sqrt(cost / spare)
    worst_noise = max(np.sqrt(cost / chdtri(spare, 1 - NOISE_RISK)), LEAST_NOISE * size)

    covariances, direction_spread = standard_errors(linearise(positions, model), points)
    vertex_spread = np.sqrt(np.einsum("kii->k", covariances))

    doubts = []
    misfits = np.sqrt((misses**2).sum(axis=1) / (2 * seen.sum(axis=1)))
    bad = (misses.max(axis=1) > MAX_MISS * size) | (misfits > MAX_MISFIT * size)
    thin = _thickness(points, seen) < MIN_THICKNESS_SIGMAS * worst_noise
    vague = worst_noise * direction_spread > LOOSE_DIRECTIONS_DEG
    if noise > MAX_MISFIT * size or bad.any():
        doubts.append(
            Remark(
                "misfit",
                f"The 2D points are not views of one rigid object: they miss it by {noise:.2g} px "
                f"({noise / size:.1%} of its size), most of all in view "
                f"{view_numbers[misfits.argmax()]}. Check their number, places and pairing, or fit "
                "the images instead.",
            )
        )
    elif thin.any():
        doubts.append(
            Remark(
                "alternative",
                f"The points seen in {name_views(view_numbers[thin])} lie nearly in one plane for "
                "their noise, so a tilt cannot be told from its opposite. Add points off that "
                "plane, or locate them more precisely.",
            )
        )
    elif vague.any() or worst_noise * vertex_spread.max() > LOOSE_VERTICES * size:
        doubts.append(
            Remark(
                "loose-depth",
                "The views do not fix the depth of the points: they are too few, too alike or too "
                "noisy. Add views from other directions.",
            )
        )
    return Verdict(noise**2 * covariances, noise * direction_spread, doubts)


def _thickness(points: Array, seen: Array) -> Array:
    """Per view, the root sum of squared distances of its points from their best plane."""
    centres = seen @ points / seen.sum(axis=1, keepdims=True)
    return np.linalg.svd(seen[..., None] * (points - centres[:, None]), compute_uv=False)[:, 2]
