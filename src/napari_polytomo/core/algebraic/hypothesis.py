"""A hypothesis about which 2D points belong together: seeded in three views, grown to all.

`found` is always a (J, n, 2) array of centred positions in units of the size, padded with NaN.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import comb, perm

from ..base.arrays import Array
from ..data.geometry import Geometry
from ..data.stack import MIN_VIEWS
from .common_line import likely_matchings
from .metric import POINTS_PER_VIEW, leading_motion, triangulate, upgrade_metric
from .poses import assign
from .refine import Model, adjust, spare_equations

MATCHINGS_PER_PAIR = 8
TRUSTED_SHARE = 0.6  # Of a seed's tracks; near ties on a common line swap the others.
GATE_SIGMAS = 6.0  # Wide, since errors of vertices differ much more than Gaussian ones.
LOOSE_GATE = 0.3  # For a point that most views have left over: it is there, however noisy.
MIN_SUPPORT = 0.4  # Of the views. False points line up in a few by chance.
LEAST_NOISE = 1e-6  # Below it, two hypotheses are both exact.
CHANCE_NOISE = 0.4  # Gaussian errors this large are as likely as points scattered at random.
DISCOVERY_VIEWS = 4  # New points are sought in all pairs of the views with most left over.


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """3D points and poses, and for each view and point an index into `found`, or −1."""

    found: Array
    labels: Array
    model: Model

    @cached_property
    def positions(self) -> Array:
        """(J, K, 2) tracks."""
        return gather(self.found, self.labels)

    @cached_property
    def misses(self) -> Array:
        """The distance of each matched position from its model."""
        points, geometry = self.model
        return np.linalg.norm(self.positions - geometry.project(points), axis=-1)[self.labels >= 0]

    @property
    def spare(self) -> int:
        """Degrees of freedom of the residual."""
        return max(spare_equations(self.labels >= 0), 1)

    @property
    def noise(self) -> float:
        """Standard deviation of a coordinate."""
        return max(float(np.sqrt((self.misses**2).sum() / self.spare)), LEAST_NOISE)

    @property
    def evidence(self) -> float:
        """The log-likelihood ratio against points scattered at random."""
        return self.spare * float(np.log(CHANCE_NOISE / self.noise))

    @property
    def view_evidence(self) -> Array:
        """(J,) the same for each view's pose, less the log of the matchings it was chosen from."""
        matched, n_points = (self.labels >= 0).sum(axis=1), self.labels.shape[1]
        counts = np.isfinite(self.found[..., 0]).sum(axis=1)
        choices = np.log(comb(counts, matched)) + np.log(perm(n_points, 3))
        spare = 2 * matched - 5
        costs = np.bincount(np.nonzero(self.labels >= 0)[0], self.misses**2)
        noise = np.maximum(np.sqrt(costs / spare), self.noise)
        return spare * np.log(CHANCE_NOISE / noise) - choices

    @property
    def gate(self) -> float:
        """How far a position may lie from its model and still belong to it."""
        sigma = np.median(self.misses) / 1.18 * np.sqrt(2 * len(self.misses) / self.spare)
        least = min(0.05, 0.15 / np.sqrt(self.found.shape[1]))  # Far below the points' spacing.
        return float(np.clip(GATE_SIGMAS * sigma, least, 2 * LOOSE_GATE))


def gather(values: Array, labels: Array) -> Array:
    """Return each view's `values` in the order of its (J, K) labels, NaN for −1."""
    gathered = values[np.arange(len(values))[:, None], labels]
    gathered[labels < 0] = np.nan
    return gathered


def seeds(found: Array, count: int) -> list[Hypothesis]:
    """Return the `count` most consistent matchings of three views; the first has fewest points.

    Any two views' common line can agree by chance; three views must also fit one rigid object.
    """
    first, *others = (view[np.isfinite(view[:, 0])] for view in found)
    second, third = (likely_matchings(first, view, MATCHINGS_PER_PAIR) for view in others)
    columns = np.broadcast_arrays(np.arange(len(first)), second[:, None], third[None])
    labels = np.stack(columns, axis=2).reshape(-1, 3, len(first))
    positions = found[np.arange(3)[:, None], labels]
    n_trusted = min(len(first), max(5, round(TRUSTED_SHARE * len(first))))
    misses = np.zeros((len(labels), len(first)))
    for kept in np.unique(np.linspace(len(first), n_trusted, 5).round().astype(int))[::-1]:
        trusted = misses.argsort(axis=1).argsort(axis=1) < kept
        weights = trusted[:, None, :, None]
        shifts = (positions * weights).sum(axis=2) / kept
        offsets = positions - shifts[:, :, None]
        rotations = upgrade_metric(leading_motion(offsets * weights))
        axes = rotations[..., :2, :]
        points = triangulate(axes, offsets, np.ones(labels.shape, bool))
        misses = ((offsets - points[:, None] @ axes.mT) ** 2).sum(axis=(1, 3))
    best = np.argsort((misses * trusted).sum(axis=1), kind="stable")[:count]
    models = {i: (points[i, trusted[i]], Geometry(rotations[i], shifts[i])) for i in best}
    return [Hypothesis(found, labels[i][:, trusted[i]], model) for i, model in models.items()]


