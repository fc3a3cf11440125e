"""Other poses for each view of point sources: to mend a wrong one, or to test a right one."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..algebraic.metric import POINTS_PER_VIEW
from ..algebraic.pairing import DISTINCT
from ..algebraic.poses import likely_poses
from ..base.arrays import Array
from .model import Fit, SourceImages, Sources
from .view import Spots

POSE_ATTEMPTS = 8
QUICK_TRIPLES = 14  # Pairing has searched thoroughly; this second look must be cheap.
LANDED_SIGMAS = 1.2  # Mean distance from a source to the nearest spot, under a right pose.
RIVAL_CHI_SQUARED = 16.0  # A pose that is worse by less may yet be the true one.


def other_poses(data: SourceImages, fit: Fit, found: list[Spots]) -> tuple[Sources, Array]:
    """Each view's best pose other than the one it has, and the (J,) χ² by which that is worse."""
    model, equations = fit
    others, excess = model.of_views(np.arange(len(found))), np.full(len(found), np.inf)
    for view, spots in enumerate(found):
        data.tick(0, "Trying other directions")
        single, now = data.of_views(np.array([view])), model.of_views(np.array([view]))
        for rotation, shift in _plausible_poses(now, spots):
            gains = np.array([spots.amplitudes.sum() / model.amplitudes.sum()])
            trial = replace(now, rotations=rotation[None], shifts=shift[None], gains=gains)
            trial, tried = single.refine(trial, iterations=10, poses_only=True)
            worse = tried.cost - equations.costs[view]
            moved = abs(trial.rotations - now.rotations).max() > DISTINCT / 2
            if worse < excess[view] and (moved or worse < -RIVAL_CHI_SQUARED):
                excess[view] = worse
                others.rotations[view], others.shifts[view] = trial.rotations[0], trial.shifts[0]
                others.gains[view] = trial.gains[0]
    return others, excess


def _plausible_poses(now: Sources, spots: Spots) -> list[tuple[Array, Array]]:
    """Distinct poses that lay the points on the spots about as well as the present one."""
    if len(spots.positions) < POINTS_PER_VIEW:
        return []
    centre = now.points.mean(axis=0)
    points, sigma = now.points - centre, np.sqrt(now.kernel.variance)
    size, tree = np.sqrt(3 * (points**2).mean()), KDTree(spots.positions)
    # A flat object looks the same tilted the other way, which no search may miss.
    normal = np.linalg.svd(points, full_matrices=False)[2][2]
    flipped = np.diag([1, 1, -1]) @ now.rotations[0] @ (np.eye(3) - 2 * np.outer(normal, normal))
    rotations = np.r_[now.rotations, [flipped]]
    centres = now.geometry.project(centre[None])[:, 0].repeat(2, axis=0)
    rng, some = np.random.default_rng(0), spots.positions
    for _ in range(POSE_ATTEMPTS):
        middle = some.mean(axis=0)
        turns, shifts, _ = likely_poses(points / size, (some - middle)[None] / size, QUICK_TRIPLES)
        rotations = np.r_[rotations, turns[0]]
        centres = np.r_[centres, size * shifts[0] + middle]
        landed = points @ rotations[:, :2].mT + centres[:, None]
        misses = np.minimum(tree.query(landed)[0] / sigma, 3).mean(axis=1)
        if misses.min() < LANDED_SIGMAS:
            break
        # Merged and missing spots mislead the search; another choice of spots misleads it anew.
        some = rng.permutation(spots.positions)[: max(len(tree.data) * 3 // 4, POINTS_PER_VIEW)]
    kept = [0]
    for index in np.argsort(misses, kind="stable"):
        fresh = (abs(rotations[kept] - rotations[index]).max(axis=(1, 2)) > DISTINCT).all()
        better = misses[index] < misses[kept].min() - 0.5
        if (fresh or better) and misses[index] < min(misses.min() + 1, 2 * LANDED_SIGMAS):
            kept.append(int(index))
    return [(rotations[i], centres[i] - rotations[i, :2] @ centre) for i in kept[1:]]
