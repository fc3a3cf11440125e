"""Placing each view on its own against known markers, and each marker against known views."""

from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ...base.progress import Tick
from ...base.reading import runs
from .adjust import ROUGH_NOISE, Adjustment, robust_loss, robust_weights
from .model import ACROSS, ANGLE, N_OWN, WOBBLE, Bundle

SEARCH_ANGLES = np.radians(np.arange(0, 360, 4.0))
SEARCH_CHUNK = 500_000  # Residuals held at once.
MAX_STEPS = np.array([0.3, np.inf, np.inf, 0.3, 0.3])  # The linearisation holds no further.
RIDGE = 1e-6  # Leaves in place what nothing fixes, such as a marker on a ray that no other crosses.
JOLT = 20.0  # In −2 log likelihood: what it takes to believe that a steady stage jumped.
MIN_JOLT_MARKERS = 4  # With fewer, an outlier would pass for a jump.


def search_views(bundle: Bundle, positions: Array, seen: Array, pull: Array | float = 0.0) -> Array:
    """Return (2, J, 5) the best and the second-best pose of each view, from all round the circle.

    Medians and absolute values make this proof against outliers. `pull`, from 0 to about 1, is
    the cost of a px of shift relative to a px of residual.
    """
    trials = replace(bundle, views=np.outer(SEARCH_ANGLES, np.eye(N_OWN)[ANGLE]))
    predicted = trials.predict().astype(np.float32)
    measured = np.where(seen[:, None], trials.select(slice(1)).upright(positions), np.nan)
    poses = np.zeros((2, len(seen), N_OWN))
    for chunk in runs(len(seen), SEARCH_CHUNK // predicted.size):
        offsets = np.sort(measured[chunk, None].astype(np.float32) - predicted, axis=-1)
        rows = np.arange(len(offsets))
        shifts = np.nan_to_num(offsets[rows, ..., seen[chunk].sum(axis=1) // 2])
        costs = np.nansum(abs(offsets - shifts[..., None]), axis=(2, 3))
        costs += np.broadcast_to(pull, len(seen))[chunk, None] * abs(shifts).sum(axis=-1)
        is_minimum = (costs <= np.roll(costs, 1, axis=1)) & (costs <= np.roll(costs, -1, axis=1))
        ranked = np.lexsort((costs, ~is_minimum), axis=1)[:, :2].T
        poses[:, chunk, ANGLE] = SEARCH_ANGLES[ranked]
        poses[:, chunk, ACROSS:WOBBLE] = shifts[rows, ranked]
    return poses


def polish_views(bundle: Bundle, positions: Array, weights: Array, widths: Array) -> Bundle:
    """Fit the views alone. `weights` (J, K) are inverse variances, and `widths` the prior's."""
    for _ in range(2):
        columns = bundle.linearised(positions)[:, -N_OWN - 1 :] * np.sqrt(weights)[:, None, None]
        steps = _steps(columns, widths**-2.0, bundle.views).clip(-MAX_STEPS, MAX_STEPS)
        bundle = replace(bundle, views=bundle.views + steps)
    return bundle


def triangulate(bundle: Bundle, positions: Array, weights: Array, rounds: int = 3) -> Bundle:
    """Fit the markers alone, to (J, K, 2) positions with (J, K) weights."""
    for _ in range(rounds):  # Exact at once for a parallel beam; a cone needs a few.
        columns = bundle.linearised(positions)[:, [0, 1, 2, -1]] * np.sqrt(weights)[:, None, None]
        steps = _steps(columns.swapaxes(0, 3), np.zeros(3), bundle.markers)
        bundle = replace(bundle, markers=bundle.markers + steps)
    return bundle


def candidate_poses(fit: Adjustment, tick: Tick) -> tuple[Array, Array]:
    """Return (3, J, 5) poses and (3, J) costs: each view's present one, then two from a search."""
    steady = np.minimum(fit.noise / fit.widths[:, ACROSS], 1)
    poses = [fit.bundle.views]
    for views in search_views(fit.bundle, fit.positions, fit.seen, steady):
        for scale in (max(fit.noise, ROUGH_NOISE * fit.extent), fit.noise):
            tick()
            trial = fit.with_views(views)
            weights = fit.seen * robust_weights(trial.misses / scale) / fit.noise**2
            views = polish_views(trial.bundle, fit.positions, weights, fit.widths).views
        poses.append(views)
    return np.array(poses), np.array([_view_costs(fit, views) for views in poses])


def mend_views(fit: Adjustment, tick: Tick) -> Adjustment:
    """Move each view that sits in a false minimum to a clearly better pose."""
    poses, costs = candidate_poses(fit, tick)
    costs[0] -= 1
    views = poses[costs.argmin(axis=0), np.arange(costs.shape[1])]
    return fit.with_views(views).robustly_weighted()


def find_jolts(fit: Adjustment, tick: Tick) -> Adjustment:
    """Free the shift of each view that fits far better so, lest a jump be taken for a turn."""
    loose = mend_views(replace(fit, jolted=fit.seen.sum(axis=1) >= MIN_JOLT_MARKERS), tick)
    jolted = _view_costs(loose, loose.bundle.views) + JOLT < _view_costs(fit, fit.bundle.views)
    views = np.where(jolted[:, None], loose.bundle.views, fit.bundle.views)
    return replace(fit.with_views(views), jolted=jolted & loose.jolted).robustly_weighted()


def _view_costs(fit: Adjustment, views: Array) -> Array:
    misses = fit.with_views(views).misses
    return robust_loss(misses / fit.noise).sum(axis=1) + ((views / fit.widths) ** 2).sum(axis=1)


def _steps(columns: Array, precision: Array, values: Array) -> Array:
    """Return Gauss–Newton steps for (N, Q) values, from (N, Q + 1, ...) slopes and residuals."""
    columns = columns.reshape(*columns.shape[:2], -1)
    products = columns[:, :-1] @ columns.mT
    curvatures = products[..., :-1] + (precision[..., None] + RIDGE) * np.eye(values.shape[1])
    return np.linalg.solve(curvatures, (products[..., -1] - precision * values)[..., None])[..., 0]
