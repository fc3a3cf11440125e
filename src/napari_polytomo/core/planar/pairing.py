"""From unordered knots in three or more views to vertices and angles (Remark 2)."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..algebraic.metric import upgrade_angles
from ..base.arrays import Array
from .model import Figure, convex_rim, plain_views, project
from .sinogram import MIN_VERTICES, Sinogram

HYPOTHESES = 150  # How many of the best-scoring are turned into full pairings.
PAIRINGS = 48  # How many pairings are returned: three knots have 36, and all have rank 2.
CHUNK = 4096  # Hypotheses scored at once, to bound memory.


def pair_triplet(knots: Sequence[Figure]) -> list[Figure]:
    """Return figures that put K vertices near the K knots of three views, the closest first.

    The centred knots of the third view are a t₁ + b t₂ for those of the other two. Partners for
    two knots fix (a, b), and the rest follow by assignment, so the cost is polynomial in K.
    """
    first, second, third = (view.vertices[:, 0] - _centre(view) for view in knots)
    factors = _hypotheses(first, second, third)
    ranks = np.argsort(third)
    middles = (third[ranks][1:] + third[ranks][:-1]) / 2

    def gaps(chunk: Array) -> Array:
        a, b = chunk.T[..., None, None]
        landing = a * first[:, None] + b * second
        return (landing - third[ranks][np.searchsorted(middles, landing)]) ** 2

    scores = []
    for chunk in np.array_split(factors, len(factors) // CHUNK + 1):
        misses = gaps(chunk)
        scores.append(misses.min(axis=1).sum(axis=1) + misses.min(axis=2).sum(axis=1))
    best = factors[np.argsort(np.concatenate(scores))[:HYPOTHESES]]
    misfits: dict[tuple[tuple[int, ...], ...], float] = {}
    for (a, b), misses in zip(best, gaps(best), strict=True):
        own, partners = linear_sum_assignment(misses)
        landing = a * first + b * second[partners]
        others = ranks[np.argsort(np.argsort(landing))]
        pairing = tuple(own), tuple(partners), tuple(others)
        misfits[pairing] = min(((landing - third[others]) ** 2).sum(), misfits.get(pairing, np.inf))
    orders = sorted(misfits, key=misfits.__getitem__)[:PAIRINGS]
    figures = (factorise_knots(knots, np.array(order)) for order in orders)
    return [figure for figure in figures if figure is not None]


def factorise_knots(knots: Sequence[Figure], orders: Array) -> Figure | None:
    """Return the figure behind paired knots, or None if they make no polygon.

    ``orders[j, k]`` is the knot of view j that belongs to vertex k. This is the factorisation of
    section III at rank 2, with the metric that gives every detector's axis unit length.
    """
    paired = [view.of_points(order) for view, order in zip(knots, orders, strict=True)]
    first, places = paired[0], np.array([view.vertices[:, 0] for view in paired])
    centred = places - places.mean(axis=1, keepdims=True)
    angles = upgrade_angles(np.linalg.svd(centred, full_matrices=False)[0][:, :2])
    vertices = np.linalg.lstsq(np.c_[np.cos(angles), np.sin(angles)], centred)[0].T
    views = plain_views(angles, places.mean(axis=1))
    if first.integrals:
        rim = convex_rim(vertices)
        return Figure(rim, None, views, first.kernel) if len(rim) >= MIN_VERTICES else None
    amplitudes = np.array([view.amplitudes for view in paired]).mean(axis=0)
    radii = None if first.radii is None else np.median(np.array([view.radii for view in paired]), 0)
    return Figure(vertices, amplitudes, views, first.kernel, radii)


def pair_with_figure(figure: Figure, places: Array, samples: Array, views: Sinogram) -> Array:
    """Return each vertex's knot among the sorted `places` of a further view.

    The farthest vertex lands on one of K knots, at one of two angles. The samples decide.
    """
    far = max(figure.vertices @ [1, 1j], key=abs)
    turns = np.arccos(np.clip((places - places.mean()) / abs(far), -1, 1))
    trials = replace(figure, views=plain_views(np.angle(far) + np.r_[turns, -turns], places.mean()))
    models = project(trials, views.grid)
    views.effort.charge(200 + 0.03 * models.size * len(places))
    best = np.argmax(models @ samples / np.linalg.norm(models, axis=1))
    return np.argsort(np.argsort(trials.landed[best]))


def with_count(knots: Figure, count: int) -> Figure:
    """Return exactly `count` knots: the strongest, or with those split that may hide two."""
    weights = np.asarray(knots.amplitudes)
    copies = (np.argsort(np.argsort(-abs(weights))) < count).astype(int)
    while copies.sum() < count:
        copies[np.argmax(abs(weights) / copies)] += 1
    kept = np.arange(len(copies)).repeat(copies)
    apart = np.outer(np.arange(count) - np.searchsorted(kept, kept), [1e-3, 0])
    knots, amplitudes = knots.of_points(kept), weights[kept] / copies[kept]
    return replace(knots, vertices=knots.vertices + apart, amplitudes=amplitudes)


def _centre(knots: Figure) -> float:
    # The centre of mass does not depend on which of the overlapping sources were told apart.
    # Discs are real particles, whose brightness changes from view to view.
    steady = not knots.integrals and knots.radii is None
    weights = abs(np.asarray(knots.amplitudes)) + 1e-300 if steady else None
    return float(np.average(knots.vertices[:, 0], weights=weights))


def _hypotheses(first: Array, second: Array, third: Array) -> Array:
    """Return (H, 2) factors (a, b), from every choice of partners for two outer knots."""
    choices = np.array(list(permutations(range(len(first)), 2)))
    s, t = second[choices].T[:, :, None], third[choices].T[:, None, :]
    ranked = np.sort(first)
    factors = []
    for p, q in ranked[[[0, -1], [0, 1], [-2, -1]]]:
        with np.errstate(divide="ignore", invalid="ignore"):
            determinant = p * s[1] - q * s[0]
            a, b = (t[0] * s[1] - t[1] * s[0]) / determinant, (p * t[1] - q * t[0]) / determinant
            # All three axes have unit length, so this is twice ab times a cosine.
            possible = abs(1 - a**2 - b**2) < 2 * abs(a * b)
        factors.append(np.c_[a[possible], b[possible]])
    return np.concatenate(factors)
