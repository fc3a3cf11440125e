"""Placing each view on its own against known markers, and each marker against known views."""

from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ...base.least_squares import NormalEquations, minimise
from ...base.progress import Tick
from .adjust import ROUGH_NOISE, Adjustment, robust_loss, robust_weights
from .model import ACROSS, N_OWN, WOBBLE, Bundle

SEARCH_ANGLES = np.radians(np.arange(0, 360, 4.0))
MAX_STEPS = np.array([0.3, np.inf, np.inf, 0.3, 0.3])  # One stray view must not stall all.
JOLT = 20.0  # In −2 log likelihood: what it takes to believe that a steady stage jumped.
MIN_JOLT_MARKERS = 4  # With fewer, an outlier would pass for a jump.
SEARCH_CHUNK = 500_000  # Residuals held at once.


def search_views(bundle: Bundle, positions: Array, seen: Array, pull: Array | float = 0.0) -> Array:
    """(2, J, 5) the best and the second-best pose of each view, from all round the circle.

    Medians and absolute values make this proof against outliers. `pull`, from 0 to about 1, is
    the cost of a px of shift relative to a px of residual.
    """
    trials = Bundle.at_angles(bundle.markers, bundle.rig, SEARCH_ANGLES)
    predicted = trials.predict().astype(np.float32)
    measured = np.where(seen[:, None], trials.select(slice(1)).unrolled(positions), np.nan)
    poses = np.zeros((2, len(seen), N_OWN))
    stride = max(SEARCH_CHUNK // predicted.size, 1)
    for start in range(0, len(seen), stride):
        chunk = slice(start, start + stride)
        offsets = np.sort(measured[chunk, None].astype(np.float32) - predicted, axis=-1)
        rows = np.arange(len(offsets))
        shifts = np.nan_to_num(offsets[rows, ..., seen[chunk].sum(axis=1) // 2])
        costs = np.nansum(abs(offsets - shifts[..., None]), axis=(2, 3))
        costs += np.broadcast_to(pull, len(seen))[chunk, None] * abs(shifts).sum(axis=-1)
        is_minimum = (costs <= np.roll(costs, 1, axis=1)) & (costs <= np.roll(costs, -1, axis=1))
        ranked = np.lexsort((costs, ~is_minimum), axis=1)[:, :2].T
        poses[:, chunk, 0] = SEARCH_ANGLES[ranked]
        poses[:, chunk, ACROSS:WOBBLE] = shifts[rows, ranked]
    return poses


def polish_views(
    bundle: Bundle, positions: Array, weights: Array, widths: Array, iterations: int = 4
) -> Bundle:
    """Fit the views alone. `weights` (J, K) are inverse variances, and `widths` the prior's."""
    roots, precision = np.sqrt(weights)[:, None, None], widths**-2.0

    def linearise(state: Bundle) -> NormalEquations:
        own = state.linearised(positions)[:, -N_OWN - 1 :] * roots
        own = own.reshape(len(roots), N_OWN + 1, -1)
        products = own @ own.transpose(0, 2, 1)
        products[:, :-1, :-1] += precision[..., None] * np.eye(N_OWN)
        products[:, :-1, -1] -= precision * state.views
        products[:, -1, -1] += (state.views**2 * precision).sum(axis=1)
        return NormalEquations.from_products(products, 0)

    def advance(state: Bundle, _: Array, own: Array) -> Bundle:
        return replace(state, views=state.views + np.clip(own, -MAX_STEPS, MAX_STEPS))

    return minimise(
        bundle, linearise, advance, iterations=iterations, tolerance=1e-3, damping=1e-5
    )[0]


def rival_poses(fit: Adjustment, tick: Tick) -> tuple[Array, Array]:
    """(3, J, 5) poses and their (3, J) costs: each view's present one, then two from a search."""
    steady = np.minimum(fit.noise / fit.widths[:, ACROSS], 1)
    poses = [fit.bundle.views]
    for views in search_views(fit.bundle, fit.positions, fit.seen, steady):
        trial = fit.with_views(views)
        for scale in (max(fit.noise, ROUGH_NOISE * fit.extent), fit.noise):
            tick()
            weights = fit.seen * robust_weights(trial.misses / scale) / fit.noise**2
            bundle = polish_views(trial.bundle, fit.positions, weights, fit.widths, 2)
            trial = replace(fit, bundle=bundle)
        poses.append(trial.bundle.views)
    return np.array(poses), np.array([_view_costs(fit, views) for views in poses])


def mend_views(fit: Adjustment, tick: Tick) -> Adjustment:
    """Move each view that sits in a false minimum to a clearly better pose."""
    poses, costs = rival_poses(fit, tick)
    costs[0] -= 1
    views = poses[costs.argmin(axis=0), np.arange(costs.shape[1])]
    return fit.with_views(views).robustly_weighted()


def find_jolts(fit: Adjustment, tick: Tick) -> Adjustment:
    """Free the shift of each view that fits far better so, lest a jump be taken for a turn."""
    loose = replace(fit, jolted=fit.seen.sum(axis=1) >= MIN_JOLT_MARKERS)
    poses, costs = rival_poses(loose, tick)
    jolted = costs.min(axis=0) + JOLT < _view_costs(fit, fit.bundle.views)
    best = poses[costs.argmin(axis=0), np.arange(len(jolted))]
    views = np.where(jolted[:, None], best, fit.bundle.views)
    return replace(fit.with_views(views), jolted=jolted & loose.jolted).robustly_weighted()


def _view_costs(fit: Adjustment, views: Array) -> Array:
    misses = fit.with_views(views).misses
    return robust_loss(misses / fit.noise).sum(axis=1) + ((views / fit.widths) ** 2).sum(axis=1)


def triangulate(bundle: Bundle, positions: Array, weights: Array, rounds: int = 3) -> Bundle:
    """The markers that fit (J, K, 2) positions with (J, K) weights, the views being known."""
    for _ in range(rounds):  # Exact at once for a parallel beam; a cone needs a few.
        columns = bundle.linearised(positions)[:, [0, 1, 2, -1]] * np.sqrt(weights)[:, None, None]
        columns = columns.transpose(3, 1, 0, 2).reshape(len(bundle.markers), 4, -1)
        products = columns[:, :3] @ columns.transpose(0, 2, 1)
        # The ridge leaves a marker where it is along a ray that nothing crosses.
        steps = np.linalg.solve(products[..., :3] + 1e-6 * np.eye(3), products[..., 3:])
        bundle = replace(bundle, markers=bundle.markers + steps[..., 0])
    return bundle
