"""From unordered knots in three or more views to vertices and angles (Remark 2)."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..algebraic.metric import upgrade_angles
from ..base.arrays import Array
from .knots import Knots
from .model import Figure, project
from .sinogram import MIN_VERTICES, convex_rim

HYPOTHESES = 150  # How many of the best-scoring are turned into full pairings.
PAIRINGS = 48  # How many pairings are returned: three knots have 36, and all have rank 2.
CHUNK = 4096  # Hypotheses scored at once, to bound memory.


def pair_triplet(knots: Sequence[Knots], shape: str) -> list[Figure]:
    """Figures that put K vertices near the K knots of three views, the closest first.

    The centred knots of the third view are a t₁ + b t₂ for those of the other two. Partners for
    two knots fix (a, b), and the rest follow by assignment, so the cost is polynomial in K.
    """
    first, second, third = (view.positions - _centre(view, shape) for view in knots)
    factors = _hypotheses(first, second, third)
    ranks = np.argsort(third)

    def gaps(chunk: Array) -> Array:
        a, b = chunk.T[..., None, None]
        landing = a * first[:, None] + b * second
        middles = (third[ranks][1:] + third[ranks][:-1]) / 2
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
    figures = (factorise_knots(knots, np.array(order), shape) for order in orders)
    return [figure for figure in figures if figure is not None]


def factorise_knots(knots: Sequence[Knots], orders: Array, shape: str) -> Figure | None:
    """The figure behind paired knots, or None if they make no polygon.

    ``orders[j, k]`` is the knot of view j that belongs to vertex k. This is the factorisation of
    section III at rank 2, with the metric that gives every detector's axis unit length.
    """
    paired = np.array([view.positions[order] for view, order in zip(knots, orders, strict=True)])
    shifts = paired.mean(axis=1)
    centred = paired - shifts[:, None]
    affine = np.linalg.svd(centred, full_matrices=False)[0][:, :2]
    angles = upgrade_angles(affine)
    vertices = np.linalg.lstsq(np.c_[np.cos(angles), np.sin(angles)], centred)[0].T
    views = np.c_[angles, shifts, np.ones(len(angles)), np.zeros(len(angles))]
    if shape == "polygon":
        rim = convex_rim(vertices)
        return Figure(rim, None, views, knots[0].kernel) if len(rim) >= MIN_VERTICES else None
    weights = np.array([view.weights[order] for view, order in zip(knots, orders, strict=True)])
    radii = [v.radii[order] for v, order in zip(knots, orders, strict=True) if v.radii is not None]
    sizes = np.median(radii, axis=0) if radii else None
    return Figure(vertices, weights.mean(axis=0), views, knots[0].kernel, sizes)


def pair_with_figure(figure: Figure, knots: Knots, samples: Array, grid: Array) -> Array:
    """For each vertex, its knot in a further view.

    The farthest vertex lands on one of K knots, at one of two angles. The samples decide.
    """
    vertices = figure.vertices - figure.vertices.mean(axis=0)
    far = vertices[np.argmax(np.linalg.norm(vertices, axis=1))] @ [1, 1j]
    shift = knots.positions.mean()
    turns = np.arccos(np.clip((knots.positions - shift) / abs(far), -1, 1))
    angles = np.angle(far) + np.r_[turns, -turns]
    views = np.c_[angles, np.tile([shift, 1, 0], (len(angles), 1))]
    trials = replace(figure, vertices=vertices, views=views)
    models = project(trials, grid)
    best = np.argmax(models @ samples / np.linalg.norm(models, axis=1))
    return np.argsort(knots.positions)[np.argsort(np.argsort(trials.in_views()[0][best]))]


def with_count(knots: Knots, count: int) -> Knots:
    """Exactly `count` knots: the strongest, or with the strongest split, as they hide two."""
    knots = knots.select(np.argsort(-abs(knots.weights))[:count])
    while len(knots.positions) < count:
        strongest = int(np.argmax(abs(knots.weights)))
        knots = knots.select(np.r_[: len(knots.positions), strongest])
        knots.weights[[strongest, -1]] /= 2
        knots.positions[-1] += 1e-3
    return knots


def _centre(knots: Knots, shape: str) -> float:
    # The centre of mass does not depend on which of the overlapping sources were told apart.
    # Discs are real particles, whose brightness changes from view to view.
    steady = shape == "points" and knots.radii is None
    weights = abs(knots.weights) + 1e-300 if steady else None
    return float(np.average(knots.positions, weights=weights))


def _hypotheses(first: Array, second: Array, third: Array) -> Array:
    """(H, 2) factors (a, b), from every choice of partners for two outer knots."""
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
