"""Which blob holds which particle in each view, with no geometry known.

Between neighbouring views a film's particles move by nearly one affine map. A blob in which
several overlap still counts: its centroid is the mean of theirs, weighted by mass.
"""

import numpy as np

from ..base.arrays import Array
from .blobs import Blobs

MASS_TOLERANCE = 0.3  # In the log of a blob's mass over that of the particles thought to be in it.
STIFFNESS = 0.6  # In radii: a lever this long weighs as much as the expected map does.
STRETCHES = (1.0, 0.93, 1.07, 0.86, 1.15)
SHIFT_TRIALS = 400


def follow_particles(blobs: list[Blobs], order: Array, radius: float) -> tuple[Array, Array]:
    """Return the (J, N) blob of each particle in each view, or −1, and the (N,) masses.

    The views are taken outwards, along `order`, from the one in which most particles are apart.
    """
    counts = np.array([blobs[view].whole.sum() for view in order])
    first = int((counts - 0.1 * abs(np.linspace(-1, 1, len(order)))).argmax())
    seed = blobs[order[first]]
    masses = seed.masses
    owners = np.full((len(blobs), len(masses)), -1)
    owners[order[first]] = np.arange(len(masses))
    for views in (order[first + 1 :], order[:first][::-1]):
        places, mapping, drift = seed.centroids, np.eye(2), np.zeros_like(seed.centroids)
        for view in views:
            owners[view], places, mapping, drift = _step(
                blobs[view], places, masses, mapping, drift, radius
            )
    return owners, masses


def blob_means(blobs: Blobs, owners: Array, masses: Array) -> tuple[Array, Array, float]:
    """Return the blobs that their particles account for, (B, N) shares that give their centroids
    from those of the particles, and the view's gain."""
    shares = (owners == np.arange(len(blobs.masses))[:, None]) * masses
    held = np.flatnonzero(shares.any(axis=1) & blobs.whole)
    if len(held) == 0:
        return held, shares[held], 1.0
    totals = shares[held].sum(axis=1)
    ratios = np.log(blobs.masses[held] / totals)
    sound = abs(ratios - np.median(ratios)) < MASS_TOLERANCE
    return held[sound], (shares[held] / totals[:, None])[sound], float(np.exp(np.median(ratios)))


def _step(
    blobs: Blobs, places: Array, masses: Array, mapping: Array, drift: Array, radius: float
) -> tuple[Array, Array, Array, Array]:
    middle = places.mean(axis=0)
    centred = places - middle
    expected = middle + centred @ mapping.T + drift
    if len(blobs.masses) == 0:
        return np.full(len(places), -1), expected, mapping, drift
    predicted = _best_overlap(blobs, expected, mapping, radius)
    for _ in range(3):
        owners = blobs.at(predicted)
        held, shares, _ = blob_means(blobs, owners, masses)
        if len(held) == 0:
            return owners, predicted, mapping, drift
        # The least change to the expected map that puts each blob's particles on its centroid.
        design = np.r_[
            np.c_[shares @ centred, np.ones(len(held))], STIFFNESS * radius * np.eye(2, 3)
        ]
        misses = np.r_[blobs.centroids[held] - shares @ expected, np.zeros((2, 2))]
        change = np.linalg.lstsq(design, misses)[0]
        predicted = expected + centred @ change[:2] + change[2]
    left = (shares > 0).T @ (blobs.centroids[held] - shares @ predicted)
    return owners, predicted + left, mapping + change[:2].T, (drift + left) / 2


def _best_overlap(blobs: Blobs, expected: Array, mapping: Array, radius: float) -> Array:
    """Return `expected`, shifted and stretched across the tilt axis to lie best on the blobs."""
    _, sizes, axes = np.linalg.svd(mapping - np.eye(2))
    across = axes[0] if sizes[0] > 0.01 else np.array([1.0, 0.0])
    levers = np.outer((expected - expected.mean(axis=0)) @ across, across)
    reaches = np.r_[np.sqrt(blobs.spreads[:, 0, 0] + blobs.spreads[:, 1, 1]), np.inf]
    centroids = np.r_[blobs.centroids, np.zeros((1, 2))]
    best, highest = expected, -np.inf
    for stretch in STRETCHES:
        points = expected + (stretch - 1) * levers
        shifts = (blobs.centroids[:, None] - points).reshape(-1, 2)
        shifts = np.r_[np.zeros((1, 2)), shifts[np.argsort(np.hypot(*shifts.T))[:SHIFT_TRIALS]]]
        trials = points + shifts[:, None]
        owners = blobs.at(trials)
        nearness = np.exp(
            -(((trials - centroids[owners]) / reaches[owners, None]) ** 2).sum(axis=-1) / 2
        )
        distinct = (np.diff(np.sort(owners, axis=1), axis=1, prepend=-1) > 0).sum(axis=1)
        scores = (nearness * (owners >= 0)).sum(axis=1) + distinct
        scores -= abs(stretch - 1) + 0.05 * np.hypot(*shifts.T) / radius
        if scores.max() > highest:
            best, highest = trials[scores.argmax()], scores.max()
    return best
