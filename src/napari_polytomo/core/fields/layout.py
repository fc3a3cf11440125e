"""Where the particles are, and the views, from the blobs' centroids alone."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.least_squares import NormalEquations
from ..base.pixels import binned
from ..data.axis import series_axis_deg, series_rotations, series_tilts
from ..data.geometry import turn_views
from ..data.rigid import pose_derivatives
from ..data.stack import MIN_VIEWS
from ..search.driver import Fit, descend, rank
from ..search.orders import SPANS_DEG, tilt_ranks
from ..search.poses import Poses
from .blobs import Blobs
from .follow import blob_means, follow_particles

CENTROID_ERROR = 0.06  # In radii. Overlap and saturation move a centroid by about this much.
DEPTH_RADII = 8.0  # A weak expectation, without which a film could lean as far as it liked.
LEAST_SEEN = 0.2  # The share of the views in which a particle that was missed must stand alone.
ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Layout:
    """N particles as ellipsoids, in J views.

    Attributes
    ----------
    positions, moments : (N, 3) and (N, 3, 3) arrays
    rotations, shifts : (J, 3, 3) and (J, 2) arrays
    masses : (J, N) array
        Grey levels summed over each particle.
    """

    positions: Array
    moments: Array
    rotations: Array
    shifts: Array
    masses: Array

    @property
    def places(self) -> Array:
        """(J, N, 2) in the images."""
        return self.positions @ self.rotations[:, :2].mT + self.shifts[:, None]


def find_layout(images: Array, blobs: list[Blobs], radius: float, poses: Poses) -> Layout:
    """Follow the particles through views that are in a usual order, or that have stage angles."""
    stage, ramp = poses.stage_deg, np.linspace(-0.5, 0.5, len(blobs))
    if stage is None:
        coarse = binned(images, max(1, round(radius / 3)))
        moduli = abs(fft.rfft2(coarse - coarse.mean(axis=(1, 2), keepdims=True)))
        ramp = ramp[tilt_ranks(moduli.reshape(len(images), -1), "cosine")]
    order = np.argsort(ramp if stage is None else stage, kind="stable")
    owners, masses = follow_particles(blobs, order, radius)
    if (count := len(masses)) == 0:
        raise PolytomoError("No particles stand out from the background. Check the exposure.")

    def start(tilts: Array, axis: float) -> Fit[Layout]:
        places = np.zeros((count, 3)), np.zeros((count, 3, 3))
        views = series_rotations(axis, tilts), np.zeros((len(blobs), 2))
        return _adjusted(
            Layout(*places, *views, np.tile(masses, (len(blobs), 1))), blobs, owners, radius, poses
        )

    fits = {
        f"a span of {np.ptp(tilts):.0f}° about {axis:.0f}°": start(tilts, axis)
        for tilts in ([span * ramp for span in SPANS_DEG] if stage is None else [stage])
        for axis in (poses.axis_deg or 0) + np.array([0, 90])
    }
    layout = rank([lambda: fits], lambda all_: [each.cost for each in all_])[0].model
    for _ in range(ROUNDS):
        layout = _with_missed(layout, blobs, radius)
        owners = np.array(
            [each.at(places) for each, places in zip(blobs, layout.places, strict=True)]
        )
        layout = _measured(_adjusted(layout, blobs, owners, radius, poses).model, blobs, radius)
    return layout


def _adjusted(
    layout: Layout, blobs: list[Blobs], owners: Array, radius: float, poses: Poses
) -> Fit[Layout]:
    """Return the robust least-squares fit to the centroids."""
    masses, count = np.median(layout.masses, axis=0), len(layout.positions)
    shares, centroids = np.zeros((len(blobs), count, count)), np.zeros((len(blobs), count, 2))
    for view, each in enumerate(blobs):
        held, rows, _ = blob_means(each, owners[view], masses)
        shares[view, : len(held)], centroids[view, : len(held)] = rows, each.centroids[held]
    seen, views, error = shares.sum(axis=2)[..., None], len(blobs), CENTROID_ERROR * radius
    precisions = np.tile([1e-8, 1e-8, (DEPTH_RADII * radius) ** -2], count)

    def linearise(at: Layout) -> NormalEquations:
        turned, values = shares @ at.positions @ at.rotations.mT, at.positions.ravel()
        misses = centroids - turned[..., :2] - seen * at.shifts[:, None]
        squares = (misses**2).sum(axis=-1, keepdims=True) / error**2
        by_places = np.einsum("jbn,jac->jbanc", shares, at.rotations[:, :2]).reshape(
            views, count, 2, -1
        )
        columns = np.concatenate(
            [by_places, pose_derivatives(turned)[:, :, :2], misses[..., None]], -1
        )
        columns *= (seen / error / np.sqrt(1 + squares / 4))[..., None]  # Cauchy's loss.
        columns = columns.reshape(views, 2 * count, -1)
        equations = NormalEquations.from_products(columns.mT @ columns, 3 * count)
        return replace(
            equations,
            costs=4 * np.log1p(squares / 4).sum(axis=(1, 2)) + precisions @ values**2 / views,
            shared=equations.shared + np.diag(precisions),
            shared_gradient=equations.shared_gradient - precisions * values,
        )

    def advance(at: Layout, shared: Array, own: Array) -> Layout:
        return replace(
            at,
            positions=at.positions + shared.reshape(-1, 3),
            rotations=turn_views(at.rotations, own[:, :3]),
            shifts=at.shifts + own[:, 3:],
        )

    return descend(layout, linearise, advance, poses, iterations=30, tolerance=1e-3)


def _with_missed(layout: Layout, blobs: list[Blobs], radius: float) -> Layout:
    """Add the particles that were hidden, or outside the frame, in the view where all began."""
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
    heights, acrosses = (
        points @ series_rotations(series_axis_deg(rotations), np.zeros(1))[0, :2, :2]
    ).T[::-1]
    tilts = np.radians(series_tilts(rotations))[views]
    normals = np.c_[np.cos(tilts), np.sin(tilts)]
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
    """Measure each particle's mass and moments, and drop those that the views do not bear out."""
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