def relink(found: Array, model: Model, gate: float) -> Hypothesis:
    """Match every view to the model anew, add the points that it lacks, and refit it."""
    points, geometry = model
    labels, distances = assign(geometry.project(points), found, gate)
    n_views = len(found)
    usual = max(MIN_VIEWS, MIN_SUPPORT * n_views)
    passes = [(gate, usual), (max(gate, LOOSE_GATE), max(usual, 2 * n_views / 3))]
    if n_views == MIN_VIEWS:  # A point missing from one view has only the common line to show.
        passes.insert(1, (gate / 4, 2))
    for number, (reach, support) in enumerate(passes):
        left = found.copy()
        views, tracks = np.nonzero(distances < gate)
        left[views, labels[views, tracks]] = np.nan
        if number and len(points) >= np.median(np.isfinite(found[..., 0]).sum(axis=1)):
            break
        new = _discover(left, geometry, reach, support)
        if len(new):
            points, gate = np.r_[points, new], max(gate, reach)
            labels, distances = assign(geometry.project(points), found, gate)

    kept = distances < gate
    supported = kept.sum(axis=0) >= min(usual, n_views - 1)
    if supported.sum() >= POINTS_PER_VIEW:
        points, labels = points[supported], labels[:, supported]
        distances, kept = distances[:, supported], kept[:, supported]
    # Every view keeps enough points for a pose, so that a bad fit shows as one.
    kept |= distances.argsort(axis=1).argsort(axis=1) < POINTS_PER_VIEW
    labels = np.where(kept, labels, -1)
    model = adjust(gather(found, labels), (points, geometry), iterations=8, tolerance=1e-2)
    return Hypothesis(found, labels, model)


def _discover(left: Array, geometry: Geometry, gate: float, support: float) -> Array:
    """Return (N, 3) points that explain left-over positions in at least `support` views."""
    present = np.isfinite(left[..., 0])
    if present.any(axis=1).sum() < support:
        return np.empty((0, 3))
    axes, offsets = geometry.rotations[:, :2], left - geometry.shifts[:, None]
    views = np.argsort(-present.sum(axis=1), kind="stable")[:DISCOVERY_VIEWS]
    proposals = []
    for pair in views[np.transpose(np.triu_indices(len(views), 1))]:
        one, other = (offsets[view, present[view]] for view in pair)
        both = np.stack(np.broadcast_arrays(one[:, None], other[None])).reshape(2, -1, 2)
        points = triangulate(axes[pair], both, np.ones(both.shape[:2], bool))
        misses = np.linalg.norm(both - points @ axes[pair].mT, axis=-1).sum(axis=0)
        near = np.argsort(misses, kind="stable")[: 4 * len(one)]
        proposals.append(points[near[misses[near] < gate]])
    points = np.concatenate(proposals)
    image = np.where(present, left @ [1, 1j], np.inf)
    image = np.take_along_axis(image, np.argsort(~present, axis=1), 1)[:, : present.sum(1).max()]
    distances = abs((geometry.project(points) @ [1, 1j])[..., None] - image[:, None])
    each = np.arange(len(left))
    new = []
    while len(points):
        nearest = distances.min(axis=2)
        enough = (nearest < gate).sum(axis=0) >= support
        if not enough.any():
            break
        best = np.where(enough, (np.minimum(nearest, gate) ** 2).sum(axis=0), np.inf).argmin()
        new.append(points[best])
        claimed = nearest[:, best] < gate
        distances[each[claimed], :, distances[claimed, best].argmin(axis=1)] = np.inf
        points, distances = points[enough], distances[:, enough]
    return np.reshape(new, (-1, 3))
