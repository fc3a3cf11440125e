"""Other poses for each view of point sources: to mend a wrong one, or to test a right one."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..algebraic.metric import POINTS_PER_VIEW
from ..algebraic.pairing import DISTINCT
from ..algebraic.poses import likely_poses
from ..base.arrays import Array
from ..data.geometry import tilt_rotations
from ..search.verdict import AS_LIKELY_CHI_SQUARED
from .judge import scatter_of
from .model import Fit, SourceImages, Sources
from .order import Order
from .residual import sample
from .view import Spots

POSE_ATTEMPTS = 8  # Each with another choice of the view's spots.
QUICK_TRIPLES = 14  # Pairing has searched thoroughly; this second look must be cheap.
LANDED_SIGMAS = 1.2  # Mean distance from a source to the nearest spot, under a right pose.
PEAK_SIGMAS = 3.0  # Peaks this high say where the sources are; a false one only costs a try.
TILT_STEPS = (90, 1440)  # Fewest and most; between them a step moves a source by a sigma.
FEW_SOURCES = 16  # Up to this many, each is tried on the brightest spots.
CLOSE = 0.9  # Of the best correlation: a tilt below this cannot win when it is fitted.
TILTS_TRIED = 3  # The best peaks of that correlation are fitted.

Pose = tuple[Array, Array, float]
"""A view's rotation, shift and gain."""


def other_poses(data: SourceImages, fit: Fit) -> tuple[Sources, Array]:
    """Return each view's best other pose, and the (J,) χ² by which that is worse.

    The χ² is in units of what the spots' own scatter gives. In a series whose views are in order,
    a tilt far from its neighbours' counts as worse.
    """
    model, equations = fit.model, fit.equations
    views = np.arange(len(data.images))
    others, excess = model.of_views(views), np.full(len(views), np.inf)
    variance = scatter_of(data, fit).of_poses
    order = Order.of(model.rotations[:, 2])
    order = order if model.series else replace(order, allowed=np.inf)
    for view in range(len(views)):
        if data.budget.spent:
            break
        data.tick(0, "Trying other directions")
        single, now = data.of_views(views[[view]]), model.of_views(views[[view]])
        poses = (_tilts if model.series else _free_poses)(single, now)
        if out_of_order := order.penalty(view, model.rotations[view, 2]):
            poses.append((model.rotations[order.neighbours[view]], now.shifts[0], now.gains[0]))
        for rotation, shift, gain in poses:
            trial = replace(now, rotations=rotation[None], shifts=shift[None], gains=np.r_[gain])
            tried = single.refine(trial, iterations=10, poses_only=True)
            trial, worse = tried.model, (tried.equations.cost - equations.costs[view]) / variance
            worse += order.penalty(view, trial.rotations[0, 2]) - out_of_order
            moved = abs(trial.rotations - now.rotations).max() > DISTINCT / 2
            if worse < excess[view] and (moved or worse < -AS_LIKELY_CHI_SQUARED):
                excess[view] = worse
                others.rotations[view], others.shifts[view] = trial.rotations[0], trial.shifts[0]
                others.gains[view] = trial.gains[0]
    return others, excess


def with_best_poses(data: SourceImages, fit: Fit) -> Fit:
    """Return the fit after each view has taken any pose that suits it better."""
    others, excess = other_poses(data, fit)
    return data.refine(fit.model.with_poses(others, excess < 0))


def _tilts(data: SourceImages, now: Sources) -> list[Pose]:
    """Return other tilts at which the sources correlate with the one view about as well.

    This needs no spots, so it places a view in which they all merge.
    """
    rest = data.residual(replace(Spots.none(now.psf), background=now.background[0]), 0)
    places, strengths = (each[: len(now.points)] for each in rest.peaks(PEAK_SIGMAS))
    if not len(places):
        return []
    spots = replace(now.spots(0), amplitudes=now.amplitudes)
    heights, sigma = spots.heights, now.psf.sigma
    centre = np.average(now.points, axis=0, weights=heights)
    points = now.points - centre
    steps = int(np.clip(2 * np.pi * np.linalg.norm(points, axis=1).max() / sigma, *TILT_STEPS))
    rotations = now.rotations[0] @ tilt_rotations(360 * np.arange(steps) / steps)
    flat = points @ rotations[:, :2].mT
    centres = [now.geometry.project(centre[None])[0], [np.average(places, 0, strengths)]]
    centres = [np.broadcast_to(each, (steps, 1, 2)) for each in centres]
    if len(points) <= FEW_SOURCES:
        centres += [place - flat for place in places[:2]]
    landings = np.concatenate(centres, axis=1)
    data.budget.charge(0.07 * landings.size * len(points))
    scores = sample(rest.response, landings[:, :, None] + flat[:, None]) @ heights
    energy = np.full(steps, heights @ heights)
    if len(points) <= FEW_SOURCES:  # Among many, overlaps are alike at all tilts.
        gaps = ((flat[:, None] - flat[:, :, None]) ** 2).sum(axis=-1)
        energy = np.exp(-gaps / (4 * sigma**2)) @ heights @ heights
    best = scores.max(axis=1) / np.sqrt(energy)
    peaks = (best >= np.roll(best, 1)) & (best > np.roll(best, -1)) & (best > CLOSE * best.max())
    present = sample(rest.response, spots.positions) @ heights / np.sqrt(energy[0])
    if present > CLOSE * best.max():
        peaks &= abs(rotations - now.rotations).max(axis=(1, 2)) > DISTINCT / 2
    tried = np.flatnonzero(peaks)[np.argsort(-best[peaks])[:TILTS_TRIED]]
    shifts = landings[tried, scores[tried].argmax(axis=1)] - rotations[tried, :2] @ centre
    gains = scores[tried].max(axis=1) / energy[tried]
    return list(zip(rotations[tried], shifts, gains, strict=True))


def _free_poses(data: SourceImages, now: Sources) -> list[Pose]:
    """Return distinct poses that lay the points on the spots about as well as the present one."""
    (spots,) = data.found()
    if len(spots.positions) < POINTS_PER_VIEW:
        return []
    centre = now.points.mean(axis=0)
    points, sigma = now.points - centre, now.psf.sigma
    size, tree = np.sqrt(3 * (points**2).mean()), KDTree(spots.positions)
    # A flat object looks the same tilted the other way, which no search may miss.
    normal = np.linalg.svd(points, full_matrices=False)[2][2]
    flipped = np.diag([1, 1, -1]) @ now.rotations[0] @ (np.eye(3) - 2 * np.outer(normal, normal))
    rotations = np.r_[now.rotations, [flipped]]
    centres = now.geometry.project(centre[None])[:, 0].repeat(2, axis=0)
    rng, some = np.random.default_rng(0), spots.positions
    for _ in range(POSE_ATTEMPTS):
        data.budget.charge(2000 + 5 * len(points) ** 2)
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
    gain = spots.amplitudes.sum() / now.amplitudes.sum()
    return [(rotations[i], centres[i] - rotations[i, :2] @ centre, gain) for i in kept[1:]]
