"""Robust bundle adjustment with missing data.

Every view has its own shift, tilt-axis angle and magnification. How far they depart from a steady
stage is learnt from the data (empirical Bayes), so one model serves a rigid micro-CT and a jumpy
electron microscope, and neither pays for the other's freedom.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...base.arrays import Array
from ...base.least_squares import NormalEquations, minimise
from ...base.progress import Tick
from ...data.points import is_seen
from .model import ACROSS, ANGLE, N_OWN, N_RIG, PERSPECTIVE, SLIDE, TILT, WOBBLE, Bundle

# Weak priors. They decide only what the data cannot, such as the detector's tilt towards a cone
# beam, which trades against a distortion of the markers and leaves the angles alone.
MARKER_WIDTH = 5.0  # Of the extent.
HEIGHT_WIDTH = 1e-3  # Of the extent. Not weak: it puts the origin at the markers' mean height.
DETECTOR_WIDTH = 0.1  # Radians.
LEAN_WIDTH = 0.5  # Radians, for a parallel beam whose axis may lean, as in laminography.
PERSPECTIVE_WIDTH = 0.3  # Extent over source distance.
SLIDE_WIDTH = 1.0  # It is 0 or 1 for any real instrument.
# A view's parameters before anything is learnt: radians, extents twice, radians, relative.
FIRST_WIDTHS = np.array([np.inf, 0.3, 0.3, 0.01, 0.01])

# Precise balls are pulled this far by a neighbour or an edge: px, and at most this of the extent.
HARMLESS_MISS, HARMLESS_SHARE = 0.5, 0.03
ROUGH_NOISE = 0.02  # Of the extent: how far a start may miss without being taken for an outlier.
MIN_WIDTH = 0.1  # Of the noise: no stage is taken to be steadier than this.
MIN_NOISE = 1e-6  # Of the extent; keeps exact tracks from dividing by zero.
NEGLIGIBLE_INFORMATION = 1e-12  # Of one sighting's; gives an empty view a finite variance.
MANY_MARKERS = 50  # Their uncertainty then hardly reaches a view, and is slow to compute.
TAIL = 4.0  # Degrees of freedom of the Student distribution behind the robust weights.
RAYLEIGH_MEDIAN = np.sqrt(2 * np.log(2))


@dataclass(frozen=True, eq=False)
class Adjustment:
    """A bundle, the data it is fitted to, and how much each part is trusted."""

    bundle: Bundle
    positions: Array  # (J, K, 2), zero where unseen.
    seen: Array  # (J, K)
    weights: Array  # (J, K), from 0 (unseen or rejected) to about 1.
    extent: float  # The markers' root-mean-square distance from their centre in a view, px.
    noise: float  # The standard deviation of a coordinate, px.
    view_widths: Array  # (5,) prior standard deviations of a view's own parameters.
    model: str = "cone"  # Or "parallel", or "leaning" for a parallel beam whose axis leans.
    expected_angles: Array | float = 0.0  # The centre of the angles' prior, if its width is finite.
    jolted: Array | bool = False  # (J,) views whose shift is free on an otherwise steady stage.
    steady: bool = False  # Whether the views may not depart from a steady stage at all.

    @classmethod
    def begin(cls, bundle: Bundle, positions: Array) -> "Adjustment":
        """Set out from `bundle` to fit a cone beam to (J, K, 2) positions, NaN where unseen."""
        seen, extent = is_seen(positions), measure_extent(positions)
        widths = FIRST_WIDTHS * np.array([1, extent, extent, 1, 1])
        positions = np.where(seen[..., None], positions, 0)
        return cls(bundle, positions, seen, seen * 1.0, extent, ROUGH_NOISE * extent, widths)

    def with_model(self, model: str) -> "Adjustment":
        """Return it restricted or widened to another model."""
        rig = self.bundle.rig * (replace(self, model=model).rig_widths > 0)
        return replace(self, model=model, bundle=replace(self.bundle, rig=rig))

    def with_views(self, views: Array) -> "Adjustment":
        """Return it with these (J, 5) poses."""
        return replace(self, bundle=replace(self.bundle, views=views))

    def robustly_weighted(self) -> "Adjustment":
        """Return it with the weights that the present residuals call for."""
        return replace(self, weights=self.seen * robust_weights(self.misses / self.noise))

    @property
    def pinned(self) -> bool:
        """Whether the angles are fixed at `expected_angles`."""
        return bool(np.isfinite(self.view_widths[ANGLE]))

    @cached_property
    def rig_widths(self) -> Array:
        """(8,) prior standard deviations about zero; 0 holds a parameter fixed."""
        widths = np.r_[np.full(TILT, np.inf), np.zeros(N_RIG - TILT)]
        if self.model == "leaning":
            widths[TILT] = LEAN_WIDTH
        if self.model == "cone":
            widths[TILT:], widths[PERSPECTIVE] = DETECTOR_WIDTH, PERSPECTIVE_WIDTH / self.extent
            widths[SLIDE] = SLIDE_WIDTH
        return widths

    @cached_property
    def residuals(self) -> Array:
        """(J, 2, K) across and along the axis, px; zero where unseen."""
        return (self.bundle.upright(self.positions) - self.bundle.predict()) * self.seen[:, None]

    @property
    def misses(self) -> Array:
        """(J, K) lengths of the residuals, px."""
        return np.hypot(self.residuals[:, 0], self.residuals[:, 1])

    @property
    def harmless(self) -> Array:
        """(J, K) whether a position misses by too little to be a wrong one, whatever the noise."""
        return self.seen & (self.misses <= min(HARMLESS_MISS, HARMLESS_SHARE * self.extent))

    @property
    def placed(self) -> Array:
        """(J,) whether any of a view's markers takes part."""
        return self.weights.sum(axis=1) > 0

    @property
    def fitted(self) -> Array:
        """(K,) whether a marker takes part in any view."""
        return self.weights.sum(axis=0) > 0

    @property
    def departures(self) -> Array:
        """(J, 5) each view's own parameters, from the centre of their prior."""
        departures = self.bundle.views.copy()
        departures[:, ANGLE] -= self.expected_angles
        return departures

    @property
    def widths(self) -> Array:
        """(J, 5) `view_widths` for each view."""
        widths = np.tile(self.view_widths, (len(self.seen), 1))
        widths[self.jolted, ACROSS:WOBBLE] = self.view_widths[ACROSS:WOBBLE].max() + self.extent
        return widths

    @property
    def levers(self) -> Array:
        """(5,) about how many px a unit of each view parameter moves a marker."""
        return np.array([self.extent, 1, 1, self.extent, self.extent])

    @cached_property
    def equations(self) -> NormalEquations:
        """Shared parameters: the markers, then the rig. Residuals have unit variance."""
        n_views, n_markers = self.seen.shape
        columns = self.bundle.linearised(self.positions)
        columns *= (np.sqrt(self.weights) / self.noise)[:, None, None]
        columns[:, 3 : 3 + N_RIG][:, self.rig_widths == 0] = 0
        rest = columns[:, 3:].reshape(n_views, -1, 2 * n_markers)
        products = rest @ rest.mT
        rig, own = slice(N_RIG), slice(N_RIG, -1)
        # A marker meets only its own residuals, which keeps the work linear in K.
        by_marker = columns.transpose(3, 1, 0, 2).reshape(n_markers, -1, 2 * n_views)
        summed = by_marker[:, :3] @ by_marker.mT
        coupling = np.einsum("jqck,jack->jqka", columns[:, 3 + N_RIG : -1], columns[:, :3])

        size = 3 * n_markers
        shared = np.zeros((size + N_RIG, size + N_RIG))
        index = np.arange(size).reshape(-1, 3)
        shared[index[:, :, None], index[:, None]] = summed[..., :3]
        shared[:size, size:] = summed[..., 3 : 3 + N_RIG].reshape(size, N_RIG)
        shared[size:, :size] = shared[:size, size:].T
        shared[size:, size:] = products[:, rig, rig].sum(axis=0)
        gradient = np.r_[summed[..., -1].ravel(), products[:, rig, -1].sum(axis=0)]

        values, precision = np.r_[self.bundle.markers.ravel(), self.bundle.rig], self._precision()
        departures, own_precision = self.departures, self.widths**-2.0
        pull = precision @ values
        return NormalEquations(
            products[:, -1, -1] + (departures**2 * own_precision).sum(1) + values @ pull / n_views,
            shared + precision,
            gradient - pull,
            products[:, own, own] + own_precision[..., None] * np.eye(N_OWN),
            products[:, own, -1] - own_precision * departures,
            np.concatenate([coupling.reshape(n_views, N_OWN, size), products[:, own, rig]], axis=2),
        )

    @cached_property
    def covariance(self) -> tuple[Array, Array]:
        """The shared and each view's own covariance, with the mean angle held fixed."""
        gauge = (self.own_covariance[:, ANGLE, None] @ self.equations.coupling).sum(axis=0)
        return replace(self.equations, own=self._own_information()).covariance(gauge)

    @cached_property
    def own_covariance(self) -> Array:
        """(J, 5, 5) of each view's parameters, were the markers and the rig known exactly."""
        return np.linalg.inv(self._own_information())

    @property
    def freedoms(self) -> Array:
        """(J, 5) how far the data, and not the prior, decide each view parameter; 0 to 1."""
        is_large = len(self.bundle.markers) > MANY_MARKERS
        variances = np.einsum("jqq->jq", self.own_covariance if is_large else self.covariance[1])
        return np.clip(1 - variances / self.widths**2, 0, 1) * self.placed[:, None]

    @property
    def redundancy(self) -> float:
        """The number of measured coordinates less the number of unknowns."""
        shared = self.bundle.markers.size + np.count_nonzero(self.rig_widths) - 2
        return float(2 * np.count_nonzero(self.weights) - shared - self.freedoms.sum())

    @cached_property
    def score(self) -> float:
        """−2 log likelihood, robust, with the views' departures integrated out; less is better."""
        data = robust_loss(self.misses / self.noise).sum()
        data += 4 * self.seen.sum() * np.log(self.noise)
        loose = np.isfinite(self.view_widths)
        widths, information = self.widths[:, loose], self.equations.own[:, loose][:, :, loose]
        volume = np.linalg.slogdet(information * widths[:, None] * widths[..., None])[1].sum()
        return float(data + ((self.departures[:, loose] / widths) ** 2).sum() + volume)

    def solved(self, tick: Tick, iterations: int, tolerance: float = 1e-4) -> "Adjustment":
        """Return it at the nearest minimum for the present weights."""

        def linearise(state: Adjustment) -> NormalEquations:
            tick()
            return state.equations

        return minimise(
            self, linearise, _advance, iterations=iterations, tolerance=tolerance, damping=1e-5
        )[0]

    def reweighted(self, robust: bool = True) -> "Adjustment":
        """Measure afresh the noise, the stage's steadiness and, if `robust`, the weights."""
        misses = self.misses[self.weights > 0]
        spread = np.median(misses) / RAYLEIGH_MEDIAN if robust else np.sqrt(np.mean(misses**2) / 2)
        noise = spread * np.sqrt(2 * len(misses) / max(self.redundancy, 1))
        noise = max(float(noise), MIN_NOISE * self.extent)
        # MacKay's update: the spread of the departures, over how many of them are really free.
        usual = self.widths == self.view_widths
        freedoms = np.maximum(self.freedoms.sum(axis=0, where=usual), 1e-3)
        widths = np.sqrt((self.departures**2).sum(axis=0, where=usual) / freedoms)
        widths = np.maximum(widths, MIN_WIDTH * noise / self.levers)
        widths[ANGLE] = self.view_widths[ANGLE]
        widths = self.view_widths if self.steady else widths
        weights = self.seen * robust_weights(self.misses / noise) if robust else self.weights
        return replace(self, noise=noise, view_widths=widths, weights=weights)

    def settled(self, tick: Tick, rounds: int, robust: bool = True) -> "Adjustment":
        """Solve and reweight in turn until the noise and the steadiness stop changing."""
        state = self
        for _ in range(rounds):
            before, state = state, state.solved(tick, iterations=4).reweighted(robust)
            changes = state.view_widths[1:] / before.view_widths[1:]
            if abs(state.noise / before.noise - 1) < 0.01 and abs(changes - 1).max() < 0.1:
                break
        return state.solved(tick, iterations=4)

    def _own_information(self) -> Array:
        return self.equations.own + NEGLIGIBLE_INFORMATION * np.diag(self.levers / self.noise) ** 2

    def _precision(self) -> Array:
        markers = np.full(self.bundle.markers.size, MARKER_WIDTH * self.extent)
        widths = np.r_[markers, np.where(self.rig_widths > 0, self.rig_widths, np.inf)]
        height, counts = np.zeros(len(widths)), np.count_nonzero(self.weights, axis=0)
        height[1:-N_RIG:3] = counts / max(counts.sum(), 1) / (HEIGHT_WIDTH * self.extent)
        return np.diag(widths**-2.0) + np.outer(height, height)


def measure_extent(positions: Array) -> float:
    """Return the typical rms distance of a view's (J, K, 2) positions from their mean."""
    positions = positions[is_seen(positions).sum(axis=1) >= 2]
    offsets = positions - np.nanmean(positions, axis=1, keepdims=True)
    return float(np.sqrt(np.median(np.nanmean((offsets**2).sum(axis=-1), axis=1))))


def robust_loss(misses: Array) -> Array:
    """Return −2 log likelihood of 2D residuals of these lengths, in units of the noise."""
    return (TAIL + 2) * np.log1p(misses**2 / TAIL)


def robust_weights(misses: Array) -> Array:
    """Return the weights under which least squares descends `robust_loss`."""
    return (TAIL + 2) / (TAIL + misses**2)


def _advance(state: Adjustment, shared: Array, own: Array) -> Adjustment:
    bundle = state.bundle
    markers = bundle.markers + shared[:-N_RIG].reshape(-1, 3)
    # No real stage needs a step this long, and a wild one would overflow the magnification.
    own = np.clip(own, -3 * state.extent / state.levers, 3 * state.extent / state.levers)
    return replace(state, bundle=Bundle(markers, bundle.rig + shared[-N_RIG:], bundle.views + own))
