"""What least squares cannot do for point sources: change their number, and turn a view afresh."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..arrays import Array
from ..factorise.metric import POINTS_PER_VIEW
from ..least_squares import NormalEquations, damped
from ..pair.pairing import DISTINCT, MAX_POINTS
from ..pair.poses import likely_poses
from .sources_model import SourceImages, Sources
from .sources_view import Spots, sample

# The χ² that a source must explain. The best of 10⁸ places in noise alone gains about 35.
SOURCE_PENALTY = 45.0
LEAST_GAIN = 1e-12  # Of the images' energy: what rounding can gain on noiseless ones.
ROUNDS = 8
POSE_ATTEMPTS = 8
QUICK_TRIPLES = 14  # Pairing has searched thoroughly; this second look must be cheap.
LANDED_SIGMAS = 1.2  # Mean distance from a source to the nearest spot, under a right pose.
VOTING_VIEWS = 12
RAY_VIEWS, RAYS, RAY_SIGMAS = 3, 60, 2.5  # Rays start at the highest residual peaks of a few views.
MIN_SUPPORT = 0.3  # Of a source's amplitude, in the median view; dirt shows in one view only.

Fit = tuple[Sources, NormalEquations]


def settle_count(data: SourceImages, fit: Fit, most: int | None) -> Fit:
    """Add, split, merge and drop sources by penalised likelihood, keeping at most `most`."""
    for _ in range(ROUNDS):
        fit = _thinned(data, fit, None)
        model, equations = fit
        points, amplitudes = _candidates(data, model)
        room = MAX_POINTS - len(model.points)
        if not len(points[:room]):
            break
        more = replace(
            model,
            points=np.r_[model.points, points[:room]],
            amplitudes=np.r_[model.amplitudes, amplitudes[:room]],
        )
        grown = _thinned(data, data.refine(more), None)
        added = max(len(grown[0].points) - len(model.points), 1)
        if grown[1].cost > equations.cost - added * _penalty(data, fit):
            break
        fit = grown
    return _thinned(data, fit, most)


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
            if worse < excess[view] and (moved or worse < -SOURCE_PENALTY):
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


def _penalty(data: SourceImages, fit: Fit) -> float:
    model, equations = fit
    energy = model.gains**2 @ equations.own[:, 5, 5]
    return float(SOURCE_PENALTY * equations.cost / data.size + LEAST_GAIN * energy)


def _voters(data: SourceImages) -> Array:
    return np.unique(np.linspace(0, len(data.images) - 1, VOTING_VIEWS).round().astype(int))


def _candidates(data: SourceImages, model: Sources) -> tuple[Array, Array]:
    """Places where the residuals of most views agree on a further source, and its amplitudes.

    Two sources fitted as one leave such a place on either side, so this splits them too.
    """
    views = _voters(data)
    rests = [data.leftover(model, view) for view in views]
    some = model.of_views(views)
    sigma, reach = np.sqrt(model.kernel.variance), np.hypot(*data.images[0].shape) / 2
    depths = np.arange(-reach, reach, max(sigma, 0.7))
    rays = []
    for slot in np.linspace(0, len(views), RAY_VIEWS, endpoint=False).astype(int):
        rotation, places = some.rotations[slot], rests[slot].peaks(RAY_SIGMAS)[0][:RAYS]
        feet = (places - some.shifts[slot]) @ rotation[:2]
        rays.append(feet[:, None] + depths[:, None] * rotation[2])
    places = np.concatenate(rays)
    if not len(places):
        return np.empty((0, 3)), np.empty(0)
    landed = some.geometry.project(places.reshape(-1, 3))
    floor = LEAST_GAIN**0.5 * model.amplitudes.max()
    noise = np.array([max(rest.noise, floor) for rest in rests])[:, None]
    votes = np.array([sample(rest.response, at) for rest, at in zip(rests, landed, strict=True)])
    weights = some.gains[:, None] / noise**2
    information = (weights * some.gains[:, None]).sum()
    amplitudes = (weights * votes).sum(axis=0) / information
    typical = np.quantile(votes / some.gains[:, None], 0.4, axis=0, method="lower")
    scores = np.where(typical > MIN_SUPPORT * amplitudes, amplitudes, 0).reshape(places.shape[:2])
    best = np.arange(len(scores)) * len(depths) + scores.argmax(axis=1)
    # The fit gains more than this estimate, which is off the peak.
    best = best[scores.ravel()[best] ** 2 * information > 0.7 * SOURCE_PENALTY]
    best = best[np.argsort(-amplitudes[best], kind="stable")]
    misfits = [sample(rest.misfit, at[best]) for rest, at in zip(rests, landed, strict=True)]
    best = best[(votes[:, best] > np.array(misfits)).mean(axis=0) > 1 / 3]
    points = places.reshape(-1, 3)[best]
    first = ~np.tril(cdist(points, points) < 5 * sigma, -1).any(axis=1)
    return points[first], amplitudes[best][first]


def _thinned(data: SourceImages, fit: Fit, most: int | None) -> Fit:
    """Without the sources that the images do not need, and then the least needed past `most`."""
    spared = 0
    while (count := len(fit[0].points)) > POINTS_PER_VIEW + spared:
        model, equations = fit
        ghosts = _support(data, model) < MIN_SUPPORT
        if ghosts.any() and count - ghosts.sum() >= POINTS_PER_VIEW:
            fit = data.refine(model.of_points(~ghosts))
            continue
        # What losing each source would cost, were the model linear: small for either of twins.
        variances = np.diag(np.linalg.inv(damped(equations.shared, 1e-12)))[3 * count : -1]
        losses = model.amplitudes**2 / abs(variances)
        weakest, forced = np.argsort(losses, kind="stable")[spared], count > (most or count)
        if not forced and losses[weakest] > 2 * _penalty(data, fit):
            break
        fewer = data.refine(_without(model, weakest))
        if forced or fewer[1].cost < equations.cost + _penalty(data, fit):
            fit = fewer
        else:
            spared += 1
    return fit


def _support(data: SourceImages, model: Sources) -> Array:
    """(K,) share of each source's amplitude that the median view shows, or may hide in noise."""
    shares = []
    for view in _voters(data):
        spots, rest = model.spots(view), data.leftover(model, view)
        missing = sample(rest.response, spots.positions) + 2 * rest.noise
        shares.append(1 + missing / spots.amplitudes)
    return np.median(shares, axis=0)


def _without(model: Sources, source: int) -> Sources:
    """One source fewer; a neighbour that shares its spot in every view takes its light."""
    distances = np.linalg.norm(model.points - model.points[source], axis=1)
    distances[source] = np.inf
    nearest = distances.argmin()
    points, amplitudes = model.points.copy(), model.amplitudes.copy()
    if distances[nearest] ** 2 < 9 * model.kernel.variance:
        pair = [source, nearest]
        points[nearest] = np.average(points[pair], axis=0, weights=amplitudes[pair])
        amplitudes[nearest] += amplitudes[source]
    merged = replace(model, points=points, amplitudes=amplitudes)
    return merged.of_points(np.arange(len(points)) != source)
