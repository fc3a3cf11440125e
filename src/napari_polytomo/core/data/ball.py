"""Sources with a size: a ball or a disc as weighted points, which any kernel can then blur."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ..base.arrays import Array
from .kernel import Kernel

BALL_VARIANCE, DISC_VARIANCE = 1 / 5, 1 / 4  # Of the projection along an axis, over radius².
SMALLEST_RADIUS = 0.2  # Px; under any blur, this is a point.
NODES_PER_SIGMA = 2.2  # Times radius / sigma: nodes this close leave a ripple under 1e-4.
MAX_NODES = 96
BALL_TERMS = 4  # They miss 0.1% of a ball whose radius is 6 sigmas of the blur, and 2% at 30.
# Of the sum of two radii. Real particles touch; two that lie closer are one of another shape.
CLOSEST = 0.6


def node_count(radii: Array, kernel: Kernel) -> int:
    """Return how many points across a source look continuous under the kernel."""
    needed = NODES_PER_SIGMA * radii.max(initial=0) / np.sqrt(kernel.variance)
    return int(min(4 * np.ceil(needed / 4) + 4, MAX_NODES))


def resized(radii: Array, steps: Array) -> Array:
    """Return radii after steps in their squares, which may at most halve or double those."""
    squares = np.clip(radii**2 + steps, radii**2 / 2, 2 * radii**2)
    return np.maximum(np.sqrt(squares), SMALLEST_RADIUS)


def overlaps(centres: Array, radii: Array) -> Array:
    """Return (K, K) booleans: which different sources lie too deep inside each other to be two."""
    distances = np.linalg.norm(centres[:, None] - centres, axis=-1)
    return (distances < CLOSEST * (radii[:, None] + radii)) & ~np.eye(len(radii), dtype=bool)


@cache
def disc_nodes(count: int) -> tuple[Array, Array]:
    """Return places and weights that integrate over a unit disc's projection (Gauss–Chebyshev)."""
    angles = np.pi * np.arange(1, count + 1) / (count + 1)
    return np.cos(angles), 2 * np.sin(angles) ** 2 / (count + 1)


@cache
def ball_nodes(count: int) -> tuple[Array, Array, Array]:
    """Return a unit ball's projection as a sum of M products, strength × profile(x) × profile(y).

    Returns the (count,) places, each profile's (count, M) weights there, and the (M,) strengths.
    """
    strengths, series = _ball_series()
    places, weights = legendre.leggauss(count)
    return places, weights[:, None] * _orthonormal(places, count) @ series[:count], strengths


@cache
def _ball_series() -> tuple[Array, Array]:
    """Return the leading eigenvectors of the projection's double Legendre series."""
    x, across = legendre.leggauss(2 * MAX_NODES)
    chords, down = disc_nodes(MAX_NODES)
    # The slice of the ball at x is a disc of radius √(1 − x²).
    slices = down @ _orthonormal(np.outer(np.sqrt(1 - x**2), chords), MAX_NODES)
    values, vectors = np.linalg.eigh(_orthonormal(x, MAX_NODES).T * (across * (1 - x**2)) @ slices)
    leading = np.argsort(-abs(values))[:BALL_TERMS]
    values, vectors = values[leading], vectors[:, leading]
    return values / (2 * values @ vectors[0] ** 2), vectors


def _orthonormal(x: Array, count: int) -> Array:
    return legendre.legvander(x, count - 1) * np.sqrt(np.arange(count) + 0.5)
