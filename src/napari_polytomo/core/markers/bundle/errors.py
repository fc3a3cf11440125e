"""Standard errors of a calibration: the fit's own, widened for what the fit assumes."""

import numpy as np

from ...base.arrays import Array
from ...base.progress import Tick
from ...prepare.noise import MAD_TO_SIGMA
from .adjust import Adjustment
from .model import ANGLE, N_RIG
from .solve import correlation_factor
from .views import rival_poses

AMBIGUITY = 9.0  # In −2 log likelihood: a second pose within three standard deviations.
POOLING = 8.0  # How many of a view's own residuals weigh as much as the whole scan's level.
# How much of each view parameter is fitted to the coordinate across the axis.
SHARES_ACROSS = np.array([1, 1, 0, 0.5, 0.5])


def standard_errors(fit: Adjustment, tick: Tick) -> tuple[Array, Array]:
    """Of the (J,) angles in degrees, infinite for an unplaced view, and of the (K, 3) markers."""
    shared, own = fit.covariance
    # Student's t for a noise level that is itself estimated, then correlated residuals, which
    # do not average out over the views and so inflate the part that the views share.
    small_sample = max(fit.redundancy, 3) / (max(fit.redundancy, 3) - 2)
    correlation = correlation_factor(fit)
    variances = abs(own[:, ANGLE, ANGLE])
    alone = fit.own_covariance[:, ANGLE, ANGLE]
    variances = variances + (correlation - 1) * np.maximum(variances - alone, 0)
    errors = np.sqrt(small_sample * variances * _excess_across(fit))

    if fit.pinned:
        errors = np.full(len(errors), _stage_error(fit))
    else:
        poses, costs = rival_poses(fit, tick)
        jumps = abs(np.angle(np.exp(1j * (poses[..., ANGLE] - fit.bundle.angles))))
        errors = np.maximum(errors, (jumps * (costs < costs[0] + AMBIGUITY)).max(axis=0) / 2)
    errors = np.where(fit.placed, np.degrees(errors), np.inf)

    shares = fit.fitted / fit.fitted.sum()  # Errors are about the markers' centroid.
    by_axis = np.einsum("kala->akl", shared[:-N_RIG, :-N_RIG].reshape(len(shares), 3, -1, 3))
    with_centroid = by_axis @ shares
    centred = np.einsum("akk->ka", by_axis) - 2 * with_centroid.T + with_centroid @ shares
    marker_errors = np.sqrt(small_sample * correlation * abs(centred))
    return errors, marker_errors


def _stage_error(fit: Adjustment) -> float:
    """The rms error of held angles, radians, if it were behind all that a turn can explain."""
    weights = fit.weights if fit.held else fit.seen & fit.fitted  # Wrong angles make outliers.
    columns = fit.bundle.linearised(fit.positions) * np.sqrt(weights * 1.0)[:, None, None]
    by_angle, residuals = columns[:, 3 + N_RIG + ANGLE], columns[:, -1]
    levers = (by_angle**2).sum(axis=(1, 2)) + np.finfo(float).eps
    explained = (by_angle * residuals).sum(axis=(1, 2)) ** 2 / levers
    if fit.held:
        return float(np.sqrt(explained.sum() / levers.sum()))
    return float(MAD_TO_SIGMA * np.sqrt(np.median((explained / levers)[fit.placed])))


def _excess_across(fit: Adjustment) -> Array:
    """(J,) each view's variance across the axis over the overall one; 1 or more.

    Angles rest on that coordinate, which the specimen's edges disturb more than the other.
    """
    squares = (fit.weights * fit.residuals[:, 0] ** 2).sum(axis=1) / fit.noise**2
    spare = fit.weights.sum(axis=1) - fit.freedoms @ SHARES_ACROSS
    spare = np.maximum(spare, 0) * max(1 - 2 * fit.seen.shape[1] / max(spare.sum(), 1), 0)
    overall = (POOLING + squares.sum()) / (POOLING + spare.sum())
    return np.maximum((POOLING * overall + squares) / (POOLING + spare), 1)
