"""Where the particles are, and the views, from the blobs' centroids alone."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.least_squares import NormalEquations, minimise
from ..data.axis import series_rotations
from ..data.stack import MIN_VIEWS
from ..particles.tilts import SPANS_DEG
from .blobs import Blobs
from .follow import blob_means, follow_particles
from .order import tilt_ranks

CENTROID_ERROR = 0.06  # In radii. Overlap and saturation move a centroid by about this much.
# Particles on a film leave tilts near zero, and the series' span, to these weak expectations.
UNEVEN_STEPS_DEG, UNEVEN_SPAN_DEG, DEPTH_RADII = 3.0, 40.0, 8.0
LEAST_SEEN = 0.2  # The share of the views in which a particle that was missed must stand alone.
ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Layout:
    """N particles as ellipsoids, in J views.

    Attributes
    ----------
    positions, moments : (N, 3) and (N, 3, 3) arrays
    roll_deg, tilts_deg, shifts : float, (J,) and (J, 2) arrays
    masses : (J, N) array
        Grey levels summed over each particle.
    """

    positions: Array
    moments: Array
    roll_deg: float
    tilts_deg: Array
    shifts: Array
    masses: Array

    @property
    def rotations(self) -> Array:
        """(J, 3, 3)."""
        return series_rotations(self.roll_deg, self.tilts_deg)

    @property
    def places(self) -> Array:
        """(J, N, 2) in the images."""
        return self.positions @ self.rotations[:, :2].mT + self.shifts[:, None]


def find_layout(
    images: Array, blobs: list[Blobs], radius: float, nominal_deg: Array | None
) -> Layout:
    """Follow the particles through views that are in a usual order, or that have stage angles."""
    ramp = np.linspace(-0.5, 0.5, len(blobs))
    if nominal_deg is None:
        ramp = ramp[tilt_ranks(images, radius)]
    order = np.argsort(ramp if nominal_deg is None else nominal_deg, kind="stable")
    owners, masses = follow_particles(blobs, order, radius)
    if len(masses) == 0:
        raise PolytomoError("No particles stand out from the background. Check the exposure.")
    starts = [span * ramp for span in SPANS_DEG] if nominal_deg is None else [nominal_deg]
    fits = [
        _adjusted(_first_layout(blobs, owners, masses, tilts, roll), blobs, owners, radius, tilts)
        for tilts in starts
        for roll in (0.0, 90.0)
    ]
    layout = min(fits, key=lambda each: each[1])[0]
    for _ in range(ROUNDS):
        layout = _with_missed(layout, blobs, radius)
        owners = np.array(
            [each.at(places) for each, places in zip(blobs, layout.places, strict=True)]
        )
        expected = (
            np.polyval(np.polyfit(ramp, layout.tilts_deg, 1), ramp)
            if nominal_deg is None
            else nominal_deg
        )
        layout = _measured(_adjusted(layout, blobs, owners, radius, expected)[0], blobs, radius)
    return layout


def _first_layout(
    blobs: list[Blobs], owners: Array, masses: Array, tilts_deg: Array, roll_deg: float
) -> Layout:
    count = len(masses)
    return Layout(
        np.zeros((count, 3)),
        np.zeros((count, 3, 3)),
        roll_deg,
        tilts_deg,
        np.zeros((len(blobs), 2)),
        np.tile(masses, (len(blobs), 1)),
    )


def _adjusted(
    layout: Layout, blobs: list[Blobs], owners: Array, radius: float, expected_deg: Array
) -> tuple[Layout, float]:
    """Robust least squares on the centroids. Tilts are held near a multiple of those expected."""
    masses, count = np.median(layout.masses, axis=0), len(layout.positions)
    shares, centroids = np.zeros((len(blobs), count, count)), np.zeros((len(blobs), count, 2))
    for view, each in enumerate(blobs):
        held, rows, _ = blob_means(each, owners[view], masses)
        shares[view, : len(held)], centroids[view, : len(held)] = rows, each.centroids[held]
    seen, views = shares.sum(axis=2)[..., None], len(blobs)
    even = (expected_deg - expected_deg.mean()) / np.ptp(expected_deg)
    State = tuple[Layout, float]  # With the series' stretch in degrees.

    def linearise(state: State) -> NormalEquations:
        at, stretch = state
        rotations, means = at.rotations, shares @ at.positions
        turned = means @ rotations.mT
        misses = (centroids - turned[..., :2] - seen * at.shifts[:, None]) / (
            CENTROID_ERROR * radius
        )
        squares = (misses**2).sum(axis=-1, keepdims=True)
        weights = 1 / np.sqrt(1 + squares / 4)  # Cauchy's loss.
        columns = np.zeros((views, count, 2, 3 * count + 6))
        columns[..., : 3 * count] = np.einsum("jbn,jac->jbanc", shares, rotations[:, :2]).reshape(
            views, count, 2, -1
        )
        columns[..., -6] = np.radians(np.cross([0, 0, 1], turned)[..., :2])
        columns[..., -4] = np.radians(np.cross(rotations[0, :, 1], turned)[..., :2])
        columns[..., -3:-1] = seen[..., None] * np.eye(2)
        columns /= CENTROID_ERROR * radius
        columns[..., -1] = misses
        columns = (columns * weights[..., None]).reshape(views, 2 * count, -1)
        steps = np.zeros((views, 1, columns.shape[-1]))
        steps[:, 0, -5], steps[:, 0, -4] = -even, 1
        steps[:, 0, -1] = expected_deg + stretch * even - at.tilts_deg
        columns = np.concatenate([columns, steps / UNEVEN_STEPS_DEG], axis=1)
        equations = NormalEquations.from_products(columns.mT @ columns, 3 * count + 2)
        precisions = np.r_[
            np.tile([1e-8, 1e-8, (DEPTH_RADII * radius) ** -2], count), 1e-4, UNEVEN_SPAN_DEG**-2
        ]
        values = np.r_[at.positions.ravel(), 0, stretch]
        costs = (
            4 * np.log1p(squares / 4).sum(axis=(1, 2)) + (steps[:, 0, -1] / UNEVEN_STEPS_DEG) ** 2
        )
        return replace(
            equations,
            costs=costs + precisions @ values**2 / views,
            shared=equations.shared + np.diag(precisions),
            shared_gradient=equations.shared_gradient - precisions * values,
        )

    def advance(state: State, shared: Array, own: Array) -> State:
        at, stretch = state
        moved = replace(
            at,
            positions=at.positions + shared[:-2].reshape(-1, 3),
            roll_deg=at.roll_deg + shared[-2],
            tilts_deg=at.tilts_deg + own[:, 0],
            shifts=at.shifts + own[:, 1:],
        )
        return moved, stretch + shared[-1]

    (layout, _), equations = minimise(
        (layout, 0.0), linearise, advance, iterations=30, tolerance=1e-3
    )
    return layout, equations.cost


def _with_missed(layout: Layout, blobs: list[Blobs], radius: float) -> Layout:
    """With the particles that were hidden, or outside the frame, in the view where all began."""
    rotations, places = layout.rotations, layout.places
    loose = [
        (view, blob)
        for view, each in enumerate(blobs)
        for blob in np.setdiff1d(np.flatnonzero(each.whole), each.at(places[view]))
    ]
    views = np.array([view for view, _ in loose], int)
    points = (
        np.array([blobs[view].centroids[blob] for view, blob in loose]).reshape(-1, 2)
        - layout.shifts[views]
    )
    masses = np.array([blobs[view].masses[blob] for view, blob in loose])
    # In the plane across the axis, each loose blob is a line on which its particle lies.
    heights, acrosses = (points @ series_rotations(layout.roll_deg, np.zeros(1))[0, :2, :2]).T[::-1]
    normals = np.c_[
        np.cos(np.radians(layout.tilts_deg[views])), np.sin(np.radians(layout.tilts_deg[views]))
    ]
    free, needed = np.ones(len(views), bool), max(MIN_VIEWS + 1, LEAST_SEEN * len(blobs))
    for first in range(len(views)):
        near = np.flatnonzero(free & (abs(heights - heights[first]) < radius / 3))
        others = near[
            abs(np.linalg.det(np.stack(np.broadcast_arrays(normals[first], normals[near]), 1)))
            > 0.1
        ]
        if not free[first] or len(near) < needed or len(others) == 0:
            continue
        pairs = np.stack(np.broadcast_arrays(first, others), axis=1)
        crossings = np.linalg.solve(normals[pairs], acrosses[pairs][..., None])[..., 0]
        agree = abs(crossings @ normals[near].T - acrosses[near]) < radius / 4
        members = near[agree[agree.sum(axis=1).argmax()]]
        if len(set(views[members])) >= needed:
            free[members] = False
            position = np.linalg.lstsq(
                rotations[views[members], :2].reshape(-1, 3), points[members].ravel()
            )[0]
            mass = np.full((len(blobs), 1), np.median(masses[members]))
            layout = replace(
                layout,
                positions=np.r_[layout.positions, [position]],
                masses=np.c_[layout.masses, mass],
            )
    return layout


def _measured(layout: Layout, blobs: list[Blobs], radius: float) -> Layout:
    """With each particle's mass and moments, and without those that the views do not bear out."""
    rotations, places, masses = layout.rotations, layout.places, np.median(layout.masses, axis=0)
    owners = np.array([each.at(points) for each, points in zip(blobs, places, strict=True)])
    gains = np.array(
        [blob_means(each, row, masses)[2] for each, row in zip(blobs, owners, strict=True)]
    )
    corner = abs(blobs[0].corner)
    framed = np.asarray((abs(places) < corner).all(axis=-1))
    kept: list[int] = []
    moments = []
    for k, position in enumerate(layout.positions):
        hits = owners[:, k] >= 0
        twin = any(
            np.linalg.norm(position - layout.positions[other]) < radius / 2 for other in kept
        )
        if twin or hits.sum() < max(MIN_VIEWS, 0.7 * framed[:, k].sum()):
            continue
        alone = [
            j
            for j in np.flatnonzero(hits)
            if (owners[j] == owners[j, k]).sum() == 1 and blobs[j].whole[owners[j, k]]
        ]
        ball = np.eye(3) * radius**2 / 5
        if alone:
            masses[k] = np.median([blobs[j].masses[owners[j, k]] / gains[j] for j in alone])
            spreads, axes = (
                np.array([blobs[j].spreads[owners[j, k]] for j in alone]),
                rotations[alone, :2],
            )
            ball = np.eye(3) * np.median(np.einsum("jaa->j", spreads)) / 2
            design = np.r_[np.einsum("jai,jbk->jabik", axes, axes).reshape(-1, 9), 0.3 * np.eye(9)]
            found = np.linalg.lstsq(design, np.r_[spreads.ravel(), 0.3 * ball.ravel()])[0].reshape(
                3, 3
            )
            variances, principal = np.linalg.eigh(found)
            ball = principal * variances.clip(0.1 * ball[0, 0], 3 * ball[0, 0]) @ principal.T
        kept.append(k)
        moments.append(ball)
    if not kept:
        raise PolytomoError(
            "No particle could be followed through the views. Check that they are a tilt series in "
            "order, or give the stage's angles."
        )
    return replace(
        layout,
        positions=layout.positions[kept],
        moments=np.array(moments),
        masses=np.outer(gains, masses[kept]),
    )
