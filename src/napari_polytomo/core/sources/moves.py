"""The number of point sources: add, split, merge and drop them by penalised likelihood."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from ..algebraic.metric import POINTS_PER_VIEW
from ..algebraic.pairing import MAX_POINTS
from ..base.arrays import Array
from ..base.least_squares import damped
from ..data.ball import overlaps
from ..data.stack import spread_views
from ..prepare.noise import robust_sigma
from .model import GAIN, Fit, SourceImages, Sources
from .residual import Residual, excess_near_spots, sample

# The χ² that a source must explain. The best of 10⁸ places in noise alone gains about 35.
SOURCE_PENALTY = 45.0
LEAST_GAIN = 1e-12  # Of the images' energy: what rounding can gain on noiseless ones.
ROUNDS = 16  # Each adds any number of sources, but splits only one.
VOTING_VIEWS = 12  # Their residuals propose a source; all views then test it.
RAY_VIEWS, RAYS, RAY_SIGMAS = 3, 60, 2.5  # Rays start at the highest residual peaks of a few views.
SPLIT_CHI_SQUARED = 30.0  # Noise fits an elongation, five numbers, this well once in 10⁵ times.
# Against the typical spot: a ball this wide and this faint stands for the background.
HAZE_WIDTH, HAZE_HEIGHT = 2.0, 0.25
MIN_SUPPORT = 0.3  # Of a source's amplitude, in the median view; dirt shows in one view only.


def settle_count(data: SourceImages, fit: Fit, most: int | None) -> Fit:
    """Add, split, merge and drop sources by penalised likelihood, keeping at most `most`."""
    fit = _thinned(data, fit, None)
    for _ in range(ROUNDS):
        if data.budget.spent:
            break
        voters = spread_views(len(data.images), VOTING_VIEWS)
        some, rests = (
            fit.model.of_views(voters),
            [data.residual(fit.model.spots(j), j) for j in voters],
        )
        grown = _grown(data, fit, _with_additions(some, rests), 0)
        if (grown := grown or _grown(data, fit, *_with_split(some, rests))) is None:
            break
        fit = grown
    return fit if most is None else _thinned(data, fit, most)


def _grown(data: SourceImages, fit: Fit, more: Sources, parent: float) -> Fit | None:
    """Return the fit with the sources of `more`, if they pay. `parent` is a split amplitude."""
    model = fit.model
    if not len(model.points) < len(more.points) <= MAX_POINTS:
        return None
    more = replace(model, points=more.points, amplitudes=more.amplitudes, radii=more.radii)
    grown = _thinned(data, data.refine(more), None)
    needed = max(len(grown.model.points) - len(model.points), 1) * _penalty(data, fit)
    if parent:
        # Two sources also mend a wrong kernel, by as much as it leaves at any other source.
        left = [
            excess_near_spots(image, grown.model.spots(view)) / data.noise[view] ** 2
            for view, image in enumerate(data.images)
        ]
        needed += (
            2 * parent**2 * max(np.median(np.sum(left, axis=0) / grown.model.amplitudes**2), 0)
        )
    return grown if grown.cost < fit.cost - needed else None


def _penalty(data: SourceImages, fit: Fit) -> float:
    energy = fit.model.gains**2 @ fit.equations.own[:, GAIN, GAIN]
    return float(SOURCE_PENALTY * fit.cost / data.size + LEAST_GAIN * energy)


def _with_additions(model: Sources, rests: list[Residual]) -> Sources:
    """Return it with a further source wherever the residuals of most views agree on one."""
    sigma, reach = model.psf.sigma, np.hypot(*rests[0].response.shape) / 2
    depths = np.arange(-reach, reach, max(sigma, 0.7))
    rays = []
    for slot in np.linspace(0, len(rests), RAY_VIEWS, endpoint=False).astype(int):
        rotation, places = model.rotations[slot], rests[slot].peaks(RAY_SIGMAS)[0][:RAYS]
        feet = (places - model.shifts[slot]) @ rotation[:2]
        rays.append(feet[:, None] + depths[:, None] * rotation[2])
    places = np.concatenate(rays)
    if not len(places):
        return model
    landed = model.geometry.project(places.reshape(-1, 3))
    floor = LEAST_GAIN**0.5 * model.amplitudes.max()
    noise = np.array([max(rest.noise, floor) for rest in rests])[:, None]
    votes = np.array([sample(rest.response, at) for rest, at in zip(rests, landed, strict=True)])
    weights = model.gains[:, None] / noise**2
    information = (weights * model.gains[:, None]).sum()
    amplitudes = (weights * votes).sum(axis=0) / information
    typical = np.quantile(votes / model.gains[:, None], 0.4, axis=0, method="lower")
    scores = np.where(typical > MIN_SUPPORT * amplitudes, amplitudes, 0).reshape(places.shape[:2])
    best = np.arange(len(scores)) * len(depths) + scores.argmax(axis=1)
    # The fit gains more than this estimate, which is off the peak.
    best = best[scores.ravel()[best] ** 2 * information > 0.7 * SOURCE_PENALTY]
    best = best[np.argsort(-amplitudes[best], kind="stable")]
    misfits = [sample(rest.misfit, at[best]) for rest, at in zip(rests, landed, strict=True)]
    best = best[(votes[:, best] > np.array(misfits)).mean(axis=0) > 1 / 3]
    points = places.reshape(-1, 3)[best]
    first = ~np.tril(cdist(points, points) < 5 * sigma, -1).any(axis=1)
    points = np.r_[model.points, points[first]]
    amplitudes = np.r_[model.amplitudes, amplitudes[best][first]]
    radii = np.r_[model.radii, np.full(first.sum(), model.psf.radius)]
    return replace(model, points=points, amplitudes=amplitudes, radii=radii)


def _with_split(model: Sources, rests: list[Residual]) -> tuple[Sources, float]:
    """Split the source most drawn out along a 3D direction, and return its amplitude too.

    A wrong blur cannot feign that: it is round, or it draws out all the spots of a view alike.
    """
    width = np.sqrt(2) * model.psf.sigma  # Of a spot under the matched filter.
    ring = np.exp(2j * np.pi * np.arange(8) / 8)
    offsets = np.sqrt(2) * width * np.c_[ring.real, ring.imag]
    landed = model.geometry.project(model.points)[:, :, None] + offsets
    strengths = np.outer(model.gains, model.amplitudes)
    harmonics = np.array([sample(r.response, at) for r, at in zip(rests, landed, strict=True)])
    harmonics = harmonics @ ring**2 / len(ring) / strengths
    harmonics = np.r_[harmonics.real, harmonics.imag]
    harmonics -= np.median(harmonics, axis=1, keepdims=True)
    noise = robust_sigma(harmonics * model.amplitudes) / model.amplitudes + LEAST_GAIN**0.5
    # Halves at ±δ give a second harmonic of (δ · (u_x + i u_y))² / (4 e width²) on that ring.
    axes = model.rotations[:, 0] + 1j * model.rotations[:, 1]
    design = (axes[:, :, None] * axes[:, None]).reshape(-1, 9) / (4 * np.exp(1) * width**2)
    design = np.r_[design.real, design.imag]
    tensors = np.linalg.lstsq(design, harmonics, rcond=1e-3)[0]
    explained, total = (((each / noise) ** 2).sum(axis=0) for each in (design @ tensors, harmonics))
    split = (explained > SPLIT_CHI_SQUARED) & (total - explained < explained / 2 + len(design))
    if not split.any():
        return model, 0.0
    source = int(np.argmax(split * explained))
    values, vectors = np.linalg.eigh(tensors[:, source].reshape(3, 3))
    half = vectors[:, 2] * min(np.sqrt(1.5 * abs(values[2])), width)
    twins = model.of_points(np.r_[: len(split), source])
    twins.points[[source, -1]] += [half, -half]
    twins.amplitudes[[source, -1]] /= 2
    twins.radii[[source, -1]] /= np.cbrt(2)
    return twins, float(model.amplitudes[source])


def _thinned(data: SourceImages, fit: Fit, most: int | None) -> Fit:
    """Drop the sources that the images do not need, and then the least needed past `most`."""
    spared = 0
    while (count := len(fit.model.points)) > POINTS_PER_VIEW + spared:
        model, equations = fit.model, fit.equations
        if data.budget.spent and count <= (most or count):
            break
        if (inside := overlaps(model.points, model.radii).any(axis=1)).any():
            weakest = np.where(inside, model.amplitudes, np.inf).argmin()
            fit = data.refine(_without(model, weakest))
            continue
        ghosts = _support(data, model) < MIN_SUPPORT
        if ghosts.any() and count - ghosts.sum() >= POINTS_PER_VIEW:
            fit = data.refine(model.of_points(~ghosts))
            continue
        # What losing each source would cost, were the model linear: small for either of twins.
        variances = np.diag(np.linalg.inv(damped(equations.shared, 1e-12)))[3 * count : 4 * count]
        losses = model.amplitudes**2 / abs(variances)
        weakest, forced = np.argsort(losses, kind="stable")[spared], count > (most or count)
        if not forced and losses[weakest] > 2 * _penalty(data, fit):
            break
        fewer = data.refine(_without(model, weakest))
        if forced or fewer.cost < fit.cost + _penalty(data, fit):
            fit = fewer
        else:
            spared += 1
    return fit


def _support(data: SourceImages, model: Sources) -> Array:
    """Return the (K,) share of each source that the median view shows, or may hide in noise."""
    shares = []
    for view in spread_views(len(data.images), VOTING_VIEWS):
        rest = data.residual(spots := model.spots(view), view)
        missing = sample(rest.response, spots.positions) + 2 * rest.noise
        outside = (abs(spots.positions) > np.array(rest.response.shape[::-1]) / 2).any(axis=1)
        wide = spots.sigmas > HAZE_WIDTH * model.psf.sigma
        haze = wide & (spots.heights < HAZE_HEIGHT * np.median(spots.heights))
        shares.append(np.where(outside | haze, 0, 1 + missing / spots.heights))
    return np.median(shares, axis=0)


def _without(model: Sources, source: int | np.integer) -> Sources:
    """Drop one source. A neighbour that shares its spot in every view takes its light."""
    distances = np.linalg.norm(model.points - model.points[source], axis=1)
    distances[source] = np.inf
    nearest = distances.argmin()
    points, amplitudes = model.points.copy(), model.amplitudes.copy()
    if distances[nearest] < 3 * model.spots(0).sigmas[np.r_[source, nearest]].max():
        pair = np.r_[source, nearest]
        points[nearest] = np.average(points[pair], axis=0, weights=amplitudes[pair])
        amplitudes[nearest] += amplitudes[source]
    merged = replace(model, points=points, amplitudes=amplitudes)
    return merged.of_points(np.arange(len(points)) != source)
