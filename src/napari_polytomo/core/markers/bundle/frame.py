"""Choosing among the bundles that give the same images: handedness, sense, zero and turns."""

from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ...data.calibration import filled_in
from ...data.points import is_seen
from .adjust import Adjustment
from .model import ANGLE, PERSPECTIVE, ROLL
from .views import triangulate

ONE_WAY = 0.8  # Net over total rotation, above which the views are in the order of a sweep.
SMALL_STEP = np.pi / 4  # Steps below this show which turn a view is in, even if the scan reverses.


def conventional(fit: Adjustment, nominal: Array | None, axis_deg: float | None) -> Adjustment:
    """The same fit in the conventions of `Calibration`, with unplaced views filled in.

    A parallel beam's axis is made to point as nearly along `axis_deg` as it can.
    """
    bundle, placed = fit.bundle, fit.placed
    if bundle.rig[PERSPECTIVE] < 0:
        bundle = bundle.mirrored()
    if np.cos(bundle.rig[ROLL] - np.radians(axis_deg or 0)) < 0:
        bundle = bundle.upended()
    if _runs_backwards(bundle.angles[placed], None if nominal is None else nominal[placed]):
        bundle = bundle.upended() if bundle.rig[PERSPECTIVE] else bundle.mirrored()

    angles = bundle.angles[placed]
    if nominal is None:
        angles = _unwrapped(angles)
        offset = -angles[0] if _is_sweep(angles) else -angles.min()
    else:
        turns = np.exp(1j * (angles - nominal[placed]))
        centre = np.angle(turns.sum())
        angles = centre + np.angle(turns * np.exp(-1j * centre))
        offset = -angles.mean()
    known = np.c_[angles, bundle.views[placed, ANGLE + 1 :]]
    index = np.arange(len(placed))
    views = np.stack([np.interp(index, index[placed], column) for column in known.T], axis=1)
    if nominal is None:
        views[:, ANGLE] = filled_in(angles, placed)
    else:
        views[:, ANGLE] = nominal + np.where(placed, views[:, ANGLE], -offset)
    return replace(fit, bundle=replace(bundle, views=views).rezeroed(offset))


def all_markers(fit: Adjustment, positions: Array) -> Array:
    """(K, 3) the fit's markers, with those that took no part placed by their (J, K, 2) tracks."""
    markers, unused = fit.bundle.markers.copy(), ~fit.fitted
    if unused.any():
        seen = is_seen(positions[:, unused]) & fit.placed[:, None]
        strays = fit.bundle.select(slice(None), unused)
        markers[unused] = triangulate(
            strays, np.nan_to_num(positions[:, unused]), seen * 1.0
        ).markers
    return markers


def _runs_backwards(angles: Array, nominal: Array | None) -> bool:
    if nominal is None:
        return bool(np.unwrap(angles)[-1] < angles[0])
    forwards, backwards = (abs(np.exp(1j * (sense * angles - nominal)).sum()) for sense in (1, -1))
    return bool(backwards > forwards)


def _is_sweep(angles: Array) -> bool:
    return bool(abs(angles[-1] - angles[0]) >= ONE_WAY * abs(np.diff(angles)).sum())


def _unwrapped(angles: Array) -> Array:
    """Continuous along a sweep, of however many turns; otherwise cut at the widest gap."""
    unwrapped = np.unwrap(angles)
    steps = np.diff(unwrapped)
    if _is_sweep(unwrapped) or abs(steps).max() < SMALL_STEP:
        return unwrapped
    around = np.sort(angles % (2 * np.pi))
    gaps = np.diff(around, append=around[0] + 2 * np.pi)
    cut = around[gaps.argmax()] + gaps.max() / 2
    return cut + (angles - cut) % (2 * np.pi)
