"""Poses for the views that a tilt series was fitted without."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from .geometry import tilt_rotations
from .rearrange import Fitted

MAX_STAGE_SCATTER_DEG = 5.0  # A stage further than this from most fitted tilts says nothing.
SAME_ATTITUDE = 1e-3  # Radians.
TREND_VIEWS = 4  # At each end of the series, whose mean step goes on beyond it.


def with_left_out_views(result: Fitted, stage_deg: Array | None = None) -> Fitted:
    """Return a tilt series whose excluded views have a pose that suits the others.

    The tilt is the stage's, moved to the fitted tilts' zero and sense. Failing that it is the one
    that the result holds, or the neighbours' trend if that is only the 0 that older files have.
    The shift and the tilt-axis angle are the neighbours'.
    """
    used, out = result.used_views, np.array(result.excluded_views, int)
    if result.tilts_deg is None or not len(out) or len(used) < 2:
        return result
    tilts, rotations, shifts = (
        np.array(each, float) for each in (result.tilts_deg, result.rotations, result.shifts)
    )
    attitudes = rotations[used] @ tilt_rotations(tilts[used]).mT
    misfits = np.linalg.norm(rotations[out, None] - attitudes, axis=(2, 3)).min(axis=1)
    blank = ((tilts[out] == 0) & ~(misfits < SAME_ATTITUDE)) | ~np.isfinite(tilts[out])
    tilts[out[blank]] = _trend(tilts[used], used, out[blank])
    staged = _stage_tilts(tilts, used, stage_deg)[out]
    tilts[out] = np.where(np.isfinite(staged), staged, tilts[out])

    nearest = abs(tilts[out, None] - tilts[used]).argmin(axis=1)
    rotations[out] = attitudes[nearest] @ tilt_rotations(tilts[out])
    order = used[np.argsort(tilts[used])]
    for axis in range(2):
        shifts[out, axis] = np.interp(tilts[out], tilts[order], shifts[order, axis])
    poses: dict[str, Any] = {"tilts_deg": tilts, "rotations": rotations, "shifts": shifts}
    return replace(result, **poses)


def _stage_tilts(tilts: Array, used: Array, stage_deg: Array | None) -> Array:
    """Return the stage's angles with the used tilts' zero and sense; NaN if they disagree."""
    if stage_deg is not None and np.shape(stage_deg) == tilts.shape:
        stage = np.asarray(stage_deg, float)
        if len(known := used[np.isfinite(stage[used])]) > 1:
            moved = [s * stage + np.median(tilts[known] - s * stage[known]) for s in (1, -1)]
            scatters = [np.median(abs(each - tilts)[known]) for each in moved]
            if min(scatters) <= MAX_STAGE_SCATTER_DEG:
                return np.asarray(moved[np.argmin(scatters)])
    return np.full(len(tilts), np.nan)


def _trend(tilts: Array, used: Array, wanted: Array) -> Array:
    """Interpolate the used views' tilts by view number, and go on in even steps past the ends."""
    ends = min(TREND_VIEWS, len(used))
    first = (tilts[ends - 1] - tilts[0]) / (used[ends - 1] - used[0])
    last = (tilts[-1] - tilts[-ends]) / (used[-1] - used[-ends])
    beyond = first * np.minimum(wanted - used[0], 0) + last * np.maximum(wanted - used[-1], 0)
    return np.asarray(np.interp(wanted, used, tilts) + beyond)
